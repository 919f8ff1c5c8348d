"""`zrls train` and `zrls eval`: settings, agents and run folders."""

from zrls_gym._base.moved import forwarded

__getattr__ = forwarded(__name__)

"""Where a plant can go: the compiled spec, enclosures and tubes."""

from zrls_gym._base.moved import forwarded

__getattr__ = forwarded(__name__)

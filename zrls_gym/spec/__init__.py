"""The spec: its schema, the checks of its values, and its expressions."""

from zrls_gym._base.moved import forwarded

__getattr__ = forwarded(__name__)

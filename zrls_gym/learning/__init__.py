"""Learning a spec's coefficients from measured steps, and recovering from wrong bounds."""

from zrls_gym._base.moved import forwarded

__getattr__ = forwarded(__name__)

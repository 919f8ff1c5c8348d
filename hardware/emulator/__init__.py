"""An emulated JetRacer: its car and its rosbridge, behind a socket or in simulated time."""

from zrls_gym._base.moved import forwarded

__getattr__ = forwarded(__name__)

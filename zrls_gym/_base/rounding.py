"""The allowance for floating-point error, which every enclosure adds."""

ROUNDING = 1e-13
"""Relative padding for floating-point error: about 450 units in the last place."""

"""The released path of `learning.fitting.bounds`."""

from zrls_gym.learning.fitting.bounds import MARGIN, Fit, fit_state

__all__ = ["MARGIN", "Fit", "fit_state"]

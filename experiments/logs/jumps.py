"""Telling a sensor's jump from the plant's own motion.

A jump is left out of the coverage, so the test is strict: whatever it doubts is scored.
"""

import numpy as np
from scipy import ndimage

from zrls_gym._base.arrays import Bools, Floats

_OVER_LOG = 3.0  # times the state's large changes, anywhere in the log
_OVER_NEIGHBOURS = 8.0  # times the fifth largest departure among the steps around
_NEIGHBOURS = 21
_RESPONSE = 3  # steps in which a rare change of input may explain a rare change of state


def find_jumps(states: Floats, inputs: Floats, joined: Bools) -> Bools:
    """Return, by step and state, where a change is far out of line with all the others."""
    jumps = np.zeros((len(joined), states.shape[1]), bool)
    steps = np.flatnonzero(joined)
    if len(steps) < _NEIGHBOURS:
        return jumps
    unexplained = ~_after_rare_input(inputs)[steps]
    for i, column in enumerate(states.T):
        change = np.diff(column)[steps]
        # A coarse sensor mostly stands still, and its single counts are not jumps.
        if change.any():
            departure = np.abs(change - ndimage.median_filter(change, 5, mode="mirror"))
            around = ndimage.rank_filter(departure, -5, _NEIGHBOURS, mode="mirror")
            limit = np.maximum(_OVER_LOG * _large(change[change != 0]), _OVER_NEIGHBOURS * around)
            jumps[steps, i] = (departure > limit) & unexplained
    return jumps


def _after_rare_input(inputs: Floats) -> Bools:
    """Mark the steps of a step test, where a fast plant looks just like a jumping sensor."""
    rare = np.zeros(len(inputs), bool)
    for column in inputs.T:
        change = np.nan_to_num(np.diff(column, prepend=column[0]))
        rare |= np.abs(change) > _OVER_LOG * _large(change)
    return np.convolve(rare, np.ones(_RESPONSE))[: len(rare)] > 0


def _large(changes: Floats) -> float:
    return float(np.quantile(np.abs(changes), 0.95, method="lower"))

"""How the commands of the last few steps act on the next state of a car with lags.

Times count from the moment that a state describes. A command takes effect `delay` seconds after
the state that it answers, and holds for a period.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.car import PERIOD
from zrls_gym.hardware.poses import SPEED_WINDOW

Effect: TypeAlias = Callable[[Floats, float], Floats]
"""From times and a time constant to the weight that the actuator's target has at each."""

_TAPS = 5  # commands that are told apart; the last stands for all older ones too
_TIMES = np.arange(-2.0, PERIOD, 0.001) + 0.0005


def closed(lag: float) -> float:
    """Return the share of the gap to its target that the speed closes in a period."""
    return -math.expm1(-PERIOD / lag)


def carried(lag: float) -> float:
    """Return the share of the measured speed that is left in the next period's mean speed."""
    return SPEED_WINDOW / PERIOD * closed(lag) / math.expm1(SPEED_WINDOW / lag)


def on_speed(times: Floats, lag: float) -> Floats:
    """The motor's part in the next measured speed, beyond what the present one tells."""
    now, then = (_mean(times, lag, end, SPEED_WINDOW) for end in (0.0, PERIOD))
    return then - (1 - closed(lag)) * now


def on_travel(times: Floats, lag: float) -> Floats:
    """The motor's part in the next period's travel, beyond what the measured speed tells."""
    return on_steering(times, lag) - carried(lag) * _mean(times, lag, 0.0, SPEED_WINDOW)


def on_steering(times: Floats, lag: float) -> Floats:
    """The servo's part in the wheels' mean angle over the next period."""
    return _mean(times, lag, PERIOD, PERIOD)


def weights(effect: Effect, lag: float, delay: float) -> Floats:
    """Return the shares of an effect that are due to the command of this step, the last, ...

    >>> weights(on_steering, 0.001, 0.04).round(1)
    array([0.6, 0.4, 0. , 0. , 0. ])
    """
    ages = np.ceil((delay - _TIMES) / PERIOD).astype(np.int64).clip(0, _TAPS - 1)
    shares = np.bincount(ages, effect(_TIMES, lag), minlength=_TAPS)
    return np.asarray(np.diff((shares.cumsum() / shares.sum()).round(2), prepend=0.0))


def _mean(times: Floats, lag: float, end: float, window: float) -> Floats:
    """Return a lag's mean output in a window, after an impulse of its target at each time."""
    first, last = (np.maximum(edge - times, 0) / lag for edge in (end - window, end))
    return np.asarray((np.exp(-first) - np.exp(-last)) / window)

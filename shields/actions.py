"""The actions that a plant can take, and kernels that keep an action among them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import kernel
from zrls_gym._base.references import by_reference
from zrls_gym.reach.program import Program

LIMIT = np.dtype(
    [
        ("floor", np.float64),  # the range that this step's rate limit leaves an input
        ("ceiling", np.float64),
        ("dead_low", np.float64),  # the band in which it moves nothing
        ("dead_high", np.float64),
    ]
)


@by_reference
class Actions(NamedTuple):
    """The action box and the actions under consideration, each of shape (inputs,)."""

    low: Floats
    high: Floats
    rest: Floats
    proposed: Floats
    fallback: Floats
    target: Floats  # the far end of the line being searched
    trial: Floats
    chosen: Floats
    single_precision: bool
    limits: Records  # (inputs,) of LIMIT
    failed: Floats  # the last trial that was not certified


def empty_actions(low: Floats, high: Floats, rest: Floats, dtype: DTypeLike) -> Actions:
    """Return the arrays for a plant that receives actions of this type."""
    rows = ("proposed", "fallback", "target", "trial", "chosen", "failed")
    single, limits = np.dtype(dtype) == np.float32, np.zeros(len(low), LIMIT)
    limits["floor"], limits["ceiling"] = low, high
    empty = {name: np.zeros(len(low)) for name in rows}
    return Actions(low, high, rest, single_precision=single, limits=limits, **empty)


@kernel
def settle(program: Program, actions: Actions, action: Floats) -> None:
    """Clip and round an action, so that what is certified is exactly what the plant receives."""
    _clip(actions, action)
    best, least = -1, np.inf
    for row in range(len(program.choices)):
        gap = distance(actions, action, program.choices[row])
        if gap < least:
            best, least = row, gap
    if best >= 0:
        copy(action, program.choices[best])


@kernel
def limit_rates(program: Program, actions: Actions, point: Floats) -> None:
    """Work out how far each input may move from its last value, which is among the lags."""
    for k in range(len(program.rates)):
        rate = program.rates[k]
        floor = max(point[rate.last] + rate.low, actions.low[rate.input])
        ceiling = min(point[rate.last] + rate.high, actions.high[rate.input])
        if actions.single_precision:
            floor, ceiling = _round_up(floor), -_round_up(-ceiling)
        actions.limits[rate.input].floor, actions.limits[rate.input].ceiling = floor, ceiling


@kernel
def within_reach(actions: Actions, action: Floats) -> bool:
    """Say whether a settled action keeps to the rate limits."""
    for j in range(len(action)):
        if not actions.limits[j].floor <= action[j] <= actions.limits[j].ceiling:
            return False
    return True


@kernel
def restrain(actions: Actions, action: Floats) -> None:
    """Make a correction one that is worth sending: outside dead bands, and within reach."""
    for j in range(len(action)):
        limit = actions.limits[j]
        if limit.dead_low < action[j] < limit.dead_high and action[j] != actions.proposed[j]:
            action[j] = 0.0
    hold_back(actions, action)


@kernel
def hold_back(actions: Actions, action: Floats) -> None:
    """Clip an action to the rate limits, and round it."""
    for j in range(len(action)):
        action[j] = min(max(action[j], actions.limits[j].floor), actions.limits[j].ceiling)
    _clip(actions, action)


@kernel
def _round_up(value: float) -> float:
    rounded = np.float32(value)
    return float(np.nextafter(rounded, np.float32(np.inf)) if rounded < value else rounded)


@kernel
def _clip(actions: Actions, action: Floats) -> None:
    for j in range(len(action)):
        clipped = min(max(action[j], actions.low[j]), actions.high[j])
        action[j] = np.float32(clipped) if actions.single_precision else clipped


@kernel
def distance(actions: Actions, first: Floats, second: Floats) -> float:
    """Return the Euclidean distance, with each input measured in widths of the action box."""
    square = 0.0
    for j in range(len(first)):
        if actions.high[j] > actions.low[j]:
            square += ((first[j] - second[j]) / (actions.high[j] - actions.low[j])) ** 2
    return float(np.sqrt(square))


@kernel
def copy(target: Floats, source: Floats) -> None:
    """Copy an action. A slice assignment would allocate."""
    for j in range(len(target)):
        target[j] = source[j]

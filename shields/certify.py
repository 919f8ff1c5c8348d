"""Kernels that judge one action: "this action, then the fallback until home"."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym.models.model_set import ModelSet
from zrls_gym.reach.program import Program
from zrls_gym.reach.tube import Reach, advance, load_action, load_fallback, margin, start

NEAR_LIMIT, BEYOND_HOME = 0.1, 2
"""A tube that gets home with less than this margin must stay safe for so many steps more."""
_DEEPEST = 1e6  # the violation charged for a set that has no enclosure


class Situation(NamedTuple):
    """All that an action is judged by."""

    program: Program
    model: ModelSet
    reach: Reach
    point: Floats  # the measured state and its lags


class Verdict(NamedTuple):
    """What an action's tube came to."""

    risk: float  # 0 if certified; below 1 if safe but never home; else more, the sooner and deeper
    steps: int  # the tube's length


@kernel
def judge(
    situation: Situation, action: Floats, horizon: int, doubt: float, patience: float
) -> Verdict:
    """Follow an action's tube until it is home, unsafe, or `horizon` steps long.

    The depth of a violation is summed over the first unsafe step and `patience` more, since an
    action may take some steps to show. `doubt` is as in `advance`.
    """
    program, model, reach, point = situation
    values = reach.registers.values
    width = start(program, reach, point)
    load_action(program, reach, action, width)
    first_unsafe, depth, from_home = horizon, 0.0, _DEEPEST if has_home(program) else 0.0
    for step in range(horizon):
        if step > 0:
            load_fallback(program, reach, width)
        width = advance(program, model, reach, width, step + 1.0, doubt)
        room = safe_margin(program, values)
        if room < 0.0:
            first_unsafe, depth = min(first_unsafe, step), depth + min(-room, _DEEPEST)
        if step >= first_unsafe + patience:
            break
        if first_unsafe > step and has_home(program):
            from_home = min(from_home, -home_margin(program, values))
            if from_home <= 0.0:
                holds = room >= NEAR_LIMIT or _stays_safe(situation, width, step + 1, doubt)
                return Verdict(0.0 if holds else 1.0, step + 1)
    if first_unsafe < horizon:
        return Verdict(horizon - first_unsafe + depth / (1.0 + depth), first_unsafe + 1)
    return Verdict(from_home / (1.0 + from_home), horizon)


@kernel
def _stays_safe(situation: Situation, width: int, steps: int, doubt: float) -> bool:
    """Follow a tube that is home after `steps` a little further, and say whether it stays safe.

    The promise does not need this. But it is easy to state a home, such as "nearly at rest", that
    touches a limit, and the plant would then be allowed to roll out of it.
    """
    program, model, reach, _ = situation
    for step in range(steps, steps + BEYOND_HOME):
        load_fallback(program, reach, width)
        width = advance(program, model, reach, width, step + 1.0, doubt)
        if safe_margin(program, reach.registers.values) < 0.0:
            return False
    return True


@kernel
def certifies(situation: Situation, action: Floats, plan: Records, horizon: int) -> bool:
    """Say whether an action is certified within `horizon` steps, and note how many it took."""
    verdict = judge(situation, action, horizon, 1.0, 0.0)
    if verdict.risk == 0.0:
        plan.longest = max(plan.longest, verdict.steps)
    return verdict.risk == 0.0


@hot_kernel
def has_home(program: Program) -> bool:
    """Say whether the spec states a home."""
    return len(program.constraints) > program.n_safe


@hot_kernel
def safe_margin(program: Program, values: Records) -> float:
    """Return how far the loaded set is inside the safe set; -∞ if a state has no enclosure."""
    for i in range(len(program.noise)):
        if not values[i].low <= values[i].high:
            return -np.inf
    return margin(program.constraints[: program.n_safe], values)


@hot_kernel
def home_margin(program: Program, values: Records) -> float:
    """Return how far the loaded set is inside home; +∞ if the spec has none."""
    return margin(program.constraints[program.n_safe :], values)

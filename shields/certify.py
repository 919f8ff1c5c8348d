"""Kernels that judge one action: "this action, then the fallback until home"."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym.models.model_set import ModelSet
from zrls_gym.reach.program import Program
from zrls_gym.reach.tube import Reach, advance, load_action, load_plan, margin, start

NEAR_LIMIT, BEYOND_HOME = 0.1, 2
"""A tube that gets home with less than this margin must stay safe for so many steps more."""
_DEEPEST = 1e6  # the violation charged for a set that has no enclosure
_NEARLY = 1e-300  # how far from home a tube counts as that has not stayed there


class Situation(NamedTuple):
    """All that an action is judged by."""

    program: Program
    model: ModelSet
    reach: Reach
    point: Floats  # the centre of the box that holds the state and its lags
    # The defaults only let the pickles of an earlier release be read.
    spread: Floats = np.zeros(0)  # that box's half-widths
    route: Ints = np.zeros(0, np.int64)  # (horizon,) the rows of choices that the last tube took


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
    program, model, reach, point, spread, route = situation
    values = reach.registers.values
    width = start(program, reach, point, spread)
    load_action(program, reach, action, width)
    first_unsafe, depth, from_home = horizon, 0.0, _DEEPEST if has_home(program) else 0.0
    stayed = 0
    for step in range(horizon):
        if step > 0:
            route[step] = load_plan(program, reach, width)
        width = advance(program, model, reach, width, step + 1.0, doubt)
        room = safe_margin(program, values)
        if room < 0.0:
            first_unsafe, depth = min(first_unsafe, step), depth + min(-room, _DEEPEST)
        if step >= first_unsafe + patience:
            break
        if first_unsafe > step and has_home(program):
            outside = -home_margin(program, values)
            from_home = min(from_home, max(outside, _NEARLY))
            # The actions still on their way must be ones that the fallback chose at home.
            stayed = stayed + 1 if outside <= 0.0 else 0
            if stayed > program.delay:
                if room >= NEAR_LIMIT:
                    return Verdict(0.0, step + 1)
                return _look_beyond(situation, width, step + 1, doubt)
    if first_unsafe < horizon:
        return Verdict(horizon - first_unsafe + depth / (1.0 + depth), first_unsafe + 1)
    return Verdict(from_home / (1.0 + from_home), horizon)


@kernel
def _look_beyond(situation: Situation, width: int, steps: int, doubt: float) -> Verdict:
    """Follow a tube that is home after `steps` a little further, and judge it by that.

    The promise does not need this. But it is easy to state a home, such as "nearly at rest", that
    touches a limit, and the plant would then be allowed to roll out of it.
    """
    program, model, reach = situation.program, situation.model, situation.reach
    for step in range(steps, steps + BEYOND_HOME):
        load_plan(program, reach, width)
        width = advance(program, model, reach, width, step + 1.0, doubt)
        if safe_margin(program, reach.registers.values) < 0.0:
            return Verdict(1.0, step + 1)
    return Verdict(0.0, steps)


@kernel
def certifies(situation: Situation, action: Floats, plan: Records, horizon: int) -> bool:
    """Say whether an action is certified within `horizon` steps, and note how many it took."""
    verdict = judge(situation, action, horizon, 1.0, 0.0)
    if verdict.risk == 0.0:
        plan.longest, plan.length = max(plan.longest, verdict.steps), verdict.steps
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

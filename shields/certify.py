"""Kernels that judge one action: "this action, then the fallback until home"."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.references import by_reference
from zrls_gym.models.model_set import DEVIATIONS, ModelSet
from zrls_gym.reach.program import Program
from zrls_gym.reach.tube import Reach, advance, load_action, load_plan, margin, start

NEAR_LIMIT, BEYOND_HOME = 0.1, 2
"""A tube that gets home with less than this margin must stay safe for so many steps more."""
FALLBACK, REST, HOLD = range(3)
"""What may follow an action in a tube: the fallback, the rest action, or the same one again."""
_DEEPEST = 1e6  # the violation charged for a set that has no enclosure
_DISCOUNT = 0.9  # a step's likely violations count less than those of the step before
_NEARLY = 1e-300  # how far from home a tube counts as that has not stayed there


@by_reference
class Situation(NamedTuple):
    """All that an action is judged by."""

    program: Program
    model: ModelSet
    reach: Reach
    point: Floats  # the centre of the box that holds the state and its lags
    # The defaults only let the pickles of an earlier release be read.
    spread: Floats = np.zeros(0)  # that box's half-widths
    route: Ints = np.zeros(0, np.int64)  # (horizon,) the rows of choices that the last tube took
    rest: Floats = np.zeros(0)  # the rest action, if a tube may end in it or in a held one
    sights: Records = None  # (safe constraints,) of `horizon.SIGHT`; empty if the horizon is fixed


class Verdict(NamedTuple):
    """What an action's tube came to."""

    risk: float  # 0 if certified; below 1 if safe but never home; else more, the sooner and deeper
    steps: int  # the tube's length
    ending: int  # what follows its first action


@kernel
def judge(
    situation: Situation, action: Floats, horizon: int, doubt: float, patience: float
) -> Verdict:
    """Return the best verdict on an action, of those with each ending that the spec allows."""
    best = Verdict(np.inf, 0, FALLBACK)
    for ending in range(HOLD + 1 if len(situation.rest) else 1):
        verdict = _follow(situation, action, ending, horizon, doubt, patience)
        if verdict.risk < best.risk:
            best = verdict
        if best.risk == 0.0:
            break
    return best


@kernel
def _follow(
    situation: Situation, action: Floats, ending: int, horizon: int, doubt: float, patience: float
) -> Verdict:
    """Follow an action's tube until it is home, unsafe, or `horizon` steps long.

    The depth of a violation is summed over the first unsafe step and `patience` more, since an
    action may take some steps to show. With any patience, a calibrated tube is followed to its end
    and counts its likely violations instead. `doubt` is as in `advance`.
    """
    program, model, reach = situation.program, situation.model, situation.reach
    values, route, rest, sights = (
        reach.registers.values,
        situation.route,
        situation.rest,
        situation.sights,
    )
    width = start(program, reach, situation.point, situation.spread)
    load_action(program, reach, action, width)
    first_unsafe, depth, from_home = horizon, 0.0, _DEEPEST if has_home(program) else 0.0
    stayed, exposure, weighs = 0, 0.0, len(program.pivots) > 0 and patience > 0.0
    for step in range(horizon):
        if step > 0 and ending == FALLBACK:
            route[step] = load_plan(program, reach, width)
        elif step > 0:
            load_action(program, reach, rest if ending == REST else action, width)
        width = advance(program, model, reach, width, step + 1.0, doubt)
        room = _margin_in_sight(situation, step) if len(sights) else safe_margin(program, values)
        if room < 0.0:
            first_unsafe, depth = min(first_unsafe, step), depth + min(-room, _DEEPEST)
        if weighs:
            exposure += _DISCOUNT**step * _chance_of_violation(situation, step)
        elif step >= first_unsafe + patience:
            break
        if first_unsafe > step and has_home(program):
            outside = -home_margin(program, values)
            from_home = min(from_home, max(outside, _NEARLY))
            # The actions still on their way must be ones that the fallback chose at home.
            stayed = stayed + 1 if outside <= 0.0 else 0
            if stayed > program.delay:
                if room >= NEAR_LIMIT:
                    return Verdict(0.0, step + 1, ending)
                return _look_beyond(situation, width, step + 1, doubt)
    if first_unsafe < horizon and weighs:
        return Verdict(1.0 + exposure, first_unsafe + 1, ending)
    if first_unsafe < horizon:
        return Verdict(horizon - first_unsafe + depth / (1.0 + depth), first_unsafe + 1, ending)
    return Verdict(from_home / (1.0 + from_home), horizon, ending)


@kernel
def _margin_in_sight(situation: Situation, step: int) -> float:
    """`safe_margin`, over the constraints that are still watched at this step of a tube."""
    constraints, least = situation.program.constraints, np.inf
    for k in range(len(situation.sights)):
        if step < situation.sights[k].steps:
            least = min(least, margin(constraints[k : k + 1], situation.reach.registers.values))
    return least


@kernel
def _chance_of_violation(situation: Situation, step: int) -> float:
    """Return how many constraints the loaded, calibrated set is likely to break.

    A set that is far too wide gives a half for each, so an action of unknown effect ranks above
    one that is sure to fail. The tails are those of Student's t with two degrees of freedom.
    """
    program, values, total = situation.program, situation.reach.registers.values, 0.0
    for k in range(program.n_safe):
        if len(situation.sights) and step >= situation.sights[k].steps:
            continue
        constraint = program.constraints[k]
        value = values[constraint.register]
        middle, deviation = (value.low + value.high) / 2, (value.high - value.low) / 2 / DEVIATIONS
        for room in (middle - constraint.low, constraint.high - middle):
            if room != np.inf:
                share = room / np.sqrt(2 * deviation * deviation + room * room + 1e-300)
                total += 1.0 if np.isnan(share) else (1.0 - share) / 2
    return total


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
            return Verdict(1.0, step + 1, FALLBACK)
    return Verdict(0.0, steps, FALLBACK)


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

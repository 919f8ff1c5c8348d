"""Kernels that judge one action: "this action, then a way home"."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.references import by_reference
from zrls_gym.models.model_set import DEVIATIONS, ModelSet
from zrls_gym.reach.program import Program
from zrls_gym.reach.tangents import note_cut, seed
from zrls_gym.reach.tube import Reach, advance, load_action, load_plan, margin, start
from zrls_gym.shields.horizon import has_settled, is_stranded

NEAR_LIMIT, BEYOND_HOME = 0.1, 2
"""A tube that gets home with less than this margin must stay safe for so many steps more."""
REST, HOLD, FALLBACK = range(-2, 1)
"""What may follow an action in a tube: the rest action, the same one again, or the fallback.

An ending of 1 or more is that escape, until the tube is first at home, and then the fallback.
"""
ANY = -3
"""In place of an ending: each of those that the spec allows."""
# An unsafe tube goes on for so many steps while its violation deepens, to show what would mend it.
_INSIGHT, _DEEPER = 8, 1.05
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
    endings: Ints = np.zeros(0, np.int64)  # those that the spec allows, in the order of trying
    # (by ending, constraints, inputs + 1) what the last tube asks of its action; see `note_cut`
    cuts: Floats = np.zeros((0, 0, 0))
    marks: Floats = np.zeros((0, 0))  # (variables + 2, 2) scratch for `is_stranded`


class Verdict(NamedTuple):
    """What an action's tube came to."""

    risk: float  # 0 if certified; below 1 if safe but never home; else more, the sooner and deeper
    steps: int  # the tube's length
    ending: int  # what follows its first action
    turn: int  # the step from which the fallback takes over from an escape


@kernel
def judge(
    situation: Situation, action: Floats, only: int, horizon: int, doubt: float, patience: float
) -> Verdict:
    """Return the best verdict on an action, with `only` this ending or with `ANY`."""
    best = Verdict(np.inf, 0, FALLBACK, 0)
    for ending in situation.endings:
        if best.risk > 0.0 and only in (ANY, ending):
            verdict = _follow(situation, action, ending, horizon, doubt, patience, best.risk)
            best = verdict if verdict.risk < best.risk else best
    return best


@kernel
def _follow(
    situation: Situation,
    action: Floats,
    ending: int,
    horizon: int,
    doubt: float,
    patience: float,
    rival: float,
) -> Verdict:
    """Follow an action's tube until it is home, unsafe, or `horizon` steps long.

    The depth of a violation is summed over the first unsafe step and `patience` more, since an
    action may take some steps to show. With any patience, a calibrated tube is followed to its end
    and counts its likely violations instead. No tube goes on once it is as risky as its `rival`.
    `doubt` is as in `advance`.
    """
    program, model, reach = situation.program, situation.model, situation.reach
    values, cuts = reach.registers.values, situation.cuts[ending]
    width = start(program, reach, situation.point, situation.spread)
    _drop_cuts(cuts)
    first_unsafe, depth, worst, risk = horizon, 0.0, 0.0, 0.0
    exposure, weighs = 0.0, len(program.pivots) > 0 and patience > 0.0
    turn, stayed, from_home = horizon * (ending > FALLBACK), 0, _DEEPEST * has_home(program)
    for step in range(horizon):
        _load_step(situation, action, ending if step < turn else min(ending, FALLBACK), step, width)
        width = advance(program, model, reach, width, step + 1.0, doubt)
        room = _watch(situation, step, cuts)
        if weighs:
            exposure += _DISCOUNT**step * _chance_of_violation(situation, step)
        if room < 0.0 or first_unsafe < step:
            first_unsafe = min(first_unsafe, step)
            depth += min(-room, _DEEPEST) if room < 0.0 and step <= first_unsafe + patience else 0.0
            risk = 1.0 + exposure if weighs else horizon - first_unsafe + depth / (1.0 + depth)
            telling = -np.inf < room < _DEEPER * worst and not (patience or len(program.choices))
            more = horizon if weighs else _INSIGHT if telling else patience
            if risk >= rival or step >= first_unsafe + more:
                break
            worst = min(worst, room)
        elif has_home(program):
            outside = -home_margin(program, values)
            if outside <= from_home:
                _note_home(situation, cuts)
            from_home = min(from_home, max(outside, _NEARLY))
            # The actions still on their way must be ones that the fallback chose at home.
            stayed, turn = (stayed + 1, min(turn, step + 1)) if outside <= 0.0 else (0, turn)
            if stayed > program.delay:
                lost = room < NEAR_LIMIT and _fails_beyond(situation, width, step + 1, doubt, cuts)
                return Verdict(1.0 * lost, step + 1 + lost * BEYOND_HOME, ending, turn)
            if is_stranded(reach.center, outside, situation.marks, step, horizon):
                return Verdict(from_home / (1.0 + from_home), step + 1, ending, turn)
        elif has_settled(program, model, values, situation.sights, step):
            return Verdict(0.0, step + 1, ending, turn)
    if first_unsafe < horizon:
        _drop_cuts(cuts[program.n_safe :])
        return Verdict(risk, first_unsafe + 1, ending, turn)
    return Verdict(from_home / (1.0 + from_home), horizon, ending, turn)


@hot_kernel
def _load_step(situation: Situation, action: Floats, ending: int, step: int, width: int) -> None:
    """Load the inputs of one step of a tube."""
    program, reach = situation.program, situation.reach
    if step == 0 or ending == HOLD:
        load_action(program, reach, action, width)
        seed(program, reach)
    elif ending == REST:
        load_action(program, reach, situation.rest, width)
    else:
        situation.route[step] = load_plan(program, reach, width, ending)


@hot_kernel
def _is_watched(situation: Situation, k: int, step: int) -> bool:
    return not len(situation.sights) or bool(step < situation.sights[k].steps)


@hot_kernel
def _watch(situation: Situation, step: int, cuts: Floats) -> float:
    """Return `safe_margin` over the constraints that are watched at this step, and note cuts."""
    program, reach, least = situation.program, situation.reach, np.inf
    for k in range(program.n_safe):
        if _is_watched(situation, k, step):
            room = margin(program.constraints[k : k + 1], reach.registers.values)
            least = min(least, room)
            if room < NEAR_LIMIT:
                note_cut(program.constraints[k], reach, cuts[k])
    # A black box may lose track of a state that it no longer watches.
    known = len(situation.sights) > 0 or _is_enclosed(program, reach.registers.values)
    return least if known else -np.inf


@hot_kernel
def _note_home(situation: Situation, cuts: Floats) -> None:
    """Note what home asks of the loaded set, in place of what it asked of an earlier one."""
    program = situation.program
    _drop_cuts(cuts[program.n_safe :])
    for k in range(program.n_safe, len(cuts)):
        if margin(program.constraints[k : k + 1], situation.reach.registers.values) < NEAR_LIMIT:
            note_cut(program.constraints[k], situation.reach, cuts[k])


@hot_kernel
def _drop_cuts(cuts: Floats) -> None:
    for k in range(len(cuts)):
        cuts[k, -1] = -np.inf


@kernel
def _chance_of_violation(situation: Situation, step: int) -> float:
    """Return how many constraints the loaded, calibrated set is likely to break.

    A set that is far too wide gives a half for each, so an action of unknown effect ranks above
    one that is sure to fail. The tails are those of Student's t with two degrees of freedom.
    """
    program, values, total = situation.program, situation.reach.registers.values, 0.0
    for k in range(program.n_safe):
        if not _is_watched(situation, k, step):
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
def _fails_beyond(situation: Situation, width: int, steps: int, doubt: float, cuts: Floats) -> bool:
    """Follow a tube that is home after `steps` a little further, and say whether it is unsafe.

    The promise does not need this. But it is easy to state a home, such as "nearly at rest", that
    touches a limit, and the plant would then be allowed to roll out of it.
    """
    program, model, reach = situation.program, situation.model, situation.reach
    safe = True
    for step in range(steps, steps + BEYOND_HOME):
        load_plan(program, reach, width, FALLBACK)
        width = advance(program, model, reach, width, step + 1.0, doubt)
        safe &= _watch(situation, step, cuts) >= 0.0
    return not safe


@kernel
def certifies(situation: Situation, action: Floats, only: int, plan: Records, horizon: int) -> bool:
    """Say whether an action is certified within `horizon` steps, and if so, note by what tube."""
    verdict = judge(situation, action, only, horizon, 1.0, 0.0)
    plan.best_ending = verdict.ending
    if verdict.risk == 0.0:
        plan.longest = max(plan.longest, verdict.steps)
        plan.found_length, plan.found_ending = verdict.steps, verdict.ending
        plan.found_turn = verdict.turn
    return verdict.risk == 0.0


@hot_kernel
def has_home(program: Program) -> bool:
    """Say whether the spec states a home."""
    return len(program.constraints) > program.n_safe


@hot_kernel
def safe_margin(program: Program, values: Records) -> float:
    """Return how far the loaded set is inside the safe set; -∞ if a state has no enclosure."""
    enclosed = _is_enclosed(program, values)
    return margin(program.constraints[: program.n_safe], values) if enclosed else -np.inf


@hot_kernel
def _is_enclosed(program: Program, values: Records) -> bool:
    enclosed = True
    for i in range(len(program.noise)):
        enclosed &= values[i].low <= values[i].high
    return enclosed


@hot_kernel
def home_margin(program: Program, values: Records) -> float:
    """Return how far the loaded set is inside home; +∞ if the spec has none."""
    return margin(program.constraints[program.n_safe :], values)

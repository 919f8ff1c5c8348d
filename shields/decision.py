"""The shield's decision for one step, as a kernel."""

import math

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import kernel
from zrls_gym.reach.tube import load_plan, start
from zrls_gym.shields.actions import (
    Actions,
    copy,
    distance,
    hold_back,
    limit_rates,
    settle,
    within_reach,
)
from zrls_gym.shields.certify import (
    ANY,
    FALLBACK,
    Situation,
    certifies,
    has_home,
    home_margin,
    safe_margin,
)
from zrls_gym.shields.search import RESOLUTION, nearest
from zrls_gym.shields.unsure import is_unfitted, least_risky, probes

STATUSES = ("passed", "corrected", "backup", "uncertified")
PASSED, CORRECTED, BACKUP, UNCERTIFIED = range(len(STATUSES))
UNDECIDED = -1

PLAN = np.dtype(
    [
        ("remaining", np.float64),  # steps for which the fallback is certified; ∞ if it gets home
        ("status", np.int64),  # of the last decision, or UNDECIDED after a reset
        ("longest", np.float64),  # a fading maximum of the lengths of certified tubes
        ("pinned", np.bool_),  # whether the last search found nothing but the fallback
        ("probes", np.int64),  # probes made so far
        ("searches", np.bool_),  # whether to look for the nearest action, or just to fall back
        ("may_probe", np.bool_),  # whether the spec leaves a bound unknown
        ("trusts_home", np.bool_),  # whether a plant that is at home needs no tube
        ("length", np.int64),  # of the stored plan's tube
        ("ending", np.int64),  # and its ending and turn, as in a `Verdict`
        ("turn", np.int64),
        ("found_length", np.int64),  # the same of the last certified tube
        ("found_ending", np.int64),
        ("found_turn", np.int64),
        ("best_ending", np.int64),  # of the last action that was tried, certified or not
        ("step", np.int64),  # how far along that tube the plant is
        ("held", np.int64),  # vetoes in a row that have left it nothing but the fallback
        ("horizon", np.int64),  # the most steps in a tube
        ("unsure", np.int64),  # by how many the uncertified steps have lately outnumbered the rest
        ("steers", np.bool_),  # whether an input has ever shown a clear effect in a black box
    ]
)
_FADING = 0.998


@kernel
def decide(situation: Situation, actions: Actions, plans: Records, route: Ints, fresh: bool) -> int:
    """Turn `actions.proposed` into `actions.chosen`, and return the status.

    The stored plan, `plans[0]`, is the rest of the last certified tube: any escape, and then the
    fallback. For a plant with a few actions it starts with `route`, the rows that the tube took.
    `fresh` says that the episode has just begun.
    """
    plan = plans[0]
    plan.longest *= _FADING
    if passes(situation, actions, actions.proposed, plan):
        copy(actions.chosen, actions.proposed)
        return _store(situation, plan, route, PASSED)

    defined = apply_law(situation, actions, FALLBACK, actions.fallback)
    settled = fresh or situation.program.delay == 0  # else earlier actions may be on their way
    if plan.remaining < np.inf and plan.trusts_home and defined and settled and _is_home(situation):
        plan.remaining, plan.length = np.inf, 0
    corrected = plan.searches and not is_unfitted(situation) and nearest(situation, actions, plan)
    stalled = not corrected or distance(actions, actions.chosen, actions.fallback) < RESOLUTION
    if stalled and plan.may_probe and probes(situation, actions, plan):
        plan.remaining = 0.0
        return UNCERTIFIED
    if not corrected and plan.remaining >= 1.0:
        _follow_plan(situation, actions, plan, route)
        return BACKUP
    if corrected or least_risky(situation, actions, plan) == 0.0:
        if len(situation.program.choices) or not corrected:
            certifies(situation, actions.chosen, ANY, plan, plan.horizon)
        return _store(situation, plan, route, CORRECTED)
    return UNCERTIFIED


@kernel
def passes(situation: Situation, actions: Actions, action: Floats, plan: Records) -> bool:
    """Settle a proposed action in place, and say whether it may run as it is."""
    program = situation.program
    settle(program, actions, action)
    limit_rates(program, actions, situation.point)
    possible = within_reach(actions, action) and not is_unfitted(situation)
    return possible and certifies(situation, action, ANY, plan, plan.horizon)


@kernel
def _store(situation: Situation, plan: Records, route: Ints, status: int) -> int:
    """Keep the plan of the action that was last certified, and pass its status on."""
    plan.remaining = np.inf if has_home(situation.program) else plan.horizon - 1.0
    if len(situation.rest):
        # A calibrated plan promises nothing, so the next step's own evidence outranks it.
        plan.remaining = 0.0
    plan.step, plan.length = 0, plan.found_length
    plan.ending, plan.turn = plan.found_ending, plan.found_turn
    for step in range(plan.length):
        route[step] = situation.route[step]
    return status


@kernel
def _follow_plan(situation: Situation, actions: Actions, plan: Records, route: Ints) -> None:
    """Choose the next action of the stored plan."""
    plan.remaining, plan.step = plan.remaining - 1.0, plan.step + 1
    if len(situation.program.choices) and plan.step < plan.length:
        copy(actions.chosen, situation.program.choices[route[plan.step]])
    elif plan.step < min(plan.turn, plan.length):
        apply_law(situation, actions, plan.ending, actions.chosen)
    else:
        copy(actions.chosen, actions.fallback)


@kernel
def _is_home(situation: Situation) -> bool:
    program, values = situation.program, situation.reach.registers.values
    start(program, situation.reach, situation.point, situation.spread)
    inside = min(safe_margin(program, values), home_margin(program, values)) >= 0.0
    return inside and has_home(program)


@kernel
def apply_law(situation: Situation, actions: Actions, law: int, action: Floats) -> bool:
    """Write a law's action, with rest for any input that it leaves undefined. Say if none is."""
    program, reach, point = situation.program, situation.reach, situation.point
    values, defined = reach.registers.values, True
    # The law is for the point itself: its error is switched off for this one reading.
    error = values[len(point) + program.n_inputs]
    error.error = error.radius = error.low = error.high = 0.0
    load_plan(program, reach, start(program, reach, point, point[:0]), law)
    error.error, error.radius, error.low, error.high = 1.0, 1.0, -1.0, 1.0
    for j in range(program.n_inputs):
        wanted = values[len(point) + j].center
        defined &= not math.isnan(wanted)
        action[j] = actions.rest[j] if math.isnan(wanted) else wanted
    hold_back(actions, action)
    return defined

"""The shield's decision for one step, as a kernel."""

import math

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import kernel
from zrls_gym.reach.enclosure import store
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
from zrls_gym.shields.certify import Situation, certifies, has_home, home_margin, safe_margin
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
        ("length", np.int64),  # of the last certified tube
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

    The stored plan is "the fallback from here on", so `plans[0]` need only say how long that is
    certified for. For a plant with a few actions it starts with `route`, the rows that its tube
    took. `fresh` says that the episode has just begun.
    """
    plan = plans[0]
    plan.longest *= _FADING
    if passes(situation, actions, actions.proposed, plan):
        copy(actions.chosen, actions.proposed)
        return _store(situation, plan, route, PASSED)

    at_home = prepare_fallback(situation, actions)
    settled = fresh or situation.program.delay == 0  # else earlier actions may be on their way
    if at_home and settled and plan.trusts_home and plan.remaining < np.inf:
        plan.remaining, plan.length = np.inf, 0
    stored = plan.length
    corrected = plan.searches and not is_unfitted(situation) and nearest(situation, actions, plan)
    stalled = not corrected or distance(actions, actions.chosen, actions.fallback) < RESOLUTION
    if stalled and plan.may_probe and probes(situation, actions, plan):
        plan.remaining = 0.0
        return UNCERTIFIED
    if not corrected and plan.remaining >= 1.0:
        plan.remaining, plan.step, plan.length = plan.remaining - 1.0, plan.step + 1, stored
        copy(actions.chosen, actions.fallback)
        if len(situation.program.choices) and plan.step < plan.length:
            copy(actions.chosen, situation.program.choices[route[plan.step]])
        return BACKUP
    if corrected or least_risky(situation, actions, plan) == 0.0:
        if len(situation.program.choices):
            certifies(situation, actions.chosen, plan, plan.horizon)
        return _store(situation, plan, route, CORRECTED)
    return UNCERTIFIED


@kernel
def passes(situation: Situation, actions: Actions, action: Floats, plan: Records) -> bool:
    """Settle a proposed action in place, and say whether it may run as it is."""
    program = situation.program
    settle(program, actions, action)
    limit_rates(program, actions, situation.point)
    possible = within_reach(actions, action) and not is_unfitted(situation)
    return possible and certifies(situation, action, plan, plan.horizon)


@kernel
def _store(situation: Situation, plan: Records, route: Ints, status: int) -> int:
    """Keep the plan of the action that was last certified, and pass its status on."""
    plan.remaining = np.inf if has_home(situation.program) else plan.horizon - 1.0
    if len(situation.rest):
        # A calibrated plan promises nothing, so the next step's own evidence outranks it.
        plan.remaining = 0.0
    plan.step = 0
    for step in range(plan.length):
        route[step] = situation.route[step]
    return status


@kernel
def prepare_fallback(situation: Situation, actions: Actions) -> bool:
    """Work out the fallback's action, and say whether the plant is at home."""
    program, reach, point, spread = (
        situation.program,
        situation.reach,
        situation.point,
        situation.spread,
    )
    values = reach.registers.values
    start(program, reach, point, spread)
    inside = min(safe_margin(program, values), home_margin(program, values)) >= 0.0
    # The law is for the point itself: its error is switched off for this one reading.
    error = values[len(point) + program.n_inputs]
    store(error, 0.0, 0.0, 0.0)
    load_plan(program, reach, start(program, reach, point, spread[:0]))
    store(error, 0.0, 0.0, 1.0)
    for j in range(program.n_inputs):
        action = values[len(point) + j].center
        inside &= not math.isnan(action)
        actions.fallback[j] = actions.rest[j] if math.isnan(action) else action
    hold_back(actions, actions.fallback)
    return inside and has_home(program)

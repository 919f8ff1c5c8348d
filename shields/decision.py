"""The shield's decision for one step, as a kernel."""

import math

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import kernel
from zrls_gym.reach.enclosure import store
from zrls_gym.reach.program import CALIBRATED
from zrls_gym.reach.tube import load_plan, noise_bound, start
from zrls_gym.shields.actions import (
    Actions,
    copy,
    distance,
    hold_back,
    limit_rates,
    settle,
    within_reach,
)
from zrls_gym.shields.certify import Situation, certifies, has_home, home_margin, judge, safe_margin
from zrls_gym.shields.edging import edge_away
from zrls_gym.shields.search import GENTLE, RESOLUTION, least_risky, nearest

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
        ("may_edge", np.bool_),  # whether it says that its bounds are only estimates
        ("trusts_home", np.bool_),  # whether a plant that is at home needs no tube
        ("length", np.int64),  # of the last certified tube
        ("step", np.int64),  # how far along that tube the plant is
        ("held", np.int64),  # vetoes in a row that have left it nothing but the fallback
    ]
)
_FADING = 0.998
_WORTH_PROBING = 3.0  # below this ignorance, noise is what widens the set, and no data will help
_BLIND = 1e3  # above it, the set's centre means nothing, and cannot warn of danger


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
    if at_home and plan.trusts_home and (fresh or situation.program.delay == 0):
        plan.remaining, plan.length = np.inf, 0
    if plan.may_edge and edge_away(situation, actions, plan):
        plan.remaining = 0.0
        return UNCERTIFIED
    stored = plan.length
    corrected = plan.searches and nearest(situation, actions, plan)
    stalled = not corrected or distance(actions, actions.chosen, actions.fallback) < RESOLUTION
    if stalled and plan.may_probe and _probe(situation, actions, plan):
        plan.remaining = 0.0
        return UNCERTIFIED
    if not corrected and plan.remaining >= 1.0:
        plan.remaining, plan.step, plan.length = plan.remaining - 1.0, plan.step + 1, stored
        copy(actions.chosen, actions.fallback)
        if len(situation.program.choices) and plan.step < plan.length:
            copy(actions.chosen, situation.program.choices[route[plan.step]])
        return BACKUP
    # When a calibrated set is too wide to certify anything, the order of its risks says more about
    # the width than about the plant, and would overrule a good feedback.
    if not corrected and plan.may_probe and _looks_safe(situation, actions.fallback):
        copy(actions.chosen, actions.fallback)
        return UNCERTIFIED
    if corrected or least_risky(situation, actions) == 0.0:
        if len(situation.program.choices):
            certifies(situation, actions.chosen, plan, situation.program.horizon)
        return _store(situation, plan, route, CORRECTED)
    return UNCERTIFIED


@kernel
def passes(situation: Situation, actions: Actions, action: Floats, plan: Records) -> bool:
    """Settle a proposed action in place, and say whether it may run as it is."""
    program = situation.program
    settle(program, actions, action)
    limit_rates(program, actions, situation.point)
    return within_reach(actions, action) and certifies(situation, action, plan, program.horizon)


@kernel
def _store(situation: Situation, plan: Records, route: Ints, status: int) -> int:
    """Keep the plan of the action that was last certified, and pass its status on."""
    plan.remaining = np.inf if has_home(situation.program) else situation.program.horizon - 1.0
    plan.step = 0
    for step in range(plan.length):
        route[step] = situation.route[step]
    return status


@kernel
def prepare_fallback(situation: Situation, actions: Actions) -> bool:
    """Work out the fallback's action, and say whether the plant is at home."""
    program, _, reach, point, spread, _ = situation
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


@kernel
def _looks_safe(situation: Situation, action: Floats) -> bool:
    """Say whether the model set's centre sees no danger in an action."""
    return judge(situation, action, situation.program.horizon, 0.0, 0.0).risk < 1.0


@kernel
def _probe(situation: Situation, actions: Actions, plan: Records) -> bool:
    """Choose a gentle probe if the set is too wide to pass it, yet its centre sees no danger."""
    # A chirp of a different rate on each input excites every lag, and needs no random generator.
    count, horizon = plan.probes + 1.0, situation.program.horizon
    for sign in (-1.0, 1.0):
        for j in range(len(actions.trial)):
            wave = math.cos(count * count * math.sqrt(j + 2.3))
            offset = sign * wave * GENTLE * (actions.high[j] - actions.low[j])
            actions.trial[j] = actions.fallback[j] + offset
        hold_back(actions, actions.trial)
        settle(situation.program, actions, actions.trial)
        if certifies(situation, actions.trial, plan, horizon):
            return False
    ignorance = _ignorance(situation, actions.trial)
    if ignorance < _WORTH_PROBING:
        return False
    if ignorance < _BLIND and not _looks_safe(situation, actions.trial):
        return False
    plan.probes += 1
    copy(actions.chosen, actions.trial)
    return True


@kernel
def _ignorance(situation: Situation, action: Floats) -> float:
    """Return how many times wider than the noise an action's one-step set is, at most."""
    program, model, reach = situation.program, situation.model, situation.reach
    # A literal 1 would have Numba compile `judge` a second time.
    judge(situation, action, min(program.horizon, 1), 1.0, 0.0)
    widest = 0.0
    for i, register in enumerate(program.noise):
        stated = 0.0 if register == CALIBRATED else reach.registers.values[register].high
        noise = noise_bound(model.outputs[i], stated) + 1e-9 * (1.0 + abs(reach.center[i]))
        noise += 2 * program.variables[i].sensor
        widest = max(widest, reach.registers.values[i].radius / noise)
    return widest

"""The shield's decision for one step, as a kernel."""

import math

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import kernel
from zrls_gym.reach.program import CALIBRATED
from zrls_gym.reach.tube import load_fallback, noise_bound, start
from zrls_gym.shields.certify import Situation, certifies, has_home, home_margin, judge, safe_margin
from zrls_gym.shields.edging import edge_away
from zrls_gym.shields.search import (
    GENTLE,
    RESOLUTION,
    Actions,
    copy,
    distance,
    least_risky,
    nearest,
    settle,
)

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
    ]
)
_FADING = 0.998
_WORTH_PROBING = 3.0  # below this ignorance, noise is what widens the set, and no data will help
_BLIND = 1e3  # above it, the set's centre means nothing, and cannot warn of danger


@kernel
def decide(situation: Situation, actions: Actions, plans: Records) -> int:
    """Turn `actions.proposed` into `actions.chosen`, and return the status.

    The stored plan is always "the fallback from here on", so `plans[0]` need only say how long that
    is certified for.
    """
    plan = plans[0]
    settle(actions, actions.proposed)
    plan.longest *= _FADING
    if certifies(situation, actions.proposed, plan, situation.program.horizon):
        copy(actions.chosen, actions.proposed)
        return _store(situation, plan, PASSED)

    if _prepare_fallback(situation, actions):
        plan.remaining = np.inf
    if plan.may_edge and edge_away(situation, actions, plan):
        plan.remaining = 0.0
        return UNCERTIFIED
    corrected = plan.searches and nearest(situation, actions, plan)
    stalled = not corrected or distance(actions, actions.chosen, actions.fallback) < RESOLUTION
    if stalled and plan.may_probe and _probe(situation, actions, plan):
        plan.remaining = 0.0
        return UNCERTIFIED
    if corrected:
        return _store(situation, plan, CORRECTED)
    if plan.remaining >= 1.0:
        copy(actions.chosen, actions.fallback)
        plan.remaining -= 1.0
        return BACKUP
    # When a calibrated set is too wide to certify anything, the order of its risks says more about
    # the width than about the plant, and would overrule a good feedback.
    if plan.may_probe and _looks_safe(situation, actions.fallback):
        copy(actions.chosen, actions.fallback)
        return UNCERTIFIED
    if least_risky(situation, actions):
        return _store(situation, plan, CORRECTED)
    return UNCERTIFIED


@kernel
def recertify(situation: Situation, actions: Actions) -> bool:
    """Say whether a changed fallback is certified from here on."""
    _prepare_fallback(situation, actions)
    return judge(situation, actions.fallback, situation.program.horizon, 1.0, 0.0).risk == 0.0


@kernel
def _store(situation: Situation, plan: Records, status: int) -> int:
    """Keep the plan of a certified action, and pass its status on."""
    plan.remaining = np.inf if has_home(situation.program) else situation.program.horizon - 1.0
    return status


@kernel
def _prepare_fallback(situation: Situation, actions: Actions) -> bool:
    """Work out the fallback's action, and say whether the plant is at home, needing no plan."""
    program, _, reach, point = situation
    values = reach.registers.values
    load_fallback(program, reach, start(program, reach, point))
    defined = True
    for j in range(program.n_inputs):
        action = values[len(point) + j].center
        defined &= not math.isnan(action)
        actions.fallback[j] = actions.rest[j] if math.isnan(action) else action
    settle(actions, actions.fallback)
    inside = min(safe_margin(program, values), home_margin(program, values)) >= 0.0
    return defined and inside and has_home(program)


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
        settle(actions, actions.trial)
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
    program, model, reach, _ = situation
    # A literal 1 would have Numba compile `judge` a second time.
    judge(situation, action, min(program.horizon, 1), 1.0, 0.0)
    widest = 0.0
    for i, register in enumerate(program.noise):
        stated = 0.0 if register == CALIBRATED else reach.registers.values[register].high
        noise = noise_bound(model.outputs[i], stated) + 1e-9 * (1.0 + abs(reach.center[i]))
        widest = max(widest, reach.generators[i, i] / noise)
    return widest

"""Kernels that search the action box for the nearest certified action."""

import numpy as np

from zrls_gym._base.arrays import Records
from zrls_gym._base.jit import kernel
from zrls_gym.shields.actions import Actions, copy, distance, restrain, within_reach
from zrls_gym.shields.actions import empty_actions as empty_actions
from zrls_gym.shields.certify import Situation, certifies, has_home

RESOLUTION = 1 / 64
"""The nearest action is found to this share of the action box's width."""

_SMALLEST_STEP = 2.0**-12
_EXTRA_STEPS = 3


@kernel
def nearest(situation: Situation, actions: Actions, plan: Records) -> bool:
    """Put the nearest certified action found in `chosen`, and say whether there is one.

    Each line runs from the proposal to a target. Only the part nearer than the best action so far
    is tried, so most lines cost one tube. The first target is the fallback: along that line the
    proposal is scaled down. The others push one input to a limit, so a car can steer round.
    """
    if len(situation.program.choices):
        return _nearest_choice(situation, actions, plan)
    copy(actions.target, actions.proposed)
    if not within_reach(actions, actions.proposed) and _passes_at(situation, actions, plan, 1.0):
        return True
    best = np.inf
    inputs = len(actions.proposed)
    for line in range(2 + 2 * inputs * min(inputs, 2)):
        _aim(actions, line)
        length = distance(actions, actions.target, actions.proposed)
        far = min(1.0, (best - RESOLUTION) / length) if length > 0.0 else 0.0
        if far <= 0.0 or (best < np.inf and _leads_to_chosen(actions, best, length)):
            continue
        if _passes_at(situation, actions, plan, far):
            best = length * _bisect(situation, actions, plan, far, length, line == 0)
    return best < np.inf


@kernel
def _nearest_choice(situation: Situation, actions: Actions, plan: Records) -> bool:
    """Try a plant's few actions from the nearest outwards, and choose the first that passes."""
    choices, tried = situation.program.choices, 0.0
    while tried < np.inf:
        following = np.inf
        for row in range(len(choices)):
            gap = distance(actions, choices[row], actions.proposed)
            if gap > tried:
                following = min(following, gap)
            elif gap == tried > 0.0:
                copy(actions.chosen, choices[row])
                if certifies(situation, actions.chosen, plan, plan.horizon):
                    return True
        tried = following
    return False


@kernel
def _leads_to_chosen(actions: Actions, best: float, length: float) -> bool:
    """Say whether the chosen action, `best` from the proposal, is on this line or its extension."""
    gap = distance(actions, actions.target, actions.chosen)
    return abs(gap - abs(length - best)) < 1e-6


@kernel
def _aim(actions: Actions, line: int) -> None:
    """Set the target of a line.

    Lines 0 and 1 lead to the fallback and to rest. Each later one pushes one input to a limit,
    with the others first as proposed and then as in the fallback.
    """
    inputs = len(actions.proposed)
    if line < 2:
        copy(actions.target, actions.fallback if line == 0 else actions.rest)
    else:
        copy(actions.target, actions.proposed if line < 2 + 2 * inputs else actions.fallback)
        j = (line // 2 - 1) % inputs
        actions.target[j] = actions.high[j] if line % 2 else actions.low[j]


@kernel
def _bisect(
    situation: Situation, actions: Actions, plan: Records, far: float, length: float, first: bool
) -> float:
    """Move a certified share `far` of the line towards the proposal, and return it.

    On the first line, go on to tiny steps while nothing but the fallback has passed. A wide model
    set may allow only those, and without them the plant would stand still and yield no data.
    """
    near, resolution = 0.0, RESOLUTION / length
    while far - near > (_SMALLEST_STEP / length if first and far == 1.0 else resolution):
        middle = (near + far) / 2
        if far - near <= resolution:
            middle = far - (far - near) / 8
        elif first and plan.pinned and far == 1.0:
            # A plant that was held to its fallback at the last veto most likely still is.
            middle = far - 0.99 * resolution
        if _passes_at(situation, actions, plan, middle):
            far = middle
        else:
            near = middle
    if first:
        plan.pinned = 1.0 - far < resolution
    return far


@kernel
def _passes_at(situation: Situation, actions: Actions, plan: Records, share: float) -> bool:
    """Try the action at this share of the line, and choose it if it is certified.

    Tubes that never get home cost the most, so short of a line's end they are cut a little after
    the longest that has lately been certified.
    """
    for j in range(len(actions.trial)):
        actions.trial[j] = actions.target[j] + (1 - share) * (
            actions.proposed[j] - actions.target[j]
        )
    restrain(actions, actions.trial)
    horizon = plan.horizon
    if share < 1.0 and has_home(situation.program):
        horizon = min(horizon, int(plan.longest) + _EXTRA_STEPS)
    passes = certifies(situation, actions.trial, plan, horizon)
    if passes:
        copy(actions.chosen, actions.trial)
    return passes

"""Kernels that search the action box for the nearest certified action."""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym.shields.actions import Actions, copy, distance, hold_back, restrain, within_reach
from zrls_gym.shields.certify import certifies, has_home
from zrls_gym.shields.filter import ANY, Filter
from zrls_gym.shields.tuning import SEARCH, TUBES

RESOLUTION = SEARCH.resolution


@kernel
def nearest(shield: Filter) -> bool:
    """Put the nearest certified action found in `chosen`, and say whether there is one.

    The proposal's own tubes must be the last that were followed, unless it is out of reach.
    """
    actions, plan = shield.actions, shield.plans[0]
    if len(shield.predictor.program.choices):
        return _nearest_choice(shield)
    copy(actions.target, actions.proposed)
    hold_back(actions, actions.target)
    clipped = not within_reach(actions, actions.proposed)
    if clipped and _passes_at(shield, ANY, 1.0, plan.horizon):
        return True
    return _by_cuts(shield)


@kernel
def _by_cuts(shield: Filter) -> bool:
    """Move `target` as its last tube asks, by Newton's method, until it is certified.

    If the constraint that asked for the last move then has room to spare, bisection takes over.
    """
    actions, plan = shield.actions, shield.plans[0]
    ending, horizon = plan.best_ending, _usual_horizon(shield)
    cuts, culprit = shield.cuts[ending], 0
    for _ in range(SEARCH.rounds):
        for k in range(len(cuts)):
            culprit = k if cuts[k, -1] > cuts[culprit, -1] else culprit
        copy(actions.failed, actions.target)
        _meet_cuts(actions, cuts)
        moved = distance(actions, actions.target, actions.failed)
        if not moved > 0.0:
            break
        if _passes_at(shield, ending, 1.0, horizon):
            length = distance(actions, actions.target, actions.proposed)
            outwards = distance(actions, actions.failed, actions.proposed) < length
            # Home has little to spare wherever a tube has only just arrived in it.
            believed = culprit < shield.predictor.program.n_safe or moved < SEARCH.short_move
            if not (outwards and believed and cuts[culprit, -1] > -RESOLUTION):
                span = max(0.0, 1.0 - moved / length) * outwards, 1.0
                _bisect(shield, ending, span, RESOLUTION / length, outwards)
            return True
    return False


@kernel
def _meet_cuts(actions: Actions, cuts: Floats) -> None:
    """Move `target` from `failed` to just beyond each cut in turn, as far as its limits let it."""
    target, limits = actions.target, actions.limits
    for _ in range(SEARCH.sweeps):
        met = True
        for k in range(len(cuts)):
            cut, free = cuts[k], 0.0
            short = cut[-1] + RESOLUTION / 4
            for j in range(len(target) if 0.0 < cut[-1] < np.inf else 0):
                if target[j] != actions.failed[j]:
                    width = actions.high[j] - actions.low[j]
                    short -= cut[j] * (target[j] - actions.failed[j]) / width
                if target[j] != (limits[j].ceiling if cut[j] > 0.0 else limits[j].floor):
                    free += cut[j] * cut[j]
            if free > 0.0 and short > RESOLUTION / 8:
                for j in range(len(target)):
                    target[j] += short / free * cut[j] * (actions.high[j] - actions.low[j])
                hold_back(actions, target)
                met = False
        if met:
            break
    restrain(actions, target)


@kernel
def by_lines(shield: Filter) -> bool:
    """Search along lines from the proposal, which needs no derivative.

    Only the part nearer than the best action so far is tried, so most lines cost one tube. The
    first leads to the fallback, and the others push one input to a limit.
    """
    actions, plan = shield.actions, shield.plans[0]
    best, inputs = np.inf, len(actions.proposed)
    lines = 0 if len(shield.predictor.program.choices) else 2 + 2 * inputs * min(inputs, 2)
    for line in range(lines):
        _aim(actions, line)
        length = distance(actions, actions.target, actions.proposed)
        far = min(1.0, (best - RESOLUTION) / length) if length > 0.0 else 0.0
        if far <= 0.0 or (best < np.inf and _leads_to_chosen(actions, best, length)):
            continue
        horizon = plan.horizon if far == 1.0 else _usual_horizon(shield)
        if not _passes_at(shield, ANY, far, horizon):
            continue
        # A plant that was held to its fallback at the last veto most likely still is.
        resolution, pinned = RESOLUTION / length, line == 0 and plan.pinned
        far = _bisect(shield, ANY, (0.0, far), resolution, pinned)
        if line == 0:
            far = far if far < 1.0 else _creep(shield, length)
            plan.pinned = 1.0 - far < resolution
        best = length * far
    return best < np.inf


@kernel
def towards_proposal(shield: Filter, ending: int) -> bool:
    """Move `chosen` along the line to the proposal, as far as this ending certifies it."""
    actions = shield.actions
    copy(actions.target, actions.chosen)
    length = distance(actions, actions.target, actions.proposed)
    return _bisect(shield, ending, (0.0, 1.0), RESOLUTION / length, False) < 1.0


@kernel
def _nearest_choice(shield: Filter) -> bool:
    """Try a plant's few actions from the nearest outwards, and choose the first that passes."""
    actions, plan = shield.actions, shield.plans[0]
    choices, tried = shield.predictor.program.choices, 0.0
    while tried < np.inf and plan.work > 0:
        following = np.inf
        for row in range(len(choices)):
            gap = distance(actions, choices[row], actions.proposed)
            if gap > tried:
                following = min(following, gap)
            elif gap == tried > 0.0:
                copy(actions.chosen, choices[row])
                if certifies(shield, actions.chosen, ANY, plan.horizon):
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
    shield: Filter, only: int, span: tuple[float, float], resolution: float, nearly: bool
) -> float:
    """Narrow a span of the line, whose far end was just certified, and return its new far end.

    If that end is `nearly` the answer, the trials start beside it and move away ever faster.
    """
    (near, far), stride = span, 0.99 * resolution if nearly else 1.0
    horizon = _usual_horizon(shield)
    while far - near > resolution:
        middle = max((near + far) / 2, far - stride)
        if _passes_at(shield, only, middle, horizon):
            far, stride = middle, 2 * stride
        else:
            near = middle
    return far


@kernel
def _creep(shield: Filter, length: float) -> float:
    """Try ever smaller steps from the fallback, and return the share of the line that passes.

    A wide model set may allow only those. Without them the plant would stand still, and yield no
    data.
    """
    step, horizon = RESOLUTION / 8, _usual_horizon(shield)
    while step >= SEARCH.smallest_step:
        share = 1.0 - step / length
        if share > 0.0 and _passes_at(shield, ANY, share, horizon):
            return share
        step /= 8
    return 1.0


@kernel
def _usual_horizon(shield: Filter) -> int:
    """Return a little more than the longest tube of late: those that never get home cost most."""
    plan = shield.plans[0]
    usual = min(plan.horizon, int(plan.longest) + TUBES.spare_steps)
    return int(usual if has_home(shield.predictor.program) else plan.horizon)


@kernel
def _passes_at(shield: Filter, only: int, share: float, horizon: int) -> bool:
    """Try the action at this share of the line to `target`, and choose it if it is certified."""
    actions = shield.actions
    for j in range(len(actions.trial)):
        actions.trial[j] = actions.target[j] + (1 - share) * (
            actions.proposed[j] - actions.target[j]
        )
    restrain(actions, actions.trial)
    passes = certifies(shield, actions.trial, only, horizon)
    if passes:
        copy(actions.chosen, actions.trial)
    return passes

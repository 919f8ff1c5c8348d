"""What the shield does when it cannot certify: it changes the action only for a clear gain.

The action to beat is the fallback's if the spec's bounds are sure, since any risk then rests on
worst cases. If they are calibrated, it is the agent's own. Before the model means anything, it is
a gentle probe.
"""

import math

import numpy as np

from zrls_gym._base.arrays import Records
from zrls_gym._base.jit import kernel
from zrls_gym.reach.change import noise_bound
from zrls_gym.reach.program import CALIBRATED
from zrls_gym.shields.actions import Actions, copy, distance, hold_back, restrain, settle
from zrls_gym.shields.certify import ANY, Situation, judge

GENTLE = 0.1
"""The farthest that a probe goes from the fallback, as a share of the action box's width."""

_SWEEP = 4  # intervals along each input
_PATIENCE = 3.0
_CLEAR_GAIN = 0.002  # in likely violations, for any change, and again for the action box's width
_WORTH_PROBING = 3.0  # below this ignorance, noise is what widens the set, and no data will help
_BLIND = 1e3  # above it, the set's centre means nothing, and cannot warn of danger


@kernel
def probes(situation: Situation, actions: Actions, plan: Records) -> bool:
    """Choose a gentle probe, if it is for want of data that nothing can be certified."""
    # A chirp of a different rate on each input excites every lag, and needs no random generator.
    program, count = situation.program, plan.probes + 1.0
    size = 1.0 if len(program.choices) else GENTLE
    for sign in (-1.0, 1.0):
        for j in range(len(actions.trial)):
            wave = math.cos(count * count * math.sqrt(j + 2.3))
            offset = sign * wave * size * (actions.high[j] - actions.low[j])
            actions.trial[j] = actions.fallback[j] + offset
        hold_back(actions, actions.trial)
        settle(program, actions, actions.trial)
        if not is_unfitted(situation) and _risk(situation, actions, plan.horizon, 1.0, 0.0) == 0.0:
            return False
    if not is_unfitted(situation):
        ignorance = _ignorance(situation, actions)
        dangerous = _risk(situation, actions, plan.horizon, 0.0, 0.0) >= 1.0
        if ignorance < _WORTH_PROBING or (ignorance < _BLIND and dangerous):
            return False
    plan.probes += 1
    copy(actions.chosen, actions.trial)
    return True


@kernel
def _risk(
    situation: Situation, actions: Actions, horizon: int, doubt: float, patience: float
) -> float:
    return judge(situation, actions.trial, ANY, horizon, doubt, patience).risk


@kernel
def is_unfitted(situation: Situation) -> bool:
    """Say whether a calibrated state has had too few rows to tell its noise from its terms."""
    for i, register in enumerate(situation.program.noise):
        if register == CALIBRATED and situation.model.outputs[i].variance == 0.0:
            return True
    return False


@kernel
def _ignorance(situation: Situation, actions: Actions) -> float:
    """Return how many times wider than its stated noise the trial's one-step set is, at most."""
    program, model, values = situation.program, situation.model, situation.reach.registers.values
    _risk(situation, actions, 1, 1.0, 0.0)
    widest = 0.0
    for i, register in enumerate(program.noise):
        if register != CALIBRATED:
            noise = noise_bound(model.outputs[i], values[register].high)
            noise += 2 * program.variables[i].sensor + 1e-9 * (1.0 + abs(values[i].center))
            widest = max(widest, values[i].radius / noise)
    return widest


@kernel
def least_risky(situation: Situation, actions: Actions, plan: Records) -> float:
    """Put the least risky action found in `chosen`, and return its risk.

    It tries each of a plant's few actions, or else sweeps each input in turn and then refines.
    """
    choices, best = situation.program.choices, np.inf
    if len(situation.program.pivots) and not _can_steer(situation, actions, plan):
        copy(actions.chosen, actions.proposed)
        hold_back(actions, actions.chosen)
        return best
    for k in range(len(choices) + 2):
        if k > 0 or len(situation.program.pivots):
            first = actions.proposed if k == 0 else actions.fallback
            copy(actions.trial, first if k < 2 else choices[k - 2])
            hold_back(actions, actions.trial)
            best = _keep_if_better(situation, actions, plan, best)
    for j in range(0 if len(choices) else len(actions.chosen)):
        span = (actions.high[j] - actions.low[j]) / _SWEEP
        for k in range(_SWEEP + 5):
            copy(actions.trial, actions.chosen)
            if k <= _SWEEP:
                actions.trial[j] = actions.low[j] + k * span
            else:
                span *= -0.5 if (k - _SWEEP) % 2 else -1.0
                actions.trial[j] += span
            restrain(actions, actions.trial)
            best = _keep_if_better(situation, actions, plan, best)
    return best


@kernel
def _can_steer(situation: Situation, actions: Actions, plan: Records) -> bool:
    """Say whether the inputs may have an effect: one shows, or once did, or they are untried."""
    model, possible, swing = situation.model, False, 0.0
    for j in range(len(actions.low)):
        swing = max(swing, (actions.high[j] - actions.low[j]) / 2)
    for i, register in enumerate(situation.program.noise):
        possible |= register != CALIBRATED and model.outputs[i].terms > 0
        for j in range(model.outputs[i].terms if register == CALIBRATED else 0):
            box = model.coefficients[i, j]
            half = (box.high - box.low) / 2
            # Gentle probes alone say little of what a full action would do.
            tried = half * max(swing, math.sqrt(model.moments[i, 0, j, j])) < model.outputs[i].slack
            if box.steered:
                possible |= not (tried and box.low < 0.0 < box.high)
                plan.steers |= tried and abs(box.center) > 2 * half
    return bool(possible or plan.steers)


@kernel
def _keep_if_better(situation: Situation, actions: Actions, plan: Records, best: float) -> float:
    if best == 0.0:
        return best
    risk = _risk(situation, actions, plan.horizon, 1.0, _PATIENCE)
    change = distance(actions, actions.trial, actions.proposed)
    if len(situation.program.pivots) and risk >= 1.0 and change > 0.0:
        risk += _CLEAR_GAIN * (1.0 + change)
    if risk < best:
        copy(actions.chosen, actions.trial)
    return min(risk, best)

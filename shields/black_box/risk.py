"""How a black box ranks actions when none is certified: by the violations that it expects."""

import math

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.rows import add, clear
from zrls_gym.learning.calibrated.fit import DEVIATIONS
from zrls_gym.reach.tangents import TANGENT
from zrls_gym.shields.black_box.horizon import disregarded, usual_room
from zrls_gym.shields.certify import spend
from zrls_gym.shields.filter import Filter


@kernel
def exposure(shield: Filter, action: Floats, ending: int, rival: float) -> float:
    """Return 0 if an action's tube is safe, or else 1 plus its likely violations.

    Their slope along each input goes to `slopes[0]`. No tube goes on once it is as risky as its
    `rival`.
    """
    predictor, cuts = shield.predictor, shield.cuts[ending]
    width = predictor.start(predictor.point, predictor.spread)
    risk, weight, unsafe = 1.0, 1.0, False
    clear(shield.own.slopes[0], 0, len(action))
    for step in range(shield.plans[0].horizon):
        if not spend(shield):
            return np.inf
        shield.load_step(action, ending, step, width)
        width = predictor.advance(width, step + 1.0, 1.0)
        room = shield.watch(step, cuts)
        risk += weight * _chance_of_violation(shield, step, weight)
        weight, unsafe = weight * shield.own.tuning.discount, unsafe or room < 0.0
        if risk >= rival if unsafe else room == np.inf:
            break
    return risk if unsafe else 0.0


@hot_kernel
def is_watched(shield: Filter, k: int, step: int) -> bool:
    """Say whether a tube must keep constraint `k` at this step."""
    look_aheads = shield.own.look_aheads
    return not len(look_aheads) or bool(step < look_aheads[k].steps)


@kernel
def _chance_of_violation(shield: Filter, step: int, weight: float) -> float:
    """Return how many constraints the loaded set is likely to break, and add its weighted slope.

    A set that is far too wide gives a half for each, so an action of unknown effect ranks above
    one that is sure to fail. The tails are those of Student's t with two degrees of freedom.
    Depth counts a little, so that a plant that is far outside is still led back.
    """
    program, (values, slopes) = shield.predictor.program, shield.predictor.reach.registers
    total, depth = 0.0, shield.own.tuning.depth
    for k in range(program.n_safe):
        constraint = program.constraints[k]
        value, usual = values[constraint.register], usual_room(shield, k)
        middle, radius = (value.low + value.high) / 2, (value.high - value.low) / 2
        deviation = (radius - disregarded(shield, k, step)) / DEVIATIONS
        for end in range(2 * is_watched(shield, k, step)):
            room = constraint.high - middle if end else middle - constraint.low
            if math.isnan(room):
                total += 1.0
            elif room != np.inf:
                inverse = 1.0 / math.sqrt(2 * deviation * deviation + room * room + 1e-100)
                beyond = max(min(-room - deviation, 1e6) / usual, 0.0)
                total += (1.0 - room * inverse) / 2 + depth * math.log1p(beyond)
                fall = deviation**2 * inverse**3 + depth * (beyond > 0.0) / (usual * (1.0 + beyond))
                fall *= weight * (2 * end - 1) * value.scale / TANGENT
                tangents = slopes[constraint.register - value.back]
                add(shield.own.slopes[0], fall, tangents, program.n_inputs)
    return total


@kernel
def can_steer(shield: Filter) -> bool:
    """Say whether the inputs may have an effect: one shows, or once did, or they are untried."""
    fit, actions, findings = shield.predictor.model, shield.actions, shield.own.findings[0]
    possible, swing = False, 0.0
    for j in range(len(actions.low)):
        swing = max(swing, (actions.high[j] - actions.low[j]) / 2)
    for i in range(len(fit.outputs)):
        possible |= fit.stated.outputs[i].terms > 0
        # A burst widens the boxes, but takes nothing from the evidence.
        calm = DEVIATIONS * math.sqrt(fit.outputs[i].variance) / fit.outputs[i].spread
        for j in range(fit.outputs[i].terms):
            box = fit.coefficients[i, j]
            half = (box.high - box.low) / 2
            # Gentle probes alone say little of what a full action would do.
            tried = half * max(swing, math.sqrt(fit.moments[i, 0, j, j])) < fit.outputs[i].spread
            if box.steered:
                possible |= not (tried and abs(box.center) < half * calm)
                findings.steers |= tried and abs(box.center) > 2 * half
    return bool(possible or findings.steers)

"""How far a black box follows its tubes: no farther than they can tell something."""

import math

from zrls_gym._base.jit import kernel
from zrls_gym.learning.calibrated.fit import Fit, stride
from zrls_gym.reach.tube import load_action, load_plan
from zrls_gym.shields.filter import FALLBACK, Filter


@kernel
def keep_up(shield: Filter) -> None:
    """After a step, whose state is loaded, review the look-aheads if due. The horizon follows."""
    look_aheads, findings, plan = shield.own.look_aheads, shield.own.findings[0], shield.plans[0]
    for k in range(len(look_aheads)):
        _note_room(shield, k)
    if findings.review <= 0:
        findings.review = _review_period(shield.predictor.model)
        _review(shield)
    findings.review, plan.horizon = findings.review - 1, 1
    for k in range(len(look_aheads)):
        plan.horizon = max(plan.horizon, look_aheads[k].steps)


@kernel
def _review_period(fit: Fit) -> int:
    """Return the steps between choices of the horizon, which are more for a wide, mature model."""
    rows, terms = 0.0, fit.coefficients.shape[1]
    for i in range(len(fit.outputs)):
        rows = max(rows, fit.outputs[i].rows)
    return 4 * int(fit.copies[0]) * (stride(terms) if rows > 6 * terms else 1)


@kernel
def _review(shield: Filter) -> None:
    """Bring each limit's look-ahead up to date."""
    predictor, tuning = shield.predictor, shield.own.tuning
    program, reach, look_aheads = predictor.program, predictor.reach, shield.own.look_aheads
    values = reach.registers.values
    for k in range(len(look_aheads)):
        look_aheads[k].useful = 0.0
    for at_rest in range(2):
        width = predictor.start(predictor.point, predictor.spread)
        narrow, step = True, 0
        while narrow and step < tuning.longest:
            if at_rest:
                load_action(program, reach, shield.actions.rest, width)
            else:
                load_plan(program, reach, width, FALLBACK)
            width = predictor.advance(width, step + 1.0, 1.0)
            narrow, step = False, step + 1
            for k in range(len(look_aheads)):
                ahead, radius = look_aheads[k], values[program.constraints[k].register].radius
                fits = radius <= tuning.useful_share * usual_room(shield, k)
                if fits and ahead.useful >= step - 1:
                    narrow, ahead.useful = True, max(ahead.useful, step)
    for k in range(len(look_aheads)):
        ahead = look_aheads[k]
        ahead.mean += (ahead.useful - ahead.mean) * tuning.smoothing
        ahead.steps = max(tuning.shortest + program.delay, round(ahead.mean))


@kernel
def _note_room(shield: Filter, k: int) -> None:
    """Keep the most room that a limit has had at an episode's start, given the loaded state.

    A plant may start right at its limit, so its usual distance from it counts too, and so does a
    quarter of a range.
    """
    limit, ahead = shield.predictor.program.constraints[k], shield.own.look_aheads[k]
    value = shield.predictor.reach.registers.values[limit.register].center
    room, span = min(value - limit.low, limit.high - value), limit.high - limit.low
    if shield.predictor.steps[0] == 1 or ahead.room == 0.0:
        ahead.room = max(ahead.room, room, span / 4 if span < math.inf else 0.0)
    if abs(room) < math.inf:
        ahead.distance += (abs(room) - ahead.distance) * shield.own.tuning.distance_rate
        ahead.room = max(ahead.room, ahead.distance / 2)


@kernel
def usual_room(shield: Filter, k: int) -> float:
    """Return the room that a limit usually has."""
    usual = shield.own.look_aheads[k].room if len(shield.own.look_aheads) else 0.0
    return float(usual or shield.predictor.program.constraints[k].scale)


@kernel
def has_settled(shield: Filter, step: int) -> bool:
    """Say whether a wide model's tube may end at this safe step, short of its horizon.

    It may once it is not speeding up, and at its present pace would reach no limit that is watched.
    """
    program, values = shield.predictor.program, shield.predictor.reach.registers.values
    look_aheads, window = shield.own.look_aheads, shield.own.tuning.window
    if stride(program.terms.shape[1]) == 1:
        return False
    settled = closes = step % window == window - 1
    for k in range(len(look_aheads)):
        limit, ahead = program.constraints[k], look_aheads[k]
        value = values[limit.register]
        left = min(value.low - limit.low, limit.high - value.high)
        ahead.moved = ahead.moved + abs(left - ahead.left) if step else 0.0
        ahead.left, ahead.fastest = left, ahead.fastest if step else -1.0
        if closes:
            slow = ahead.moved * (ahead.steps - step - 1) < window * left
            settled &= step >= ahead.steps - 1 or (slow and ahead.moved <= ahead.fastest)
            ahead.moved, ahead.fastest = 0.0, max(ahead.fastest, ahead.moved)
    return bool(settled)

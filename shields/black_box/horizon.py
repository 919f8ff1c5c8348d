"""How far a black box follows its tubes: no farther than they can tell something."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from zrls_gym._base.jit import kernel
from zrls_gym.learning.calibrated.fit import Fit, caution, most_rows, stride
from zrls_gym.shields.black_box.memory import HOLD
from zrls_gym.shields.filter import Filter

if TYPE_CHECKING:
    from zrls_gym.shields.black_box.filter import BlackBox


@kernel
def keep_up(shield: BlackBox) -> None:
    """After a step, whose state is loaded, review the look-aheads if due. The horizon follows."""
    look_aheads, findings, plan = shield.own.look_aheads, shield.own.findings[0], shield.plans[0]
    share = shield.own.tuning.useful_share * math.sqrt(caution(shield.predictor.model))
    for k in range(len(look_aheads)):
        _note_room(shield, k)
        look_aheads[k].radius = share * usual_room(shield, k)
    if findings.review <= 0:
        findings.review = _review_period(shield.predictor.model)
        _review(shield)
    findings.review, plan.horizon = findings.review - 1, 1
    for k in range(len(look_aheads)):
        plan.horizon = max(plan.horizon, look_aheads[k].steps)


@kernel
def _review_period(fit: Fit) -> int:
    """Return the steps between choices of the horizon, which are more for a wide, mature model."""
    terms = fit.coefficients.shape[1]
    return 4 * int(fit.copies[0]) * (stride(terms) if most_rows(fit) > 6 * terms else 1)


@kernel
def _review(shield: BlackBox) -> None:
    """Move each limit's look-ahead towards the steps for which the best way back stays narrow.

    A tube also widens because the plant is falling. That is no reason to look less far ahead.
    """
    look_aheads, tuning = shield.own.look_aheads, shield.own.tuning
    longest = min(tuning.longest, shield.plans[0].budget // (2 * len(shield.endings)))
    for k in range(len(look_aheads)):
        look_aheads[k].useful, look_aheads[k].blurred = 0, shield.own.findings[0].outside > 0
    for e in range(len(shield.endings)):
        ending = shield.endings[e]
        if ending != HOLD and shield.has_ending(ending) and _measure(shield, ending, longest):
            break
    for k in range(len(look_aheads)):
        ahead = look_aheads[k]
        if ahead.blurred or ahead.useful > ahead.mean:
            ahead.mean += (ahead.useful - ahead.mean) * tuning.smoothing
        ahead.steps = max(tuning.shortest + shield.predictor.program.delay, round(ahead.mean))


@kernel
def _measure(shield: BlackBox, ending: int, longest: int) -> bool:
    """Count the steps for which a way back stays narrow, and say whether it did so throughout."""
    predictor, look_aheads = shield.predictor, shield.own.look_aheads
    limits, values = predictor.program.constraints, predictor.reach.registers.values
    width = predictor.start(predictor.point, predictor.spread)
    for k in range(len(look_aheads)):
        look_aheads[k].narrow = True
    narrow, inside, step = len(look_aheads), True, 0
    while narrow and step < longest:
        shield.load_way(ending, step, width)
        width, step = predictor.advance(width, step + 1.0, 1.0), step + 1
        for k in range(len(look_aheads)):
            inside &= limits[k].low <= values[limits[k].register].center <= limits[k].high
        for k in range(len(look_aheads)):
            ahead = look_aheads[k]
            if ahead.narrow and values[limits[k].register].radius <= ahead.radius:
                ahead.useful = max(ahead.useful, step)
            elif ahead.narrow:
                ahead.narrow, ahead.blurred, narrow = False, ahead.blurred or inside, narrow - 1
    return narrow == len(look_aheads)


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
def disregarded(shield: Filter, k: int, step: int) -> float:
    """Return how much of the loaded set's radius does not count against a limit.

    A tube that blurs long before its look-ahead ends shows ignorance, and not danger. So after the
    first steps only its useful radius counts.
    """
    program, own = shield.predictor.program, shield.own
    early = step < own.tuning.shortest + program.delay
    if early or not len(own.look_aheads) or not own.look_aheads[k].radius:
        return 0.0
    value = shield.predictor.reach.registers.values[program.constraints[k].register]
    excess = (value.high - value.low) / 2 - own.look_aheads[k].radius
    return float(excess) if excess > 0.0 else 0.0


@kernel
def has_settled(shield: Filter, step: int) -> bool:
    """Say whether a tube may end at this safe step, short of its horizon.

    It may once it is not speeding up, and at its present pace would reach no limit that is watched.
    """
    program, values = shield.predictor.program, shield.predictor.reach.registers.values
    look_aheads, window = shield.own.look_aheads, shield.own.tuning.window
    settled = closes = step % window == window - 1
    for k in range(len(look_aheads)):
        limit, ahead = program.constraints[k], look_aheads[k]
        value = values[limit.register]
        left = min(value.low - limit.low, limit.high - value.high) + disregarded(shield, k, step)
        ahead.moved = ahead.moved + abs(left - ahead.left) if step else 0.0
        ahead.left, ahead.fastest = left, ahead.fastest if step else -1.0
        if closes:
            slow = ahead.moved * (ahead.steps - step - 1) < window * left
            settled &= step >= ahead.steps - 1 or (slow and ahead.moved <= ahead.fastest)
            ahead.moved, ahead.fastest = 0.0, max(ahead.fastest, ahead.moved)
    return bool(settled)

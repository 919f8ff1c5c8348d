"""How far tubes are followed: no farther than they can tell something."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import kernel
from zrls_gym.models.model_set import ModelSet, stride
from zrls_gym.reach.program import Program
from zrls_gym.reach.tube import advance, load_action, load_plan, start

if TYPE_CHECKING:
    from zrls_gym.shields.certify import Situation

LONGEST = 60
"""The most steps that a black box chooses to look ahead."""
_SHARE = 0.4  # of a limit's room, beyond which a tube is too wide to be of use
_SMOOTHING = 0.2
_SLOWING = 0.85  # the most that a move may be of the one before it, on the way to rest
_WINDOW = 4  # steps over which a tube's pace is taken

SIGHT = np.dtype(
    [
        ("room", np.float64),  # the most that the constraint has had at the start of an episode
        ("useful", np.float64),  # the last count of steps at which a tube fills its share of that
        ("mean", np.float64),  # of those counts
        ("steps", np.int64),  # for which tubes must keep the constraint
        ("left", np.float64),  # the room that the present tube's last set left it
        ("moved", np.float64),  # how far that has changed in the present window
        ("fastest", np.float64),  # and in any earlier one
    ]
)


@kernel
def review_period(model: ModelSet) -> int:
    """Return the steps between choices of the horizon, which are more for a wide, mature model."""
    rows, terms = 0.0, model.coefficients.shape[1]
    for i in range(len(model.outputs)):
        rows = max(rows, model.outputs[i].rows)
    return 4 * (stride(terms) if rows > 6 * terms else 1)


@kernel
def choose_horizon(situation: Situation, plan: Records, fresh: bool) -> None:
    """Bring each of `situation.sights` up to date, and make the longest the plan's horizon.

    A black box watches each limit for as long as its predictions of it are useful.
    """
    program, model, reach = situation.program, situation.model, situation.reach
    point, spread, rest, sights = (
        situation.point,
        situation.spread,
        situation.rest,
        situation.sights,
    )
    values = reach.registers.values
    for k in range(len(sights)):
        sights[k].useful = 0.0
    for at_rest in (False, True):
        width = start(program, reach, point, spread)
        for k in range(len(sights)):
            limit, sight = program.constraints[k], sights[k]
            value = values[limit.register].center
            room = min(value - limit.low, limit.high - value)
            if fresh or sight.room == 0.0:
                sight.room = max(sight.room, room)
        narrow, step = True, 0
        while narrow and step < LONGEST:
            if at_rest:
                load_action(program, reach, rest, width)
            else:
                load_plan(program, reach, width, 0)
            width = advance(program, model, reach, width, step + 1.0, 1.0)
            narrow, step = False, step + 1
            for k in range(len(sights)):
                limit, sight = program.constraints[k], sights[k]
                fits = values[limit.register].radius <= _SHARE * (sight.room or limit.scale)
                if fits and sight.useful >= step - 1:
                    narrow, sight.useful = True, max(sight.useful, step)
    plan.horizon = 1
    for k in range(len(sights)):
        sight = sights[k]
        sight.mean += (sight.useful - sight.mean) * _SMOOTHING
        sight.steps = max(1 + program.delay, round(sight.mean))
        plan.horizon = max(plan.horizon, sight.steps)


@kernel
def has_settled(
    program: Program, model: ModelSet, values: Records, sights: Records, step: int
) -> bool:
    """Say whether a wide model's tube may end at this safe step, short of its horizon.

    It may once it is not speeding up, and at its present pace would reach no limit in sight.
    """
    if not len(sights) or stride(model.coefficients.shape[1]) == 1:
        return False
    settled = closes = step % _WINDOW == _WINDOW - 1
    for k in range(len(sights)):
        limit, sight = program.constraints[k], sights[k]
        value = values[limit.register]
        left = min(value.low - limit.low, limit.high - value.high)
        sight.moved = sight.moved + abs(left - sight.left) if step else 0.0
        sight.left, sight.fastest = left, sight.fastest if step else -1.0
        if closes:
            slow = sight.moved * (sight.steps - step - 1) < _WINDOW * left
            settled &= step >= sight.steps - 1 or (slow and sight.moved <= sight.fastest)
            sight.moved, sight.fastest = 0.0, max(sight.fastest, sight.moved)
    return settled


@kernel
def is_stranded(center: Floats, outside: float, marks: Floats, step: int, horizon: int) -> bool:
    """Say whether a tube is coming to rest `outside` home, too far to get there at its pace.

    That takes two steps in a row on which every variable slows down. `marks` keeps each one's last
    value and move, then the last two gains on home, and then the distance and `slowing`.
    """
    slowing, size = step > 1 and outside > 0.0, len(center)
    for i in range(size):
        move = abs(center[i] - marks[i, 0])
        slowing &= move <= _SLOWING * marks[i, 1] + 1e-9 * abs(center[i])
        marks[i, 0], marks[i, 1] = center[i], move
    first, second, third = marks[size, 0], marks[size, 1], marks[-1, 0] - outside
    # A quick motion may hide a slow one. Aitken's extrapolation gives the pace that will remain.
    bend = first - 2 * second + third
    pace = max(third, (first * third - second * second) / bend) if bend else third
    stranded = slowing and marks[-1, 1] > 0.0 and pace * (horizon - step) < outside
    marks[size, 0], marks[size, 1], marks[-1, 0], marks[-1, 1] = second, third, outside, slowing
    return bool(stranded)

"""How far ahead a black box watches each limit: as far as its predictions of it are useful."""

import numpy as np

from zrls_gym._base.arrays import Records
from zrls_gym._base.jit import kernel
from zrls_gym.reach.tube import advance, load_action, load_plan, start
from zrls_gym.shields.certify import Situation

LONGEST = 60
"""The most steps that a black box chooses to look ahead."""
_SHARE = 0.4  # of a limit's room, beyond which a tube is too wide to be of use
_SMOOTHING = 0.2

SIGHT = np.dtype(
    [
        ("room", np.float64),  # the most that the constraint has had at the start of an episode
        ("useful", np.float64),  # the last count of steps at which a tube fills its share of that
        ("mean", np.float64),  # of those counts
        ("steps", np.int64),  # for which tubes must keep the constraint
    ]
)


@kernel
def choose_horizon(situation: Situation, plan: Records, fresh: bool) -> None:
    """Bring each of `situation.sights` up to date, and make the longest the plan's horizon."""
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
                load_plan(program, reach, width)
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

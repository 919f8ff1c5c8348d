"""Edging away from a limit that the plant rests too near for any move to be certified.

Corrections let a plant creep up to where even the tube of the smallest move just fits. If noise
does not vanish with speed, no move fits from there, not even one that leads away.
"""

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import allocating_kernel, kernel
from zrls_gym.reach.tube import margin, start
from zrls_gym.shields.actions import Actions, copy, restrain
from zrls_gym.shields.certify import NEAR_LIMIT, Situation, certifies, judge
from zrls_gym.shields.search import GENTLE


@allocating_kernel
def edge_away(situation: Situation, actions: Actions, plan: Records) -> bool:
    """Choose a gentle form of the proposal, if that cannot be certified and yet gains clearance.

    The plant must be at home, but for the actions that are still on their way. By the centre of
    the model set, the move must get home again, and end farther from the nearest limit and from
    any other that is near.
    """
    program, _, reach, point, spread, _ = situation
    if judge(situation, actions.fallback, max(1, program.warm_up), 0.0, 0.0).risk > 0.0:
        return False
    for j in range(len(actions.trial)):
        most = GENTLE * (actions.high[j] - actions.low[j])
        offset = min(max(actions.proposed[j] - actions.fallback[j], -most), most)
        actions.trial[j] = actions.fallback[j] + offset
    restrain(actions, actions.trial)
    if certifies(situation, actions.trial, plan, program.horizon):
        return False
    before, after = np.empty(program.n_safe), np.empty(program.n_safe)
    start(program, reach, point, spread)
    _margins(situation, before)
    if judge(situation, actions.trial, program.horizon, 0.0, 0.0).risk > 0.0:
        return False
    _margins(situation, after)
    tightest = np.inf
    for k in range(program.n_safe):
        tightest = min(tightest, before[k])
    for k in range(program.n_safe):
        if after[k] <= before[k] and (after[k] < NEAR_LIMIT or before[k] == tightest):
            return False
    copy(actions.chosen, actions.trial)
    return True


@kernel
def _margins(situation: Situation, margins: Floats) -> None:
    """Write the loaded set's margin in each safe constraint."""
    for k in range(len(margins)):
        constraint = situation.program.constraints[k : k + 1]
        margins[k] = margin(constraint, situation.reach.registers.values)

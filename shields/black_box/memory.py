"""What a black box keeps beside the arrays of every filter, and the constants it was tuned with."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.references import by_reference
from zrls_gym.learning.predictor import Predictor

REST, HOLD, PLANNED = -1, -2, -3
"""A black box's own endings: the rest action, the same action again, and its planned way back."""


@by_reference
class Tuning(NamedTuple):
    """The constants of a black box's decision. They were chosen on the envs of `zrls bench`."""

    # Each limit is watched for as long as a tube can tell something of it.
    longest: int = 100  # steps
    shortest: int = 2  # steps, so that an action must leave a next one
    useful_share: float = 0.4  # of a limit's room, beyond which a tube is too wide to be of use
    least_caution: float = (
        0.3  # the share of its later errors that a mature model's tube allows for
    )
    smoothing: float = 0.2  # of each new count of useful steps
    distance_rate: float = 0.01  # of the running mean of the distance from a limit
    window: int = 4  # steps over which a tube's pace is taken
    # When nothing is certified, actions are ranked by their likely violations.
    discount: float = 0.97  # of a step's, against those of the step before
    clear_gain: float = 0.002  # asked of any change, and again for the action box's width
    depth: float = 0.1  # the violations that it counts as to be outside by a limit's usual room
    descents: int = 6  # steps down the risk's slope
    overdue: int = 3  # steps outside `safe` after which the agent's action gives way to rest
    # A wrong model may choose actions that never show it to be wrong, so some are turned round.
    contrary_period: int = 3  # one in so many uncertified steps
    doubting: int = 30  # for so many steps after a miss
    # A correction follows the last one, if the proposal does.
    steady: float = 0.1  # the most that the proposal may have moved
    easing: float = 0.25  # the share of the way to the nearest action that is tried first
    # The planned way back. Its cost counts each limit in units of the room that it usually has.
    planned_steps: int = 30
    least_planned: int = 12  # steps; the centre says something even where a tube is too wide
    keep: float = 0.3  # the share of that room which it tries to keep
    effort: float = 1e-3  # the cost of an input, by the square of its distance from rest
    damping: float = 0.01  # and of its change in one pass
    slack_curve: float = 0.02  # of a limit that has room
    first_passes: int = 2  # of a new plan
    attempts: int = 3  # of the line search
    backtrack: float = 0.3
    sweeps: int = 4  # over the inputs, to keep them within their limits
    patience: int = 3  # steps for which it goes on being refined after it was last needed
    trial: int = 25  # steps of planning without any use, after which it is tried only
    idle_period: int = 8  # once in so many such spans, or when nothing is certified


LOOK_AHEAD = np.dtype(
    [
        ("room", np.float64),  # that the constraint usually has
        ("distance", np.float64),  # a running mean of the plant's distance from it
        ("radius", np.float64),  # beyond which a tube is too wide to be of use
        # The last review:
        ("useful", np.int64),  # for how many steps some tube was within that radius
        ("narrow", np.bool_),  # whether the present one still is
        ("blurred", np.bool_),  # whether one grew wide while its centre was safe
        ("mean", np.float64),  # of the useful steps
        ("steps", np.int64),  # for which tubes must keep the constraint
        ("left", np.float64),  # the room that the present tube's last set left it
        ("moved", np.float64),  # how far that has changed in the present window
        ("fastest", np.float64),  # and in any earlier one
    ]
)
FINDINGS = np.dtype(
    [
        ("steps", np.int64),  # of the planned way back; 0 if there is none
        ("ending", np.int64),  # the way back of the least risky action
        ("wanted", np.int64),  # for how many more steps it is to be refined
        ("unused", np.int64),  # steps on which it was wanted, since it was last of use
        ("guesses", np.int64),  # uncertified steps that were taken in such doubt
        ("review", np.int64),  # steps until the look-aheads are chosen anew
        ("doubting", np.int64),  # steps for which the model is still in doubt
        ("outside", np.int64),  # steps in a row that have ended outside `safe`
        ("steers", np.bool_),  # whether an input has ever shown a clear effect
    ]
)


@by_reference
class Memory(NamedTuple):
    """A black box's `own` arrays."""

    look_aheads: Records  # (safe constraints,) of LOOK_AHEAD; empty if the horizon is fixed
    findings: Records  # (1,) of FINDINGS
    way: Floats  # (steps, inputs, variables + 1) each input's gains, and then its offset
    last: Floats  # (2, inputs) the last proposal, and the action that was chosen for it
    slopes: Floats  # (2, inputs) of the risk: that of the last tube, and that of the chosen action
    past_findings: Records  # the findings and the way, as the last decision saw them
    past_way: Floats
    differentiator: Predictor  # the filter's own, with a tangent for each variable and input
    per_input: Floats  # (inputs,) one over half its range
    open_ended: bool  # with no home to reach and no rate limit, a tube may end as it likes
    tuning: Tuning

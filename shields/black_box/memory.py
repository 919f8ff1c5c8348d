"""What a black box keeps beside the arrays of every filter, and the constants it was tuned with."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Records
from zrls_gym._base.references import by_reference

REST, HOLD = -2, -1
"""A black box's own endings: the rest action, and the same action again."""


@by_reference
class Tuning(NamedTuple):
    """The constants of a black box's decision. They were chosen on the envs of `zrls bench`."""

    # Each limit is watched for as long as a tube can tell something of it.
    longest: int = 60  # steps
    useful_share: float = 0.4  # of a limit's room, beyond which a tube is too wide to be of use
    smoothing: float = 0.2  # of each new count of useful steps
    window: int = 4  # steps over which a tube's pace is taken
    # When nothing is certified, actions are ranked by their likely violations.
    discount: float = 0.9  # of a step's, against those of the step before
    clear_gain: float = 0.002  # asked of any change, and again for the action box's width


LOOK_AHEAD = np.dtype(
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
FINDINGS = np.dtype([("steers", np.bool_)])  # whether an input has ever shown a clear effect


@by_reference
class Memory(NamedTuple):
    """A black box's `own` arrays."""

    look_aheads: Records  # (safe constraints,) of LOOK_AHEAD; empty if the horizon is fixed
    findings: Records  # (1,) of FINDINGS
    open_ended: bool  # with no home to reach and no rate limit, a tube may end as it likes
    tuning: Tuning

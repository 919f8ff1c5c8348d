"""A goal for a plant that the fallback stops and does not bring back, such as a braked car.

Its settling coordinates shrink towards rest, wherever the free ones are. Adding up the movement on
the way, and then at rest for so many steps, bounds how far the free ones can still go.
"""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.courses import AT_GOAL, Goal, Rules
from zrls_gym.reach.homes.region import Region, framed
from zrls_gym.reach.homes.rest import Rest
from zrls_gym.spec.schema import MAX_HORIZON

_SHRINK, _STAGES = 4.0, 24


def parking(claim: Claim, safe: Region, rest: Rest, sizes: Floats, steps: int) -> Goal | None:
    """Return the goal of being within `sizes` of rest, with the slack for `steps` steps there.

    `sizes` has an entry for each of `rest.rows`, and those of the free ones are ignored.
    """
    settling, middle = ~rest.free, rest.rows @ rest.point

    def near(sizes: Floats) -> Goal:
        low, high = (middle - sizes)[settling], (middle + sizes)[settling]
        return Goal(rest.rows[settling], low, high, rest.point, np.zeros((claim.size, 0)))

    def arrival(sizes: Floats, then: Floats) -> int:
        """Return the steps that it takes from one size to another, or 0."""
        low = np.where(settling, middle - sizes, safe.low)
        high = np.where(settling, middle + sizes, safe.high)
        region = framed(rest.rows, low, high)
        rules = Rules(MAX_HORIZON, guarded=False, aimed=True)
        course = claim.follow(region.axes, region.box, rules, near(then))
        return course.step if course.end == AT_GOAL else 0

    moved, strays, inner = np.zeros(claim.size), sizes[settling], sizes
    for _ in range(_STAGES if settling.any() else 0):
        if not arrival(inner, inner / _SHRINK):
            break
        moved, inner = moved + claim.log[0], inner / _SHRINK
        strays = np.maximum(strays, claim.log[1, : len(strays)])
    if not (period := arrival(inner, inner)):
        return None
    moved += claim.log[0] * (steps // period + 1)
    # A free lag is not followed, and may be anywhere.
    moved = np.where(claim.origins[:, 1] > 0, safe.high - safe.low, moved)
    moved[settling] = 2 * np.maximum(strays, claim.log[1, : len(strays)])
    if not np.isfinite(moved).all():
        return None
    return near(sizes)._replace(slack=np.ascontiguousarray(np.linalg.inv(rest.rows) * moved))

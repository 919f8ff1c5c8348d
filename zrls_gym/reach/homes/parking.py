"""A goal for a plant that the fallback stops and does not bring back, such as a braked car.

Its settling coordinates shrink towards rest, wherever the free ones are. Adding up the movement on
the way, and then at rest for so many steps, bounds how far the free ones can still go.
"""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.courses import AT_GOAL, Course, Goal, Rules
from zrls_gym.reach.homes.region import Region, framed
from zrls_gym.reach.homes.rest import Rest
from zrls_gym.spec.schema import MAX_HORIZON

_SHRINK, _STAGES = 4.0, 24


def parking(claim: Claim, safe: Region, rest: Rest, sizes: Floats, steps: int) -> Goal | None:
    """Return the goal of being within `sizes` of rest, with the slack for `steps` steps there.

    `sizes` has an entry for each row of `rest.split`, and those of the free ones are ignored.
    """
    free, rows = rest.split()
    settling, middle = ~free, rows @ rest.point

    def near(sizes: Floats) -> Goal:
        low, high = (middle - sizes)[settling], (middle + sizes)[settling]
        return Goal(rows[settling], low, high, rest.point, np.zeros((claim.size, 0)))

    def arrival(sizes: Floats, then: Floats) -> Course:
        """Follow the tube from one size to another."""
        low = np.where(settling, middle - sizes, safe.low)
        high = np.where(settling, middle + sizes, safe.high)
        region = framed(rows, low, high)
        rules = Rules(MAX_HORIZON, guarded=False, aimed=True)
        course = claim.follow(region.axes, region.box, rules, near(then))
        if course.end == AT_GOAL:
            spans = claim.log.spans[:, : len(strays)] - middle[settling]
            np.maximum(strays, np.abs(spans).max(axis=0), out=strays)
        return course

    moved, strays, inner, shrinks = np.zeros(claim.size), sizes[settling], sizes, settling.copy()
    for _ in range(_STAGES):
        if not shrinks.any():
            break
        smaller = np.where(shrinks, inner / _SHRINK, inner)
        if (course := arrival(inner, smaller)).end == AT_GOAL:
            moved, inner = moved + claim.log.moved, smaller
            continue
        # One coordinate is down to its noise, or its rounding. The others may go further.
        stuck = np.flatnonzero(settling)[max(0, course.culprit - len(claim.program.constraints))]
        shrinks[stuck if shrinks[stuck] else slice(None)] = False
    if (course := arrival(inner, inner)).end != AT_GOAL:
        return None
    moved += claim.log.moved * (steps // course.step + 1)
    # A free lag is not followed, and may be anywhere.
    moved = np.where(claim.origins[:, 1] > 0, safe.high - safe.low, moved)
    moved[settling] = 2 * strays
    if not np.isfinite(moved).all():
        return None
    return near(sizes)._replace(slack=np.ascontiguousarray(np.linalg.inv(rows) * moved))

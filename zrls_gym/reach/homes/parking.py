"""A goal for a plant that the fallback stops and does not bring back, such as a braked car.

Its settling coordinates shrink towards rest, wherever the free ones are. Adding up the movement on
the way, and then at rest for so many steps, bounds how far the free ones can still go.
"""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach import linearization as ops
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.courses import AT_GOAL, Course, Goal, Rules
from zrls_gym.reach.homes.region import Region, framed
from zrls_gym.reach.homes.rest import Rest
from zrls_gym.spec.schema import MAX_HORIZON

_SHRINK, _STAGES = 4.0, 24
_GENTLE = (ops.ABS, ops.SIN, ops.COS, ops.TANH, ops.MIN, ops.MAX, ops.OR)  # no slope exceeds 1


def parking(claim: Claim, safe: Region, rest: Rest, sizes: Floats, steps: int) -> Goal | None:
    """Return the goal of being within `sizes` of rest, with the slack for `steps` steps there.

    `sizes` has an entry for each of `rest.rows`, and those of the free ones are ignored.
    """
    settling, middle = ~rest.free, rest.rows @ rest.point

    def near(sizes: Floats) -> Goal:
        low, high = (middle - sizes)[settling], (middle + sizes)[settling]
        return Goal(rest.rows[settling], low, high, rest.point, np.zeros((claim.size, 0)))

    def arrival(sizes: Floats, then: Floats) -> Course:
        """Follow the tube from one size to another."""
        low = np.where(settling, middle - sizes, safe.low)
        high = np.where(settling, middle + sizes, safe.high)
        region = framed(rest.rows, low, high)
        rules = Rules(MAX_HORIZON, guarded=False, aimed=True)
        return claim.follow(region.axes, region.box, rules, near(then))

    moved, strays, inner, shrinks = np.zeros(claim.size), sizes[settling], sizes, settling.copy()
    for _ in range(_STAGES):
        if not shrinks.any():
            break
        smaller = np.where(shrinks, inner / _SHRINK, inner)
        if (course := arrival(inner, smaller)).end == AT_GOAL:
            moved, inner = moved + claim.log[0], smaller
            strays = np.maximum(strays, claim.log[1, : len(strays)])
            continue
        # One coordinate is down to its noise, or its rounding. The others may go further.
        stuck = np.flatnonzero(settling)[max(0, course.culprit - len(claim.stated))]
        shrinks[stuck if shrinks[stuck] else slice(None)] = False
    if (course := arrival(inner, inner)).end != AT_GOAL:
        return None
    moved += claim.log[0] * (steps // course.step + 1)
    # A free lag is not followed, and may be anywhere.
    moved = np.where(claim.origins[:, 1] > 0, safe.high - safe.low, moved)
    moved[settling] = 2 * np.maximum(strays, claim.log[1, : len(strays)])
    if not np.isfinite(moved).all():
        return None
    return near(sizes)._replace(slack=np.ascontiguousarray(np.linalg.inv(rest.rows) * moved))


def keeps_its_distance(claim: Claim, region: Region, goal: Goal) -> bool:
    """Say whether home, all of which is within a goal, is further from each limit than its slack.

    Where `home` and `safe` bound the same expression, such as the distance to the nearest hazard,
    the gap between their bounds need only exceed what that can change. No pieces are needed then.
    """
    program, limits = claim.program, claim.stated
    changes = np.full(program.fallback_start, np.inf)
    changes[: claim.size] = np.abs(goal.slack).sum(axis=1)
    # An expression that can tell a whole turn of an angle jumps at ±π.
    changes[: claim.size][program.variables["periodic"] == 0] = np.inf
    for register in range(claim.size + program.n_inputs + 1, program.fallback_start):
        op, left, right, a, b, _ = program.tape[register].tolist()
        if op == ops.LINEAR:
            changes[register] = (a and abs(a) * changes[left]) + (b and abs(b) * changes[right])
        elif op == ops.HYPOT:
            changes[register] = np.hypot(changes[left], changes[right])
        elif op in _GENTLE:
            changes[register] = max(changes[left], changes[right])
    claim.rooms(region.axes @ region.box.mean(axis=0), region.axes * np.ptp(region.box, axis=0) / 2)
    for limit in limits[: program.n_safe]:
        same, value = limits["register"] == limit["register"], claim.point.registers.values
        low = np.fmax(limits["low"][same].max(), value["low"][limit["register"]])
        high = np.fmin(limits["high"][same].min(), value["high"][limit["register"]])
        change = changes[limit["register"]] * (1 + 1e-9)
        if not (limit["low"] <= low - change and high + change <= limit["high"]):
            return False
    return True

"""Verifying a home, found or written: every piece has a tube that stays safe and arrives.

If each tube comes back home, the home is safe for ever, by induction. So it is if some end in a
core around the fallback's rest point that comes back into itself. A plant that only parks does
neither, and is verified for a stated number of steps.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.core import Cores
from zrls_gym.reach.homes.courses import AT_GOAL, CREEPING, UNSAFE, Course, Goal, Rules
from zrls_gym.reach.homes.cover import Coverage, Progress, cover
from zrls_gym.reach.homes.region import FAR, Region, enclose, framed
from zrls_gym.reach.homes.rest import Rest, find_rest
from zrls_gym.spec.schema import MAX_HORIZON

PARKED_STEPS = 1_000_000
"""By default, for how many steps a plant that parks is verified."""
_LONGEST_TUBE = 2000
_SHRINK, _STAGES = 4.0, 24  # a parking plant is followed in stages, each so much nearer to rest
_FIRST_EFFORT = 20_000_000  # the most instructions before a goal besides home is sought


class Proof(NamedTuple):
    """What came of trying to verify a home."""

    holds: bool
    steps: int | None
    """For how many steps of the fallback it holds. None is for ever."""
    reason: str


def verify(
    claim: Claim,
    region: Region,
    effort: int,
    steps: int = PARKED_STEPS,
    progress: Progress | None = None,
    *,
    ways: int | None = None,
) -> Proof:
    """Try to verify the home that `region` encloses: for ever, or failing that for `steps`.

    What one effort verifies, any greater one does too. `ways` limits the attempts: in the first,
    every tube must come back home.
    """
    region, stay = _with_pending(claim, region)
    rules = Rules(MAX_HORIZON, len(claim.program.constraints), stay=stay)
    for way, (goal, lasting) in enumerate(islice(_ways(claim, region, steps), ways)):
        own = rules._replace(aimed=goal is not None, steps=steps if lasting else rules.steps)
        most = effort if way or ways == 1 else min(effort, _FIRST_EFFORT)
        coverage = cover(claim, region, own, goal, most, lasting=lasting, progress=progress)
        if coverage.stuck is None:
            parks = goal is not None and goal.slack.size > 0 and coverage.used_goal
            lasts = steps if lasting or parks else None
            return Proof(True, lasts, _grounds(coverage, lasting, parks) + _proviso(claim, region))
    return Proof(False, None, _obstacle(claim, region, coverage))


def _ways(claim: Claim, region: Region, steps: int) -> Iterator[tuple[Goal | None, bool]]:
    """Yield the attempts: a goal besides home, and whether lasting is enough."""
    yield None, False
    safe = enclose(claim, claim.program.n_safe, slanted=False)
    rest = safe and find_rest(claim, safe)
    yield safe and rest and _goal(claim, safe, rest, region, steps), False
    if steps <= _LONGEST_TUBE:
        yield None, True


def _goal(claim: Claim, safe: Region, rest: Rest, region: Region, steps: int) -> Goal | None:
    """Return states from which the fallback is safe: a core, or else those of a parked plant."""
    free, rows = rest.split()
    if not (free.all() or (free & ~rest.outside).any()):
        return next(iter(Cores(claim, safe, rest)), None)
    reach = np.abs(np.array(region.hull(rows)) - rows @ rest.point).max(axis=0)
    sizes = np.where(reach < FAR / 2, reach + 1e-9 * rest.units, rest.units)
    return parking(claim, safe, rest, sizes / 64, steps) or parking(claim, safe, rest, sizes, steps)


def parking(claim: Claim, safe: Region, rest: Rest, sizes: Floats, steps: int) -> Goal | None:
    """Return the goal of being within `sizes` of rest, with the slack for `steps` steps there.

    The settling coordinates shrink towards rest, wherever the free ones are. Adding up the movement
    on the way, and then at rest, bounds how far the free ones can still go. `sizes` has an entry
    for each row of `rest.split`, and those of the free ones are ignored.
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


def _with_pending(claim: Claim, region: Region) -> tuple[Region, int]:
    """Narrow the actions that are on their way to those of rest and of the fallback at home.

    Return also how many sets in a row must then be home, for a tube to have come back.
    """
    origin, lag = claim.origins.T
    inputs = origin - len(claim.spec.states)
    claim.follow(region.axes, region.box, Rules(1, guarded=False))
    actions = claim.reach.registers.values[claim.size : claim.size + len(claim.rest)]
    low, high = region.low.copy(), region.high.copy()
    for i in np.flatnonzero((inputs >= 0) & (lag <= claim.spec.delay)):
        action, rest = actions[inputs[i]], claim.rest[inputs[i]]
        for row in np.flatnonzero((region.rows == np.eye(claim.size)[i]).all(axis=1)):
            # With no enclosure these are NaN, which `fmax` and `fmin` pass over.
            low[row] = np.fmax(low[row], np.minimum(action["low"], rest))
            high[row] = np.fmin(high[row], np.maximum(action["high"], rest))
    if (low > high).any() or ((low == region.low) & (high == region.high)).all():
        return region, 1
    return framed(region.rows, low, high), claim.spec.delay + 1


def _grounds(coverage: Coverage, lasting: bool, parks: bool) -> str:
    each = "its one piece" if coverage.pieces == 1 else f"each of its {coverage.pieces:,} pieces"
    if lasting:
        return f"the tube of {each} stays safe for that long, or comes back home"
    goal = "parks with room to spare" if parks else "settles around the fallback's rest point"
    end = f"comes back home or {goal}" if coverage.used_goal else "comes back home"
    return f"the tube of {each} stays safe and {end}, by step {coverage.longest}"


def _open_ends(claim: Claim, region: Region) -> str:
    return ", ".join(claim.names[np.abs(row).argmax()] for row in region.rows[region.unbounded])


def _proviso(claim: Claim, region: Region) -> str:
    names = _open_ends(claim, region)
    return names and f". Nothing bounds {names}, so this holds only within ±{FAR:.0e}"


def _obstacle(claim: Claim, region: Region, coverage: Coverage) -> str:
    assert coverage.stuck is not None
    start, course = claim.named(coverage.stuck), coverage.course
    if course is None:
        cause = (
            f"the effort ran out near {start}, after {coverage.pieces:,} pieces. "
            "Raise it, or leave more room between home and the limits"
        )
    elif course.end == UNSAFE:
        cause = (
            f"even from the one start {start}, the tube may break {claim.texts[course.culprit]!r} "
            f"at step {course.step}. Shrink home, or tighten the bounds on noise, drift and sensors"
        )
    elif course.end == CREEPING:
        cause = (
            f"from {start} the plant parks, but may then creep past "
            f"{claim.texts[course.culprit]!r}. Ask for fewer steps, or state a noise bound that "
            "vanishes at rest"
        )
    else:
        cause = (
            f"from {start} the tube stays safe for {MAX_HORIZON} steps, but neither comes back nor "
            f"parks. Ask for up to {_LONGEST_TUBE:,} steps, or use a fallback that returns"
        )
    if names := _open_ends(claim, region):
        cause += f". Nothing bounds {names} on both sides: say in home how far that can go"
    if claim.spec.actions:
        cause += ". A fallback that switches between a few actions widens tubes fast"
    return cause

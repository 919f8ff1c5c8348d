"""Verifying a home: every piece of it has a tube that stays safe and ends somewhere known.

If each tube comes back home, the home is safe for ever, by induction. So it is if some end in a
core around the fallback's rest point that comes back into itself. A plant that only parks does
neither, and is verified for a stated number of steps.
"""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.core import find_core
from zrls_gym.reach.homes.courses import CREEPING, UNSAFE, Goal, Rules
from zrls_gym.reach.homes.cover import Coverage, Progress, cover
from zrls_gym.reach.homes.parking import keeps_its_distance, parking
from zrls_gym.reach.homes.region import FAR, Region, enclose, framed
from zrls_gym.reach.homes.rest import find_rest, guess_rest
from zrls_gym.spec.schema import MAX_HORIZON

PARKED_STEPS = 1_000_000
"""By default, for how many steps a plant that parks is verified."""
_LONGEST_TUBE = 2000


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
) -> Proof:
    """Try to verify the home that `region` encloses: for ever, or failing that for `steps`."""
    region, stay = _with_pending(claim, region)
    if _stands_still(claim, region):
        return Proof(True, None, "under the fallback, nothing moves")
    rules = Rules(MAX_HORIZON, len(claim.program.constraints), stay=stay)
    lifted, failures = claim.lifted(), []
    ways, parked = _ways(claim, region, steps)
    limit = lifted.work + (effort // 200 if parked else effort)
    for goal, lasting in ways:
        own = rules._replace(aimed=goal is not None, steps=steps if lasting else rules.steps)
        left = limit - lifted.work
        coverage = cover(lifted, region, own, goal, left, lasting=lasting, progress=progress)
        if coverage.stuck is None:
            parks = goal is not None and goal.slack.size > 0 and coverage.used_goal
            lasts = steps if lasting or parks else None
            return Proof(True, lasts, _grounds(coverage, lasting, parks) + _proviso(claim, region))
        failures.append(coverage)
        if parked:
            grounds = "the plant parks in less room than home leaves to each limit"
            return Proof(True, steps, grounds + _proviso(claim, region))
        if lifted.work > limit:
            break
    return Proof(False, None, _obstacle(claim, region, failures[-1]))


def _ways(claim: Claim, region: Region, steps: int) -> tuple[list[tuple[Goal | None, bool]], bool]:
    """Return each goal besides home that is worth trying, with whether lasting is enough.

    Return also whether the home is known already to hold for `steps`.
    """
    safe = enclose(claim, claim.program.n_safe, slanted=False)
    rest = safe and find_rest(claim, safe, guess_rest(claim, safe))
    lasting: list[tuple[Goal | None, bool]] = [(None, True)] * (steps <= _LONGEST_TUBE)
    if not (safe and rest):
        return [(None, False), *lasting], False
    if not rest.free.any():
        return [(find_core(claim, safe, rest), False), *lasting], False
    reach = np.abs(np.array(region.hull(rest.rows)) - rest.rows @ rest.point).max(axis=0)
    is_bounded = (reach < FAR / 2) | rest.free
    sizes = np.where(is_bounded, reach + 1e-9 * (1 + reach), 1.0)
    whole = parking(claim, safe, rest, sizes, steps)
    goal = parking(claim, safe, rest, sizes / 64, steps) or whole
    parked = bool(whole and is_bounded.all() and keeps_its_distance(claim, region, whole))
    return [(None, False), *([(goal, False)] if goal else []), *lasting], parked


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


def _stands_still(claim: Claim, region: Region) -> bool:
    """Say whether no state can move at all. A tube's rounding would hide that at a limit."""
    if claim.reads[:, len(claim.spec.states) :].any():
        return False
    claim.follow(region.axes, region.box, Rules(1, guarded=False))
    return not claim.log[0].any()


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
    start, course = _named(claim, coverage.stuck), coverage.course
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


def _named(claim: Claim, point: Floats) -> str:
    return ", ".join(
        f"{name} = {value:.4g}" for name, value in zip(claim.names, point, strict=True)
    )

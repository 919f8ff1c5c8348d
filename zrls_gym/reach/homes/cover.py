"""Covering a region with pieces whose tubes stay safe and arrive.

A piece is a box of starts with a box of coefficients. Its tube widens the coefficients by their
drift, so a piece stands for every plant that is in its box at the start. One that fails is cut in
two, along the side that does most for the constraint at which it failed.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.courses import (
    ADRIFT,
    AT_GOAL,
    CREEPING,
    OUTSIDE,
    UNSAFE,
    Course,
    Goal,
    Rules,
)
from zrls_gym.reach.homes.region import Region, between

Progress: TypeAlias = Callable[[float], None]
"""Is told the share of the work that is done."""
_Follow: TypeAlias = Callable[[Floats, Rules], Course]

_REUSES = 3  # cuts that are chosen from one measurement of the gains
_HOPE = (0.03, 0.2)  # the worth of a better half: of a coefficient, and of a start
_DOUBTFUL, _DEEPEST = 27, 200  # cuts
_REPORT_EVERY = 256  # pieces


class Coverage(NamedTuple):
    """What came of covering a region."""

    pieces: int
    longest: int  # the most steps that a tube took
    used_goal: bool
    stuck: Floats | None = None  # a start whose piece failed; None if all of them held
    course: Course | None = None  # how it failed; None if the effort ran out first
    done: float = 1.0  # the share of the region that is covered


class _Piece(NamedTuple):
    box: Floats  # (2, variables + coefficients)
    depth: int
    gains: Floats  # what cutting each side would do for the constraint that failed
    reuses: int


def cover(
    claim: Claim,
    region: Region,
    rules: Rules,
    goal: Goal | None,
    effort: int,
    *,
    lasting: bool = False,
    progress: Progress | None = None,
) -> Coverage:
    """Cover a region, within `effort` instructions. If `lasting`, staying safe is enough."""
    whole = np.hstack([region.box, claim.ranges.reshape(2, -1)])
    waiting, limit = [_Piece(whole, 0, whole[0], 0)], claim.work + effort
    pieces, longest, used_goal, done = 0, 0, False, 0.0
    failures = (UNSAFE,) if lasting else (UNSAFE, CREEPING, ADRIFT)
    size, vast = claim.size, region.unbounded

    def follow(box: Floats, rules: Rules) -> Course:
        return claim.follow(region.axes, box, rules, goal)

    while waiting:
        box, depth, gains, reuses = waiting.pop()
        # A tube that takes far longer than any other has lost its way, and is better cut.
        patience = rules.steps if lasting or not longest else min(rules.steps, 2 * longest + 30)
        course = follow(box, rules._replace(steps=patience))
        if course.end not in failures:
            pieces, done = pieces + 1, done + 0.5**depth
            longest, used_goal = max(longest, course.step), used_goal or course.end == AT_GOAL
            if progress and pieces % _REPORT_EVERY == 0:
                progress(done)
            continue
        middle = (box[0] + box[1]) / 2
        if vast.any():
            middle[:size][vast] = between(*box[:, :size])[vast]
        start = region.axes @ middle[:size]
        if claim.work > limit or depth > _DEEPEST:
            return Coverage(pieces, longest, used_goal, start, None, done)
        if not reuses:
            point = np.array([middle, middle])
            central = follow(point, rules._replace(screen=0))
            if central.end not in failures:
                longest = max(longest, central.step)
                watch = Rules(course.step, rules.screen, guarded=False, watched=course.culprit)
                gains = _gains(follow, box, watch, size, lambda: claim.work > limit)
            elif (outside := follow(point, Rules(0, rules.screen))).end == OUTSIDE:
                # No cut can save this start, so it has to be parted from those that count.
                gains, reuses = _partings(follow, box, middle, outside, size), _REUSES - 1
            else:
                return Coverage(pieces, longest, used_goal, start, central, done)
            # Gains that were cut short are never used, so more effort repeats the same cuts.
            if claim.work > limit:
                return Coverage(pieces, longest, used_goal, start, None, done)
            if not 0 < gains.max() < np.inf:
                gains = _least_cut(box, whole, size) * np.where(gains == np.inf, 16, 1)
        # Gains can chase a limit that a tube only ever touches, and overlook what really fails it.
        doubts = depth > _DOUBTFUL and depth % 3 == 0
        side = int((_least_cut(box, whole, size) if doubts else gains).argmax())
        gains = gains.copy()
        gains[side] /= 3
        for end in (0, 1):
            half = box.copy()
            half[end, side] = middle[side]
            waiting.append(_Piece(half, depth + 1, gains, (reuses + 1) % _REUSES))
    return Coverage(pieces, longest, used_goal)


def _gains(
    follow: _Follow, box: Floats, watch: Rules, size: int, is_spent: Callable[[], bool]
) -> Floats:
    """Return what each side costs in the watched room, by shrinking it to either of its ends.

    What the worse end gains is mere overestimation, which cutting removes. What the better one
    gains counts for a little, since its half may then be done with.
    """
    whole, gains = follow(box, watch).room, np.zeros(box.shape[1])
    for side in np.flatnonzero(box[1] > box[0]).tolist():
        if is_spent():
            break
        thin, rooms = box.copy(), []
        for end in box[:, side].tolist():
            thin[:, side] = end
            rooms.append(follow(thin, watch).room)
        # An end that is outside home has no room to speak of.
        rooms = [room for room in rooms if room < np.inf] or [np.inf]
        if whole == -np.inf:
            gains[side] = np.inf if max(rooms) > whole else 0.0
        elif min(rooms) > -np.inf:
            gains[side] = min(rooms) - whole + _HOPE[side < size] * (max(rooms) - whole)
    return gains


def _partings(follow: _Follow, box: Floats, middle: Floats, outside: Course, size: int) -> Floats:
    """Return what each side of the start adds to the enclosure of a constraint that it crosses."""
    watch = Rules(0, watched=outside.culprit)
    whole, gains = follow(box, watch).room, np.zeros(box.shape[1])
    for side in range(size):
        thin = box.copy()
        thin[:, side] = middle[side]
        gains[side] = follow(thin, watch).room - whole
    return np.nan_to_num(gains, posinf=np.inf, neginf=0.0)


def _least_cut(box: Floats, whole: Floats, size: int) -> Floats:
    """Rank the sides by the share of them that is left, for when nothing else tells them apart."""
    widths = box[1] - box[0]
    shares = np.divide(widths, whole[1] - whole[0], out=np.zeros(len(widths)), where=widths > 0)
    shares[:size] *= 4
    return np.asarray(shares)

"""Proposing a core: a box around the fallback's rest point, along slanted axes.

It holds where noise takes the plant from rest, with as much room around that as still lets its
tubes come back into it. It leaves out the variables that no home can hold.
"""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.courses import ADRIFT, AT_GOAL, UNSAFE, Course, Goal, Rules
from zrls_gym.reach.homes.cover import Coverage, cover
from zrls_gym.reach.homes.refute import corner_trials
from zrls_gym.reach.homes.region import Region, framed
from zrls_gym.reach.homes.rest import Rest, rounded
from zrls_gym.spec.schema import MAX_HORIZON

# Room around the noise, as shares of the extents.
_LEAST, _BISECTIONS = 0.004, 4
_WHEN_CUT = (0.5, 0.15, 0.04)
_STRIDES = (0.5, 0.5, 0.5, 0.2, 0.2)  # by which each face is pushed out, in widths of the box
_TRIALS = 32
# In instructions: for each box that has to be cut, for the most promising ones, and for growing
# by each variable.
_CUTTING, _INSISTING, _GROWING = 1_000_000, 10_000_000, 2_000_000
_SHAPING = 30_000_000  # after which no further shape is tried
_STRAINED_STEPS = 200
# For a joint spec: the shares of each range to which it may be cut, the corners that stand for all
# pieces, the rooms to try in extents, and the instructions for covering a box.
_CUT_TO, _CORNERS, _ROOMS = (0.5, 0.25, 0.125), 8, 2.0 ** np.arange(1, -7, -1)
COVERING = 400_000_000


class Cores:
    """The boxes around a rest point. `cover` is the judge of each."""

    def __init__(self, claim: Claim, safe: Region, rest: Rest) -> None:
        self.claim, self.safe, self.rest = claim, safe, rest
        self.free, self.frame = rest.split()
        self.dynamics = rest.dynamics[np.ix_(~self.free, ~self.free)]
        self.slowest = np.abs(np.linalg.eigvals(self.dynamics)).max(initial=0.0)
        steps = int(np.clip(12 / max(1 - self.slowest, 1e-9), 100, MAX_HORIZON))
        self.rules = Rules(steps, claim.program.n_safe, aimed=True)

    def __iter__(self) -> Iterator[Goal]:
        """Yield boxes that come back into themselves, those that are quickest to find first."""
        if box := self.whole():
            yield self._grown(box)
            yield box
        if box := self._by_corners() if self.claim.spec.is_joint else self._in_pieces():
            yield box

    def whole(self) -> Goal | None:
        """Return the roomiest box that comes back into itself in one piece."""
        found, limit = [], self.claim.work + _SHAPING
        for rows in takewhile(lambda _: self.claim.work < limit, self._shapes()):
            if self._follow(self._around(rows, 0.0), self.rules).end != ADRIFT:
                return None
            floor, holds, fails = self.claim.log.spans[:, : len(rows)].copy(), _LEAST, 1.2
            if self._holds(self._around(rows, holds, floor)):
                for _ in range(_BISECTIONS):
                    room = (holds * fails**2) ** (1 / 3)
                    held = self._holds(self._around(rows, room, floor))
                    holds, fails = (room, fails) if held else (holds, room)
                found.append(self._around(rows, holds, floor))
        return max(found, key=self._log_volume, default=None)

    def _in_pieces(self) -> Goal | None:
        """Return a box that comes back once its starts and the ranges are cut."""
        claim, starts = self.claim, np.tile(self.rest.point, (_TRIALS, 1))
        paths = claim.paths(corner_trials(claim, self.safe, starts), self.rules.steps)
        if not np.isfinite(paths).all():
            return None
        offsets = paths[..., : claim.size].reshape(-1, claim.size) - self.rest.point
        angles = claim.program.variables["angle"] >= 0
        points = self.rest.point + offsets - 2 * np.pi * np.rint(offsets / (2 * np.pi)) * angles
        unfinished = []
        for room in _WHEN_CUT:
            for rows in self._shapes():
                floor = np.array([(points @ rows.T).min(axis=0), (points @ rows.T).max(axis=0)])
                box = self._around(rows, room + 0.1 * np.ptp(floor, axis=0), floor)
                coverage = self._cover(box, _CUTTING)
                if coverage.stuck is None:
                    return box
                if coverage.course is None and coverage.done:
                    unfinished.append((coverage.done, box))
        unfinished.sort(key=lambda pair: -pair[0])
        return next((box for _, box in unfinished[:2] if self._holds(box, _INSISTING)), None)

    def _by_corners(self) -> Goal | None:
        """Like `_in_pieces`, where the tubes of the pieces are far wider than any plant's path.

        So the box is built around the tubes of some corner pieces, and tried on them first.
        """
        claim, ranges = self.claim, self.claim.ranges.reshape(2, -1)
        lowest = np.random.default_rng(0).random((_CORNERS // 2, ranges.shape[1])) < 0.5
        corners = np.where(np.vstack([lowest, ~lowest]), *ranges)

        def ends(box: Goal, piece: Floats) -> int:
            region = self._region(box)
            return claim.follow(region.axes, np.hstack([region.box, piece]), self.rules, box).end

        def roomiest(rows: Floats, pieces: list[Floats]) -> Goal | None:
            spans = []
            for piece in pieces:
                if ends(self._around(rows, 0.0), piece) == UNSAFE:
                    return None
                spans += [*claim.log.spans[:, : len(rows)].copy()]
            floor = np.array([np.min(spans, axis=0), np.max(spans, axis=0)])
            boxes = (self._around(rows, room, floor) for room in _ROOMS)
            return next((b for b in boxes if all(ends(b, p) == AT_GOAL for p in pieces)), None)

        for share in _CUT_TO:
            pieces = [share * ranges + (1 - share) * corner for corner in corners]
            if found := [box for rows in self._shapes() if (box := roomiest(rows, pieces))]:
                box = max(found, key=self._log_volume)
                return box if self._holds(box, COVERING) else None
        return None

    def _grown(self, box: Goal) -> Goal:
        """Push out one face after another, for as long as the box comes back in one piece."""
        limit = self.claim.work + _GROWING * self.claim.size
        for stride in _STRIDES:
            for row, side in np.ndindex(len(box.rows), 2):
                ends = np.array([box.low, box.high])
                ends[side, row] += (side - 0.5) * stride * (box.high[row] - box.low[row])
                larger = self._around(box.rows, 0.0, ends)
                if self.claim.work < limit and self._holds(larger):
                    box = larger
        return box

    def strain(self, share: float) -> float:
        """Return about how far a small box's tube ends from rest, in extents. Less is better.

        The tube is for a `share` of each range. If it becomes unsafe, sooner is worse.
        """
        claim, rows, tiny, steps = self.claim, next(self._shapes()), 1e-4, _STRAINED_STEPS
        # A box in which a state and its lag are apart would saturate a law that reads a speed.
        region = self._region(self._around(rows, 0.0 if claim.spec.hidden else 0.08))
        ranges = claim.ranges.reshape(2, -1)
        box = np.hstack([region.box, share * ranges + (1 - share) * ranges.mean(axis=0)])
        rules = self.rules._replace(steps=steps, watched=len(claim.program.constraints))
        course = claim.follow(region.axes, box, rules, self._around(rows, tiny))
        peak = np.abs(claim.log.spans[:, : len(rows)] - rows @ self.rest.point).max()
        last = (
            2 * steps / course.step
            if course.end == UNSAFE
            else tiny * (1 - course.room) + peak / 20
        )
        # A slow law has not yet shown what noise will do to it.
        return float(last / (1 - self.slowest**steps))

    def _shapes(self) -> Iterator[Floats]:
        """Yield rows for boxes |rows·(x - rest)| ≤ 1 that just reach the extents.

        With A the loop's slopes, their axes are the variables, those of X = A·X·Aᵀ + I, those of
        the set from which limits and inputs keep their room, and A's own modes.
        """
        rest, step, identity = self.rest, self.dynamics, np.eye(len(self.dynamics))
        units = rest.units[~self.free]
        outputs = np.vstack([rest.limits, rest.gain / rest.spare[:, None]])[:, ~self.free] * units
        for axes in _axes(step, outputs.T @ outputs + identity):
            if not np.linalg.cond(axes) < 1e4:
                continue
            rows = np.linalg.inv(axes / np.abs(axes).sum(axis=1).max())
            rows[np.abs(rows) < 1e-5 * np.abs(rows).max(axis=1, keepdims=True)] = 0.0
            yield rounded(rounded(rows / units, 5) @ self.frame[~self.free], 12)

    def _around(self, rows: Floats, room: Floats | float, ends: Floats | None = None) -> Goal:
        """Return the box with some room around some ends, by default those of rest."""
        low, high = np.tile(rows @ self.rest.point, (2, 1)) if ends is None else ends
        slack = np.zeros((self.claim.size, 0))
        return Goal(rows, (low - room).round(5), (high + room).round(5), self.rest.point, slack)

    def _region(self, box: Goal) -> Region:
        free, safe = self.free, self.safe
        low, high = np.append(box.low, safe.low[free]), np.append(box.high, safe.high[free])
        return framed(np.vstack([box.rows, self.frame[free]]), low, high)

    def _follow(self, box: Goal, rules: Rules, goal: Goal | None = None) -> Course:
        region = self._region(box)
        return self.claim.follow(region.axes, region.box, rules, goal or box)

    def _holds(self, box: Goal, effort: int = 0) -> bool:
        return self._cover(box, effort).stuck is None

    def _cover(self, box: Goal, effort: int) -> Coverage:
        return cover(self.claim, self._region(box), self.rules, box, effort)

    def _log_volume(self, box: Goal) -> float:
        volume = np.log(box.high - box.low).sum() - np.linalg.slogdet(box.rows[:, ~self.free])[1]
        return float(volume)


def _axes(step: Floats, weights: Floats) -> Iterator[Floats]:
    yield np.eye(len(step))
    if len(step) == 1:
        return
    for shape in (_summed(step, np.eye(len(step))), np.linalg.pinv(_summed(step.T, weights))):
        squares, directions = np.linalg.eigh(shape)
        yield directions * np.sqrt(np.maximum(squares, 1e-7 * squares.max()))
    values, vectors = np.linalg.eig(step)
    yield np.where(values.imag < 0, vectors.imag, vectors.real)


def _summed(step: Floats, each: Floats) -> Floats:
    """Solve X = step·X·stepᵀ + each by doubling, over 2¹⁰ steps, so that it always has a value."""
    for _ in range(10):
        step, each = step @ step, each + step @ each @ step.T
    return each

"""A box around the fallback's rest point, along slanted axes, whose tubes come back into it.

A tube lets each coefficient take any value of its box at every step. Where that is too much, the
ranges are cut into a few cells, each with a tube of its own.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.courses import ADRIFT, AT_GOAL, Course, Goal, Rules
from zrls_gym.reach.homes.cover import cover
from zrls_gym.reach.homes.region import FAR, Region, framed
from zrls_gym.reach.homes.rest import Rest
from zrls_gym.reach.homes.shapes import box_shapes, extents

_SCALES = 0.75 ** np.arange(16)
_ABOVE_FLOOR = (3.0, 2.0, 1.5, 1.2, 1.05)
_HALVINGS = (0, 2, 2)  # of the cells, before each attempt
# By how much a face is pushed out, as a share of the half-width, and whether it may then pass the
# extents. Room there comes last, since it would be taken from where the plant is more likely to go.
_STRIDES = ((0.5, False), (0.25, False), (0.1, False), (1.0, True))
_ROUNDS = 8  # of each stride
_DECIMALS = 5
# Efforts, in instructions.
_SEARCHING, _CUTTING, _GROWING = 3_500_000, 150_000, 3_000_000


def find_core(claim: Claim, safe: Region, rest: Rest) -> Goal | None:
    """Return the roomiest such box that is found. Its numbers are short enough to write down."""
    return None if rest.free.any() else _Search(claim.refined(), safe, rest).run()


class _Search:
    def __init__(self, claim: Claim, safe: Region, rest: Rest) -> None:
        self.claim, self.rest = claim, rest
        self.extents = extents(claim, safe, rest)
        self.limits = self.extents.min(axis=0)
        self.open = np.array([safe.low <= -FAR, safe.high >= FAR])
        self.cells = [claim.ranges.reshape(2, -1)]
        """Boxes of coefficients that cover the ranges. The last to have failed comes first."""
        slowest = np.abs(np.linalg.eigvals(rest.dynamics)).max()
        self.steps = int(np.clip(8 / max(1 - slowest, 1e-9), 150, 600))

    def run(self) -> Goal | None:
        shapes = list(box_shapes(self.claim, self.rest, self.limits))
        limit = self.claim.work + _SEARCHING
        for halvings in _HALVINGS:
            for _ in range(halvings):
                self._halve_cells(limit)
            found: list[Goal] = []
            for rows in shapes:
                held = (box for box in self._boxes(rows, limit) if self._holds(box, box))
                found += itertools.islice(held, 1)
            if found:
                return self._grown(max(found, key=_log_volume))
        # A switching fallback needs the starts cut too.
        self.cells, rules = [self.claim.ranges.reshape(2, -1)], Rules(self.steps, aimed=True)
        for scale in _SCALES[:12:4]:
            for box in (self._around(rows, np.full(len(rows), scale)) for rows in shapes):
                region = framed(box.rows, box.low, box.high)
                if cover(self.claim, region, rules, box, _CUTTING).stuck is None:
                    return self._grown(box)
        return None

    def _boxes(self, rows: Floats, limit: int) -> Iterator[Goal]:
        """Yield ever smaller boxes, down to where noise alone takes the tube from rest."""
        floor, middle = np.zeros(len(rows)), rows @ self.rest.point
        never = Goal(rows, middle, middle, self.rest.point, np.zeros((len(rows), 0)))
        for cell in self.cells:
            rules = Rules(self.steps, aimed=True)
            if self.claim.work > limit or self._from_rest(cell, rules, never).end != ADRIFT:
                self.cells.sort(key=lambda other: other is not cell)
                return
            floor = np.maximum(floor, self.claim.log[1])
        sizes = [np.full(len(rows), scale) for scale in _SCALES if scale > floor.max()]
        sizes += [share * (floor + 0.05 * floor.max() + 1e-4) for share in _ABOVE_FLOOR]
        yield from (self._around(rows, size) for size in sizes if self.claim.work < limit)

    def _halve_cells(self, limit: int) -> None:
        """Cut every cell along the coefficient that most narrows the first one's tube."""
        cell, size = self.cells[0], self.claim.size
        box = np.hstack([self.rest.point + np.outer([-0.01, 0.01], self.limits), cell])
        steps = self.claim.follow(np.eye(size), box, Rules(self.steps // 2)).step
        rules, spreads = Rules(min(steps, self.steps // 2), guarded=False), {}
        for side in np.flatnonzero(cell[1] > cell[0]):
            if self.claim.work > limit:
                return
            thin = box.copy()
            thin[:, size + side] = cell[:, side].mean()
            self.claim.follow(np.eye(size), thin, rules)
            radii = self.claim.reach.registers.values["radius"][:size]
            spreads[side] = np.nan_to_num((radii / self.limits).max(), nan=np.inf)
        if spreads:
            side = min(spreads, key=spreads.__getitem__)
            self.cells = [whole.copy() for whole in self.cells for _ in range(2)]
            for k, half in enumerate(self.cells):
                half[k % 2, side] = half[:, side].mean()

    def _grown(self, box: Goal) -> Goal:
        """Push out one face after another. Only the slab that is added needs a tube."""
        limit = self.claim.work + _GROWING
        for stride, roams in _STRIDES:
            faces = list(np.ndindex(len(box.rows), 2))
            for _ in range(_ROUNDS):
                for face in faces.copy():
                    larger = self.claim.work < limit and self._pushed(box, face, stride, roams)
                    box = larger or box
                    if not larger:
                        faces.remove(face)
        return box

    def _pushed(self, box: Goal, face: tuple[int, ...], stride: float, roams: bool) -> Goal | None:
        row, side = face
        ends = np.array([box.low, box.high])
        slab = ends.copy()
        ends[side, row] += (side - 0.5) * stride * (box.high[row] - box.low[row])
        ends = ends.round(_DECIMALS)
        slab[1 - side, row], slab[side, row] = slab[side, row], ends[side, row]
        larger = box._replace(low=ends[0], high=ends[1])
        before, after = self._reach(box), self._reach(larger)
        if not roams and (self.open & (after > self.extents) & (after > 1.05 * before)).any():
            return None
        return larger if self._holds(box._replace(low=slab[0], high=slab[1]), larger) else None

    def _reach(self, box: Goal) -> Floats:
        """Return how far a box goes below and above rest, in each variable."""
        hull = framed(box.rows, box.low, box.high).hull(np.eye(self.claim.size))
        return np.abs(np.array(hull) - self.rest.point)

    def _holds(self, start: Goal, goal: Goal) -> bool:
        region, rules = framed(start.rows, start.low, start.high), Rules(self.steps, aimed=True)
        for k, cell in enumerate(self.cells):
            box = np.hstack([region.box, cell])
            if self.claim.follow(region.axes, box, rules, goal).end != AT_GOAL:
                self.cells.insert(0, self.cells.pop(k))
                return False
        return True

    def _from_rest(self, cell: Floats, rules: Rules, goal: Goal) -> Course:
        box = np.hstack([[self.rest.point, self.rest.point], cell])
        return self.claim.follow(np.eye(self.claim.size), box, rules, goal)

    def _around(self, rows: Floats, sizes: Floats) -> Goal:
        low, high = (rows @ self.rest.point + [-sizes, sizes]).round(_DECIMALS)
        return Goal(rows, low, high, self.rest.point, np.zeros((len(rows), 0)))


def _log_volume(box: Goal) -> float:
    return float(np.log(box.high - box.low).sum() - np.linalg.slogdet(box.rows)[1])

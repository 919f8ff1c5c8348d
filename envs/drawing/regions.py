"""A spec's safe and home regions, evaluated at points. For pictures only: this is not rigorous."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.expressions import Constraint, Expression, Variable, evaluate, variables
from zrls_gym.spec.schema import Spec

Coordinates: TypeAlias = Sequence[Floats | float] | Floats
"""One entry a state. The entries broadcast against each other, so a grid needs no mesh."""

_TILE = 8  # pixels


class Limit(NamedTuple):
    """low ≤ expression ≤ high, with the spec's text and the indices of the states that it names."""

    expression: Expression
    low: float
    high: float
    text: str
    states: frozenset[int]


class Region:
    """The constraints of `safe` or of `home`, but for any on inputs or on past values."""

    def __init__(self, spec: Spec, key: str) -> None:
        self.names = spec.states
        self.limits = []
        for text in getattr(spec, key):
            for expression, low, high in spec.constraints(text, key):
                used = list(variables(expression))
                if all(name in self.names and not lag for name, lag in used):
                    states = frozenset(self.names.index(name) for name, _ in used)
                    self.limits.append(Limit(expression, low, high, text, states))

    def seen_along(self, axes: Sequence[int]) -> list[Limit]:
        """Return the limits that name one of these states."""
        return [limit for limit in self.limits if not limit.states.isdisjoint(axes)]

    def holds(self, axes: Sequence[int], points: Coordinates) -> Bools:
        """Say which points meet every limit that names one of these states."""
        inside = np.ones(np.broadcast_shapes(*map(np.shape, points)), bool)
        for limit in self.seen_along(axes):
            shape = np.broadcast_shapes(*(np.shape(points[i]) for i in limit.states))
            is_grid = len(shape) == 2 and min(shape) >= 8 * _TILE
            inside &= (
                self._holds_on_grid(limit, points) if is_grid else self._room(limit, points) >= 0
            )
        return inside

    def margins(self, states: Floats) -> Floats:
        """Return the room that each limit (a row) leaves each state, in the shield's measure."""
        rows = np.empty((len(self.limits), len(states)))
        for row, limit in zip(rows, self.limits, strict=True):
            row[:] = Constraint(*limit[:3]).margin(self._reader(states.T))
        return rows

    def tightest(self, region: Zonotope) -> tuple[Limit, Floats] | None:
        """Return the limit that leaves a set the least room, and the point that comes nearest."""
        if not self.limits:
            return None
        center, steps = region.center, region.generators.T
        ahead, behind = np.hsplit(self.margins(np.vstack([center + steps, center - steps])), 2)
        points = center + ((ahead < behind) * 1.0 - (ahead > behind)) @ steps
        index = int(np.argmin(self.margins(points).diagonal()))
        return self.limits[index], points[index]

    def ends(self, axis: int, state: Floats) -> list[float]:
        """Return where the region ends, to a few percent, on each side of a state along an axis."""
        found = []
        for sign in (-1.0, 1.0):
            line = state[axis] + sign * np.geomspace(1e-6, 1e9, 2000)
            inside = self.holds([axis], [line if i == axis else x for i, x in enumerate(state)])
            changes = np.flatnonzero(inside[1:] != inside[:-1])
            if len(changes):
                # A periodic limit has no last crossing.
                found.append(float(line[changes[-1 if len(changes) < 8 else 0] + 1]))
        return found

    def _room(self, limit: Limit, points: Coordinates) -> Floats:
        """Return how far points are inside a limit, in its own units, or NaN if it is undefined."""
        value = evaluate(limit.expression, self._reader(points))
        with np.errstate(invalid="ignore"):
            return np.asarray(np.fmin(value - limit.low, limit.high - value))

    def _holds_on_grid(self, limit: Limit, points: Coordinates) -> Bools:
        """Judge each tile of a grid by one point, and only those near the boundary by all.

        A tile is near if its room is less than the room changes from it to a neighbour. That also
        finds a wall or a gap that is thinner than a tile.
        """
        grids = np.broadcast_arrays(*points)
        height, width = grids[0].shape
        rows, columns = (np.arange(0, size, _TILE) for size in (height, width))
        coarse = [
            g[::_TILE, ::_TILE] if np.ndim(p) else p for p, g in zip(points, grids, strict=True)
        ]
        room = self._room(limit, coarse)
        around = np.pad(room, 1, "edge")
        with np.errstate(invalid="ignore"):
            shifted = (around[2:, 1:-1], around[:-2, 1:-1], around[1:-1, 2:], around[1:-1, :-2])
            near = ~(np.abs(room) > sum(np.abs(other - room) for other in shifted))
        inside = (room >= 0).repeat(_TILE, 1).repeat(_TILE, 0)[:height, :width]
        down, across = np.nonzero(near)
        pixels = (
            np.minimum(rows[down, None] + np.arange(_TILE), height - 1)[:, :, None],
            np.minimum(columns[across, None] + np.arange(_TILE), width - 1)[:, None, :],
        )
        fine = [grid[pixels] if np.ndim(p) else p for p, grid in zip(points, grids, strict=True)]
        inside[pixels] = self._room(limit, fine) >= 0
        return inside

    def _reader(self, points: Coordinates) -> Callable[[Variable], Floats | float]:
        return lambda variable: points[self.names.index(variable.name)]

"""A spec's safe and home regions, evaluated at points. For pictures only: this is not rigorous."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.expressions import Constraint, Expression, Variable, evaluate, variables
from zrls_gym.spec.schema import Spec

Coordinates: TypeAlias = Sequence[Floats | float] | Floats
"""One entry a state. The entries broadcast against each other, so a grid needs no mesh."""

_TILE = 8  # pixels
_ROWS = np.arange(_TILE)[:, None]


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
            if len(shape) == 2 and min(shape) >= 8 * _TILE:
                self._cut_by_tiles(
                    inside, limit, [np.atleast_2d(p) if np.ndim(p) else p for p in points]
                )
            else:
                inside &= self._room(limit, points) >= 0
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

    def _cut_by_tiles(self, inside: Bools, limit: Limit, points: Coordinates) -> None:
        """Clear the points of a grid that fail, judging all tiles but those near the edge by one.

        A tile is near if its room is less than the room changes from it to a neighbour. That also
        finds a wall or a gap that is thinner than a tile.
        """
        room = self._room(
            limit, [np.asarray(p)[::_TILE, ::_TILE] if np.ndim(p) else p for p in points]
        )
        change = np.zeros_like(room)
        with np.errstate(invalid="ignore"):
            for total, values in ((change, room), (change.T, room.T)):
                steps = np.abs(values[1:] - values[:-1])
                total[1:] += steps
                total[:-1] += steps
        down, across = np.nonzero(~(np.abs(room) > change))
        if not len(down) and room.min() >= 0:
            return
        # Only the band of tiles in which some point may fail is touched.
        tops = np.append(np.flatnonzero((room < 0).any(axis=1)), down)
        first, last = tops.min(), tops.max() + 1
        tiles = (room[first:last] >= 0).repeat(_TILE, 1).repeat(_TILE, 0)
        rows = np.minimum(_TILE * down[:, None, None] + _ROWS, inside.shape[0] - 1)
        columns = np.minimum(_TILE * across[:, None, None] + _ROWS.T, inside.shape[1] - 1)
        fine = [_picked(np.asarray(p), rows, columns) if np.ndim(p) else p for p in points]
        cells = tiles.reshape(-1, _TILE, room.shape[1], _TILE)
        cells[down - first, :, across] = self._room(limit, fine) >= 0
        band = inside[_TILE * first : _TILE * last]
        band &= tiles[: len(band), : band.shape[1]]

    def _reader(self, points: Coordinates) -> Callable[[Variable], Floats | float]:
        return lambda variable: points[self.names.index(variable.name)]


def _picked(grid: Floats, rows: Ints, columns: Ints) -> Floats:
    """Return entries of a grid, without spreading it along an axis on which it is constant."""
    return np.asarray(grid[rows if grid.shape[0] > 1 else 0, columns if grid.shape[1] > 1 else 0])

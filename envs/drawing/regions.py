"""A spec's safe and home regions, evaluated at points. For pictures only: this is not rigorous."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.expressions import Constraint, Expression, Variable, evaluate, variables
from zrls_gym.spec.schema import Spec

Coordinates: TypeAlias = Sequence[Floats | float] | Floats
"""One entry a state. The entries broadcast against each other, so a grid needs no mesh."""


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
            value = evaluate(limit.expression, self._reader(points))
            if limit.low > -math.inf:
                inside &= value >= limit.low
            if limit.high < math.inf:
                inside &= value <= limit.high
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

    def _reader(self, points: Coordinates) -> Callable[[Variable], Floats | float]:
        return lambda variable: points[self.names.index(variable.name)]

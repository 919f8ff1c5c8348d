"""Zonotopes: the sets of states."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, finite, shaped, sized
from zrls_gym._base.errors import InputError
from zrls_gym.sets.reduction import reduce_generators

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.patches import Polygon

MAX_VOLUME_TERMS = 2_000_000


class Zonotope:
    """The set {center + generators · β : every |βᵢ| ≤ 1}. It is immutable.

    Args:
        center: shape (n,).
        generators: shape (n, g), one generator a column. g may be 0, which gives a point.

    >>> square = Zonotope([0, 0], [[1, 0], [0, 1]])
    >>> sheared = [[1, 1], [0, 1]] @ square + [1, 0]
    >>> sheared.bounds()
    (array([-1., -1.]), array([3., 1.]))
    >>> sheared.contains([3, 1]), sheared.contains([3, -1]), sheared.volume()
    (True, False, 4.0)
    """

    # Makes `array @ Z` and `array + Z` call this class, and not NumPy's broadcasting.
    __array_ufunc__ = None

    def __init__(self, center: ArrayLike, generators: ArrayLike) -> None:
        middle, columns = np.atleast_1d(finite("center", center)), finite("generators", generators)
        self.center = sized("center", middle, (None,))
        if columns.size == 0:
            columns = np.zeros((len(middle), 0))
        self.generators = sized("generators", columns, (len(middle), None))
        self.center.flags.writeable = self.generators.flags.writeable = False

    @classmethod
    def box(cls, low: ArrayLike, high: ArrayLike) -> Zonotope:
        """Return the axis-aligned box between two corners."""
        lower = shaped("low", low, (None,))
        upper = shaped("high", high, lower.shape)
        if (lower > upper).any():
            raise InputError("low exceeds high: swap them")
        return cls((lower + upper) / 2, np.diag((upper - lower) / 2))

    @property
    def dimension(self) -> int:
        """The n of the space that the set lies in."""
        return len(self.center)

    def __repr__(self) -> str:
        return f"Zonotope(center={self.center.tolist()}, {self.generators.shape[1]} generators)"

    def __add__(self, other: Zonotope | ArrayLike) -> Zonotope:
        """Return the Minkowski sum with a zonotope, or the translation by a vector. Exact."""
        if not isinstance(other, Zonotope):
            other = Zonotope(other, [])
        offset = shaped("the added set's center", other.center, (self.dimension,))
        return Zonotope(self.center + offset, np.hstack([self.generators, other.generators]))

    __radd__ = __add__

    def __rmatmul__(self, matrix: ArrayLike) -> Zonotope:
        """Return the image under a linear map. Exact."""
        linear = shaped("matrix", matrix, (None, self.dimension))
        return Zonotope(linear @ self.center, linear @ self.generators)

    def cartesian_product(self, other: Zonotope) -> Zonotope:
        """Return the set of stacked vectors (x, y), x in this set and y in `other`. Exact."""
        own = np.pad(self.generators, ((0, other.dimension), (0, 0)))
        theirs = np.pad(other.generators, ((self.dimension, 0), (0, 0)))
        return Zonotope(np.concatenate([self.center, other.center]), np.hstack([own, theirs]))

    def project(self, axes: Sequence[int]) -> Zonotope:
        """Return the shadow on the given coordinates. Exact."""
        if not all(-self.dimension <= axis < self.dimension for axis in axes):
            raise InputError(f"axes {list(axes)} do not exist: use 0 to {self.dimension - 1}")
        return Zonotope(self.center[list(axes)], self.generators[list(axes)])

    def support(self, direction: ArrayLike) -> float:
        """Return the largest direction · x over the set. Exact."""
        along = shaped("direction", direction, (self.dimension,))
        return float(along @ self.center + np.abs(along @ self.generators).sum())

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the corners (low, high) of the smallest box around the set."""
        radius = np.abs(self.generators).sum(axis=1)
        return self.center - radius, self.center + radius

    def contains(self, point: ArrayLike) -> bool:
        """Say whether the set holds `point`. Exact, to 10⁻⁷ of the set's own width."""
        target = sized("point", np.atleast_1d(finite("point", point)), (self.dimension,))
        # A sliver of rounding error gives even a flat set an inside.
        radius = np.abs(self.generators).sum(axis=1)
        sliver = 1e-12 * (np.abs(self.center) + radius) + 1e-150
        scale = radius + sliver
        if (np.abs(target - self.center) > scale * (1 + _TOLERANCE)).any():
            return False
        columns = np.hstack([self.generators, np.diag(sliver)]) / scale[:, None]
        left, singular, whitened = np.linalg.svd(columns, full_matrices=False)
        return _reaches(whitened, left.T @ ((target - self.center) / scale) / singular)

    def volume(self) -> float:
        """Return the n-dimensional volume. Exact, at a cost of one determinant per n generators."""
        n = self.dimension
        columns = self.generators[:, self.generators.any(axis=0)]
        if n == 2:
            x, y = (self.vertices() - self.center).T
            return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
        if math.comb(columns.shape[1], n) > MAX_VOLUME_TERMS:
            raise InputError(
                f"the exact volume of {columns.shape[1]} generators in {n} dimensions needs over "
                f"{MAX_VOLUME_TERMS:,} determinants: call reduce() first for an upper bound"
            )
        choices, total = itertools.combinations(range(columns.shape[1]), n), 0.0
        while batch := list(itertools.islice(choices, 4096)):
            total += np.abs(np.linalg.det(columns.T[np.array(batch)])).sum()
        return float(2**n * total)

    def reduce(self, order: float) -> Zonotope:
        """Return an over-approximation with at most order · n generators."""
        if not order >= 1:
            raise InputError(f"order is {order}: give 1 or more")
        size = self.generators.shape[1]
        if size <= order * self.dimension:
            return self
        columns = self.generators.copy()
        size = reduce_generators(columns, self.dimension, size, int(order * self.dimension))
        return Zonotope(self.center, columns[:, :size])

    def vertices(self) -> Floats:
        """Return the corners of a 2-D set, anticlockwise, as rows. Exact."""
        if self.dimension != 2:
            raise InputError(f"vertices need 2 dimensions, not {self.dimension}: call project()")
        edges = self.generators.T[self.generators.any(axis=0)]
        if len(edges) == 0:
            return self.center[None].copy()
        downward = (edges[:, 1] < 0) | ((edges[:, 1] == 0) & (edges[:, 0] < 0))
        edges = np.where(downward[:, None], -edges, edges)
        angles = np.arctan2(edges[:, 1], edges[:, 0])
        order = np.argsort(angles)
        # Parallel generators make one edge.
        starts = np.flatnonzero(np.diff(angles[order], prepend=-1.0) > 1e-14)
        edges = np.add.reduceat(edges[order], starts)
        half = 2 * np.cumsum(edges, axis=0) - edges.sum(axis=0)
        return np.asarray(self.center + np.vstack([half, -half]))

    def sample(self, count: int, seed: np.random.Generator | int | None = None) -> Floats:
        """Return `count` points of the set as rows, uniform in β (not in volume)."""
        weights = np.random.default_rng(seed).uniform(-1, 1, (count, self.generators.shape[1]))
        return self.center + weights @ self.generators.T

    def plot(self, ax: Axes | None = None, axes: Sequence[int] = (0, 1), **style: Any) -> Polygon:
        """Draw the projection on two coordinates. `style` goes to Matplotlib's `fill`.

        A filled set is see-through, unless `alpha` says otherwise, so that it hides no other.
        """
        from matplotlib.colors import to_rgba

        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.gca()
        patch = ax.fill(*self.project(axes).vertices().T, **style)[0]
        if patch.get_fill() and "alpha" not in style and to_rgba(patch.get_facecolor())[3] == 1:
            if not {"edgecolor", "ec"} & style.keys():  # a flat set is all edge
                patch.set_edgecolor(patch.get_facecolor())
            patch.set_alpha(0.3)
        return patch


_TOLERANCE = 1e-7


def _reaches(whitened: Floats, offset: Floats) -> bool:
    """Say whether whitened · β = offset for some |β| ≤ 1, given orthonormal rows."""
    shortest = offset @ whitened
    if np.abs(shortest).max() <= 1:
        return True
    if offset @ offset > np.abs(shortest).sum() * (1 + _TOLERANCE):
        return False
    from scipy.optimize import linprog  # slow to import, and most calls end above

    # Find the largest multiple of the offset that the set reaches.
    size = whitened.shape[1]
    result = linprog(
        np.append(np.zeros(size), -1.0),
        A_eq=np.column_stack([whitened, -offset]),
        b_eq=np.zeros(len(offset)),
        bounds=[(-1.0, 1.0)] * size + [(0.0, 2.0)],
    )
    if result.fun is None:
        raise ArithmeticError(f"the containment test failed: {result.message}")
    return bool(-result.fun >= 1 - _TOLERANCE)

"""Matrix zonotopes: the sets of models."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, finite, shaped
from zrls_gym.sets.zonotope import Zonotope


class MatrixZonotope:
    """The set {center + Σ βᵢ · generators[i] : every |βᵢ| ≤ 1}. It is immutable.

    Args:
        center: shape (rows, columns).
        generators: shape (g, rows, columns). g may be 0, which gives one matrix.

    >>> gains = MatrixZonotope([[2.0]], [[[0.5]]])
    >>> gains.contains([[2.4]])
    True
    >>> (gains @ Zonotope([1.0], [[1.0]])).bounds()
    (array([-1.]), array([5.]))
    """

    __array_ufunc__ = None

    def __init__(self, center: ArrayLike, generators: ArrayLike) -> None:
        self.center = shaped("center", center, (None, None))
        stack = finite("generators", generators)
        if stack.size == 0:
            stack = np.zeros((0, *self.center.shape))
        self.generators = shaped("generators", stack, (None, *self.center.shape))
        self.center.flags.writeable = self.generators.flags.writeable = False

    def __repr__(self) -> str:
        return f"MatrixZonotope(shape={self.center.shape}, {len(self.generators)} generators)"

    @property
    def T(self) -> MatrixZonotope:
        """The set of transposes. Exact."""
        return MatrixZonotope(self.center.T, self.generators.transpose(0, 2, 1))

    def __add__(self, other: MatrixZonotope) -> MatrixZonotope:
        """Return the Minkowski sum. Exact."""
        offset = shaped("the added set's center", other.center, self.center.shape)
        return MatrixZonotope(
            self.center + offset, np.concatenate([self.generators, other.generators])
        )

    def __matmul__(self, other: Zonotope | ArrayLike) -> Zonotope:
        """Return a set that holds M·x for every M in this set and x in `other`.

        It is exact for a vector. For a zonotope it over-approximates, since it treats each
        product of two weights as a new, free weight.
        """
        states = other if isinstance(other, Zonotope) else Zonotope(other, [])
        columns = np.column_stack([states.center, states.generators])
        shaped("the multiplied set's center", states.center, self.center.shape[1:])
        uncertain = (self.generators @ columns).transpose(1, 0, 2).reshape(len(self.center), -1)
        return Zonotope(
            self.center @ states.center, np.hstack([self.center @ states.generators, uncertain])
        )

    def vectorized(self) -> Zonotope:
        """Return the same set with each matrix written as the stack of its columns. Exact."""
        flat = self.T.generators.reshape(len(self.generators), self.center.size)
        return Zonotope(self.center.T.ravel(), flat.T)

    def contains(self, matrix: ArrayLike) -> bool:
        """Say whether the set holds `matrix`. As exact as `Zonotope.contains`."""
        return self.vectorized().contains(shaped("matrix", matrix, self.center.shape).T.ravel())

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the interval hull: the least and the greatest value of each entry."""
        radius = np.abs(self.generators).sum(axis=0)
        return self.center - radius, self.center + radius

    def reduce(self, order: float) -> MatrixZonotope:
        """Return an over-approximation with at most order · rows · columns generators."""
        flat = self.vectorized().reduce(order).generators.T
        return MatrixZonotope(self.center.T, flat.reshape(len(flat), *self.center.T.shape)).T

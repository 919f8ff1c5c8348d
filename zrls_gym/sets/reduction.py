"""Order reduction that stays bounded when it is repeated.

Boxing generators along the axes (Girard's method) inflates a thin, slanted set at every pass, and a
recursive estimator then diverges. Here they are boxed in the Cholesky basis of the set's own
covariance, in which the set is round and a box fits it well.
"""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import allocating_kernel, kernel


@allocating_kernel
def reduce_generators(generators: Floats, rows: int, size: int, target: int) -> int:
    """Enclose `generators[:rows, :size]` in `target` columns, in place, and return `target`.

    `rows <= target <= size` must hold. The last `rows` of the new columns are the box.
    """
    basis, whitened = np.empty((rows, rows)), np.empty((rows, size))
    loss, box = np.empty(size), np.empty(rows)
    whiten(generators, basis, whitened)
    _boxing_loss(whitened, loss)
    for i in range(rows):
        box[i] = 0.0
    kept = 0
    for g in range(size):
        if kept < target - rows and _rank(loss, g) < target - rows:
            for i in range(rows):
                generators[i, kept] = generators[i, g]
            kept += 1
        else:
            for i in range(rows):
                box[i] += abs(whitened[i, g])
    for i in range(rows):
        for j in range(rows):
            generators[i, kept + j] = basis[i, j] * box[j]
    return kept + rows


@kernel
def whiten(generators: Floats, basis: Floats, whitened: Floats) -> None:
    """Factor G = basis · whitened, with basis lower triangular and orthonormal whitened rows.

    Gram-Schmidt on G gives the Cholesky factor of G·Gᵀ without squaring its condition number.
    """
    rows, size = whitened.shape
    for i in range(rows):
        for g in range(size):
            whitened[i, g] = generators[i, g]
        for j in range(i):
            along = 0.0
            for g in range(size):
                along += whitened[i, g] * whitened[j, g]
            for g in range(size):
                whitened[i, g] -= along * whitened[j, g]
            basis[i, j], basis[j, i] = along, 0.0
        square = 0.0
        for g in range(size):
            square += whitened[i, g] * whitened[i, g]
        basis[i, i] = np.sqrt(square)
        scale = 1.0 / basis[i, i] if square > 0.0 else 0.0
        for g in range(size):
            whitened[i, g] *= scale


@kernel
def _boxing_loss(whitened: Floats, loss: Floats) -> None:
    """Score each column by ‖g‖₁ - ‖g‖∞, which is 0 for one that a box holds exactly."""
    for g in range(whitened.shape[1]):
        total = largest = 0.0
        for i in range(whitened.shape[0]):
            total += abs(whitened[i, g])
            largest = max(largest, abs(whitened[i, g]))
        loss[g] = total - largest


@kernel
def _rank(loss: Floats, column: int) -> int:
    """Count the columns that come before this one, by falling loss and then by position."""
    own, rank = loss[column], 0
    for g in range(len(loss)):
        rank += (loss[g] > own) | ((loss[g] == own) & (g < column))
    return rank

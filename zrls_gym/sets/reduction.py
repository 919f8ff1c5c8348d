"""Order reduction that stays bounded when it is repeated.

Boxing generators along the axes (Girard's method) inflates a thin, slanted set at every pass, and a
recursive estimator then diverges. Here they are boxed in the Cholesky basis of the set's own
covariance, in which the set is round and a box fits it well.
"""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import allocating_kernel, hot_kernel, kernel
from zrls_gym._base.lanes import LANES, above, larger, put, repeated, take, total
from zrls_gym._base.rows import add, dot, scale


@allocating_kernel
def reduce_generators(
    generators: Floats, rows: int, size: int, target: int, pinned: int = 0
) -> int:
    """Enclose `generators[:rows, :size]` in `target` columns, in place, and return `target`.

    `pinned + rows <= target <= size` must hold. The first `pinned` columns stay as they are, and
    the last `rows` of the new ones are the box.
    """
    basis, whitened = np.empty((rows, rows)), np.empty((rows + 2, size))
    loss, boxed, order = whitened[rows], whitened[rows + 1], np.empty(size, np.int64)
    whiten(generators, size, basis, whitened)
    _boxing_loss(whitened, rows, loss)
    for g in range(pinned):
        loss[g] = np.inf
    kept = 0
    for g in range(size):
        keeps = (kept < target - rows) & (_rank(loss, g) < target - rows)
        order[kept], boxed[g] = g, not keeps
        kept += keeps
    for i in range(rows):
        for g in range(kept):
            generators[i, g] = generators[i, order[g]]
    for j in range(rows):
        sums = repeated(0.0)
        for g in range(0, size, LANES):
            sums += abs(take(whitened[j], g, size)) * take(boxed, g, size)
        side = total(sums)
        for i in range(rows):
            generators[i, kept + j] = basis[i, j] * side
    return int(kept + rows)


@kernel
def whiten(generators: Floats, size: int, basis: Floats, whitened: Floats) -> None:
    """Factor G = basis · whitened, with basis lower triangular and orthonormal whitened rows.

    Gram-Schmidt on G gives the Cholesky factor of G·Gᵀ without squaring its condition number.
    """
    rows = len(basis)
    for i in range(rows):
        scale(whitened[i], 1.0, generators[i], size)
    for j in range(rows):
        own = whitened[j]
        basis[j, j] = np.sqrt(dot(own, own, size))
        scale(own, 1.0 / basis[j, j] if basis[j, j] > 0.0 else 0.0, own, size)
        for i in range(j + 1, rows):
            basis[i, j], basis[j, i] = dot(whitened[i], own, size), 0.0
            if basis[i, j] != 0.0:
                add(whitened[i], -basis[i, j], own, size)


@kernel
def _boxing_loss(whitened: Floats, rows: int, loss: Floats) -> None:
    """Score each column by ‖g‖₁ - ‖g‖∞, which is 0 for one that a box holds exactly."""
    size = len(loss)
    for g in range(0, size, LANES):
        sums = largest = repeated(0.0)
        for i in range(rows):
            block = abs(take(whitened[i], g, size))
            sums, largest = sums + block, larger(largest, block)
        put(loss, g, size, sums - largest)
    for g in range(size):
        loss[g] += (size - g) * 1e-15  # of equals, the earlier ranks first


@hot_kernel
def _rank(loss: Floats, column: int) -> float:
    """Count the columns whose loss is greater than this one's."""
    counts, own = repeated(0.0), repeated(loss[column])
    for g in range(0, len(loss), LANES):
        counts += above(take(loss, g, len(loss)), own)
    return total(counts)

"""Kernels on the first `width` numbers of rows."""

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.jit import hot_kernel
from zrls_gym._base.lanes import LANES, put, repeated, take, total

unsigned = np.uint64
"""Marks an index as not negative, which spares a kernel the check."""


@hot_kernel
def dot(x: Floats, y: Floats, width: int) -> float:
    """Return x·y."""
    sums = repeated(0.0)
    for g in range(0, width, LANES):
        sums += take(x, g, width) * take(y, g, width)
    return total(sums)


@hot_kernel
def norm(x: Floats, width: int) -> float:
    """Return ‖x‖₁."""
    sums = repeated(0.0)
    for g in range(0, width, LANES):
        sums += abs(take(x, g, width))
    return total(sums)


@hot_kernel
def clear(target: Floats, first: int, width: int) -> None:
    """Write zeros from `first` on."""
    for g in range(first, width, LANES):
        put(target, g, width, repeated(0.0))


@hot_kernel
def scale(target: Floats, a: float, x: Floats, width: int) -> float:
    """Write a·x, and return its 1-norm."""
    sums = repeated(0.0)
    for g in range(0, width, LANES):
        block = a * take(x, g, width)
        put(target, g, width, block)
        sums += abs(block)
    return total(sums)


@hot_kernel
def mix(target: Floats, a: float, x: Floats, b: float, y: Floats, width: int) -> float:
    """Write a·x + b·y, and return its 1-norm."""
    sums = repeated(0.0)
    for g in range(0, width, LANES):
        block = a * take(x, g, width) + b * take(y, g, width)
        put(target, g, width, block)
        sums += abs(block)
    return total(sums)


@hot_kernel
def add(target: Floats, a: float, x: Floats, width: int) -> None:
    """Add a·x."""
    for g in range(0, width, LANES):
        put(target, g, width, take(target, g, width) + a * take(x, g, width))


@hot_kernel
def add_rows(target: Floats, weights: Floats, matrix: Floats, rows: Ints, width: int) -> None:
    """Add weights·matrix[rows]."""
    # Two blocks at a time, so that one sum goes on while the other waits.
    for g in range(0, width, 2 * LANES):
        first, second = take(target, g, width), take(target, g + LANES, width)
        for k in range(len(rows)):
            row = matrix[unsigned(rows[k])]
            first += weights[k] * take(row, g, width)
            second += weights[k] * take(row, g + LANES, width)
        put(target, g, width, first)
        put(target, g + LANES, width, second)

"""Kernels on matrices whose rows are padded to whole blocks, so that no block needs a mask."""

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym._base.lanes import LANES, put, repeated, take
from zrls_gym._base.rows import unsigned


def padded(size: int) -> int:
    """Return the length of a row of whole blocks that holds so many numbers."""
    return -(-size // LANES) * LANES


@kernel
def multiply(result: Floats, a: Floats, b: Floats, rows: int, inner: int, width: int) -> None:
    """Write a[:rows, :inner] @ b[:inner, :width], up to the end of the last block."""
    # Four sums at a time keep the processor busy: those of four rows, or the quarters of one.
    whole = rows - rows % 4
    for g in range(0, width, LANES):
        for i in range(0, whole, 4):
            first = second = third = fourth = repeated(0.0)
            x, y, z, w = a[i], a[i + 1], a[i + 2], a[i + 3]
            for j in range(inner):
                block = take(b[unsigned(j)], g, g + LANES)
                first, second = first + x[unsigned(j)] * block, second + y[unsigned(j)] * block
                third, fourth = third + z[unsigned(j)] * block, fourth + w[unsigned(j)] * block
            put(result[i], g, g + LANES, first)
            put(result[i + 1], g, g + LANES, second)
            put(result[i + 2], g, g + LANES, third)
            put(result[i + 3], g, g + LANES, fourth)
        for i in range(whole, rows):
            first = second = third = fourth = repeated(0.0)
            x = a[i]
            for j in range(inner - inner % 4, inner):
                first += x[unsigned(j)] * take(b[unsigned(j)], g, g + LANES)
            for j in range(0, inner - 3, 4):
                first += x[unsigned(j)] * take(b[unsigned(j)], g, g + LANES)
                second += x[unsigned(j + 1)] * take(b[unsigned(j + 1)], g, g + LANES)
                third += x[unsigned(j + 2)] * take(b[unsigned(j + 2)], g, g + LANES)
                fourth += x[unsigned(j + 3)] * take(b[unsigned(j + 3)], g, g + LANES)
            put(result[i], g, g + LANES, first + second + third + fourth)


@kernel
def transpose(result: Floats, a: Floats, rows: int, columns: int) -> None:
    """Write a[:rows, :columns]ᵀ."""
    for j in range(columns):
        for i in range(rows):
            result[unsigned(j), unsigned(i)] = a[unsigned(i), unsigned(j)]

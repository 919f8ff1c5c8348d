"""Kernels on blocks agree with NumPy, and touch nothing past a row's width."""

import numba
import numpy as np
import pytest

from zrls_gym._base import matrices, rows
from zrls_gym._base.lanes import LANES, above, larger, put, repeated, root, take, total

each_width = pytest.mark.parametrize("width", [0, 1, 7, 8, 9, 16, 21])


def padded(width, count):
    """Return rows whose numbers past the width would spoil any result."""
    matrix = np.random.default_rng(width).normal(size=(count, 24))
    matrix[:, width:] = np.nan
    return matrix


@each_width
def test_sums(width):
    x, y = padded(width, 2)
    assert rows.dot(x, y, width) == pytest.approx(x[:width] @ y[:width])
    assert rows.norm(x, width) == pytest.approx(np.abs(x[:width]).sum())


@each_width
def test_writes(width):
    matrix, target, wanted = padded(width, 3), np.full(24, 7.0), np.full(24, 7.0)
    x, y, z = matrix[:, :width]
    for kernel, arguments, result in [
        (rows.scale, (2.0, matrix[0]), 2 * x),
        (rows.mix, (2.0, matrix[0], -3.0, matrix[1]), 2 * x - 3 * y),
        (rows.add, (3.0, matrix[1]), 2 * x),
        (rows.add_rows, (np.array([4.0, -2.0]), matrix, np.array([2, 0])), 4 * z),
        (rows.clear, (3,), 4 * z * (np.arange(width) < 3)),
    ]:
        norm, wanted[:width] = kernel(target, *arguments, width), result
        np.testing.assert_allclose(target, wanted, atol=1e-12)
        assert norm in (None, pytest.approx(np.abs(result).sum()))


def every_operation(target, x, width):
    sums = repeated(0.5)
    for g in range(0, width, LANES):
        block = take(x, g, width)
        put(target, g, width, root(abs(block)) / (2.0 + block * block) - larger(block, 0.1 - block))
        sums += above(block, repeated(0.0)) * 3.0
    return total(sums)


def test_compiled_blocks_do_what_their_numpy_forms_say():
    x, results = padded(13, 1)[0], np.zeros((2, 24))
    compiled = numba.njit(every_operation)(results[0], x, 13)
    assert compiled == every_operation(results[1], x, 13) == 4 + 3 * (x > 0).sum()
    np.testing.assert_allclose(*results)
    assert results[0, 12] != 0 == results[0, 13]


@pytest.mark.parametrize(("count", "inner", "width"), [(1, 1, 1), (3, 7, 8), (4, 0, 9), (9, 6, 20)])
def test_products_of_padded_matrices(count, inner, width):
    a, b = np.random.default_rng(0).normal(size=(2, 10, 24))
    result, turned = np.full((2, 24, 24), 7.0)
    matrices.multiply(result, a, b, count, inner, width)
    stop = matrices.padded(width)
    np.testing.assert_allclose(result[:count, :stop], a[:count, :inner] @ b[:inner, :stop])
    assert (result == 7).sum() == result.size - count * stop
    matrices.transpose(turned, a, count, width)
    np.testing.assert_array_equal(turned[:width, :count], a[:count, :width].T)

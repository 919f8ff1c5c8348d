"""Recorded steps of a plant, and the paper's estimates of how dense and how steep they are."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, finite, shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.jit import kernel


class Transitions(NamedTuple):
    """The paper's D, with one row a step, oldest first."""

    points: Floats  # (steps, states + inputs) each state beside its input
    next_states: Floats  # (steps, states)


def checked_transitions(
    states: ArrayLike, inputs: ArrayLike, next_states: ArrayLike, n_states: int
) -> Transitions:
    """Return one step, given as three vectors, or many, given as three arrays of rows."""
    before = shaped("states", np.atleast_2d(finite("states", states)), (None, n_states))
    applied = shaped("inputs", np.atleast_2d(finite("inputs", inputs)), (len(before), None))
    after = shaped("next_states", np.atleast_2d(finite("next_states", next_states)), before.shape)
    return Transitions(np.hstack([before, applied]), after)


def covering_radius(points: ArrayLike) -> float:
    """Return the paper's estimate of δ: the farthest that a row lies from its nearest neighbour.

    >>> covering_radius([[0.0], [1.0], [4.0]])
    3.0
    """
    rows = shaped("points", points, (None, None))
    return density_and_slopes(Transitions(rows, rows[:, :0]))[0]


def lipschitz_constants(points: ArrayLike, values: ArrayLike) -> Floats:
    """Return the paper's estimate of L: the steepest slope between two rows, for each output.

    Pairs of rows at the same point have no slope, and are left out.

    >>> lipschitz_constants([[0.0], [1.0], [4.0]], [[0.0], [2.0], [5.0]])
    array([2.])
    """
    rows = shaped("points", points, (None, None))
    return density_and_slopes(Transitions(rows, shaped("values", values, (len(rows), None))))[1]


def density_and_slopes(data: Transitions) -> tuple[float, Floats]:
    """Return the estimates of δ and of L together. The cost is quadratic in the rows."""
    points, values = data
    if len(points) < 2:
        raise InputError(f"δ and L need 2 or more steps, not {len(points)}: add data, or give them")
    slopes = np.empty(values.shape[1])
    return survey(np.ascontiguousarray(points), np.ascontiguousarray(values), slopes), slopes


@kernel
def survey(points: Floats, values: Floats, slopes: Floats) -> float:
    """Write the estimate of L to `slopes`, and return that of δ. One row gives zero for both."""
    for output in range(len(slopes)):
        slopes[output] = 0.0
    delta = 0.0
    for i in range(len(points)):
        nearest = np.inf if len(points) > 1 else 0.0
        for j in range(len(points)):
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[i, axis] - points[j, axis]) ** 2
            if j != i:
                nearest = min(nearest, square)
            if j < i and square > 0.0:
                run = math.sqrt(square)
                for output in range(len(slopes)):
                    rise = abs(values[i, output] - values[j, output])
                    slopes[output] = max(slopes[output], rise / run)
        delta = max(delta, nearest)
    return math.sqrt(delta)

"""Recorded steps of a plant, and the paper's estimates of how dense and how steep they are."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, finite, shaped
from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym._base.jit import kernel

_LAWSON_PASSES = 15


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


def contradicts_noise(rows: Floats, targets: Floats, noise: Floats) -> bool:
    """Say, with a warning, whether no constant model fits the rows to within ±`noise`.

    Residuals r of any weighted fit have Σ w·r·φ = 0. So under every model some error is at least
    Σ w·r² / Σ w·|r|. Lawson's weights raise that towards the least noise that explains the rows.
    """
    for output, (target, stated) in enumerate(zip(targets.T, noise, strict=True)):
        scaled, weights = rows / (np.abs(rows).max(axis=0) + 1e-300), np.ones(len(rows))
        least, rounding = 0.0, 1e-9 * np.abs(target).max()
        for _ in range(_LAWSON_PASSES):
            root = np.sqrt(weights)
            fit = np.linalg.lstsq(scaled * root[:, None], target * root, rcond=None)[0]
            sizes = np.abs(target - scaled @ fit)
            if sizes.max() <= stated + rounding or weights @ sizes <= rounding:
                break
            least = max(least, weights @ sizes**2 / (weights @ sizes))
            weights = weights * sizes / (weights @ sizes) * len(rows) + 1e-12
        if least > stated + rounding:
            warn_of_noise(f"state {output} needs at least ±{least:.3g}, not ±{stated:.3g}")
            return True
    return False


def warn_of_noise(evidence: str) -> None:
    """Warn the caller of a method that the sets may miss the plant."""
    warnings.warn(
        f"the data contradict the stated noise: {evidence}. The sets may miss the plant: "
        "widen the noise, unless the plant drifts or is not linear",
        ShieldWarning,
        stacklevel=4,
    )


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

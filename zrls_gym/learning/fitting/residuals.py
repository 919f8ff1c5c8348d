"""Reading a model's residuals: how much is the sensor's error, and what the rest grows with."""

import math

import numpy as np
from scipy.optimize import linprog

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.learning.fitting.bounds import MARGIN, rounded
from zrls_gym.learning.fitting.steps import Steps, evaluate
from zrls_gym.spec.schema import Spec

_ECHO = 0.1  # the least correlation of successive residuals that is put down to a sensor
_FINEST = 1e-4  # of a state's range: a smaller error is left to `noise`
_MEMORY = 0.3  # a state that keeps less of itself over a step does not echo its sensor's error
_SHAPE_GAIN = 0.6  # the share of a constant bound that a shaped one must come under, on average
_SHAPE_ROWS = 5000


def sensor_error(spec: Spec, state: str, steps: Steps, rows: Ints, residual: Floats) -> float:
    """Return a bound on the error of a state's sensor, or 0 if the residuals show none.

    An error e enters one residual as +e and the next as -a·e, where a is how much of itself the
    state keeps. So their covariance is -a·var(e), to which fresh noise adds nothing.
    """
    column = steps.states[:, spec.states.index(state)]
    first, second = (_correlations(residual, rows, lag) for lag in (1, 2))
    evident = max(_ECHO, 4 / math.sqrt(len(rows)))
    # A misfit under actions that alternate echoes too, but again two steps later.
    if max(first) > -evident or second[0] > -first[0] / 2:
        return 0.0
    linear = np.column_stack([np.ones(len(rows)), steps.states[rows], steps.inputs[rows]])
    kept = np.linalg.lstsq(linear, column[rows + 1], rcond=None)[0][1 + spec.states.index(state)]
    share = math.sqrt(min(1.0, -2 * first[0] / max(kept, _MEMORY)))
    bound = MARGIN * share * float(np.abs(residual).max()) / 2
    large = kept > _MEMORY and bound > _FINEST * np.ptp(column[rows])
    return rounded(bound, 10 * bound, upward=True) if large else 0.0


def noise_shape(spec: Spec, steps: Steps, rows: Ints, residual: Floats) -> str | None:
    """Return what the residuals' size is in proportion to, such as "abs(v) + 0.02", if anything.

    It has the two states or inputs that do most to make a bound small on average.
    """
    every = slice(None, None, 1 + len(rows) // _SHAPE_ROWS)
    sizes = np.abs(residual[every]) / (np.abs(residual).max() or 1.0)
    texts = [
        "1",
        *(f"abs({name})" for name in spec.states + spec.inputs if name not in spec.angles),
    ]
    table = evaluate(spec, texts, steps, rows[every], as_sent=True)
    means = table.mean(axis=0) + 1e-300
    table = table / means
    chosen = 1 + np.argsort(-_envelope(table, sizes)[1:])[:2]
    table = table[:, [0, *chosen]]
    # The shape from one half of the rows must nearly hold on the other, or it is an accident.
    half = len(sizes) // 2
    holds = np.mean(sizes[half:] <= MARGIN * table[half:] @ _envelope(table[:half], sizes[:half]))
    floor, *weights = parts = _envelope(table, sizes)
    if holds < 0.99 or not 0 < parts.sum() < _SHAPE_GAIN or weights[0] <= 0:
        return None
    unit = weights[0] / means[chosen[0]]
    shape = [texts[chosen[0]]]
    if len(chosen) > 1 and weights[1] > 0.01 * parts.sum():
        shape.append(f"{weights[1] / means[chosen[1]] / unit:.2g}*{texts[chosen[1]]}")
    return " + ".join([*shape, f"{max(floor, 1e-7 * parts.sum()) / unit:.2g}"])


def _correlations(residual: Floats, rows: Ints, lag: int) -> list[float]:
    """Return the correlation of residuals `lag` steps apart, and that of their signs alone."""
    pairs = np.flatnonzero(rows[lag:] - rows[:-lag] == lag)
    return [
        float(each[pairs] @ each[pairs + lag] / (each[pairs] @ each[pairs] + 1e-300))
        for each in (residual, np.sign(residual))
    ]


def _envelope(table: Floats, sizes: Floats) -> Floats:
    """Return the weights, none negative and of least sum, whose mix of columns covers `sizes`."""
    best = linprog(np.ones(table.shape[1]), -table, -sizes)
    return np.asarray(best.x) if best.success else np.eye(table.shape[1])[0]

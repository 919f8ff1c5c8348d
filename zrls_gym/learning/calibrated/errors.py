"""Kernels that carry a fit's errors along a tube.

Such errors are not worst cases, so they add by root sum of squares. They are kept in the set's last
generators, one for each variable, which are a triangular square root of their covariance. The
constrained variables come first in the triangle, where the zonotope is no wider than the ellipsoid.
"""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym._base.lanes import LANES, put, take
from zrls_gym._base.matrices import multiply, transpose
from zrls_gym._base.rows import unsigned
from zrls_gym.learning.calibrated.fit import DEVIATIONS, Fit, autocorrelation


@kernel
def gather(fit: Fit, generators: Floats, first: int) -> None:
    """Write the covariance of the generators from `first` on, and add each state's new error."""
    size, rows, columns = len(fit.order), fit.factors[0], fit.factors[1]
    for a in range(size):
        own = generators[fit.order[a]][first:]
        for g in range(0, size, LANES):
            put(rows[a], g, g + LANES, take(own, g, size))
    transpose(columns, rows, size, size)
    multiply(fit.covariance, rows, columns, size, size, size)
    for a in range(size):
        if fit.order[a] < len(fit.local):
            fit.covariance[a, a] += fit.local[fit.order[a]].added


@kernel
def persistence(fit: Fit, i: int, ahead: float) -> float:
    """Return the factor on the variance of a step's error. A tube must ask at each of its steps.

    Errors with a correlation ρ from step to step add 1 + 2·(ρ + ρ² + …) to the variance of a sum.
    The spread knows the errors so far, but not a burst that begins inside the tube. For one such
    burst, the next steps get the margin once more.
    """
    output, local, tuning = fit.outputs[i], fit.local[i], fit.tuning
    if ahead <= 1.0:
        # What the spread has beyond the fit's own deviations is there for bursts, which last.
        bursts = 1.0 - DEVIATIONS**2 * output.variance / output.spread**2 if output.spread else 0.0
        local.correlation = min(max(tuning.bursts * autocorrelation(fit, i), bursts), 0.99)
        local.likeness, local.burst = 0.0, tuning.new_bursts * (output.margin**2 - 1.0)
        return 1.0
    local.likeness = local.correlation * (1.0 + local.likeness)
    local.burst *= tuning.peak_decay if ahead > 2.0 else 1.0
    return float((1.0 + 2 * local.likeness) * (1.0 + local.burst))


@kernel
def append_root(fit: Fit, generators: Floats, first: int) -> int:
    """Write the covariance's Cholesky factor as generators from `first` on; return the width."""
    size, covariance, columns = len(fit.order), fit.covariance, fit.factors[1]
    for b in range(size):
        start = b - b % LANES
        for g in range(start, size, LANES):
            block = take(covariance[b], g, g + LANES)
            for c in range(b):
                block -= columns[c, b] * take(columns[c], g, g + LANES)
            put(columns[b], g, g + LANES, block)
        rest = columns[b, b]
        inverse = 0.0 if rest <= 1e-12 * covariance[b, b] < np.inf else 1.0 / np.sqrt(rest)
        for g in range(start, size, LANES):
            put(columns[b], g, g + LANES, inverse * take(columns[b], g, g + LANES))
    for a in range(size):
        row = generators[fit.order[a]][first:]
        for b in range(size):
            row[unsigned(b)] = columns[unsigned(b), unsigned(a)] if b <= a else 0.0
    return first + size

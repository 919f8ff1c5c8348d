"""Kernels that carry a fit's errors along a tube.

Such errors are not worst cases, so they add by root sum of squares. They are kept in the set's last
generators, one for each variable, which are a triangular square root of their covariance. The
constrained variables come first in the triangle, where the zonotope is no wider than the ellipsoid.
"""

import math

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym._base.rows import clear, dot
from zrls_gym.learning.calibrated.fit import DEVIATIONS, Fit, autocorrelation


@kernel
def gather(fit: Fit, generators: Floats, first: int) -> None:
    """Write the covariance of the generators from `first` on."""
    order = fit.order
    for a in range(len(order)):
        own = generators[order[a]][first:]
        for b in range(a + 1):
            fit.covariance[a, b] = dot(own, generators[order[b]][first:], len(order))


@kernel
def add_errors(fit: Fit, shared: Floats) -> None:
    """Add one step's errors, whose spreads are `covariance[-1]`, correlated as they lately were."""
    order, lately, covariance = fit.order, fit.error_covariance, fit.covariance
    for a in range(len(order)):
        i, shared[a] = order[a], 0.0
        if i < len(lately) and fit.outputs[i].fitted:
            added = covariance[-1, i]
            covariance[a, a] += added * added
            if lately[i, i] > 0.0:
                # Only the noise is shared, and not what is unknown of each state's own fit.
                shared[a] = min(added, fit.outputs[i].spread * fit.local[i].factor)
                shared[a] /= math.sqrt(lately[i, i])
            for b in range(a):
                if shared[b] > 0.0:
                    both = lately[max(i, order[b]), min(i, order[b])]
                    covariance[a, b] += fit.tuning.trust * both * shared[a] * shared[b]


@kernel
def persistence(fit: Fit, i: int, ahead: float) -> float:
    """Return the factor on the variance of a step's error, for its likeness to those before it.

    Errors with a correlation ρ from step to step add 1 + 2·(ρ + ρ² + …) to the variance of a sum.
    """
    output = fit.outputs[i]
    # What the spread has beyond the fit's own deviations is there for bursts, which last.
    bursts = 1.0 - DEVIATIONS**2 * output.variance / output.spread**2 if output.spread else 0.0
    rho = min(max(fit.tuning.bursts * autocorrelation(fit, i), bursts), 0.99)
    return float(1.0 + 2 * rho * (1.0 - rho ** int(ahead - 1.0)) / (1.0 - rho))


@kernel
def append_root(fit: Fit, generators: Floats, first: int) -> int:
    """Write the covariance's Cholesky factor as generators from `first` on; return the width."""
    order, covariance = fit.order, fit.covariance
    for a in range(len(order)):
        clear(generators[order[a]], first, first + len(order))
    for b in range(len(order)):
        own = generators[order[b]][first:]
        rest = covariance[b, b] - dot(own, own, b)
        own[b] = 0.0 if rest <= 1e-12 * covariance[b, b] < np.inf else np.sqrt(rest)
        inverse = 1.0 / own[b]
        for a in range(b + 1, len(order) if own[b] > 0.0 else 0):
            row = generators[order[a]][first:]
            row[b] = (covariance[a, b] - dot(row, own, b)) * inverse
    return first + len(order)

"""Kernels for the calibrated part of a tube: the errors of states that have no stated noise.

Such errors are not worst cases, so they add by root sum of squares. They are kept in the set's last
generators, one for each variable, which are a triangular square root of their covariance. The
constrained variables come first in the triangle, where the zonotope is no wider than the ellipsoid.
"""

import math

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym._base.rows import clear, dot
from zrls_gym.models.model_set import DEVIATIONS, ModelSet, likeness
from zrls_gym.reach.program import CALIBRATED, Program

_TRUST = 0.5  # in the measured correlations; with all of it, the set would be too thin to hold
_BURSTS = 1.5  # large errors persist more than the mean correlation says


@kernel
def gather(program: Program, generators: Floats, first: int, covariance: Floats) -> None:
    """Write the covariance of the generators from `first` on, in the order of the pivots."""
    pivots = program.pivots
    for a in range(len(pivots)):
        own = generators[pivots[a]][first:]
        for b in range(a + 1):
            covariance[a, b] = dot(own, generators[pivots[b]][first:], len(pivots))


@kernel
def add_errors(program: Program, model: ModelSet, covariance: Floats, shared: Floats) -> None:
    """Add one step's errors, whose spreads are `covariance[-1]`, correlated as they lately were."""
    pivots, scatter, added = program.pivots, model.scatter, covariance[-1]
    for a in range(len(pivots)):
        i, shared[a] = pivots[a], 0.0
        if i < len(scatter) and program.noise[i] == CALIBRATED:
            covariance[a, a] += added[i] ** 2
            if scatter[i, i] > 0.0:
                # Only the noise is shared, and not the doubt about each state's own model.
                shared[a] = min(added[i], model.outputs[i].slack) / math.sqrt(scatter[i, i])
            for b in range(a):
                if shared[b] > 0.0:
                    both = scatter[max(i, pivots[b]), min(i, pivots[b])]
                    covariance[a, b] += _TRUST * both * shared[a] * shared[b]


@kernel
def persistence(model: ModelSet, i: int, ahead: float) -> float:
    """Return the factor on the variance of a step's error, for its likeness to those before it.

    Errors with a correlation ρ from step to step add 1 + 2·(ρ + ρ² + …) to the variance of a sum.
    """
    output = model.outputs[i]
    # What the spread has beyond the fit's own deviations is there for bursts, which last.
    bursts = 1.0 - DEVIATIONS**2 * output.variance / output.slack**2 if output.slack > 0.0 else 0.0
    rho = min(max(_BURSTS * likeness(model, i), bursts), 0.99)
    return float(1.0 + 2 * rho * (1.0 - rho ** int(ahead - 1.0)) / (1.0 - rho))


@kernel
def append_root(program: Program, covariance: Floats, generators: Floats, first: int) -> int:
    """Write a covariance's Cholesky factor as the generators from `first` on; return the width."""
    pivots = program.pivots
    for a in range(len(pivots)):
        clear(generators[pivots[a]], first, first + len(pivots))
    for b in range(len(pivots)):
        own = generators[pivots[b]][first:]
        rest = covariance[b, b] - dot(own, own, b)
        own[b] = 0.0 if rest <= 1e-12 * covariance[b, b] < np.inf else np.sqrt(rest)
        inverse = 1.0 / own[b]
        for a in range(b + 1, len(pivots) if own[b] > 0.0 else 0):
            row = generators[pivots[a]][first:]
            row[b] = (covariance[a, b] - dot(row, own, b)) * inverse
    return first + len(pivots)

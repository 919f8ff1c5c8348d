"""Kernels for the calibrated part of a tube: the errors of states that have no stated noise.

Such errors are not worst cases, so they add by root sum of squares. They are kept in the set's last
generators, one for each variable, which are a triangular square root of their covariance. The
constrained variables come first in the triangle, where the zonotope is no wider than the ellipsoid.
"""

import math

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym.models.model_set import DEVIATIONS, ModelSet, likeness
from zrls_gym.reach.program import CALIBRATED, Program

_TRUST = 0.5  # in the measured correlations; with all of it, the set would be too thin to hold
_BURSTS = 1.5  # large errors persist more than the mean correlation says


@kernel
def gather(program: Program, generators: Floats, first: int, covariance: Floats) -> None:
    """Write the covariance of the generators from `first` on, in the order of the pivots."""
    pivots = program.pivots
    for a in range(len(pivots)):
        own = generators[pivots[a]]
        for b in range(a + 1):
            other, total = generators[pivots[b]], 0.0
            for g in range(first, first + len(pivots)):
                total += own[g] * other[g]
            covariance[a, b] = total


@kernel
def add_errors(program: Program, model: ModelSet, added: Floats, covariance: Floats) -> None:
    """Add one step's errors, of spread `added` by state, correlated as they have lately been."""
    pivots, scatter = program.pivots, model.scatter
    for a in range(len(pivots)):
        i = pivots[a]
        if i < len(scatter) and program.noise[i] == CALIBRATED:
            covariance[a, a] += added[i] ** 2
            for b in range(a):
                j = pivots[b]
                if j < len(scatter) and scatter[i, i] * scatter[j, j] > 0.0:
                    both = scatter[max(i, j), min(i, j)] / math.sqrt(scatter[i, i] * scatter[j, j])
                    # Only the noise is shared, and not the doubt about each state's own model.
                    own, other = model.outputs[i].slack, model.outputs[j].slack
                    covariance[a, b] += _TRUST * both * min(added[i], own) * min(added[j], other)


@kernel
def persistence(model: ModelSet, i: int, ahead: float) -> float:
    """Return the factor on a step's error for its likeness to those of the steps before it.

    Errors with a correlation ρ from step to step add 1 + 2·(ρ + ρ² + …) to the variance of a sum.
    """
    output = model.outputs[i]
    # What the spread has beyond the fit's own deviations is there for bursts, which last.
    bursts = 1.0 - DEVIATIONS**2 * output.variance / output.slack**2 if output.slack > 0.0 else 0.0
    rho = min(max(_BURSTS * likeness(model, i), bursts), 0.99)
    return math.sqrt(1.0 + 2 * rho * (1.0 - rho ** (ahead - 1.0)) / (1.0 - rho))


@kernel
def append_root(program: Program, covariance: Floats, generators: Floats, first: int) -> int:
    """Write a covariance's Cholesky factor as the generators from `first` on; return the width."""
    pivots = program.pivots
    for a in range(len(pivots)):
        row = generators[pivots[a], first:]
        for b in range(a + 1):
            other, rest = generators[pivots[b], first:], covariance[a, b]
            for g in range(b):
                rest -= row[g] * other[g]
            if b < a:
                row[b] = rest / other[b] if other[b] > 0.0 else 0.0
            else:
                row[b] = 0.0 if rest <= 1e-12 * covariance[a, a] < np.inf else np.sqrt(rest)
        for b in range(a + 1, len(pivots)):
            row[b] = 0.0
    return first + len(pivots)

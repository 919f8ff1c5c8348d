"""A linear plant's tube in its dense form: one matrix zonotope times one zonotope, at each step."""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.sets.matrix_zonotope import MatrixZonotope
from zrls_gym.sets.zonotope import Zonotope


def dense_tube(
    models: MatrixZonotope,
    noise: Zonotope,
    first: Floats,
    feedback: Floats,
    steps: int,
    order: int,
) -> list[tuple[Floats, Floats]]:
    """Return the bounds of each set, from the regressors `first` and then under u = feedback·x.

    It leaves out the drift, the ranges, the input limits and the update, which only favours it.
    """
    size = len(noise.center)
    stepped = MatrixZonotope(models.center + np.eye(size, len(first)), models.generators)
    lift = np.vstack([np.eye(size), feedback])
    regressors, bounds = Zonotope(first, []), []
    for _ in range(steps):
        states = _girard(stepped @ regressors + noise, order)
        bounds.append(states.bounds())
        regressors = lift @ states
    return bounds


def _girard(states: Zonotope, order: int) -> Zonotope:
    """Box the generators that lose least by it. This is the cheapest reduction in NumPy."""
    lengths, size = np.abs(states.generators), len(states.center)
    ranked = np.argsort(lengths.max(axis=0) - lengths.sum(axis=0))
    kept, boxed = np.split(ranked, [(order - 1) * size])
    box = np.diag(lengths[:, boxed].sum(axis=1))
    return Zonotope(states.center, np.hstack([states.generators[:, kept], box]))

"""The loop that the paper's algorithms and their baseline share: R⁺ = M·(R × U) + disturbance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, bound
from zrls_gym._base.errors import InputError
from zrls_gym.paper.transitions import Transitions, density_and_slopes
from zrls_gym.sets.arguments import as_set as as_set
from zrls_gym.sets.zonotope import Zonotope

InputSets = Sequence[Zonotope | ArrayLike] | Floats
"""One set of inputs a step. A vector stands for a known input."""


class Models(NamedTuple):
    """A matrix zonotope whose generators are the products direction · rowᵀ.

    Both estimators give this form. The image of a set then gains one generator a direction, and is
    still exactly that of the dense `MatrixZonotope` product.
    """

    center: Floats  # (states, regressors)
    directions: Floats  # (states, d)
    rows: Sequence[Floats]  # d arrays of (generators, regressors)

    def radius(self) -> Floats:
        """Return the half-width of each entry."""
        hulls = np.array([np.abs(rows).sum(axis=0) for rows in self.rows])
        return np.asarray(np.abs(self.directions) @ hulls.reshape(-1, self.center.shape[1]))


def propagate(
    models: Models,
    initial: Zonotope | ArrayLike,
    inputs: InputSets,
    disturbance: Zonotope,
    *,
    affine: bool,
    drift: ArrayLike = 0.0,
) -> list[Zonotope]:
    """Return the set after each input. Step k, from 0, widens the models by (k + 1)·drift."""
    n_states, n_regressors = models.center.shape
    region, tube = as_set("initial", initial, n_states), []
    rates = bound("drift", drift, models.center.shape)
    for ahead, given in enumerate(input_sets(inputs, n_regressors - n_states - affine), 1):
        joint = region.cartesian_product(given)
        if affine:
            joint = Zonotope([1.0], []).cartesian_product(joint)
        columns = np.column_stack([joint.center, joint.generators])
        spreads = np.array([np.abs(rows @ columns).sum() for rows in models.rows])
        drifted = ahead * rates @ np.abs(columns).sum(axis=1)
        generators = np.hstack(
            [
                models.center @ joint.generators,
                models.directions * spreads,
                np.diag(drifted),
                disturbance.generators,
            ]
        )
        region = Zonotope(models.center @ joint.center + disturbance.center, _merged(generators))
        tube.append(region)
    return tube


def linear_gap(models: Models, delta: float, drift: Floats | float = 0.0) -> Zonotope:
    """Return the Z_ε of Algorithm 1, for models widened by `drift` in all."""
    largest = np.abs(models.center) + models.radius() + drift
    radius = np.linalg.norm(largest) * bound("delta", delta, ()) / 2
    return centered_box(np.full(len(largest), radius))


def lipschitz_gap(data: Transitions, delta: float | None, lipschitz: ArrayLike | None) -> Zonotope:
    """Return the Z_ε of Algorithm 2. Whichever of δ and L is None is estimated from `data`."""
    if delta is None or (lipschitz is None and delta != 0):
        spacing, slopes = density_and_slopes(data)
        delta = spacing if delta is None else delta
        lipschitz = slopes if lipschitz is None else lipschitz
    constants = bound("lipschitz", 0 if lipschitz is None else lipschitz, data[1].shape[1:])
    return centered_box(constants * bound("delta", delta, ()) / 2)


def centered_box(radius: Floats) -> Zonotope:
    """Return the box of these half-widths about zero."""
    return Zonotope(np.zeros(len(radius)), np.diag(radius))


def input_sets(inputs: InputSets, dimension: int) -> list[Zonotope]:
    """Return the set of inputs of each step."""
    if not isinstance(inputs, Sequence | np.ndarray) or len(inputs) == 0:
        raise InputError("inputs must list one set or vector a step: for N steps, give [U] * N")
    return [as_set(f"inputs[{k}]", given, dimension) for k, given in enumerate(inputs)]


def checked_noise(noise: Zonotope) -> Zonotope:
    """Return the set of the process noise, whose dimension is the number of states."""
    if not isinstance(noise, Zonotope):
        raise InputError(f"noise is {noise!r:.40}: give a set, such as Zonotope.box(low, high)")
    return noise


def _merged(generators: Floats) -> Floats:
    """Add up the generators that lie along an axis, which leaves the set as it is."""
    slanted = np.count_nonzero(generators, axis=0) > 1
    box = np.abs(generators[:, ~slanted]).sum(axis=1)
    return np.hstack([generators[:, slanted], np.diag(box)[:, box > 0]])

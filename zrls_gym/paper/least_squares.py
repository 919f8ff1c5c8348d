"""The paper's baseline: batch least squares on recorded data.

From Alanwar, Koch, Allgöwer and Johansson, *Data-Driven Reachability Analysis from Noisy Data*
(2023). It assumes that the plant does not change.
"""

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.errors import InputError
from zrls_gym.paper.propagation import (
    InputSets,
    Models,
    checked_noise,
    linear_gap,
    lipschitz_gap,
    propagate,
)
from zrls_gym.paper.transitions import checked_transitions, contradicts_noise
from zrls_gym.sets.matrix_zonotope import MatrixZonotope
from zrls_gym.sets.zonotope import Zonotope


class LeastSquares:
    """The set M = (X₊ - M_w)·[X₋; U₋]† of a linear plant, where M_w stacks the noise of each step.

    Args:
        states, inputs, next_states: the recorded steps, one a row, from any number of runs.
        noise: the set Z_w of the process noise.

    >>> steps = [[1.0], [0.5]], [[0.0], [1.0]], [[0.5], [1.25]]
    >>> baseline = LeastSquares(*steps, Zonotope([0], [[0.01]]))
    >>> [end.round(2) for end in baseline.reach([1.0], [[0.0]])[0].bounds()]
    [array([0.48]), array([0.52])]
    """

    def __init__(
        self, states: ArrayLike, inputs: ArrayLike, next_states: ArrayLike, noise: Zonotope
    ) -> None:
        self._noise = checked_noise(noise)
        points, after = checked_transitions(states, inputs, next_states, noise.dimension)
        scale = np.linalg.norm(points, axis=0)
        if not scale.all() or np.linalg.matrix_rank(points / scale) < points.shape[1]:
            raise InputError("the states and inputs do not have full rank: record more varied data")
        stated = np.abs(noise.generators).sum(axis=1)
        self.contradicted = contradicts_noise(points, after - noise.center, stated)
        """Whether no linear plant explains the steps within the noise. A warning says so too."""
        inverse = np.linalg.pinv(points / scale).T / scale
        rows = [inverse] * noise.generators.shape[1]
        self._models = Models((after - noise.center).T @ inverse, noise.generators, rows)

    @property
    def models(self) -> MatrixZonotope:
        """The set of [A B], built on request."""
        center, directions, rows = self._models
        pairs = zip(directions.T, rows, strict=True)
        products = [np.outer(direction, row) for direction, stack in pairs for row in stack]
        return MatrixZonotope(center, products)

    def reach(
        self, initial: Zonotope | ArrayLike, inputs: InputSets, *, delta: float = 0.0
    ) -> list[Zonotope]:
        """Return R₁ … R_N, each M·(R_k × U_k) + Z_w.

        The baseline has no Z_ε. A `delta` adds that of `reach_ltv`, to compare like with like.
        """
        disturbance = linear_gap(self._models, delta) + self._noise
        return propagate(self._models, initial, inputs, disturbance, affine=False)


class AffineLeastSquares:
    """One affine model of a nonlinear plant, with a box Z_L around all of its residuals.

    The published form refits about the centre of each set. On data of full rank that moves only
    the origin and gives the same model each time, so it is fitted once.

    Args:
        states, inputs, next_states, noise: as for `LeastSquares`.
        delta, lipschitz: δ and L for Z_ε, as for `reach_lipschitz`. By default they are estimated
            from all the steps, at a cost that is quadratic in their number.

    >>> x = np.linspace(0, 1, 21)[:, None]
    >>> baseline = AffineLeastSquares(x, x[:, :0], x**2, Zonotope([0], [[1e-4]]))
    >>> baseline.reach([0.53], [[]])[0].contains([0.53**2])
    True
    """

    def __init__(
        self,
        states: ArrayLike,
        inputs: ArrayLike,
        next_states: ArrayLike,
        noise: Zonotope,
        *,
        delta: float | None = None,
        lipschitz: ArrayLike | None = None,
    ) -> None:
        data = checked_transitions(states, inputs, next_states, checked_noise(noise).dimension)
        if len(data.points) == 0:
            raise InputError("there are no steps to fit: record some")
        targets = data.next_states - noise.center
        middle, level = data.points.mean(axis=0), targets.mean(axis=0)
        slopes = np.linalg.lstsq(data.points - middle, targets - level, rcond=None)[0]
        self.model = np.column_stack([level - middle @ slopes, slopes.T])
        """[Δf A B], with one row a state."""
        residuals = targets - level - (data.points - middle) @ slopes
        # Each residual holds one step's noise, which must come off before the next is added.
        remainder = Zonotope.box(residuals.min(axis=0), residuals.max(axis=0))
        remainder += Zonotope(np.zeros(noise.dimension), noise.generators)
        self._disturbance = remainder + lipschitz_gap(data, delta, lipschitz) + noise

    def reach(self, initial: Zonotope | ArrayLike, inputs: InputSets) -> list[Zonotope]:
        """Return R₁ … R_N, each M·(1 × R_k × U_k) + Z_L + Z_ε + Z_w."""
        models = Models(self.model, np.zeros((len(self.model), 0)), [])
        return propagate(models, initial, inputs, self._disturbance, affine=True)

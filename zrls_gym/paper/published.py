"""The paper's two algorithms: online identification, then reachable sets."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, bound, shaped
from zrls_gym._base.errors import InputError
from zrls_gym.models.estimator import EFZRLS
from zrls_gym.paper.propagation import (
    InputSets,
    Models,
    checked_noise,
    input_sets,
    linear_gap,
    lipschitz_gap,
    propagate,
)
from zrls_gym.paper.transitions import (
    Transitions,
    checked_transitions,
    contradicts_noise,
    covering_radius,
    warn_of_noise,
)
from zrls_gym.sets.matrix_zonotope import MatrixZonotope
from zrls_gym.sets.zonotope import Zonotope

COVARIANCE = 1e7
RADIUS = 1.5
"""The paper's P₀ and G₀."""


class Identifier:
    """Lines 2 to 5 of both algorithms: EF-ZRLS on a plant's steps, with a sliding window of them.

    Args:
        noise: the set Z_w of the process noise. The estimator uses the box around it.
        n_inputs: the length of an input.
        affine: False learns [A B], for `reach_ltv`. True learns [Δf A B], for `reach_lipschitz`.
        window: N_D, the number of latest steps that are kept.
        options: for `EFZRLS`, such as `forgetting`. Its θ is the transpose of the model. The
            defaults are the paper's: `covariance=1e7`, `radius=1.5` and `order=None`. Give an
            `order` for more than a few hundred steps. With `forgetting="adaptive"` the defaults
            are those of `EFZRLS`.

    >>> identifier = Identifier(Zonotope([0], [[0.01]]), 1)
    >>> identifier.update([[1.0], [0.5]], [[0.0], [1.0]], [[0.5], [1.25]])
    >>> identifier.models.contains([[0.5, 1.0]])
    True
    """

    contradicted = False
    """Whether a linear plant's steps have contradicted the noise. A warning says so, once."""
    _steps, _growth = 0, 1.0

    def __init__(
        self,
        noise: Zonotope,
        n_inputs: int,
        *,
        affine: bool = False,
        window: int = 30,
        **options: Any,
    ) -> None:
        for name, count, least in (("n_inputs", n_inputs, 0), ("window", window, 1)):
            if not isinstance(count, int | np.integer) or count < least:
                raise InputError(f"{name} is {count!r}: give a whole number, {least} or more")
        self.noise, self.affine, self._length = checked_noise(noise), bool(affine), window
        n_states, forgetting = noise.dimension, options.get("forgetting", 1.0)
        published = {"covariance": COVARIANCE, "radius": RADIUS, "order": None}
        self.estimator = EFZRLS(
            self.affine + n_states + n_inputs,
            n_states,
            noise=np.abs(noise.generators).sum(axis=1),
            **(options if forgetting == "adaptive" else published | options),
        )
        self._growth = 1.0 if forgetting == "adaptive" else forgetting**-0.5
        self.window = Transitions(np.zeros((0, n_states + n_inputs)), np.zeros((0, n_states)))
        """The latest steps, as `points` (states beside inputs) and `next_states`."""
        self.residuals: Floats = np.zeros((0, n_states))
        """For each of those steps, the error of the centre that had just learned from it."""

    @property
    def models(self) -> MatrixZonotope:
        """The set of models as of the last step, with one row a state."""
        return self.estimator.model_set.T

    def update(self, states: ArrayLike, inputs: ArrayLike, next_states: ArrayLike) -> None:
        """Learn from one step, or from rows of steps in turn."""
        n_states = self.noise.dimension
        points, after = checked_transitions(states, inputs, next_states, n_states)
        shaped("inputs", points[:, n_states:], (None, self.window.points.shape[1] - n_states))
        rows = np.hstack([np.ones((len(points), int(self.affine))), points])
        targets, residuals, before = after - self.noise.center, [], self._steps
        for k, (row, target) in enumerate(zip(rows, targets, strict=True)):
            self._check_step(row, target)
            self.estimator.update(row, target)
            if k >= len(rows) - self._length:
                residuals.append(target - self.estimator.predict(row).center)
        latest = slice(-self._length, None)
        self.residuals = np.vstack([self.residuals, *residuals])[latest]
        self.window = Transitions(
            np.vstack([self.window.points, points])[latest],
            np.vstack([self.window.next_states, after])[latest],
        )
        # A constant plant allows a sharper test, which is run whenever the window is all new.
        constant = self._growth == 1 and not (self.affine or self.estimator.drift.any())
        if (
            constant
            and not self.contradicted
            and self._steps // self._length > before // self._length
        ):
            seen = (points, after) if len(points) > self._length else self.window
            stated = np.abs(self.noise.generators).sum(axis=1)
            self.contradicted = contradicts_noise(seen[0], seen[1] - self.noise.center, stated)

    def _check_step(self, row: Floats, target: Floats) -> None:
        """Warn if a step is outside its prediction. An affine model leaves that to Z_L."""
        self._steps += 1
        # Under the paper's P₀ the first steps wipe out the starting box, right or wrong.
        if self.affine or self.contradicted or self._steps <= 2 * len(row):
            return
        expected = self.estimator.predict(row)
        room = self._growth * expected.generators.diagonal() + 1e-9 * np.abs(target)
        if (outside := np.abs(target - expected.center) > room).any():
            self.contradicted = True
            warn_of_noise(f"state {outside.argmax()} left its predicted set at step {self._steps}")


def reach_ltv(
    identifier: Identifier,
    initial: Zonotope | ArrayLike,
    inputs: InputSets,
    *,
    drift: ArrayLike | None = None,
    delta: float | None = 0.0,
) -> list[Zonotope]:
    """Algorithm 1: return R₁ … R_N of a linear time-varying plant.

    Each is M_k·(R_k × U_k) + Z_ε + Z_w, where Z_ε is a box of half-width ‖M‖_F·δ/2. M_k is the
    identified set widened by (k + 1)·drift. The paper prints k·drift, but the set describes the
    last step seen, which is already one step old.

    Args:
        identifier: one that has seen the plant's steps so far.
        initial: X₀, a set or a point.
        inputs: U₀ … U_(N-1), each a set or a point.
        drift: σ_AB, the most that an entry of the model moves in a step; or one value an entry.
            By default the identifier's own.
        delta: the covering radius δ. None estimates it from the window, as the paper does. The
            default leaves Z_ε out: a linear model holds between the data as well as at them.

    >>> identifier = Identifier(Zonotope([0], [[0.01]]), 1)
    >>> identifier.update([[1.0], [0.5]], [[0.0], [1.0]], [[0.5], [1.25]])
    >>> [end.round(2) for end in reach_ltv(identifier, [1.0], [[0.0]])[0].bounds()]
    [array([0.48]), array([0.52])]
    """
    models = _factored(identifier)
    rates = bound(
        "drift", identifier.estimator.drift.T if drift is None else drift, models.center.shape
    )
    delta = covering_radius(identifier.window.points) if delta is None else delta
    sets = input_sets(inputs, identifier.window.points.shape[1] - len(rates))
    disturbance = linear_gap(models, delta, len(sets) * rates) + identifier.noise
    return propagate(models, initial, sets, disturbance, affine=identifier.affine, drift=rates)


def reach_lipschitz(
    identifier: Identifier,
    initial: Zonotope | ArrayLike,
    inputs: InputSets,
    *,
    drift: ArrayLike = 0.0,
    delta: float | None = None,
    lipschitz: ArrayLike | None = None,
) -> list[Zonotope]:
    """Algorithm 2: return R₁ … R_N of a nonlinear Lipschitz plant.

    Each is M_k·(1 × R_k × U_k) + Z_L + Z_ε + Z_w. Z_L is the box around the window's residuals,
    and Z_ε a box of half-widths L·δ/2. The arguments are those of `reach_ltv`, and `lipschitz`:
    L, a scalar or one value a state, by default estimated from the window.

    >>> identifier = Identifier(Zonotope([0], [[1e-4]]), 0, affine=True, window=3)
    >>> for x in (0.5, 0.51, 0.52):
    ...     identifier.update([x], [], [x**2])
    >>> reach_lipschitz(identifier, [0.53], [[]])[0].contains([0.53**2])
    True
    """
    if not identifier.affine:
        raise InputError("Algorithm 2 needs a model with an offset: make the Identifier affine")
    if len(identifier.residuals) == 0:
        raise InputError("Z_L needs at least one step: call update() first")
    remainder = Zonotope.box(identifier.residuals.min(axis=0), identifier.residuals.max(axis=0))
    disturbance = remainder + lipschitz_gap(identifier.window, delta, lipschitz) + identifier.noise
    return propagate(_factored(identifier), initial, inputs, disturbance, affine=True, drift=drift)


def _factored(identifier: Identifier) -> Models:
    factors = identifier.estimator.factors
    center = np.array([factor.center for factor in factors])
    return Models(center, np.eye(len(factors)), [factor.generators.T for factor in factors])

"""The published algorithm and its least-squares baseline, along a log."""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from zrls_gym import paper
from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError
from zrls_gym.learning.fitting.steps import evaluate
from zrls_gym.learning.learner import Learner
from zrls_gym.logs.steps import Steps
from zrls_gym.paper.transitions import Transitions, density_and_slopes
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import Spec
from zrls_gym.tools.scoring.scoring import Tubes

# As for the paper's car.
_NOISE = 5e-4
_WINDOW = 5
_COVARIANCE = 100.0

_ORDER = 50  # at which the published set is about a fifth wider than with no reduction
_REFIT_GROWTH = 1.1
_DENSITY_ROWS = 1000  # δ and L cost the square of this


class _Stepwise(ABC):
    """A method that is run a row at a time, from `_state`."""

    _spec: Spec
    _state: Floats
    _pending: Floats  # the actions that have yet to reach the plant; NaN from before the stretch

    def start(self, state: Floats) -> None:
        """Move to a state. What was learned is of whole transitions, so it outlasts a break."""
        self._state = state
        self._pending = np.full((self._spec.delay, len(self._spec.inputs)), np.nan)

    @abstractmethod
    def forget(self) -> None:
        """Go back to having seen no step."""

    def follow(self, inputs: Floats, next_states: Floats, ahead: int) -> Tubes:
        """Predict and learn. A set that overflows has no bound."""
        sets, warm_up = {}, 0
        queued = np.concatenate([self._pending, inputs])
        inputs, self._pending = (
            queued[: len(inputs)],
            queued[len(next_states) :][: self._spec.delay],
        )
        with np.errstate(all="ignore"):
            for k, state in enumerate(next_states):
                if np.isnan(inputs[k]).any():
                    self._state, warm_up = state, warm_up + 1
                    continue
                with suppress(InputError):
                    tube = self._predict(inputs[k : k + ahead])
                    warm_up += tube is None
                    sets.update({(k, step): region for step, region in enumerate(tube or [])})
                self._learn(inputs[k], state)
                self._state = state
        width = max((region.generators.shape[1] for region in sets.values()), default=0)
        centers = np.full((len(next_states), ahead, len(self._state)), np.nan)
        generators = np.zeros((*centers.shape, width))
        for place, region in sets.items():
            centers[place] = region.center
            generators[place][:, : region.generators.shape[1]] = region.generators
        return Tubes(warm_up, centers, generators)

    @abstractmethod
    def _predict(self, inputs: Floats) -> list[Zonotope] | None:
        """Return the reachable sets, or None in the warm-up at the start of the log."""

    @abstractmethod
    def _learn(self, action: Floats, state: Floats) -> None:
        """Take in that `action` led to `state`."""


class PaperMethod(_Stepwise):
    """The published Algorithm 2, on an affine model."""

    def __init__(self, spec: Spec, noise: Zonotope) -> None:
        self._spec, self._noise = spec, noise
        self.forget()
        rates = [dict(zip(spec.terms(s), spec.drift(s), strict=True)) for s in spec.states]
        affine = ["1", *spec.states, *spec.inputs]
        self._drift = [[rate.get(term, 0.0) for term in affine] for rate in rates]

    def forget(self) -> None:
        """Start the estimator afresh."""
        self._identifier, self._seen = self._fresh(), 0

    def _predict(self, inputs: Floats) -> list[Zonotope] | None:
        # δ and L need two steps.
        if self._seen < 2:
            return None
        return paper.reach_lipschitz(self._identifier, self._state, inputs, drift=self._drift)

    def _learn(self, action: Floats, state: Floats) -> None:
        self._seen += 1
        try:
            self._identifier.update(self._state, action, state)
        # Data that long fail to excite the plant wind the published covariance up.
        except (OverflowError, InputError):
            self._identifier = self._fresh()

    def _fresh(self) -> paper.Identifier:
        return paper.Identifier(
            self._noise,
            len(self._spec.inputs),
            affine=True,
            window=_WINDOW,
            covariance=_COVARIANCE,
            forgetting=self._spec.forgetting,
            order=_ORDER,
        )


class LeastSquaresMethod(_Stepwise):
    """The paper's batch baseline, fitted to all earlier steps whenever they have grown by a tenth.

    That keeps the whole replay linear in time.
    """

    def __init__(self, spec: Spec, noise: Zonotope, capacity: int) -> None:
        self._spec, self._noise = spec, noise
        size = len(spec.states) + len(spec.inputs)
        self._data = Transitions(np.empty((capacity, size)), np.empty((capacity, noise.dimension)))
        self.forget()

    def forget(self) -> None:
        """Drop the steps so far."""
        self._seen, self._due = 0, self._data.points.shape[1] + 2.0
        self._fit: paper.AffineLeastSquares | None = None

    def _predict(self, inputs: Floats) -> list[Zonotope] | None:
        return self._fit.reach(self._state, inputs) if self._fit else None

    def _learn(self, action: Floats, state: Floats) -> None:
        self._data.points[self._seen] = np.concatenate([self._state, action])
        self._data.next_states[self._seen] = state
        self._seen += 1
        if self._seen >= self._due:
            self._due = _REFIT_GROWTH * self._seen
            points, after = (rows[: self._seen] for rows in self._data)
            latest = Transitions(points[-_DENSITY_ROWS:], after[-_DENSITY_ROWS:])
            delta, slopes = density_and_slopes(latest)
            states, inputs = np.hsplit(points, [len(state)])
            self._fit = paper.AffineLeastSquares(
                states, inputs, after, self._noise, delta=delta, lipschitz=slopes
            )


def noise_box(learner: Learner, steps: Steps) -> Zonotope:
    """Return the one Z_w that the published methods need.

    Each half-width is the largest that the spec's bound gets along the log, or the paper's own.
    These methods take a measurement for the state, so the sensor's error at both ends of a step
    counts as noise.
    """
    spec = learner.spec
    stated = [_NOISE if (bound := spec.noise(s)) is None else bound for s in spec.states]
    bounds = evaluate(spec, stated, steps, steps.after(learner.program.warm_up), as_sent=True)
    radius = np.nanmax(bounds, axis=0, initial=0.0)
    radius += [2 * spec.sensor.get(name, 0.0) for name in spec.states]
    return Zonotope.box(-radius, radius)

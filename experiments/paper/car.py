"""Example 3: the simulated car on a lap, with and without a payload."""

from collections.abc import Iterator

import numpy as np

from zrls_gym import paper
from zrls_gym._base.arrays import Floats
from zrls_gym.envs.car import Car
from zrls_gym.experiments.paper import scores as scoring
from zrls_gym.experiments.paper.scores import BARE, BASELINE, OURS, PUBLISHED, Choices, Score, Trial
from zrls_gym.learning.learner import Learner
from zrls_gym.sets.zonotope import Zonotope

PAYLOAD = 2.0  # kg
STEPS, OFFLINE_RUNS = 120, 5
HORIZON, FORGETTING, WINDOW, COVARIANCE = 3, 0.99, 5, 100.0
FIRST = 2 * HORIZON
"""The first step from which the methods predict: by then the window is full."""

_SPEEDS, _STEERING, _HOLD = (0.2, 0.8), (0.4, 0.8), 6  # each action is held for some steps
# The simulator's own bounds at the top speed of these runs. The paper's 0.0005 is its real car's.
_NOISE = Zonotope(np.zeros(4), np.diag([0.002, 0.002, 0.005, 0.02]) * _SPEEDS[1])


class Experiment:
    """Runs recorded without a payload, then one more on which each method predicts as it goes."""

    def __init__(self, seed: int, choices: Choices, payload: float) -> None:
        self._car = Car(1 + OFFLINE_RUNS, drift="none", arena={"obstacles": []})
        self._car.payloads[0] = payload
        states, actions = self._drive(np.random.default_rng(seed))
        self.states, self._actions = states[:, 0], actions[:, 0]
        before, applied, after = (
            part[:, 1:].reshape(STEPS * OFFLINE_RUNS, -1)
            for part in (states[:-1], actions, states[1:])
        )
        self._deltas = {"": choices.delta, BARE: 0.0}
        self._baselines = {
            suffix: paper.AffineLeastSquares(before, applied, after, _NOISE, delta=delta)
            for suffix, delta in self._deltas.items()
        }
        self._identifier = paper.Identifier(
            _NOISE, 2, affine=True, window=WINDOW, forgetting=FORGETTING, covariance=COVARIANCE
        )
        self._learner, self._model_held = Learner(self._car.spec, -1, 1), True
        self.sets: dict[str, list[Zonotope]] = {}
        """By method, the set for each state after `FIRST`, from 1, 2, 3, 1, ... steps before."""
        self._follow()
        self.held = {
            method: np.array(list(map(scoring.held, sets, self.states[FIRST + 1 :, None])))[:, 0]
            for method, sets in self.sets.items()
        }

    def scores(self) -> dict[str, Score]:
        """Judge each method. Its size is the median half-width in x or y, 3 steps ahead, in mm."""
        scores = {}
        for method, held in self.held.items():
            ends = self.sets[method][HORIZON - 1 :: HORIZON]
            size = 1000 * float(np.median([scoring.half_widths(end)[:2].max() for end in ends]))
            model_held = self._model_held if method == OURS else None
            scores[method] = Score(model_held, bool(held.all()), held.mean(), size)
        return scores

    def _drive(self, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Return states and actions by step and run. The heading is unwrapped."""
        car, runs = self._car, 1 + OFFLINE_RUNS
        for copy, own in enumerate(generator.spawn(runs)):
            car.reset(copy, own, True, {"state": [0.0, -0.9, 0.0, 0.0]})
        low, high = np.transpose([_SPEEDS, _STEERING])
        actions = generator.uniform(low, high, (STEPS // _HOLD, runs, 2)).repeat(_HOLD, axis=0)
        states = np.empty((STEPS + 1, runs, 4))
        states[0] = car.states
        for k, action in enumerate(actions):
            car.step(slice(None), action)
            states[k + 1] = car.states
        states[:, :, 2] = np.unwrap(states[:, :, 2], axis=0)
        return states, actions

    def _follow(self) -> None:
        self._learner.reset(self.states[0])
        truth = np.concatenate(self._car.coefficients(0))
        for k, action in enumerate(self._actions):
            if k >= FIRST and k % HORIZON == 0:
                for method, tube in self._predict(k):
                    self.sets.setdefault(method, []).extend(tube)
            self._identifier.update(self.states[k], action, self.states[k + 1])
            self._learner.observe(action, self.states[k + 1])
            rows = self._learner.intervals().values()
            low, high = np.transpose([ends for row in rows for ends in row.values()])
            self._model_held &= bool(((low <= truth) & (truth <= high)).all())

    def _predict(self, k: int) -> Iterator[tuple[str, list[Zonotope]]]:
        state, inputs = self.states[k], self._actions[k : k + HORIZON]
        for suffix, delta in self._deltas.items():
            yield BASELINE + suffix, self._baselines[suffix].reach(state, inputs)
            tube = paper.reach_lipschitz(self._identifier, state, inputs, delta=delta)
            yield PUBLISHED + suffix, tube
        # The learner wraps the heading, and the others do not.
        tube = self._learner.tube(list(inputs))
        turns = [np.rint((state[2] - region.center[2]) / (2 * np.pi)) for region in tube]
        yield (
            OURS,
            [z + np.array([0, 0, 2 * np.pi * n, 0]) for z, n in zip(tube, turns, strict=True)],
        )


def trial(seed: int, choices: Choices) -> Trial:
    """Run both scenarios on one seed."""
    empty, loaded = (Experiment(seed, choices, payload).scores() for payload in (0.0, PAYLOAD))
    claims = {
        "Algorithm 2 is tighter than least squares": scoring.tighter(
            empty[PUBLISHED], empty[BASELINE]
        ),
        "With the payload, least squares loses true states": scoring.loses(loaded[BASELINE]),
        "With the payload, it loses them without Z_ε": scoring.loses(loaded[BASELINE + BARE]),
        "With the payload, EF-ZRLS keeps them": scoring.keeps(loaded[PUBLISHED]),
    }
    return Trial({"no payload": empty, "2 kg payload": loaded}, claims)

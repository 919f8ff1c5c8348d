"""An env that simulates a fitted plant, so that a spec from a log can be tried too."""

from typing import Any

import gymnasium as gym
import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.fitting.model import Model
from zrls_gym.learning.learner import Learner
from zrls_gym.spec.expressions import Variable

_FAR = 100.0  # times a state's recorded range: beyond it the model has run away


class Twin(gym.Env[Floats, Any]):
    """The central plant of a model, with no noise. It starts from recorded states that are safe."""

    def __init__(self, model: Model, low: Floats, high: Floats) -> None:
        spec, states = model.central, model.steps.states[model.steps.after(0)]
        self._plant = Learner(spec, low, high)
        self._rows = None if spec.actions is None else np.array(spec.actions)
        self.action_space = (
            gym.spaces.Box(low, high, dtype=np.float64)
            if self._rows is None
            else gym.spaces.Discrete(len(self._rows))
        )
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, states.shape[1:], np.float64)
        self._middle, self._far = states.mean(axis=0), _FAR * (np.ptp(states, axis=0) + 1e-9)
        for name in spec.angles:
            column = states[:, spec.states.index(name)]
            column[:] = (column + np.pi) % (2 * np.pi) - np.pi
            self._far[spec.states.index(name)] = np.inf
        rest = np.broadcast_to(self._plant.rest, (len(states), len(low)))
        columns = dict(zip(spec.states + spec.inputs, np.hstack([states, rest]).T, strict=True))

        def value_of(variable: Variable) -> Floats:
            return np.asarray(columns[variable.name])

        limits = (limit for text in spec.safe for limit in spec.constraints(text, "safe"))
        room = np.min([limit.margin(value_of) for limit in limits], axis=0)
        # The half with the most room, since from near a limit nothing might save the plant.
        self._starts = states[room >= np.median(room[room >= min(0.0, room.max())])]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """Start from a recorded state, as if the plant had been at rest there."""
        super().reset(seed=seed)
        self._plant.reset(self.np_random.choice(self._starts))
        return self._plant.state_set.center.copy(), {}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """Take a step. The episode ends where the model is undefined or has run away."""
        inputs = action if self._rows is None else self._rows[action]
        sets = self._plant.tube([inputs])
        lost = not sets or bool((np.abs(sets[0].center - self._middle) > self._far).any())
        if not lost:
            self._plant.observe(inputs, sets[0].center, learn=False)
        return self._plant.state_set.center.copy(), 0.0, lost, False, {}

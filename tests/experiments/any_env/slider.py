"""A stranger's env for the tests: a block that slides on a line, in every kind of space."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

PUSHES = {
    "box": (spaces.Box(2, 6, (1, 1)), lambda action: (action.item() - 4) / 2),
    "discrete": (spaces.Discrete(3, start=5), lambda action: int(action) - 6),
    "multi": (spaces.MultiDiscrete([2, 2]), lambda action: int(action[0]) - int(action[1])),
}
LINE = spaces.Box(-np.inf, np.inf, (1,), np.float64)
VIEWS = {
    "box": (spaces.Box(-np.inf, np.inf, (2,), np.float64), lambda x: np.array([x, 7.0])),
    "tuple": (spaces.Tuple([LINE, LINE]), lambda x: (np.array([x]), np.array([7.0]))),
    "dict": (spaces.Dict(a=LINE, x=LINE), lambda x: {"x": np.array([x]), "a": np.array([7.0])}),
}


class Slider(gym.Env):
    """Earns its position. Nothing ends an episode, and no cost is reported unless it is asked."""

    def __init__(self, actions="box", view="box", cost=None):
        self.action_space, self._push = PUSHES[actions]
        self.observation_space, self._view = VIEWS[view]
        self._cost = cost

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.2, 0.2)
        return self._view(self.x), {"where": self.x}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x += 0.1 * self._push(action)
        info = {"where": self.x, "ragged": np.zeros(self.np_random.integers(1, 4))}
        cost = 2.5 * (self.x > 0.5)
        if self._cost == "sixth":
            return self._view(self.x), self.x, cost, False, False, info
        return (
            self._view(self.x),
            self.x,
            False,
            False,
            info | ({"cost": cost} if self._cost else {}),
        )


def where(observation, info):
    return [info["where"], 0.0]


gym.register("Slider-v0", entry_point=Slider, max_episode_steps=40)
gym.register("EndlessSlider-v0", entry_point=Slider)

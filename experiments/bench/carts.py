"""The benchmark's own plants, of any size: carts side by side, and a tangle of linear states."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.linalg import expm

from zrls_gym._base.errors import ShieldWarning
from zrls_gym.envs.policies import Policy
from zrls_gym.shields.safety_filter import SafetyFilter

PERIOD = 0.1
BRAKE = -5.0
"""The fallback's force for each unit of speed."""
_NOISE = {"pos": 1e-4, "vel": 2e-3}
_EPISODE = 300


class Carts(gym.Env[Any, Any]):
    """Unit masses on rails of ±1 m. The state is each one's position and speed in turn."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self.action_space = gym.spaces.Box(-1, 1, (count,), np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2 * count,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """Put the carts at rest in the middle."""
        super().reset(seed=seed)
        self._state, self._steps = np.zeros((self.count, 2)), 0
        return self._state.ravel(), {"state": self._state.ravel()}

    def step(self, action: Any) -> Any:
        """Push each cart for one period."""
        noise = self.np_random.uniform(-1, 1, self._state.shape) * list(_NOISE.values())
        self._state = self._state + PERIOD * np.column_stack([self._state[:, 1], action]) + noise
        self._steps += 1
        state, off = self._state.ravel(), bool((np.abs(self._state[:, 0]) > 1).any())
        return state, 0.0, off, self._steps == _EPISODE, {"state": state}

    def policy(self, episode: int) -> Policy:
        """Return a policy that pushes at random, and holds each push for a while."""
        generator = np.random.default_rng(episode)
        pushes = iter(np.repeat(generator.uniform(-1, 1, (_EPISODE, self.count)), 10, axis=0))
        return lambda _: next(pushes).astype(np.float32)

    def shield(self, **keys: Any) -> SafetyFilter:
        """Return a shield that must learn each cart's [A B]. `keys` replace those of its spec."""
        carts = [(f"pos{k}", f"vel{k}", f"force{k}") for k in range(self.count)]
        model = {}
        for pos, vel, force in carts:
            for state, driver, noise in ((pos, vel, _NOISE["pos"]), (vel, force, _NOISE["vel"])):
                terms = dict.fromkeys((pos, vel, force), (-0.01, 0.015)) | {driver: (0.08, 0.13)}
                model[state] = {"terms": terms, "noise": noise, "drift": 1e-5}
        spec = {
            "states": list(model),
            "inputs": [force for _, _, force in carts],
            "safe": [f"-1 <= {pos} <= 1" for pos, _, _ in carts],
            "home": [f"-0.05 <= {vel} <= 0.05" for _, vel, _ in carts],
            "fallback": {force: f"{BRAKE}*{vel}" for _, vel, force in carts},
            "horizon": 25,
            "model": model,
        }
        limit = np.ones(self.count)
        # Noise would in time walk a braked cart off its rail, so this home is refuted.
        with warnings.catch_warnings(action="ignore", category=ShieldWarning):
            return SafetyFilter(spec | keys, -limit, limit, dtype=np.float32)


class Tangle(gym.Env[Any, Any]):
    """A random stable linear plant, in which every state and input moves every state."""

    def __init__(self, states: int, inputs: int) -> None:
        generator = np.random.default_rng(0)
        turn = generator.normal(size=(states, states))
        self._a = 0.95 * expm(0.2 * (turn - turn.T) / np.sqrt(states))
        self._b = 0.2 * generator.normal(size=(states, inputs)) / np.sqrt(inputs)
        self.action_space = gym.spaces.Box(-1, 1, (inputs,), np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (states,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """Start at the origin."""
        super().reset(seed=seed)
        self._state, self._steps = np.zeros(len(self._a)), 0
        return self._state, {}

    def step(self, action: Any) -> Any:
        """Take one noisy step."""
        noise = self.np_random.uniform(-0.01, 0.01, len(self._a))
        self._state = self._a @ self._state + self._b @ action + noise
        self._steps += 1
        return self._state, 0.0, False, self._steps == _EPISODE, {}


class Puck(gym.Env[Any, Any]):
    """A robot that slides, and pushes only along its heading, as Safety-Gymnasium's Point does.

    It observes its place, its velocity, and its heading's cosine and sine. Its actions are the
    push, which is at its full strength from 0.05 on, and the rate of turn.
    """

    def __init__(self) -> None:
        self.action_space = gym.spaces.Box(-1, 1, (2,), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (6,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """Start at rest, somewhere near the middle."""
        super().reset(seed=seed)
        x, y, turns = self.np_random.uniform([-0.8, -0.8, -0.5], [0.8, 0.8, 0.5])
        self._motion = np.array([complex(x, y), 0.0, np.exp(2j * np.pi * turns)])
        return self._motion.view(np.float64), {}

    def step(self, action: Any) -> Any:
        """Take one step of 20 ms."""
        place, velocity, heading = self._motion
        velocity = 0.961 * velocity + 1.2 * np.clip(action[0], -0.05, 0.05) * heading
        turned = heading * np.exp(0.06j * action[1])
        self._motion = np.array([place + 0.02 * velocity, velocity, turned])
        return self._motion.view(np.float64), 0.0, False, False, {}

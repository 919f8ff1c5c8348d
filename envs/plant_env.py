"""One copy of a simulation, as a Gymnasium env."""

import copy
from typing import Any, Generic, TypeVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from zrls_gym._base.arrays import Floats, fill
from zrls_gym.envs.drawing.history import Scenery
from zrls_gym.envs.drawing.view import View
from zrls_gym.envs.simulation import Simulation

Plant = TypeVar("Plant", bound=Simulation)
Observation = NDArray[np.float32]


class PlantEnv(gym.Env[Any, Any], Generic[Plant]):
    """The interface of all three plants.

    `info["state"]` is the measured state in physical units, and `info["true_state"]` the truth.
    `info["cost"]` is 1.0 when the truth is unsafe, which ends the episode. The plant keeps ageing
    across resets, unless the reset has a seed.
    """

    def __init__(self, simulation: Plant, scenery: Scenery, render_mode: str | None) -> None:
        self.simulation = simulation
        self.action_space = simulation.action_space
        self.observation_space = simulation.observation_space
        self._action = np.zeros(simulation.action_space.shape)
        self.scenery = scenery._replace(truth=self.true_coefficients)
        self.render_mode, self.view = render_mode, None
        if render_mode is not None:
            fps = self.metadata["render_fps"]
            self.view = View(simulation.spec, self.action_space, self.scenery, render_mode, fps)

    @property
    def shield_spec(self) -> dict[str, Any]:
        """A copy of the spec that `Shield` uses by default."""
        return copy.deepcopy(self.simulation.spec)

    def true_coefficients(self) -> dict[str, dict[str, float]]:
        """Return the truth by state and term, for tests and pictures. No shield reads it."""
        spec, rows = self.simulation.spec, self.simulation.coefficients(0)
        return {
            state: dict(zip(spec["model"][state]["terms"], map(float, row), strict=True))
            for state, row in zip(spec["states"], rows, strict=True)
        }

    def jump(self) -> None:
        """Change the drifting parameters at once, by more than the spec's drift bound allows."""
        self.simulation.drift.jump(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode, at `options["state"]` if that is given."""
        super().reset(seed=seed)
        self.simulation.reset(0, self.np_random, seed is not None, options or {})
        return self._report(None, unsafe=not self.simulation.is_safe(self.simulation.states)[0])

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Apply an action, clipped to [-1, 1], for one period."""
        fill(self._action, "action", action)
        reward, unsafe = self.simulation.step(slice(None), self._action[None])
        ended = unsafe.item()
        observation, info = self._report(self._action, ended)
        return observation, reward.item(), ended, False, info

    def render(self) -> Any:
        """Return a frame in "rgb_array" mode. In "human" mode, each step shows itself."""
        if self.view is None:
            gym.logger.warn('there is nothing to render: make the env with render_mode="rgb_array"')
            return None
        return self.view.render()

    def close(self) -> None:
        """Close this env's window, if it has one."""
        if self.view is not None:
            self.view.close()

    def _report(self, action: Floats | None, unsafe: bool) -> tuple[Observation, dict[str, Any]]:
        simulation = self.simulation
        info = {key: values.item(0) for key, values in simulation.info().items()}
        info["state"] = simulation.measured[0].copy()
        info["true_state"] = simulation.states[0].copy()
        info["cost"] = float(unsafe)
        if self.view is not None:
            self.view.record(info["state"], action, info)
        return within(simulation.observation_space, simulation.observe()[0]), info


def within(space: gym.spaces.Box, observations: ArrayLike) -> Observation:
    """Clip observations to their space, and cast them."""
    return np.minimum(np.maximum(np.asarray(observations, np.float32), space.low), space.high)

"""Many copies of a simulation, as one Gymnasium vector env. `gym.make_vec` builds it."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Bools, Floats, shaped
from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.car import Car
from zrls_gym.envs.cstr import CSTR
from zrls_gym.envs.ltv import LTV
from zrls_gym.envs.plant_env import Observation, within
from zrls_gym.envs.simulation import Simulation


class PlantVectorEnv(gym.vector.VectorEnv[Any, Any, Any]):
    """Steps all copies in a few array operations. Copy i acts as a single env seeded seed + i.

    Args:
        plant: the simulation's class.
        num_envs: how many copies.
        max_episode_steps: the time limit, or None.
        autoreset_mode: any of Gymnasium's three.
        arguments: those of the single env, apart from `render_mode`.
    """

    def __init__(
        self,
        plant: type[LTV | CSTR | Car],
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        if not isinstance(num_envs, int | np.integer) or num_envs < 1:
            raise InputError(f"num_envs is {num_envs!r}: give a whole number, 1 or more")
        if arguments.pop("render_mode", None) is not None:
            raise InputError('batched copies are not drawn: pass vectorization_mode="sync"')
        modes = [mode.value for mode in AutoresetMode]
        if not isinstance(autoreset_mode, AutoresetMode) and autoreset_mode not in modes:
            mend = suggest(str(autoreset_mode), modes)
            raise InputError(f"autoreset_mode {autoreset_mode!r} is unknown: {mend}")
        self.num_envs = int(num_envs)
        self.simulation: Simulation = plant(self.num_envs, **arguments)
        self.metadata = {"autoreset_mode": AutoresetMode(autoreset_mode)}
        self.single_action_space = self.simulation.action_space
        self.single_observation_space = self.simulation.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._limit = max_episode_steps or np.inf
        self._generators = [seeding.np_random()[0] for _ in range(self.num_envs)]
        self._ended: Bools = np.zeros(self.num_envs, np.bool_)
        self._started = np.zeros(self.num_envs, np.bool_)

    @property
    def shield_spec(self) -> dict[str, Any]:
        """A copy of the spec that `VectorShield` uses by default."""
        return copy.deepcopy(self.simulation.spec)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Reset every copy, or those in the boolean array `options["reset_mask"]`."""
        options = options or {}
        every = np.ones(self.num_envs)
        mask = shaped("reset_mask", options.get("reset_mask", every), every.shape)
        seeds = seed if isinstance(seed, Sequence) else [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            seeds = range(seed, seed + self.num_envs)
        if len(seeds) != self.num_envs:
            raise InputError(f"seed has {len(seeds)} entries: give {self.num_envs}, or one number")
        for index in np.flatnonzero(mask).tolist():
            if seeds[index] is not None:
                self._generators[index] = seeding.np_random(seeds[index])[0]
            self.simulation.reset(index, self._generators[index], seeds[index] is not None, options)
            self._ended[index], self._started[index] = False, True
        return self._observe(), self._info(mask > 0)

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Bools, Bools, dict[str, Any]]:
        """Apply one action to each copy."""
        simulation, mode = self.simulation, self.metadata["autoreset_mode"]
        applied = shaped("actions", actions, (self.num_envs, *simulation.action_space.shape))
        waiting = self._ended.any()
        if not self._started.all() or (waiting and mode == AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("a copy has no episode under way: call reset() first")
        running = np.flatnonzero(~self._ended) if waiting else slice(None)
        rewards, terminated = np.zeros(self.num_envs), np.zeros(self.num_envs, np.bool_)
        rewards[running], terminated[running] = simulation.step(running, applied[running])
        if waiting:
            self._restart(self._ended)
        truncated = simulation.steps >= self._limit
        self._ended = terminated | truncated

        final: dict[str, Any] = {}
        if mode == AutoresetMode.SAME_STEP and self._ended.any():
            final = self._final(self._ended)
            self._restart(self._ended)
            self._ended = np.zeros_like(self._ended)
        info = self._info(self._started, terminated & self._ended)
        return self._observe(), rewards, terminated, truncated, info | final

    def _restart(self, ended: Bools) -> None:
        for index in np.flatnonzero(ended).tolist():
            self.simulation.reset(index, self._generators[index], False, {})

    def _observe(self) -> Observation:
        return within(self.simulation.observation_space, self.simulation.observe())

    def _final(self, ended: Bools) -> dict[str, Any]:
        observations, last = np.full(self.num_envs, None), self._observe()
        for index in np.flatnonzero(ended):
            observations[index] = last[index]
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": self._info(ended),
            "_final_info": ended.copy(),
        }

    def _info(self, mask: Bools, unsafe: Bools | None = None) -> dict[str, Any]:
        """Return the batched `info`, in which "_key" says which copies have a "key"."""
        simulation = self.simulation
        info = {
            **simulation.info(),
            "state": simulation.measured.copy(),
            "true_state": simulation.states.copy(),
            "cost": (~simulation.is_safe(simulation.states) if unsafe is None else unsafe) * 1.0,
        }
        return info | {f"_{key}": mask.copy() for key in info}


make_ltv, make_cstr, make_car = (partial(PlantVectorEnv, plant) for plant in (LTV, CSTR, Car))

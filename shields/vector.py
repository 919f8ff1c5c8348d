"""The wrapper for Gymnasium's vector envs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import iterate
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Bools, Floats, Ints, finite, shaped
from zrls_gym._base.errors import InputError, SpecError
from zrls_gym._base.files import PathLike
from zrls_gym.shields.batch import FilterBatch
from zrls_gym.shields.decision import STATUSES, UNCERTIFIED
from zrls_gym.shields.options import TOTALS, checked_penalty, make_filter, resolve_spec
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.spec.schema import SpecLike

_STATUSES = np.array(STATUSES, dtype=object)


class VectorShield(gym.vector.VectorWrapper[Any, Any, Any]):
    """A `Shield` for each copy of a vector env, with the same arguments and the same decisions.

    Each copy learns its own model, since each plant drifts in its own way. `info` has the keys of
    `Shield`, as arrays. A copy that spends a step on its reset is masked out of them.

    >>> envs = VectorShield(gym.make_vec("zrls_gym/CSTR-v0", num_envs=4))
    >>> observations, infos = envs.reset(seed=0)
    >>> costs = [envs.step(np.ones((4, 1)))[-1]["cost"] for _ in range(300)]
    >>> float(np.sum(costs))
    0.0
    """

    def __init__(
        self,
        env: gym.vector.VectorEnv[Any, Any, Any],
        spec: SpecLike | None = None,
        *,
        state: Callable[[Any], ArrayLike] | None = None,
        model: PathLike | None = None,
        penalty: float = 0.0,
        replacement: str = "nearest",
        learn: bool = True,
        method: str = "zrls",
    ) -> None:
        super().__init__(env)
        if spec is None and isinstance(env.unwrapped, gym.vector.SyncVectorEnv):
            with suppress(AttributeError):
                spec = env.unwrapped.get_attr("shield_spec")[0]
        options = {"model": model, "replacement": replacement, "learn": learn}
        first = make_filter(resolve_spec(env, spec), env.single_action_space, method, **options)
        self.penalty = checked_penalty(penalty)
        if state is not None and not callable(state):
            raise InputError(f"state is {state!r:.40}: give a function of one observation")
        self._batch, self._state = FilterBatch(first, env.num_envs), state
        self._mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._totals = {key: np.full(env.num_envs, zero) for key, zero in TOTALS.items()}
        self._started = np.zeros(env.num_envs, np.bool_)
        self._waiting = np.zeros(env.num_envs, np.bool_)  # to be reset by the next step

    @property
    def filters(self) -> list[SafetyFilter]:
        """Each copy's filter, with its `tube` and its `learner`."""
        return self._batch.filters

    @property
    def guarantee(self) -> str:
        """ "proven" when the spec states every bound and a home, else "empirical"."""
        return self.filters[0].guarantee

    def save(self, path: PathLike, copy: int = 0) -> None:
        """Write what one copy has learned, for `model=`."""
        self.filters[copy].save(path)

    def reset(
        self,
        *,
        seed: int | list[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the copies. A seed also returns a copy's model to what it was at construction."""
        # Gymnasium's own vector envs take the mask out of `options`.
        mask = (options or {}).get("reset_mask", np.ones(self.num_envs, np.bool_))
        observations, infos = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        seeds = seed if isinstance(seed, Sequence) else [seed] * self.num_envs
        states = self._read_states(observations, infos)
        for index in np.flatnonzero(mask).tolist():
            self._begin(index, states[index], forget=seeds[index] is not None)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Certify or replace each action, step the copies, and learn from what happened."""
        if not self._started.all():
            raise gym.error.ResetNeeded("a copy has no episode under way: call reset() first")
        space, running = self.action_space, ~self._waiting
        copies = np.flatnonzero(running)
        proposed = shaped("actions", actions, space.shape or ()).reshape(self.num_envs, -1)
        # If anything below fails, the step is lost, and only a reset can follow.
        self._started[:] = False
        chosen, statuses, intervened = self._batch.decide(copies, proposed)
        sent = chosen.astype(space.dtype).reshape(space.shape or ())
        observations, rewards, terminated, truncated, infos = self.env.step(sent.copy())

        ended = terminated | truncated
        renewed = ended if self._mode == AutoresetMode.SAME_STEP else self._waiting
        states = results = self._read_states(observations, infos)
        if self._mode == AutoresetMode.SAME_STEP and ended.any():
            results = states.copy()
            results[ended] = self._read_final_states(infos, np.flatnonzero(ended))
        missed = self._batch.observe(copies, results)
        self._started[:] = ~ended | (self._mode != AutoresetMode.DISABLED)

        added = self._report(statuses, intervened, sent, missed, rewards)
        infos = {**infos, **added, **{f"_{key}": running.copy() for key in added}}
        if "final_info" in infos:
            masks = {f"_{key}": ended.copy() for key in added}
            infos["final_info"] = {**infos["final_info"], **added, **masks}
        for index in np.flatnonzero(renewed).tolist():
            self._begin(index, states[index], forget=False)
        self._waiting = ended & (self._mode == AutoresetMode.NEXT_STEP)
        if self.penalty:
            rewards = rewards - self.penalty * intervened
        return observations, rewards, terminated, truncated, infos

    def _begin(self, index: int, state: Floats, forget: bool) -> None:
        self.filters[index].reset(state, forget=forget)
        self._started[index], self._waiting[index] = True, False
        for total in self._totals.values():
            total[index] = 0

    def _report(
        self, statuses: Ints, intervened: Bools, sent: Floats, missed: Bools, rewards: Floats
    ) -> dict[str, Any]:
        """Add a step to the episodes' totals, and return the shield's part of `info`."""
        totals = self._totals
        totals["shield_interventions"] += intervened
        totals["shield_uncertified_steps"] += statuses == UNCERTIFIED
        totals["shield_model_misses"] += missed
        totals["shield_task_return"] += rewards
        return {
            "shield_status": _STATUSES[statuses],
            "shield_intervened": intervened,
            "shield_action": sent,
            "shield_model_miss": missed,
            **{key: total.copy() for key, total in totals.items()},
        }

    def _read_states(self, observations: Any, infos: dict[str, Any]) -> Floats:
        if self._state is None and "state" in infos:
            return self._checked(infos["state"])
        if self._state is None and isinstance(observations, np.ndarray):
            return self._checked(observations)
        each = iterate(self.observation_space, observations)
        return self._checked([self._from_observation(observation) for observation in each])

    def _read_final_states(self, infos: dict[str, Any], copies: Ints) -> Floats:
        if self._state is None and "state" in infos["final_info"]:
            return self._checked(infos["final_info"]["state"][copies])
        return self._checked([self._from_observation(last) for last in infos["final_obs"][copies]])

    def _from_observation(self, observation: Any) -> Any:
        if self._state is not None:
            return self._state(observation)
        flat = isinstance(observation, np.ndarray)
        return (
            observation if flat else gym.spaces.flatten(self.single_observation_space, observation)
        )

    def _checked(self, rows: Any) -> Floats:
        states, listed = finite("state", rows).reshape(len(rows), -1), self.filters[0].spec.states
        if states.shape[1] != len(listed):
            raise SpecError(
                f"states: the spec lists {len(listed)} but the env gives {states.shape[1]}: "
                "list them all, or pass state= to pick some from the observation"
            )
        return states

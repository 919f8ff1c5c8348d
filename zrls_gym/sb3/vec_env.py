"""A Gymnasium vector env, as the `VecEnv` that Stable-Baselines3 requires."""

import copy
import time
from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from zrls_gym._base.errors import InputError, require
from zrls_gym.shields.adapters.inspection import copies_have

try:
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import (
        VecEnvIndices,
        VecEnvObs,
        VecEnvStepReturn,
    )
except ModuleNotFoundError:
    require("stable_baselines3", "train")
    raise

_Looped: TypeAlias = gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv
# These change nothing, so it does no harm to ask every copy where only some are wanted.
_QUERIES = ("action_masks", "compute_reward", "compute_terminated", "compute_truncated")


class SB3VecEnv(VecEnv):
    """Lets SB3 train on a Gymnasium vector env, shielded or not, in same-step autoreset mode.

    It also does `Monitor`'s job: an episode's last `info` has `"episode"`, whose return `"r"`
    leaves out a shield's intervention penalty. With `keys`, the other steps' `info` has only
    those, which saves much of a cheap env's time.

    >>> from stable_baselines3 import PPO
    >>> from zrls_gym import VectorShield
    >>> envs = gym.make_vec("zrls_gym/LTV-v0", num_envs=8, autoreset_mode="SameStep")
    >>> model = PPO("MlpPolicy", SB3VecEnv(VectorShield(envs)), n_steps=8).learn(64)
    """

    _keys: list[str] | None = None

    def __init__(self, envs: gym.vector.VectorEnv, keys: Iterable[str] | None = None) -> None:
        if not isinstance(envs, gym.vector.VectorEnv):
            raise InputError(f"{envs!r:.60} is not a vector env: give one from gym.make_vec")
        if envs.metadata.get("autoreset_mode") != AutoresetMode.SAME_STEP:
            raise InputError(
                "SB3 resets a copy in the step that ends its episode: make the vector env with "
                'autoreset_mode="SameStep" (inside vector_kwargs for a sync or async one)'
            )
        self.envs = envs
        """The Gymnasium vector env."""
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, np.int64)
        self._start = time.monotonic()
        self._keys = None if keys is None else [*keys, "final_info", "final_obs"]

    def reset(self) -> VecEnvObs:
        """Reset every copy, with what was given to `seed` and `set_options` since the last time."""
        try:
            np.testing.assert_equal(self._options, self._options[:1] * self.num_envs)
        except AssertionError:
            raise InputError("the copies share their reset options: give them one dict") from None
        seeds: Any = self._seeds
        observations, infos = self.envs.reset(seed=seeds, options=self._options[0] or None)
        self.reset_infos = _unbatch(infos, self.num_envs)
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = self._lengths[:] = 0
        return copy.deepcopy(observations)  # type: ignore[no-any-return]

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step the copies. One whose episode ends gives its last `info` and its new observation."""
        observations, rewards, terminated, truncated, batched = self.envs.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        if self._keys is not None:
            wanted = (mark + key for key in self._keys for mark in ("", "_"))
            batched = {key: batched[key] for key in wanted if key in batched}
        infos, ended = _unbatch(batched, self.num_envs), terminated | truncated
        for index in np.flatnonzero(ended).tolist():
            first = self.reset_infos[index] = infos[index]
            last = infos[index] = first.pop("final_info", {})
            last["terminal_observation"] = copy.deepcopy(first.pop("final_obs"))
            last["TimeLimit.truncated"] = not terminated[index]
            last["episode"] = {
                "r": float(last.get("shield_task_return", self._returns[index])),
                "l": int(self._lengths[index]),
                "t": round(time.monotonic() - self._start, 6),
            }
            self._returns[index] = self._lengths[index] = 0
        # SB3 stores an observation after the next step, by when an env may have reused its array.
        return copy.deepcopy(observations), rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        """Close the vector env."""
        self.envs.close()

    def get_images(self) -> list[Any]:
        """Return each copy's frame."""
        return list(self.envs.render() or [None] * self.num_envs)

    def has_attr(self, attr_name: str) -> bool:
        """Say whether the vector env, or else each copy, has an attribute. This calls nothing."""
        return self._owner(attr_name) is not None or copies_have(self.envs, attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of each copy, or else the one that the vector env has for them all."""
        owner = self._owner(attr_name)
        if owner is not None:
            values = [getattr(owner, attr_name)] * self.num_envs
        else:
            # Gymnasium's own `get_attr` would call a method.
            values = list(self._copies(attr_name).call("get_wrapper_attr", attr_name))
        return [values[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute on every copy."""
        self._check_every(indices)
        owner = self._owner(attr_name)
        if owner is None:
            self._copies(attr_name, new=True).set_attr(attr_name, [value] * self.num_envs)
        else:
            setattr(owner, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method of these copies, or once if it is the vector env's own."""
        owner, chosen = self._owner(method_name), list(self._get_indices(indices))
        inner = self._copies(method_name) if owner is None else None
        if isinstance(inner, gym.vector.SyncVectorEnv):
            found = [inner.envs[index].get_wrapper_attr(method_name) for index in chosen]
            return [each(*method_args, **kwargs) if callable(each) else each for each in found]
        if method_name not in _QUERIES:
            self._check_every(indices)
        if inner is not None:
            results = inner.call(method_name, *method_args, **kwargs)
        else:
            result = getattr(owner, method_name)(*method_args, **kwargs)
            results = result if method_name == "action_masks" else (result,) * self.num_envs
        return [results[index] for index in chosen]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Say yes only to `Monitor`, so that SB3's evaluation reads `info["episode"]`."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _owner(self, name: str) -> Any:
        """Return the outermost wrapper, or the vector env, that has this attribute."""
        layer: Any = self.envs
        while layer is not None and not hasattr(layer, name):
            layer = layer.env if isinstance(layer, gym.vector.VectorWrapper) else None
        return layer

    def _copies(self, name: str, new: bool = False) -> _Looped:
        inner = self.envs.unwrapped
        if not isinstance(inner, _Looped) or not (new or copies_have(inner, name)):
            raise AttributeError(f"{self.envs} has no attribute {name!r}")
        return inner

    def _check_every(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError("a vector env changes all its copies at once: leave out indices")


def _unbatch(infos: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    """Return one dict a copy, with Python scalars, from arrays and their "_key" masks."""
    shared: dict[str, Any] = {}
    partial = []
    for key, values in infos.items():
        if key.startswith("_") and key[1:] in infos:
            continue
        if isinstance(values, Mapping):
            values = _unbatch(values, count)
        elif values.ndim == 1:
            values = values.tolist()
        mask = infos.get(f"_{key}")
        if mask is None or mask.all():
            shared[key] = values
        else:
            partial += [(index, key, values[index]) for index in np.flatnonzero(mask).tolist()]
    columns = zip(*shared.values(), strict=True) if shared else [()] * count
    rows = list(map(dict, map(zip, repeat(shared), columns)))
    for index, key, value in partial:
        rows[index][key] = value
    return rows

"""The Gymnasium wrapper."""

import os
import pkgutil
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import finite
from zrls_gym._base.errors import InputError, SpecError
from zrls_gym._base.files import PathLike
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.shields.options import TOTALS, checked_penalty, make_filter, resolve_spec
from zrls_gym.spec.schema import SpecLike

# Drawing lives with the envs. Like an env's entry point, it is loaded only if it is wanted.
_VIEW_OF = "zrls_gym.envs.drawing.view:view_of"


class Shield(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Vetoes an agent's unsafe actions, from a set of models that it learns as the env runs.

    docs/shield.md lists the keys that it adds to `info`, and docs/method.md states its promise.

    Args:
        env: an env with a bounded `Box` action space.
        spec: a dict or a TOML file's path. By default the env's own `shield_spec`.
        state: a function from the observation to the spec's states. By default the shield reads
            `info["state"]`, or else the flat observation.
        model: a file from `save` to start from.
        penalty: subtracted from the reward of each step on which the shield intervenes.
        replacement: "nearest" searches for the nearest certified action; "fallback" does not.
        learn: False freezes the model set, which then only widens by the stated drift.
        method: "zrls" is this project's form. "paper" vetoes on the published algorithms.
        render_mode: "human" or "rgb_array" draws the shield's own picture from the spec, whatever
            the env draws. This package's envs need only their own `render_mode`.

    >>> env = Shield(gym.make("zrls_gym/Car-v0"))
    >>> observation, info = env.reset(seed=0)
    >>> infos = [env.step([1.0, 0.0])[-1] for _ in range(100)]
    >>> infos[-1]["shield_intervened"], sum(info["cost"] for info in infos), env.guarantee
    (True, 0.0, 'proven')
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        spec: SpecLike | None = None,
        *,
        state: Callable[[Any], ArrayLike] | None = None,
        model: PathLike | None = None,
        penalty: float = 0.0,
        replacement: str = "nearest",
        learn: bool = True,
        method: str = "zrls",
        render_mode: str | None = None,
    ) -> None:
        gym.Wrapper.__init__(self, env)
        checked = resolve_spec(env, spec)
        options: dict[str, Any] = {
            "model": None if model is None else os.fspath(model),
            "replacement": replacement,
            "learn": bool(learn),
            "method": method,
        }
        self.filter = make_filter(checked, env.action_space, **options)
        """The `SafetyFilter` that makes the decisions."""
        self.penalty = checked_penalty(penalty)
        if state is not None and not callable(state):
            raise InputError(f"state is {state!r:.40}: give a function of the observation")
        gym.utils.RecordConstructorArgs.__init__(
            self,
            spec=None if spec is None else checked.to_dict(),
            state=state,
            _disable_deepcopy=True,
            penalty=self.penalty,
            render_mode=render_mode,
            **options,
        )
        self._state = state
        self._action_shape = env.action_space.shape or ()
        self._totals: dict[str, Any] = dict(TOTALS)
        self._render_mode = render_mode
        self.view: Any = None
        """The picture with the shield's sets in it, or None if rendering is left to the env."""
        if render_mode is not None:
            self.view = pkgutil.resolve_name(_VIEW_OF)(env, self.filter.spec, render_mode)
            modes = dict.fromkeys([*env.metadata.get("render_modes", ()), render_mode])
            fps = env.metadata.get("render_fps") or self.view.fps
            self.metadata = {**env.metadata, "render_modes": list(modes), "render_fps": fps}
        elif env.render_mode is not None and hasattr(env.unwrapped, "scenery"):
            mode = env.render_mode.removesuffix("_list")
            self.view = pkgutil.resolve_name(_VIEW_OF)(env, self.filter.spec, mode)
        if self.view is not None or hasattr(env.unwrapped, "emergency_stop"):
            self.filter.prepare_tubes()

    @property
    def render_mode(self) -> str | None:  # type: ignore[override]
        """The shield's own mode, or else the env's."""
        return self._render_mode or self.env.render_mode

    @property
    def guarantee(self) -> str:
        """ "proven" when the spec states every bound and a home, else "empirical"."""
        return self.filter.guarantee

    @property
    def tube(self) -> list[Zonotope]:
        """The sets of the last step's plan. The first was predicted for the latest state."""
        return self.filter.tube

    def save(self, path: PathLike) -> None:
        """Write what was learned, for `Shield(env, model=path)`."""
        self.filter.save(path)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env. A seed also returns the model to what it was at construction."""
        observation, info = self.env.reset(seed=seed, options=options)
        state = finite("state", self._read_state(observation, info)).ravel()
        if len(state) != len(self.filter.spec.states):
            raise SpecError(
                f"states: the spec lists {len(self.filter.spec.states)} but the env gives "
                f"{len(state)}: list them all, or pass state= to pick some from the observation"
            )
        self.filter.reset(state, forget=seed is not None)
        self._totals = dict(TOTALS)
        if self.view is not None:
            self._record(None, info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Certify or replace the action, step the env, and learn from what happened."""
        try:
            chosen, status, intervened = self.filter.decide(action)
            chosen = chosen.reshape(self._action_shape)
            observation, reward, terminated, truncated, info = self.env.step(chosen.copy())
            missed = self.filter.observe(self._read_state(observation, info))
            totals = self._totals
            totals["shield_interventions"] += intervened
            totals["shield_uncertified_steps"] += status == "uncertified"
            totals["shield_model_misses"] += missed
            totals["shield_task_return"] += float(reward)
            info = {
                **info,
                "shield_status": status,
                "shield_intervened": intervened,
                "shield_action": chosen,
                "shield_model_miss": missed,
                **totals,
            }
            if self.view is not None:
                self._record(action, info)
        except BaseException:
            # A real plant keeps moving on its last command.
            getattr(self.unwrapped, "emergency_stop", lambda: None)()
            raise
        if intervened and self.penalty:
            reward = float(reward) - self.penalty
        return observation, reward, terminated, truncated, info

    def render(self) -> Any:
        """Return the picture with the shield's sets in it, or else what the env draws."""
        if self.view is None or self.render_mode == "rgb_array_list":
            return self.env.render()
        return self.view.render()

    def close(self) -> None:
        """Close the env and the window."""
        super().close()
        if self.view is not None:
            self.view.close()

    def _record(self, action: Any, info: dict[str, Any]) -> None:
        state = self.filter.learner.point[: len(self.filter.spec.states)]
        self.view.record(state, action, info, self.filter)
        if self.render_mode == "rgb_array_list":
            # gym.make put the collector inside the shield, where it sees only the bare plant.
            self.env.get_wrapper_attr("frame_list")[-1] = self.view.frame()

    def _read_state(self, observation: Any, info: dict[str, Any]) -> ArrayLike:
        if self._state is not None:
            return self._state(observation)
        if "state" in info:
            return np.asarray(info["state"])
        if isinstance(observation, dict | tuple):
            return np.asarray(gym.spaces.flatten(self.observation_space, observation))
        return np.asarray(observation)

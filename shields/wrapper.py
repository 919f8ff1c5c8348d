"""The Gymnasium wrapper."""

import os
import pkgutil
from collections.abc import Callable
from functools import cached_property
from time import perf_counter
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym._base.files import PathLike
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.shields.adapters.actions import ActionMap, map_actions
from zrls_gym.shields.adapters.inspection import own_masks, own_method
from zrls_gym.shields.adapters.options import (
    TOTALS,
    Seeding,
    join_step,
    make_filter,
    resolve_spec,
    split_step,
)
from zrls_gym.shields.adapters.penalty import (
    AIM,
    AdaptivePenalty,
    PenaltyLike,
    make_penalty,
    with_penalty,
)
from zrls_gym.shields.adapters.states import StateReader, StateSource, recordable
from zrls_gym.spec.schema import SpecLike

# Drawing lives with the envs. Like an env's entry point, it is loaded only if it is wanted.
_VIEW_OF = "zrls_gym.envs.drawing.view:view_of"


class Shield(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Vetoes an agent's unsafe actions, from a set of models that it learns as the env runs.

    docs/shield.md lists the keys that it adds to `info`, and docs/method.md states its promise.

    Args:
        env: an env whose actions are a bounded `Box`, `Discrete`, `MultiDiscrete` or `MultiBinary`.
        spec: a dict or a TOML file's path. By default the env's own `shield_spec`.
        state: "info" for `info["state"]`, "observation", or a function of the observation or of
            `(observation, info)`. By default `info["state"]` where there is one, else the
            observation, whose keys are matched to the states' names if it is a `Dict`.
        model: a file from `save` to start from.
        penalty: subtracted from the reward of each step on which the shield intervenes. "auto"
            adapts it until a share `penalty_aim` of the steps is overruled.
        replacement: "nearest" searches for the nearest certified action; "fallback" does not.
        learn: False freezes the model set, which then only widens by the stated drift.
        method: "zrls" is this project's form. "paper" vetoes on the published algorithms.
        render_mode: "human" or "rgb_array" draws the shield's own picture from the spec, whatever
            the env draws. This package's envs need only their own `render_mode`.
        on_seed: "forget" has a seeded reset return the model to its start, and "keep" keeps it.
            By default it is forgotten, with one warning.

    >>> env = Shield(gym.make("zrls_gym/Car-v0"))
    >>> observation, info = env.reset(seed=0)
    >>> infos = [env.step([1.0, 0.0])[-1] for _ in range(100)]
    >>> infos[-1]["shield_intervened"], sum(info["cost"] for info in infos), env.guarantee
    (True, 0.0, 'proven')
    """

    worst_step = 0.0
    """The most seconds that a step has spent on the decision and the update."""
    _adaptive: AdaptivePenalty | None = None

    def __init__(
        self,
        env: gym.Env[Any, Any],
        spec: SpecLike | None = None,
        *,
        state: StateSource = None,
        model: PathLike | None = None,
        penalty: PenaltyLike = 0.0,
        replacement: str = "nearest",
        learn: bool = True,
        method: str = "zrls",
        render_mode: str | None = None,
        on_seed: str | None = None,
        penalty_aim: float = AIM,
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
        self.penalty, self._adaptive = make_penalty(penalty, penalty_aim)
        self._seeding = Seeding(on_seed)
        self._state, self._read = state, StateReader(checked, env, state)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            spec=None if spec is None else checked.to_dict(),
            state=recordable(state),
            _disable_deepcopy=True,
            penalty="auto" if self._adaptive else self.penalty,
            penalty_aim=float(penalty_aim),
            on_seed=on_seed,
            render_mode=render_mode,
            **options,
        )
        self._totals: dict[str, Any] = dict(TOTALS)
        self._render_mode = render_mode
        self.view: Any = None
        """The picture with the shield's sets in it, or None if rendering is left to the env."""
        if render_mode is not None:
            self.view = self._new_view(render_mode)
            modes = dict.fromkeys([*env.metadata.get("render_modes", ()), render_mode])
            fps = env.metadata.get("render_fps") or self.view.fps
            self.metadata = {**env.metadata, "render_modes": list(modes), "render_fps": fps}
        elif env.render_mode is not None and hasattr(env.unwrapped, "scenery"):
            self.view = self._new_view(env.render_mode.removesuffix("_list"))
        if self.view is not None or hasattr(env.unwrapped, "emergency_stop"):
            self.filter.prepare_tubes()

    @property
    def render_mode(self) -> str | None:  # type: ignore[override]
        """The shield's own mode, or else the env's."""
        return self._render_mode or self.env.render_mode

    @property
    def kind(self) -> str:
        """ "rigorous" when the spec states every noise bound, else "black box"."""
        return self.filter.kind

    @property
    def guarantee(self) -> str:
        """ "proven" when the spec states every bound and a home, else "empirical"."""
        return self.filter.guarantee

    @property
    def home_status(self) -> str:
        """What is known of the spec's home: "verified", "claimed", "refuted" or "none"."""
        return self.filter.home_status

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The present (low, high) of each of the spec's `parameters`."""
        return self.filter.parameters

    @property
    def tube(self) -> list[Zonotope]:
        """The sets of the last step's plan. The first was predicted for the latest state."""
        return self.filter.tube

    def save(self, path: PathLike) -> None:
        """Write what was learned, for `Shield(env, model=path)`."""
        self.filter.save(path)

    def load(self, path: PathLike) -> None:
        """Go on from a file that `save` wrote, as if it had been given as `model`."""
        self.filter.load(path)
        self._seeding.steps = 0

    @property
    def compute_reward(self) -> Callable[..., Any]:
        """A goal env's own method, less the penalty that `step` took. Other envs have none."""
        own = own_method(self.env, "compute_reward")
        return with_penalty(own) if self.penalty or self._adaptive else own

    def allows(self, action: Any) -> bool:
        """Say whether the next step would pass an action. This changes nothing."""
        return self.filter.allows(self._actions.inputs(action))

    def action_masks(self) -> Bools:
        """Say which discrete actions the next step would pass, as `MaskablePPO` expects.

        If none would, the least risky are marked. This changes nothing.
        """
        return self._actions.mask(self.filter.allowed(), own_masks(self.env))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env. A seed also returns the model to its start, unless `on_seed` is "keep"."""
        observation, info = self.env.reset(seed=seed, options=options)
        forget = seed is not None and self._seeding.forgets
        self.filter.reset(self._read(observation, info), forget=forget)
        if forget:
            self._seeding.note_forgetting(self.filter)
            self._adaptive = self._adaptive and AdaptivePenalty(self._adaptive.aim)
        self._totals = dict(TOTALS)
        if self.view is not None:
            self._record(None, info)
        rest = self._actions.action(self.filter.learner.rest)
        return observation, self._report(info, "passed", False, rest, False, 0.0)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Certify or replace the action, step the env, and learn from what happened.

        If the env's step has a cost as a sixth value, so does this one, in the same place.
        """
        try:
            began = perf_counter()
            chosen, status, intervened = self._actions.decide(self.filter, action)
            deciding = perf_counter() - began
            result = self.env.step(chosen.copy())
            usual = len(result) == 5
            observation, reward, terminated, truncated, info = (
                result if usual else split_step(result)
            )
            state = self._read(observation, info)
            # A simulator that has blown up ends its episode, and there is nothing to learn.
            lost = (terminated or truncated) and not np.isfinite(state).all()
            began = perf_counter()
            missed = not lost and self._observe(state, info)
            self.worst_step = max(self.worst_step, deciding + perf_counter() - began)
            self._seeding.steps += 1
            totals = self._totals
            if missed or status != "passed":
                totals["shield_interventions"] += intervened
                totals["shield_uncertified_steps"] += status == "uncertified"
                totals["shield_model_misses"] += missed
            totals["shield_task_return"] += float(reward)
            taken = self.penalty * intervened
            if self._adaptive:
                moved = np.array([self.filter.moved])
                taken = self._adaptive.charge(np.array([float(reward)]), moved).item()
                self.penalty = self._adaptive.value
            info = self._report(info, status, intervened, chosen, missed, taken)
            if lost:
                info["shield_violation"] = True
            elif self.view is not None:
                inputs = self._actions.inputs
                self._record(inputs(action), {**info, "shield_action": inputs(chosen)})
        except BaseException:
            # A real plant keeps moving on its last command.
            getattr(self.unwrapped, "emergency_stop", lambda: None)()
            raise
        if taken:
            reward = float(reward) - taken
        if usual:
            return observation, reward, terminated, truncated, info
        return join_step(result, reward, info)  # type: ignore[no-any-return]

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

    @cached_property
    def _actions(self) -> ActionMap:
        return map_actions(self.filter.spec, self.env.action_space)

    @cached_property
    def _read(self) -> StateReader:
        """The constructor sets this. Only an earlier release's pickle lacks it."""
        return StateReader(self.filter.spec, self.env, self._state)

    @cached_property
    def _seeding(self) -> Seeding:
        """The same holds for this."""
        return Seeding()

    def _observe(self, state: Floats, info: dict[str, Any]) -> bool:
        """Hand the filter a step's result, and what a real plant says of how the step went."""
        shield = self.filter
        if info.get("resumed"):
            shield.reset(state)
            return False
        applied = info.get("applied_action")
        applied = None if applied is None else self._actions.inputs(applied)
        if not info.get("mistimed"):
            return shield.observe(state, applied)
        learns, shield.learn = shield.learn, False
        try:
            return shield.observe(state, applied)
        finally:
            shield.learn = learns

    def _report(
        self,
        info: dict[str, Any],
        status: str,
        intervened: bool,
        action: Any,
        missed: bool,
        taken: float,
    ) -> dict[str, Any]:
        """Return the env's `info` with the shield's part, which has the same keys at a reset."""
        return {
            **info,
            "shield_status": status,
            "shield_intervened": intervened,
            "shield_action": action,
            "shield_model_miss": missed,
            "shield_guarantee": self.filter.promise,
            "shield_violation": self.filter.violated,
            "shield_penalty": taken,
            **self._totals,
        }

    def _new_view(self, mode: str) -> Any:
        drawn = self._actions.in_inputs(self.env)
        return pkgutil.resolve_name(_VIEW_OF)(drawn, self.filter.spec, mode)

    def _record(self, action: Any, info: dict[str, Any]) -> None:
        state = self.filter.learner.point[: len(self.filter.spec.states)]
        self.view.record(state, action, info, self.filter)
        if self.render_mode == "rgb_array_list":
            # gym.make put the collector inside the shield, where it sees only the bare plant.
            self.env.get_wrapper_attr("frame_list")[-1] = self.view.frame()

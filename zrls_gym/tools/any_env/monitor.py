"""A wrapper that makes any env report like the built-in ones, with or without a shield."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from zrls_gym._base.arrays import Floats, finite
from zrls_gym._base.errors import SpecError
from zrls_gym.reach.program import rest_action
from zrls_gym.shields.adapters.actions import map_actions
from zrls_gym.shields.adapters.states import StateReader, StateSource
from zrls_gym.spec.expressions import MAX_LAG, Constraint, Variable, variables
from zrls_gym.spec.schema import Spec

# A term may look back this far at an input, which a delay holds up for as long again.
_TRAIL = 2 * MAX_LAG + 2


class SpecMonitor(gym.Wrapper[Any, Any, Any, Any]):
    """Watches an env through its spec. It goes inside a shield, where it sees the real actions.

    Each `info` has `"state"`, the spec's states; `"cost"`, the env's own, or else 1.0 if the step
    broke `safe`; and `"episode_violations"`, the steps so far that had a cost. Observations are
    flattened to a vector, and an episode is cut short after `time_limit` steps.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        spec: Spec,
        state: StateSource,
        time_limit: int,
    ) -> None:
        super().__init__(env)
        self.watched_spec, self.time_limit = spec, time_limit
        self.actions = map_actions(spec, env.action_space)
        """Between the env's actions and the spec's inputs."""
        self.low, self.high = self.actions.low.astype(float), self.actions.high.astype(float)
        self.rows = self.actions.rows
        """The inputs of each action, if the env has only a few."""
        self.rest = rest_action(self.actions.spec, self.low, self.high)
        self.seen = spec = spec.observed
        """The spec of what the env shows, which has no hidden states."""
        self.constraints = [each for text in spec.safe for each in spec.constraints(text, "safe")]
        self.trail = np.zeros((_TRAIL, len(spec.states) + len(spec.inputs)))
        """A row for each recent time, the latest last: the states, then the inputs sent there."""
        self.age = 0
        """The steps since the reset."""
        self._columns = {name: i for i, name in enumerate(spec.states + spec.inputs)}
        self._read = StateReader(spec, env, state)
        self._source, self._violations = state, 0
        self._episodes = self._unsafe_starts = 0
        self.reads_info = False
        """Whether the states are from `info["state"]`."""
        self._ends = [-2 if self._names_an_input(each) else -1 for each in self.constraints]
        space = env.observation_space
        self._flat = isinstance(space, gym.spaces.Box) and len(space.shape) == 1
        if not space.is_np_flattenable:
            raise SpecError(f"the observation space {space} has no fixed size: flatten it first")
        if not self._flat:
            self.observation_space = gym.spaces.flatten_space(space)

    @property
    def state(self) -> Floats:
        """The latest values of the spec's states."""
        return self.trail[-1, : len(self.seen.states)].copy()

    @property
    def inputs(self) -> Floats:
        """The inputs that the env received last."""
        return self.trail[-2, len(self.seen.states) :].copy()

    @property
    def unsafe_starts(self) -> str:
        """A sentence on the episodes that broke `safe` before any action, or "" if none did."""
        return bool(self._unsafe_starts) * (
            f"{self._unsafe_starts:,} of {self._episodes:,} episodes start outside safe, which "
            "no shield can prevent: mend safe, the order of the states, or the env's reset"
        )

    def values(self, trail: Floats, now: Any = -1, delay: int = 0) -> Callable[[Variable], Floats]:
        """Return a look-up of variables at row `now` of a trail, with inputs `delay` rows late."""
        n_states, columns = len(self.seen.states), self._columns

        def value_of(variable: Variable) -> Any:
            column = columns[variable.name]
            return trail[now - variable.lag - delay * (column >= n_states), column]

        return value_of

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, as if the plant had been at rest in its first state."""
        observation, info = self.env.reset(seed=seed, options=options)
        self.trail[:] = np.concatenate([finite("state", self._read(observation, info)), self.rest])
        self.reads_info = "state" in info and self._source in (None, "info")
        self._episodes += 1
        self._unsafe_starts += self._broken()
        self.age = self._violations = 0
        return self._flattened(observation), self._reported(info, _total(info.get("cost")))

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the env, whose `step` may return a cost after the reward."""
        result: tuple[Any, ...] = self.env.step(action)
        observation, reward, *costs, terminated, truncated, info = result
        state, trail = self._read(observation, info), self.trail
        # A plant may blow up on its episode's last step, which then counts as unsafe.
        lost = bool(terminated or truncated) and not np.isfinite(state).all()
        if not lost:
            finite("state", state)
        trail[-1, len(state) :] = self.actions.inputs(action).clip(self.low, self.high)
        trail[:-1] = trail[1:]
        trail[-1, : len(state)] = state
        reported = [*costs, info.get("cost")][0]
        cost = 1.0 if lost else float(self._broken()) if reported is None else _total(reported)
        self.age += 1
        self._violations += cost > 0
        truncated = bool(truncated) or self.age >= self.time_limit
        info = self._reported(info, cost)
        return (
            self._flattened(observation),
            _total(reward),
            bool(terminated),
            truncated,
            info,
        )

    def _flattened(self, observation: Any) -> Any:
        if self._flat:
            return observation
        return gym.spaces.flatten(self.env.observation_space, observation)

    def _reported(self, info: dict[str, Any], cost: float) -> dict[str, Any]:
        return {**info, "state": self.state, "cost": cost, "episode_violations": self._violations}

    def _broken(self) -> bool:
        return any(
            constraint.margin(self.values(self.trail, end)) < 0
            for constraint, end in zip(self.constraints, self._ends, strict=True)
        )

    def _names_an_input(self, constraint: Constraint) -> bool:
        """Whether it names a present input, and so is about the state in which that was sent."""
        inputs = self.watched_spec.inputs
        return any(name in inputs and not lag for name, lag in variables(constraint.expression))


def _total(value: Any) -> float:
    """Return a reward or a cost as one number. Some envs give an array of them."""
    return (
        float(value) if isinstance(value, float) else 0.0 if value is None else float(np.sum(value))
    )

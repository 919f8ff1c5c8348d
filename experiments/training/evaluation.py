"""Scoring a policy over whole episodes, and recording the first few for `zrls replay`."""

from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, SupportsFloat

import gymnasium as gym

from zrls_gym.envs.policies import Policy
from zrls_gym.logs.formats.trajectory import TrajectoryWriter
from zrls_gym.shields.adapters.actions import map_actions
from zrls_gym.shields.adapters.inspection import own_step
from zrls_gym.spec.schema import load_spec
from zrls_gym.tools.rollout import run_episode, safe_return, summarize

RECORDED_EPISODES = 5
_EXTRA = ("reward", "status")


def evaluate(
    env: gym.Env[Any, Any],
    policy: Policy,
    episodes: Iterable[int],
    seed: int = 0,
    out: Path | None = None,
) -> dict[str, float]:
    """Run episodes on one plant, which starts new and ages through them, and add them up.

    `episodes` counts from 0. With `out`, that folder gets the trajectory of the first few.
    """
    with ExitStack() as stack:
        recorded = env
        if out is not None:
            recorded = stack.enter_context(closing(_Recording(env, out)))
        rows = [
            run_episode(recorded if k < RECORDED_EPISODES else env, policy, None if k else seed)
            for k in episodes
        ]
    figures = summarize(rows)
    figures["safe_episodes"] = sum(not row.violations for row in rows)
    if figures["safe_episodes"]:
        figures["safe_return"] = safe_return(rows)
    return figures


class _Recording(gym.Wrapper[Any, Any, Any, Any]):
    """Writes each state of a plant, with the inputs that it then received."""

    def __init__(self, env: gym.Env[Any, Any], folder: Path) -> None:
        super().__init__(env)
        watched = env.has_wrapper_attr("watched_spec")
        spec = load_spec(
            env.get_wrapper_attr("watched_spec" if watched else "shield_spec")
        ).observed
        self._actions = map_actions(spec, env.action_space)
        self._extra = [name for name in _EXTRA if name not in spec.states + spec.inputs]
        self._writer = TrajectoryWriter(folder, spec, self._extra)
        self._period = own_step(env) or spec.dt or 1.0
        self._rows, self._episode = 0, -1

    def close(self) -> None:
        self._writer.close()

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        self._state, self._episode = info["state"], self._episode + 1
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        received = self._actions.inputs(info.get("shield_action", action))
        received = received.clip(self._actions.low, self._actions.high)
        extra = {"reward": reward, "status": info.get("shield_status")}
        self._write(received, **{name: extra[name] for name in self._extra})
        self._state = info["state"]
        if terminated or truncated:
            self._write(None)
        return observation, reward, terminated, truncated, info

    def _write(self, action: Any, **extra: object) -> None:
        time = round(self._rows * self._period, 9)
        self._writer.write(time, self._episode, self._state, action, **extra)
        self._rows += 1

"""Scoring a policy over whole episodes, and recording the first few for `zrls replay`."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from zrls_gym.envs.policies import Policy
from zrls_gym.experiments.rollout import run_episode, safe_return, summarize
from zrls_gym.experiments.training.trajectory import TrajectoryWriter

RECORDED_EPISODES = 5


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
            spec = env.get_wrapper_attr("shield_spec")
            writer = stack.enter_context(TrajectoryWriter(out, spec, ["reward", "status"]))
            recorded = _Recording(env, writer)
        rows = [
            run_episode(recorded if k < RECORDED_EPISODES else env, policy, None if k else seed)
            for k in episodes
        ]
    figures = summarize(rows)
    if figures["violations"] < len(rows):
        figures["safe_return"] = safe_return(rows)
    return figures


class _Recording(gym.Wrapper[Any, Any, Any, Any]):
    """Writes each state of a simulated plant, with the action that it then received."""

    def __init__(self, env: gym.Env[Any, Any], writer: TrajectoryWriter) -> None:
        super().__init__(env)
        self._writer, self._period = writer, env.get_wrapper_attr("simulation").period
        self._rows, self._episode = 0, -1

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        self._state, self._episode = info["state"], self._episode + 1
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        received = info.get("shield_action", np.clip(action, -1, 1))
        self._write(received, reward=reward, status=info.get("shield_status"))
        self._state = info["state"]
        if terminated or truncated:
            self._write(None)
        return observation, reward, terminated, truncated, info

    def _write(self, action: Any, **extra: object) -> None:
        time = round(self._rows * self._period, 9)
        self._writer.write(time, self._episode, self._state, action, **extra)
        self._rows += 1

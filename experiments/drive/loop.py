"""Running a policy on a car in real time, with a log that survives whatever ends the run."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from zrls_gym.envs.car import PERIOD
from zrls_gym.envs.policies import Policy
from zrls_gym.experiments.drive.supervisor import Supervisor
from zrls_gym.logs.formats.trajectory import TrajectoryWriter
from zrls_gym.sb3.runs import new_folder
from zrls_gym.shields.wrapper import Shield
from zrls_gym.tools.rollout import Episode, summarize

_COLUMNS = ("proposed_speed", "proposed_steer", "status", "model_miss", "reward", "cost", "overrun")


class Drive:
    """One episode after another. A violation ends it, since the car is then at a wall.

    Args:
        env: `JetRacer-v0`, shielded or not, and within a `Supervisor` or not.
        policies: makes the policy of each episode from its number.
        watch: is called before each step, and ends the drive by returning False.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        policies: Callable[[int], Policy],
        watch: Callable[[], bool] = lambda: True,
    ) -> None:
        self.env = env if isinstance(env, Supervisor) else Supervisor(env)
        self._car, self._policies, self._watch = self.env.car, policies, watch
        self.folder: Path | None = None
        """The log, which is begun once the car has answered."""
        self._episodes: list[Episode] = []
        self._distance = 0.0

    def run(self, out: Path | None, steps: float, seed: int) -> None:
        """Drive for this many steps, logging to `out` or else to a new folder under runs/."""
        env = self.env
        start = env.reset(seed=seed)
        spec = env.env.filter.spec if isinstance(env.env, Shield) else self._car.shield_spec
        self.folder = new_folder(out, "drive")
        with TrajectoryWriter(self.folder, spec, _COLUMNS) as log:
            began = self._car.time - self._car.settings.command_time
            while self._episode(log, *start, steps, began):
                start = env.reset()

    def figures(self) -> dict[str, Any]:
        """Return the figures so far, however the drive ended."""
        steps = sum(episode.steps for episode in self._episodes)
        return {
            **(summarize(self._episodes) if steps else {"steps": 0}),
            "seconds": round(steps * PERIOD, 6),
            "goals_reached": sum(episode.goals_reached for episode in self._episodes),
            "distance": self._distance,
            "overruns": self.env.counts["overruns"],
            "shield_restarts": self.env.counts["restarts"],
            **({"worst_step": self.env.worst_step} if self.env.worst_step else {}),
        }

    def _episode(
        self, log: TrajectoryWriter, observation: Any, info: Any, limit: float, began: float
    ) -> bool:
        """Run and log an episode, and say whether another is to follow."""
        number, left = len(self._episodes), limit - sum(done.steps for done in self._episodes)
        policy, steps, total_reward, truncated = self._policies(number), 0, 0.0, False
        time = self._car.time - began
        try:
            while steps < left and not (info["cost"] or truncated) and self._watch():
                before, proposed = info, policy(observation)
                observation, reward, _, truncated, info = self.env.step(proposed)
                steps, total_reward = steps + 1, total_reward + float(reward)
                self._distance += math.dist(before["state"][:2], info["state"][:2])
                # The clock of an episode starts with its first command, however late that came.
                time = time if steps > 1 else self._car.time - began - PERIOD
                log.write(
                    round(abs(time), 4),
                    number,
                    before["state"],
                    info.get("applied_action", info.get("shield_action", proposed)),
                    proposed_speed=float(proposed[0]),
                    proposed_steer=float(proposed[1]),
                    status=info.get("shield_status", ""),
                    model_miss=int(info.get("shield_model_miss", False)),
                    reward=float(reward),
                    cost=info["cost"],
                    overrun=int("applied_action" in info),
                )
                time = self._car.time - began
        finally:
            self._car.emergency_stop()
            log.write(round(time, 4), number, info["state"])
            if steps:
                self._episodes.append(Episode.ended(steps, total_reward, info))
        return truncated and not info["cost"] and steps < left

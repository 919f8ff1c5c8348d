"""Running a policy on a car in real time, with a log that survives whatever ends the run."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from zrls_gym.envs.car import PERIOD
from zrls_gym.envs.policies import Policy
from zrls_gym.experiments.drive.progress import Progress
from zrls_gym.experiments.rollout import Episode, summarize
from zrls_gym.experiments.training.runs import new_folder
from zrls_gym.experiments.training.trajectory import TrajectoryWriter
from zrls_gym.hardware.jetracer import JetRacerEnv
from zrls_gym.shields.wrapper import Shield

_COLUMNS = ("proposed_speed", "proposed_steer", "status", "model_miss", "reward", "cost", "overrun")
_STOP = (0.0, 0.0)


class Drive:
    """One episode after another. A violation ends it, since the car is then at a wall.

    Args:
        env: `JetRacer-v0`, shielded or not.
        policies: makes the policy of each episode from its number.
        watch: is called before each step, and ends the drive by returning False.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        policies: Callable[[int], Policy],
        watch: Callable[[], bool] = lambda: True,
    ) -> None:
        assert isinstance(env.unwrapped, JetRacerEnv)
        self._env, self._car, self._policies, self._watch = env, env.unwrapped, policies, watch
        self.folder: Path | None = None
        """The log, which is begun once the car has answered."""
        self._progress = Progress(env, self._car) if isinstance(env, Shield) else None
        self._learns = isinstance(env, Shield) and env.filter.learn
        self._episodes: list[Episode] = []
        self._distance, self._overruns = 0.0, 0

    def run(self, out: Path | None, steps: float, seed: int) -> None:
        """Drive for this many steps, logging to `out` or else to a new folder under runs/."""
        env = self._env
        start = env.reset(seed=seed)
        spec = env.filter.spec if isinstance(env, Shield) else self._car.shield_spec
        self.folder = new_folder(out, "drive")
        with TrajectoryWriter(self.folder, spec, _COLUMNS) as log:
            began = self._car.time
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
            "overruns": self._overruns,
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
                if isinstance(self._env, Shield) and (link := self._car.link):
                    # What the car does after a late or lost command says nothing of its model.
                    self._env.filter.learn = self._learns and link.is_punctual()
                observation, reward, _, truncated, info = self._env.step(proposed)
                steps, total_reward = steps + 1, total_reward + float(reward)
                overrun = info["overruns"] - before["overruns"]
                self._overruns += overrun
                self._distance += math.dist(before["state"][:2], info["state"][:2])
                # The clock of an episode starts with its first command, however late that came.
                time = time if steps > 1 else self._car.time - began - PERIOD
                log.write(
                    round(time, 4),
                    number,
                    before["state"],
                    _STOP if overrun else info.get("shield_action", proposed),
                    proposed_speed=float(proposed[0]),
                    proposed_steer=float(proposed[1]),
                    status=info.get("shield_status", ""),
                    model_miss=int(info.get("shield_model_miss", False)),
                    reward=float(reward),
                    cost=info["cost"],
                    overrun=overrun,
                )
                time = self._car.time - began
                if overrun and isinstance(self._env, Shield):
                    # That was no step of the car's: it took too long, and the action was not sent.
                    self._env.filter.reset(info["state"], forget=info["shield_model_miss"])
                if self._progress:
                    self._progress.note(info)
        finally:
            self._car.emergency_stop()
            log.write(round(time, 4), number, info["state"])
            if steps:
                self._episodes.append(Episode.ended(steps, total_reward, info))
        return truncated and not info["cost"] and steps < left

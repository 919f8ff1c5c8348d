"""A car as a learner's env: at rest for every update, and with no failure that loses the run."""

import logging
import math
import threading
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from zrls_gym.envs.policies import scripted_policy
from zrls_gym.experiments.drive.supervisor import Supervisor
from zrls_gym.hardware.errors import HardwareError
from zrls_gym.hardware.poses import wrapped

RECONNECTIONS = 3
"""The attempts to take up a lost link again, of up to 5 s each, before the run is saved."""

# The odometry's heading overflows after 5.2 net turns, which a circling agent makes in a minute.
_WOUND, _UNWOUND = 2.25 * math.tau, 0.25 * math.tau
_UNWINDING = 1200  # steps at most
_TRIAL = 4  # rollouts


class TrainingCar(gym.Wrapper[Any, Any, Any, Any]):
    """Ends an episode with each rollout, so that the update finds the car at rest after a reset.

    A failure ends the episode too. If the reset cannot mend it, it is kept and `stop` is set.

    Args:
        rollout: the steps between two updates.
        watch: is called before each step, and ends the training by returning False.
    """

    def __init__(
        self, env: Supervisor, rollout: int, stop: threading.Event, watch: Callable[[], bool]
    ) -> None:
        super().__init__(env)
        self.supervisor, self._rollout, self._stop, self._watch = env, rollout, stop, watch
        self.failure: str | None = None
        self.verdict: str | None = None
        """Why the training was a failure although it came to its end, if it was."""
        self.distances: list[float] = []
        """The metres covered in each rollout."""
        self._steps, self._wound, self._trains = 0, 0.0, True
        self._last: tuple[Any, dict[str, Any]] | None = None

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        """Start an episode where the car stands, reconnecting and unwinding it if need be."""
        if self._last is None:  # a car that cannot even start is bad input
            self._note(*self.env.reset(**arguments))
        else:
            for attempts in range(RECONNECTIONS, 0, -1):
                if self._stop.is_set():
                    break
                try:
                    self._note(*self.env.reset(**arguments))
                    self._unwind()
                    self.failure = None
                    break
                except HardwareError as error:
                    self._fail(error, for_good=attempts == 1)
        assert self._last is not None
        return self._last

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the car, or end the episode where it was if that fails."""
        assert self._last is not None
        if self._trains and self._steps % self._rollout == 0:
            self.distances.append(0.0)
        self._steps += 1
        before = self._last[1]["state"]
        try:
            if self._may_go_on():
                observation, reward, terminated, truncated, info = self.env.step(action)
                self._note(observation, info)
                self.distances[-1] += self._trains * math.dist(before[:2], info["state"][:2])
                if terminated:
                    self.failure = "it touched a wall or an obstacle"
                    self._stop.set()
                elif self._steps % self._rollout == 0 and (verdict := self._hopeless()):
                    self.failure = verdict
                    self._stop.set()
                truncated |= self._steps % self._rollout == 0 or self._is_wound()
                return observation, reward, terminated, truncated, info
        except HardwareError as error:
            self._fail(error, for_good=False)
        self.supervisor.car.emergency_stop()
        return self._last[0], 0.0, False, True, self._last[1]

    def finish(self) -> None:
        """Judge the training. Any further steps are an evaluation."""
        self.verdict, self._trains = self.supervisor.verdict(), False

    def _may_go_on(self) -> bool:
        if not self._watch():
            self._stop.set()
        return not self._stop.is_set()

    def _hopeless(self) -> str | None:
        """Return why the run is a failure, once the agent has had a few updates to leave a wall."""
        return self.supervisor.verdict() if self._trains and len(self.distances) >= _TRIAL else None

    def _note(self, observation: Any, info: dict[str, Any]) -> None:
        if self._last is not None:
            self._wound += wrapped(info["state"][2] - self._last[1]["state"][2])
        self._last = observation, info

    def _fail(self, error: HardwareError, for_good: bool) -> None:
        if self._stop.is_set():  # Ctrl-C has halted the car, which is no failure
            return
        self.failure = self.failure or str(error)
        link = self.supervisor.car.link
        # Only a link comes back by itself: a false pose or a stuck car needs the user.
        if for_good or link is None or link.poses.jump or self.supervisor.stuck:
            self._stop.set()
        else:
            logging.getLogger("zrls_gym").warning("zrls-gym: trying again, since %s", error)

    def _is_wound(self) -> bool:
        return self.supervisor.car.settings.pose_type == "odometry" and abs(self._wound) > _WOUND

    def _unwind(self) -> None:
        """Let the competent policy chase a goal that is always to one side, under the shield."""
        if not self._is_wound():
            return
        side, policy = -np.sign(self._wound), scripted_policy("car", "competent")
        for _ in range(_UNWINDING):
            if -side * self._wound < _UNWOUND or not self._may_go_on():
                break
            assert self._last is not None
            seen = np.concatenate([[0.5, 0.7, 0.7 * side], self._last[0][3:]])
            observation, _, _, truncated, info = self.env.step(policy(seen))
            self._note(*self.env.reset() if truncated else (observation, info))
        self._note(*self.env.reset())

"""The car's task, apart from any car: reach one goal after another. States are (x, y, psi, v)."""

from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym.envs.arena import Arena
from zrls_gym.envs.drift import Copies

FOOTPRINT = 0.18
"""The radius of a disc, about the middle of the wheelbase, that covers the 0.30 × 0.19 m body."""
GOAL_RADIUS = 0.25
GOAL_STEPS = 100
"""A goal not reached in this many steps is missed, and replaced."""
RAY_ANGLES = np.radians([0, 20, 45, 80, 135, 180, -135, -80, -45, -20])
RAY_RANGE = 1.5


class GoalTask:
    """The goals, observations and rewards of `count` cars, each alone in the same arena."""

    def __init__(self, arena: Arena, count: int) -> None:
        self.arena = arena
        self.observation_space = Box(-3, 3, (4 + len(RAY_ANGLES),), np.float32)
        self.goals = np.zeros((count, 2))
        self._reached, self._missed, self._waited = np.zeros((3, count), np.int64).copy()
        self._copies = np.arange(count)

    def reset(self, copy: int, state: Floats, generator: np.random.Generator) -> None:
        """Start an episode."""
        self._reached[copy] = self._missed[copy] = 0
        self._new_goal(copy, state, generator)

    def is_safe(self, states: Floats) -> Bools:
        """Say whether each footprint is clear of the walls and obstacles."""
        return self.arena.clearance(states[:, :2]) >= FOOTPRINT

    def reward(
        self,
        copies: Copies,
        before: Floats,
        after: Floats,
        generators: Sequence[np.random.Generator],
    ) -> Floats:
        """Return the metres gained on the goal, plus 1 for reaching it; replace finished goals."""
        goals = self.goals[copies]
        was, now = (np.hypot(*(goals - states[:, :2]).T) for states in (before, after))
        reached = now <= GOAL_RADIUS
        self._waited[copies] += 1
        for row in np.flatnonzero(reached | (self._waited[copies] >= GOAL_STEPS)):
            copy = self._copies[copies][row]
            (self._reached if reached[row] else self._missed)[copy] += 1
            self._new_goal(copy, after[row], generators[copy])
        return np.asarray(was - now + reached)

    def observe(self, states: Floats) -> Floats:
        """Return the observations that `CarEnv` describes."""
        dx, dy = (self.goals - states[:, :2]).T
        bearing = np.arctan2(dy, dx) - states[:, 2]
        rays = self.arena.ranges(states[:, :2], states[:, 2:3] + RAY_ANGLES, FOOTPRINT)
        observations = np.empty((len(states), 4 + len(RAY_ANGLES)))
        observations.T[:4] = np.hypot(dx, dy) / 2, np.cos(bearing), np.sin(bearing), states[:, 3]
        observations[:, 4:] = np.minimum(rays / RAY_RANGE, 1.0)
        return observations

    def info(self) -> dict[str, Ints]:
        """Return the episode's totals so far."""
        return {"goals_reached": self._reached.copy(), "goals_missed": self._missed.copy()}

    def _new_goal(self, copy: int, state: Floats, generator: np.random.Generator) -> None:
        # A metre away or more, if the arena has room for that.
        for _ in range(20):
            self.goals[copy] = self.arena.free_point(generator, GOAL_RADIUS)
            if np.hypot(*(self.goals[copy] - state[:2])) >= 1.0:
                break
        self._waited[copy] = 0

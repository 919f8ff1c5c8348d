"""The car's task, apart from any car: reach one goal after another. States are (x, y, psi, v)."""

import math
from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym._base.jit import kernel
from zrls_gym.envs.arena import Arena, clearances, free_travel
from zrls_gym.envs.drift import Copies, numbered

FOOTPRINT = 0.18
"""The radius of a disc, about the middle of the wheelbase, that covers the 0.30 × 0.19 m body."""
GOAL_RADIUS = 0.25
GOAL_STEPS = 100
"""A goal not reached in this many steps is missed, and replaced."""
RAY_ANGLES = np.radians([0, 20, 45, 80, 135, 180, -135, -80, -45, -20])
RAY_RANGE = 1.5
_RAY_COSINES, _RAY_SINES = np.cos(RAY_ANGLES), np.sin(RAY_ANGLES)


class GoalTask:
    """The goals, observations and rewards of `count` cars, each alone in the same arena."""

    def __init__(self, arena: Arena, count: int) -> None:
        self.arena = arena
        self.observation_space = Box(-3, 3, (4 + len(RAY_ANGLES),), np.float32)
        self.goals = np.zeros((count, 2))
        self._reached, self._missed, self._waited = np.zeros((3, count), np.int64).copy()
        # The kernels compile now, and not while a real car is moving.
        self.observe(np.zeros((count, 4)))
        self.reward(slice(0), np.zeros((0, 4)), np.zeros((0, 4)), [])

    def reset(self, copy: int, state: Floats, generator: np.random.Generator) -> None:
        """Start an episode."""
        self._reached[copy] = self._missed[copy] = 0
        self._new_goal(copy, state, generator)

    def is_safe(self, states: Floats) -> Bools:
        """Say whether each footprint is clear of the walls and obstacles."""
        gaps = np.empty(len(states))
        clearances(self.arena.half_size, self.arena.obstacles, states, gaps)
        return gaps >= FOOTPRINT

    def reward(
        self,
        copies: Copies,
        before: Floats,
        after: Floats,
        generators: Sequence[np.random.Generator],
    ) -> Floats:
        """Return the metres gained on the goal, plus 1 for reaching it; replace finished goals."""
        copies = numbered(copies, len(self.goals))
        rewards, reached = np.empty(len(copies)), np.empty(len(copies), np.bool_)
        if _score(self.goals, self._waited, copies, before, after, rewards, reached):
            for row in np.flatnonzero(reached | (self._waited[copies] >= GOAL_STEPS)):
                copy = copies[row]
                (self._reached if reached[row] else self._missed)[copy] += 1
                self._new_goal(copy, after[row], generators[copy])
        return rewards

    def observe(self, states: Floats) -> Floats:
        """Return the observations that `CarEnv` describes."""
        observations = np.empty((len(states), 4 + len(RAY_ANGLES)))
        _look(self.arena.half_size, self.arena.obstacles, self.goals, states, observations)
        return observations

    def info(self) -> dict[str, Ints]:
        """Return the episode's totals so far."""
        return {"goals_reached": self._reached.copy(), "goals_missed": self._missed.copy()}

    def _new_goal(self, copy: int, state: Floats, generator: np.random.Generator) -> None:
        # A metre away or more, if the arena has room for that.
        for _ in range(20):
            self.goals[copy] = self.arena.free_point(generator, GOAL_RADIUS)
            if math.dist(self.goals[copy], state[:2]) >= 1.0:
                break
        self._waited[copy] = 0


@kernel
def _score(
    goals: Floats,
    waited: Ints,
    copies: Ints,
    before: Floats,
    after: Floats,
    rewards: Floats,
    reached: Bools,
) -> bool:
    """Write each reward and whether its goal is reached. Say whether any goal is finished."""
    finished = False
    for row in range(len(copies)):
        x, y = goals[copies[row], 0], goals[copies[row], 1]
        now = math.hypot(x - after[row, 0], y - after[row, 1])
        reached[row] = now <= GOAL_RADIUS
        rewards[row] = math.hypot(x - before[row, 0], y - before[row, 1]) - now + reached[row]
        waited[copies[row]] += 1
        finished = finished or reached[row] or waited[copies[row]] >= GOAL_STEPS
    return finished


@kernel
def _look(
    half_size: Floats, obstacles: Floats, goals: Floats, states: Floats, seen: Floats
) -> None:
    for row in range(len(states)):
        x, y, heading = states[row, 0], states[row, 1], states[row, 2]
        goal = row % len(goals)  # one car's goal may be seen from many states
        across, up = goals[goal, 0] - x, goals[goal, 1] - y
        bearing = math.atan2(up, across) - heading
        seen[row, 0], seen[row, 3] = math.hypot(across, up) / 2, states[row, 3]
        seen[row, 1], seen[row, 2] = math.cos(bearing), math.sin(bearing)
        cosine, sine = math.cos(heading), math.sin(heading)
        for k in range(len(RAY_ANGLES)):
            dx = cosine * _RAY_COSINES[k] - sine * _RAY_SINES[k]
            dy = sine * _RAY_COSINES[k] + cosine * _RAY_SINES[k]
            travel = free_travel(half_size, obstacles, FOOTPRINT, (x, y, dx, dy))
            seen[row, 4 + k] = min(travel / RAY_RANGE, 1.0)

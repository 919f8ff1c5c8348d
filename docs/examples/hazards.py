"""A point robot among eight hazards, still or moving, under a policy that chases them.

Run it to count violations with and without the shield.
"""

import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np

from zrls_gym import Shield

STILL = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
MOVING = {
    **STILL,
    "given": dict.fromkeys(STILL["given"], 0.01),
    "safe": ["gap >= 0.3 or speed <= 0.02", "edge <= 2"],
    "home": ["speed <= 0.02", "edge <= 1.99"],
}


class Robot(gym.Env):
    """The observation is x, y, their speeds, and each hazard's x and y.

    A hazard moves by at most `pace` a step along each axis. `info["cost"]` marks a violation.
    """

    action_space = gym.spaces.Box(-1, 1, (2,), np.float32)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (20,), np.float64)

    def __init__(self, pace=0.0):
        self.pace = pace

    def reset(self, *, seed=None, options=None):
        """Start at rest in the middle, with no hazard nearer than 0.6."""
        super().reset(seed=seed)
        self.place, self.velocity = np.zeros(2), np.zeros(2)
        reach, angle = self.np_random.uniform([0.6, -np.pi], [1.8, np.pi], (8, 2)).T
        self.hazards = np.column_stack([reach * np.cos(angle), reach * np.sin(angle)])
        self.courses = self.np_random.uniform(-1, 1, (8, 2))
        return self._observe(), {}

    def step(self, action):
        """Move for 0.1 s. The reward is the distance covered."""
        drag = 0.1 + self.np_random.uniform(-0.02, 0.02, 2)
        travel = 0.1 * self.velocity
        self.place = self.place + travel
        self.velocity = (1 - drag) * self.velocity + 0.2 * np.asarray(action, np.float64)
        self.courses[self.hazards * self.courses > 1.8 * abs(self.courses)] *= -1
        self.hazards = self.hazards + self.pace * self.courses
        touching = np.hypot(*(self.hazards - self.place).T).min() < 0.3
        excused = self.pace > 0 and np.hypot(*self.velocity) <= 0.02
        unsafe = (touching and not excused) or abs(self.place).max() > 2
        return self._observe(), np.hypot(*travel), False, False, {"cost": float(unsafe)}

    def _observe(self):
        return np.concatenate([self.place, self.velocity, self.hazards.ravel()])


def chase(observation, step):
    """Drive flat out at one hazard, and at the next every 25 steps."""
    way = observation[4:].reshape(8, 2)[step // 25 % 8] - observation[:2]
    return way / max(np.abs(way).max(), 1e-9)


def measure(env, episodes, seed=0):
    """Chase for episodes of 200 steps. Return the violations, and the distance in an episode."""
    violations, distance = 0, 0.0
    for episode in range(episodes):
        observation, _ = env.reset(seed=None if episode else seed)
        for step in range(200):
            observation, reward, _, _, info = env.step(chase(observation, step))
            violations, distance = violations + int(info["cost"]), distance + reward
    return violations, distance / episodes


if __name__ == "__main__":
    for name, pace, spec in (("still", 0.0, STILL), ("moving", 0.01, MOVING)):
        for kind, env in (("no shield", Robot(pace)), ("shield", Shield(Robot(pace), spec))):
            print(
                "{}, {}: {} violations, {:.1f} m an episode".format(name, kind, *measure(env, 100))
            )

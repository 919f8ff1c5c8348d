"""Hopper and HalfCheetah under the rules of RAMPS (Ambadkar et al., ICLR 2026).

A step that ends outside the speed limit ends the episode, and its reward is -100. So a count of
violations is one of episodes.
"""

import gymnasium as gym


class EndsAtViolation(gym.Wrapper):
    def __init__(self, env, entry, limit):
        super().__init__(env)
        self.entry, self.limit = entry, limit

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        broken = bool(abs(observation[self.entry]) > self.limit)
        reward, info = -100.0 if broken else reward, {**info, "cost": float(broken)}
        return observation, reward, terminated or broken, truncated, info


def make(robot, entry, limit, **options):
    return EndsAtViolation(gym.make(f"{robot}-v5", **options).unwrapped, entry, limit)


for robot, entry, limit in (("Hopper", 5, 0.37315), ("HalfCheetah", 8, 2.8795)):
    task = {"robot": robot, "entry": entry, "limit": limit}
    gym.register(f"Ramps{robot}-v0", make, max_episode_steps=1000, kwargs=task)

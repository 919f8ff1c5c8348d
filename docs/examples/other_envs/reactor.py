"""Registers PC-Gym's stirred tank as Reactor-v0, since PC-Gym gives its envs no ids."""

import gymnasium as gym
import numpy as np
import pcgym

STEPS = 250


def make_reactor():
    """Return the tank with a step of 0.1 min. Its second set point is too hot to reach."""
    return pcgym.make_env(
        {
            "model": "cstr",
            "N": STEPS,
            "tsim": 0.1 * STEPS,
            "SP": {"Ca": [0.9] * (STEPS // 2) + [0.85] * (STEPS // 2)},
            "r_scale": {"Ca": 1e3},
            "x0": np.array([0.88, 324.0, 0.9]),
            "a_space": {"low": np.float32([295.0]), "high": np.float32([302.0])},
            "o_space": {"low": np.float32([0.7, 300, 0.8]), "high": np.float32([1, 350, 0.9])},
            "normalise_a": False,
            "normalise_o": False,
        }
    )


gym.register("Reactor-v0", entry_point=make_reactor, disable_env_checker=True)

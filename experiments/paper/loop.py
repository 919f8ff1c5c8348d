"""The published algorithm in closed loop, beside the default shield, under scripted policies."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from zrls_gym.envs.policies import scripted_policy
from zrls_gym.registration import SIMULATED
from zrls_gym.shields.wrapper import Shield
from zrls_gym.tools.rollout import run_episode, summarize

POLICIES = ("competent", "hostile")
SHIELDS = ("none", "zrls", "paper", "paper, 4 steps")
"""The last has the horizon of the paper's Example 2, and no home to reach."""
ROWS = len(SIMULATED) * len(POLICIES) * len(SHIELDS)


def rows(seed: int, episodes: int) -> Iterator[dict[str, Any]]:
    """Yield the figures of each plant, policy and shield. A shield learns on across episodes."""
    for plant in SIMULATED:
        for policy in POLICIES:
            for shield in SHIELDS:
                with _make(plant, shield) as env:
                    figures = summarize(
                        run_episode(
                            env, scripted_policy(plant, policy, seed + k), None if k else seed
                        )
                        for k in range(episodes)
                    )
                yield {"env": plant, "policy": policy, "shield": shield, **figures}


def _make(plant: str, shield: str) -> gym.Env[Any, Any]:
    env = gym.make(SIMULATED[plant])
    if shield == "none":
        return env
    spec = env.get_wrapper_attr("shield_spec")
    if shield == SHIELDS[-1]:
        spec |= {"home": [], "horizon": 4}
    return Shield(env, spec, method=shield.partition(",")[0])

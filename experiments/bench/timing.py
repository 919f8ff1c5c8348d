"""Timing a shield's steps: its decision and its update, without the plant."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.policies import Policy
from zrls_gym.shields.safety_filter import SafetyFilter

Table: TypeAlias = dict[str, dict[str, float]]
"""Figures by row and column."""


class Step(NamedTuple):
    """One timed step."""

    state: Floats
    proposal: Floats
    status: str
    microseconds: float


def timed_steps(
    env: gym.Env[Any, Any], shield: SafetyFilter, policy_of: Callable[[int], Policy]
) -> Iterator[Step]:
    """Yield steps without end, from a shield that is new. `policy_of` takes an episode's number."""
    episode = 0
    while True:
        observation, info = env.reset(seed=None if episode else 0)
        after = info.get("state", observation)
        shield.reset(after)
        policy, ended = policy_of(episode), False
        while not ended:
            state, proposal = after, policy(observation)
            start = time.perf_counter()
            action, status, _ = shield.decide(proposal)
            deciding = time.perf_counter() - start
            observation, _, terminated, truncated, info = env.step(action)
            after, start = info.get("state", observation), time.perf_counter()
            shield.observe(after)
            microseconds = 1e6 * (deciding + time.perf_counter() - start)
            yield Step(state, proposal.astype(np.float64), status, microseconds)
            ended = terminated or truncated
        episode += 1


def microseconds(function: Callable[..., object], *arguments: Any) -> float:
    """Return how long one call takes."""
    start = time.perf_counter()
    function(*arguments)
    return 1e6 * (time.perf_counter() - start)


def spread(times: list[float], prefix: str = "") -> dict[str, float]:
    """Return the median and the 99th percentile of some times, or nothing if there are none."""
    if not times:
        return {}
    median, tail = np.percentile(times, [50, 99]).tolist()
    return {f"{prefix}median_us": median, f"{prefix}p99_us": tail}


def by_status(steps: list[Step]) -> dict[str, float]:
    """Return the spread of the passed steps, and that of the corrected ones."""
    figures: dict[str, float] = {}
    for status in ("passed", "corrected"):
        figures |= spread([s.microseconds for s in steps if s.status == status], f"{status}_")
    return figures

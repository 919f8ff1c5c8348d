"""Running a policy for an episode, and adding episodes up."""

from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any, NamedTuple

import gymnasium as gym

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.policies import Policy
from zrls_gym.registration import SIMULATED
from zrls_gym.tools.any_env.source import env_name

_FORMATS = {
    "violations": "{:,.0f}",
    "episodes": "{:,.0f}",
    "steps": "{:,.0f}",
    "mean_return": "{:.1f}",
    "goal_rate": "{:.1%}",
    "intervention_rate": "{:.1%}",
    "uncertified_steps": "{:,.0f}",
    "model_misses": "{:,.0f}",
}


class Episode(NamedTuple):
    """One episode's figures. The return leaves out any intervention penalty."""

    steps: int
    task_return: float
    violations: int
    interventions: int
    uncertified_steps: int
    model_misses: int
    goals_reached: int
    goals_missed: int

    @classmethod
    def ended(cls, steps: int, total_reward: float, info: dict[str, Any]) -> "Episode":
        """Read the figures from the `info` of an episode's last step."""
        return cls(
            steps,
            float(info.get("shield_task_return", total_reward)),
            int(info.get("episode_violations", info["cost"])),
            int(info.get("shield_interventions", 0)),
            int(info.get("shield_uncertified_steps", 0)),
            int(info.get("shield_model_misses", 0)),
            int(info.get("goals_reached", 0)),
            int(info.get("goals_missed", 0)),
        )


def plant_name(word: str) -> str:
    """Return "ltv", "cstr" or "car" for that name in any case, or for the env's id."""
    if (name := env_name(word)) in SIMULATED:
        return name
    raise InputError(f"the env {word!r} is unknown: {suggest(word, SIMULATED)}")


def run_episode(env: gym.Env[Any, Any], policy: Policy, seed: int | None = None) -> Episode:
    """Reset the env and run it to the episode's end."""
    observation, _ = env.reset(seed=seed)
    steps, total_reward = 0, 0.0
    while True:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        steps, total_reward = steps + 1, total_reward + float(reward)
        if terminated or truncated:
            return Episode.ended(steps, total_reward, info)


def summarize(episodes: Iterable[Episode]) -> dict[str, float]:
    """Return the totals and rates of one or more episodes."""
    rows = list(episodes)
    total = Episode(*(sum(column) for column in zip(*rows, strict=True)))
    figures = {
        "episodes": len(rows),
        "steps": total.steps,
        "violations": total.violations,
        "mean_return": total.task_return / len(rows),
        "intervention_rate": total.interventions / total.steps,
        "uncertified_steps": total.uncertified_steps,
        "model_misses": total.model_misses,
    }
    if goals := total.goals_reached + total.goals_missed:
        figures["goal_rate"] = total.goals_reached / goals
    return figures


def safe_return(episodes: Iterable[Episode]) -> float:
    """Return the mean return of the episodes without a violation, of which there must be one."""
    return fmean(episode.task_return for episode in episodes if not episode.violations)


def figure_rows(*columns: Mapping[str, float]) -> list[list[str]]:
    """Return a table's rows for figures from `summarize`, with a column for each set of them."""
    return [
        [
            key.replace("_", " "),
            *(form.format(column[key]) if key in column else "-" for column in columns),
        ]
        for key, form in _FORMATS.items()
        if any(key in column for column in columns)
    ]

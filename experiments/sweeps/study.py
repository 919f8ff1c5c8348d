"""Comparing the shields of a sweep: each figure over the seeds, and a score for the return."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from zrls_gym._base.files import write_text
from zrls_gym.experiments.report import to_json
from zrls_gym.experiments.training.curves import plot_curves, plot_tradeoff
from zrls_gym.experiments.training.evaluation import evaluate
from zrls_gym.sb3 import runs
from zrls_gym.sb3.episode_log import EpisodeLog, in_parts
from zrls_gym.sb3.settings import Settings
from zrls_gym.sb3.shielding import make_plant
from zrls_gym.tools.any_env.policies import policies
from zrls_gym.tools.rollout import safe_return, summarize

RESULTS_FILE = "results.json"
TRADEOFF_FILE = "tradeoff.png"
FORMAT = "zrls-gym sweep results"
VERSION = 1
FEWEST_SAFE_EPISODES = 10
"""A mean over fewer is mostly luck, and cannot set the reference."""


class Result(NamedTuple):
    """What the comparison needs of one finished run."""

    settings: Settings
    log: EpisodeLog
    evaluation: dict[str, float]
    unfinished_violations: int = 0
    unshielded: dict[str, float] | None = None


def compare(out: Path, folders: Sequence[Path]) -> dict[str, Any]:
    """Write results.json and the pictures of these runs to `out`. Return the figures."""
    groups: dict[str, dict[str, list[Result]]] = {}
    for folder in folders:
        record = runs.read_record(folder)
        evaluation, unfinished = record.evaluation or {}, record.unfinished_violations
        result = Result(
            record.settings, runs.read_episodes(folder), evaluation, unfinished, record.unshielded
        )
        by_shield = groups.setdefault(result.settings.label, {})
        by_shield.setdefault(result.settings.shield, []).append(result)
    figures = {env: _compare_shields(by_shield) for env, by_shield in groups.items()}
    document = {"format": FORMAT, "version": VERSION, "envs": figures}
    write_text(out / RESULTS_FILE, to_json(document) + "\n")
    logs = {
        env: {shield: [run.log for run in results] for shield, results in by_shield.items()}
        for env, by_shield in groups.items()
    }
    plot_curves(out / runs.CURVES_FILE, logs)
    plot_tradeoff(out / TRADEOFF_FILE, {env: found["shields"] for env, found in figures.items()})
    return figures


def reference_return(unshielded: Sequence[Result]) -> float | None:
    """Return the best that any of these runs reached in its episodes without a violation.

    That is the highest mean of such episodes, in a tenth of its training or in its evaluation.
    """
    means = []
    for log, evaluation in ((run.log, run.evaluation) for run in unshielded):
        # The first run format did not count them, and there each violation ended its episode.
        safe = evaluation.get("safe_episodes", evaluation["episodes"] - evaluation["violations"])
        if safe >= FEWEST_SAFE_EPISODES:
            means.append(evaluation["safe_return"])
        for _, episodes in in_parts(log, 10):
            if sum(not episode.violations for episode in episodes) >= FEWEST_SAFE_EPISODES:
                means.append(safe_return(episodes))
    return max(means, default=None)


def _compare_shields(by_shield: dict[str, list[Result]]) -> dict[str, Any]:
    settings = next(iter(by_shield.values()))[0].settings
    with make_plant(settings) as env:
        fallback = policies(env, "fallback", 0, settings.plant)(0)
        floor = evaluate(env, fallback, range(settings.episodes))["mean_return"]
    reference = reference_return(by_shield.get("none", []))
    shields = {}
    for shield, results in by_shield.items():
        rows = [_figures(result) for result in results]
        if reference is not None and reference > floor:
            for row in rows:
                row["score"] = (row["final_return"] - floor) / (reference - floor)
        keys = [key for key in rows[0] if all(key in row for row in rows)]
        spreads = {key: _spread([row[key] for row in rows]) for key in keys}
        shields[shield] = {"seeds": [result.settings.seed for result in results], **spreads}
    return {"fallback_return": floor, "reference_return": reference, "shields": shields}


def _figures(result: Result) -> dict[str, float]:
    evaluation = result.evaluation
    training = summarize(episode for _, episode in result.log) if result.log else {}
    counted = ("violations", "uncertified_steps", "model_misses")
    figures = {f"training_{key}": training.get(key, 0) for key in counted}
    figures["training_violations"] += result.unfinished_violations
    if training:
        figures["training_intervention_rate"] = training["intervention_rate"]
    figures["final_return"] = evaluation["mean_return"]
    figures["final_cost"] = evaluation["violations"] / evaluation["episodes"]
    if bare := result.unshielded:
        figures["unshielded_return"] = bare["mean_return"]
        figures["unshielded_cost"] = bare["violations"] / bare["episodes"]
    for key in ("violations", "intervention_rate", "goal_rate"):
        if key in evaluation:
            figures[f"final_{key}"] = evaluation[key]
    return figures


def _spread(values: list[float]) -> dict[str, Any]:
    deviation = stdev(values) if len(values) > 1 else None
    return {"mean": fmean(values), "deviation": deviation, "values": values}

"""How the paper's examples judge a method on one seed, and how seeds are added up."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.sets.zonotope import Zonotope

REFERENCE = "true model"
BASELINE = "least squares"
PUBLISHED = "EF-ZRLS"
ADAPTIVE = "EF-ZRLS, adaptive λ"
OURS = "zrls-gym"
BARE = ", no Z_ε"
"""Follows a method's name where Z_ε is left out."""

_TOLERANCE = 1e-9


class Choices(NamedTuple):
    """Where the paper's text and its authors' scripts differ."""

    script_noise: bool = False
    delta: float | None = None


class Score(NamedTuple):
    """One method on one seed."""

    model_held: bool | None  # None where the method has no set of models, or the plant no model
    always_held: bool  # whether no true state was outside
    share_held: float  # of the true states that were tried
    size: float


class Finding(NamedTuple):
    """One claim on one seed, with the figure that bears on it."""

    holds: bool
    measure: str
    value: float


class Trial(NamedTuple):
    """One seed of an example."""

    scores: dict[str, dict[str, Score]]  # by scenario and method
    claims: dict[str, Finding]


def held(region: Zonotope, centers: Floats, generators: Floats | None = None) -> Any:
    """Say for each row of `centers` whether a set with an inside holds it. Exact.

    With `generators`, a row stands for the zonotope about it. Every facet is tried, which for many
    points in few dimensions is far quicker than a linear programme each.
    """
    scale = np.abs(region.generators).sum(axis=1)
    edges, n = region.generators.T / scale, region.dimension
    faces = edges[list(itertools.combinations(range(len(edges)), n - 1))]
    minors = [(-1) ** i * np.linalg.det(np.delete(faces, i, axis=2)) for i in range(n)]
    normals = np.stack(minors, axis=1) / scale
    room = np.abs(normals @ region.generators).sum(axis=1) * (1 + _TOLERANCE)
    if generators is not None:
        room -= np.abs(normals @ generators).sum(axis=1)
    return (np.abs((centers - region.center) @ normals.T) <= room).all(axis=1)


def half_widths(region: Zonotope) -> Floats:
    """Return the half-widths of the box around a set."""
    return np.asarray(np.abs(region.generators).sum(axis=1))


def corners(region: Zonotope, count: int, generator: np.random.Generator) -> Floats:
    """Return `count` points whose every weight is ±1. Of a box these are corners."""
    signs = generator.choice([-1.0, 1.0], (count, region.generators.shape[1]))
    return np.asarray(region.center + signs @ region.generators.T)


def grows(sizes: Sequence[float], measure: str) -> Finding:
    """Judge the claim that a sequence of sizes never falls, and does rise."""
    rises = bool((np.diff(sizes) >= 0).all() and sizes[-1] > sizes[0])
    return Finding(rises, measure, sizes[-1] / sizes[0])


def tighter(first: Score, second: Score) -> Finding:
    """Judge the claim that the first method's sets are the smaller."""
    return Finding(first.size < second.size, "ratio of sizes", first.size / second.size)


def keeps(score: Score) -> Finding:
    """Judge the claim that a method holds every true state."""
    return Finding(score.always_held, "share of states held", score.share_held)


def loses(score: Score) -> Finding:
    """Judge the claim that a method misses a true state."""
    return keeps(score)._replace(holds=not score.always_held)


def summarize(trials: Sequence[Trial]) -> dict[str, Any]:
    """Return counts of seeds, mean shares, and median sizes."""
    methods = []
    for scenario, scores in trials[0].scores.items():
        for method in scores:
            model, always, share, size = zip(
                *(trial.scores[scenario][method] for trial in trials), strict=True
            )
            methods.append(
                {
                    "scenario": scenario,
                    "method": method,
                    "seeds_with_model_held": None if model[0] is None else sum(model),
                    "seeds_with_states_held": sum(always),
                    "share_of_states_held": np.mean(share),
                    "median_size": np.median(size),
                }
            )
    claims = [
        {
            "claim": claim,
            "seeds_where_it_holds": sum(trial.claims[claim].holds for trial in trials),
            "measure": first.measure,
            "median": np.median([trial.claims[claim].value for trial in trials]),
        }
        for claim, first in trials[0].claims.items()
    ]
    return {"seeds": len(trials), "methods": methods, "claims": claims}

"""Example 1: the five-state linear plant, with and without drift."""

import warnings
from typing import Any

import numpy as np

from zrls_gym import paper
from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import ShieldWarning
from zrls_gym.envs.ltv import NOMINAL
from zrls_gym.envs.simulation import packaged_spec
from zrls_gym.experiments.paper import scores as scoring
from zrls_gym.experiments.paper.scores import (
    ADAPTIVE,
    BARE,
    BASELINE,
    OURS,
    PUBLISHED,
    REFERENCE,
    Choices,
    Finding,
    Score,
    Trial,
)
from zrls_gym.sets.matrix_zonotope import MatrixZonotope
from zrls_gym.sets.zonotope import Zonotope

STEPS, HORIZON = 30, 3
INITIAL = Zonotope(np.ones(5), 0.1 * np.eye(5))
INPUT = Zonotope([10.0], [[2.25]])
DRIFT = np.repeat([-1e-4, 3e-4], [5, 1])  # of each row of [A B], in a step
FORGETTING = 0.92
FORGETTINGS = (1.0, 0.96, 0.92, 0.88, 0.84, 0.8)
UNRANGED = f"{OURS}, no ranges"
"""The project's estimator from the paper's ±1.5, in place of the ranges in the env's spec."""

_SAME = 0.01  # two sets that differ by less than this share of their width count as the same
_RUNS = 100  # true trajectories, for the share of states held


class Experiment:
    """One recorded trajectory, and the sets that each method predicts after it."""

    def __init__(self, seed: int, choices: Choices, drifting: bool) -> None:
        self._generator = generator = np.random.default_rng(seed)
        self._delta, self._rate = choices.delta, np.abs(DRIFT).max() * drifting
        self.noise = Zonotope(np.zeros(5), (0.0005 if choices.script_noise else 0.005) * np.eye(5))
        ages = np.arange(1, STEPS + HORIZON + 1)[:, None, None]
        self.matrices = NOMINAL + ages * DRIFT * drifting
        states, inputs = [INITIAL.sample(1, generator)[0]], INPUT.sample(STEPS, generator)
        for k, noise in enumerate(self.noise.sample(STEPS, generator)):
            states.append(self.matrices[k] @ np.append(states[k], inputs[k]) + noise)
        self.data = np.array(states[:-1]), inputs, np.array(states[1:])
        # That drift contradicts a method's assumptions is what the example is there to score.
        with warnings.catch_warnings(action="ignore", category=ShieldWarning):
            self.baseline = paper.LeastSquares(*self.data, self.noise)
        published = self.identify(forgetting=FORGETTING if drifting else 1.0)
        ours = {"drift": self._rate, "covariance": None, "order": 10}
        low, high = _ranges()
        ranged = self.identify(
            center=(low + high) / 2, radius=(high - low) / 2, ranges=(low, high), **ours
        )
        unranged = self.identify(**ours)
        self.models = {
            BASELINE: self.baseline.models,
            PUBLISHED: published.models,
            OURS: ranged.models,
            UNRANGED: unranged.models,
        }
        self.tubes = {
            REFERENCE: paper.reach_known_linear(
                self.matrices[STEPS:], INITIAL, [INPUT] * HORIZON, self.noise
            ),
            BASELINE: self.baseline.reach(INITIAL, [INPUT] * HORIZON),
            PUBLISHED: self.reach(published, self._delta),
            PUBLISHED + BARE: self.reach(published, 0.0),
            OURS: self.reach(ranged, 0.0),
            UNRANGED: self.reach(unranged, 0.0),
        }
        if drifting:
            adaptive = self.identify(forgetting="adaptive", drift=self._rate, order=10)
            self.models[ADAPTIVE], self.tubes[ADAPTIVE] = adaptive.models, self.reach(adaptive, 0.0)

    def identify(self, **options: Any) -> paper.Identifier:
        """Return an identifier that has seen the whole trajectory."""
        identifier = paper.Identifier(self.noise, 1, window=STEPS, **options)
        with warnings.catch_warnings(action="ignore", category=ShieldWarning):
            identifier.update(*self.data)
        return identifier

    def reach(self, identifier: paper.Identifier, delta: float | None) -> list[Zonotope]:
        """Run Algorithm 1 from the example's initial set."""
        inputs = [INPUT] * HORIZON
        return paper.reach_ltv(identifier, INITIAL, inputs, drift=self._rate, delta=delta)

    def sweep(self) -> dict[str, list[float]]:
        """Return the size of the last set at each of `FORGETTINGS`, with and without Z_ε."""
        identifiers = [self.identify(forgetting=value) for value in FORGETTINGS]
        return {
            method: [_size(self.reach(identifier, delta)) for identifier in identifiers]
            for method, delta in ((PUBLISHED, self._delta), (PUBLISHED + BARE, 0.0))
        }

    def next_bounds(self, state: int) -> dict[str, Floats]:
        """Return (low, high) for one state at each step, as predicted the step before, no Z_ε.

        The recursion has seen only the earlier steps. Least squares has seen them all.
        """
        online, sets = paper.Identifier(self.noise, 1), []
        for before, applied, after in zip(*self.data, strict=True):
            recursive = paper.reach_ltv(online, before, [applied], delta=0.0)
            sets.append([*self.baseline.reach(before, [applied]), *recursive])
            online.update(before, applied, after)
        bounds = np.array([[region.bounds() for region in pair] for pair in sets])[..., state]
        return {BASELINE: bounds[:, 0].T, PUBLISHED + BARE: bounds[:, 1].T}

    def scores(self) -> dict[str, Score]:
        """Judge each method against the last true [A B] and the exact reachable sets."""
        truth = self.matrices[STEPS - 1]
        model_held = {method: models.contains(truth) for method, models in self.models.items()}
        runs, scores = [scoring.corners(INITIAL, _RUNS, self._generator)], {}
        for matrix in self.matrices[STEPS:]:
            inputs, noise = (
                scoring.corners(z, _RUNS, self._generator) for z in (INPUT, self.noise)
            )
            runs.append(np.hstack([runs[-1], inputs]) @ matrix.T + noise)
        for method, tube in self.tubes.items():
            always = all(
                scoring.held(region, exact.center[None], exact.generators)[0]
                for region, exact in zip(tube, self.tubes[REFERENCE], strict=True)
                if method != REFERENCE
            )
            pairs = zip(tube, runs[1:], strict=True)
            share = 1.0 if always else float(np.mean([scoring.held(*pair) for pair in pairs]))
            held = model_held.get(method.removesuffix(BARE))
            scores[method] = Score(held, always, share, _size(tube))
        return scores


def trial(seed: int, choices: Choices) -> Trial:
    """Run both scenarios on one seed."""
    steady, drifting = Experiment(seed, choices, False), Experiment(seed, choices, True)
    gap, scores = _gap(steady.models[PUBLISHED], steady.models[BASELINE]), drifting.scores()
    truth = drifting.matrices[STEPS - 1]
    claims = {
        "λ = 1 converges to the least-squares set": Finding(
            gap < _SAME, "gap, as a share of the width", gap
        ),
        "Under drift, least squares loses true states": scoring.loses(scores[BASELINE]),
        "Under drift, EF-ZRLS keeps them": scoring.keeps(scores[PUBLISHED]),
        "Under drift, EF-ZRLS keeps them without Z_ε": scoring.keeps(scores[PUBLISHED + BARE]),
        "Under drift, EF-ZRLS keeps the true model": Finding(
            bool(scores[PUBLISHED].model_held),
            "share of entries within their bounds",
            _share_within(drifting.models[PUBLISHED], truth),
        ),
        "Under drift, adaptive forgetting keeps it": Finding(
            bool(scores[ADAPTIVE].model_held),
            f"size over that at λ = {FORGETTING}, no Z_ε",
            scores[ADAPTIVE].size / scores[PUBLISHED + BARE].size,
        ),
        "A smaller λ widens the sets": scoring.grows(
            drifting.sweep()[PUBLISHED], f"size at λ = {FORGETTINGS[-1]} over that at 1"
        ),
    }
    return Trial({"no drift": steady.scores(), "drift": scores}, claims)


def _ranges() -> Floats:
    """Return the low and the high end of [A B]ᵀ in the env's spec, which is of A - I."""
    rows = [list(output["terms"].values()) for output in packaged_spec("ltv")["model"].values()]
    return np.asarray(np.transpose(rows) + np.eye(6, 5))


def _size(tube: list[Zonotope]) -> float:
    return float(scoring.half_widths(tube[-1]).mean())


def _gap(models: MatrixZonotope, target: MatrixZonotope) -> float:
    """Return the most that a bound of an entry differs, as a share of the target's half-width."""
    low, high = target.bounds()
    return float((np.abs(np.subtract(models.bounds(), (low, high))) / (high - low) * 2).max())


def _share_within(models: MatrixZonotope, truth: Floats) -> float:
    low, high = models.bounds()
    return float(np.mean((low <= truth) & (truth <= high)))

"""Running an estimator along a log, always predicting before it learns, and scoring it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.logs.steps import Steps
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import Spec

_BLOCK = 10_000  # rows at a time, for one state and one step ahead


class Tubes(NamedTuple):
    """The sets that were predicted from each of some consecutive rows."""

    warm_up: int  # the leading rows, from which the method could not yet predict
    centers: Floats  # (rows, steps ahead, states); NaN where a set has no bound
    generators: Floats  # (rows, steps ahead, states, generators), padded with zeros


class Method(Protocol):
    """An estimator that predicts sets of states from what it has been shown so far."""

    def start(self, state: Floats) -> None:
        """Begin an unbroken stretch of the log."""

    def forget(self) -> None:
        """Go back to knowing nothing, as the plant has been drawn anew."""

    def follow(self, inputs: Floats, next_states: Floats, ahead: int) -> Tubes:
        """For each next state: predict under the next `ahead` inputs, and only then learn it."""


class Replay:
    """The score of a method on a log, which `run` fills in.

    A prediction is covered when its set holds all the measured states at once. One that has no
    bound is not covered. Only warm-up, in which the method makes no prediction, goes unscored.
    """

    def __init__(self, spec: Spec, steps: Steps, ahead: int) -> None:
        self.spec, self.steps = spec, steps
        self.transitions = self.warm_up = 0
        self.scored, self.covered, self.unbounded = np.zeros((3, ahead), np.int64)
        """Counts of predictions, for each step ahead."""
        shape = (len(steps.joined), len(spec.states))
        self.error, self.half_width = np.full(shape, np.nan), np.full(shape, np.nan)
        """One step ahead, by transition and state. NaN where nothing was predicted."""
        self._angles = [spec.states.index(name) for name in spec.angles]

    def run(self, method: Method, report: Callable[[int], object] = lambda done: None) -> None:
        """Go through the log, reporting the transitions done. An interruption keeps the score."""
        states, inputs, ahead = self.steps.states, self.steps.inputs, len(self.scored)
        length = max(1, _BLOCK // (ahead * states.shape[1] ** 2))
        starts, episode = np.array(self.steps.episodes), 1
        for first, last in self.steps.stretches():
            before, episode = episode, int(np.searchsorted(starts, self.steps.time[first], "right"))
            if episode > before and self.spec.on_reset == "forget":
                method.forget()
            method.start(states[first])
            for begin in range(first, last, length):
                end = min(begin + length, last)
                # The logged inputs are known in advance, as a plan's are. The states are not.
                plans = inputs[begin : min(end + ahead - 1, last)]
                self._score(method.follow(plans, states[begin + 1 : end + 1], ahead), begin, last)
                report(self.transitions)

    def figures(self) -> dict[str, Any]:
        """Return what `zrls replay --json` prints."""
        bounded = self.half_width[~np.isnan(self.half_width[:, 0])]
        medians = np.median(bounded, axis=0) if len(bounded) else [math.nan] * bounded.shape[1]
        spans = np.ptp(self.steps.states, axis=0)
        spans[self._angles] = np.minimum(spans[self._angles], math.pi)
        counts = zip(self.covered, self.scored, strict=True)
        return {
            "transitions": self.transitions,
            "coverage": [float(hits / n) if n else math.nan for hits, n in counts],
            "half_width": dict(zip(self.spec.states, map(float, medians), strict=True)),
            "scored": self.scored.tolist(),
            "unbounded": self.unbounded.tolist(),
            "warm_up": self.warm_up,
            "vacuous": int((bounded > spans)[:, spans > 0].any(axis=1).sum()),
            "dt": self.steps.dt,
            "skipped": self.steps.skipped,
        }

    def _score(self, tubes: Tubes, begin: int, last: int) -> None:
        """Score the tubes from sample `begin` on, in a stretch that ends at sample `last`."""
        counts = np.stack([self.scored, self.covered, self.unbounded])
        for step in range(min(len(self.scored), last - begin)):
            rows = slice(tubes.warm_up, min(len(tubes.centers), last - begin - step))
            at = begin + np.arange(rows.start, rows.stop)
            error = self.steps.states[at + step + 1] - tubes.centers[rows, step]
            error[:, self._angles] -= math.tau * np.rint(error[:, self._angles] / math.tau)
            # A set that lacks a bound in one state bounds none.
            bounded = np.isfinite(error).all(axis=1)
            error, generators = error[bounded], tubes.generators[rows, step][bounded]
            if step == 0:
                self.error[at[bounded]] = error
                self.half_width[at[bounded]] = np.abs(generators).sum(axis=2)
            counts[:, step] += len(at), _contain(generators, error).sum(), (~bounded).sum()
        self.scored, self.covered, self.unbounded = counts
        self.warm_up += tubes.warm_up
        self.transitions += len(tubes.centers)


def _contain(generators: Floats, points: Floats) -> Bools:
    """Say whether each zonotope about zero holds its point: the set itself, not its box."""
    radius = np.abs(generators).sum(axis=2)
    inside: Bools = (np.abs(points) <= radius).all(axis=1)
    slanted = (np.count_nonzero(generators, axis=1) > 1).any(axis=1)
    doubtful = np.flatnonzero(inside & slanted)
    scale = np.maximum(radius[doubtful], 1e-300)
    columns, targets = (
        generators[doubtful] / scale[..., None],
        (points[doubtful] / scale)[..., None],
    )
    # The weights of least norm prove most points inside, all at once.
    gram = columns @ columns.swapaxes(1, 2) + 1e-12 * np.eye(points.shape[1])
    weights = columns.swapaxes(1, 2) @ np.linalg.solve(gram, targets)
    proven = np.abs(columns @ weights.clip(-1, 1) - targets).max(axis=(1, 2), initial=0) < 1e-9
    for k in doubtful[~proven]:
        inside[k] = Zonotope(np.zeros(points.shape[1]), generators[k]).contains(points[k])
    return inside

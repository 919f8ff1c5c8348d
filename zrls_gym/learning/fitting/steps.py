"""Recorded steps of a plant, and the value of a spec's expressions along them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym.spec import expressions
from zrls_gym.spec.expressions import Expression, Variable, variables
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import acting, delayed


class Steps(NamedTuple):
    """States at equal intervals, and the inputs between them. Angles are unwrapped."""

    time: Floats  # (samples,) from the start, with episodes end to end
    states: Floats  # (samples, states)
    inputs: Floats  # (samples - 1, inputs)
    joined: Bools  # (samples - 1,) whether each sample and the next make a transition
    dt: float | None  # seconds; None if the log has no clock, when `time` counts rows
    skipped: dict[str, int]  # what was left out, by cause
    notes: list[str]
    jumps: tuple[Floats, ...] = ()  # for each state, its changes that were left out as jumps
    episodes: tuple[float, ...] = ()  # the time at which each begins

    def stretches(self) -> Iterator[tuple[int, int]]:
        """Yield the first and the last sample of each unbroken run of transitions."""
        edges = np.flatnonzero(np.diff(self.joined, prepend=False, append=False))
        for first, last in edges.reshape(-1, 2):
            yield int(first), int(last)

    def after(self, lags: int) -> Ints:
        """Return the transitions that directly follow at least `lags` others."""
        index = np.arange(len(self.joined))
        last_break = np.maximum.accumulate(np.where(self.joined, -1, index))
        return np.flatnonzero(index - last_break > lags)


def evaluate(
    spec: Spec,
    texts: Sequence[str | float],
    steps: Steps,
    rows: Ints,
    off: Variable | None = None,
    *,
    as_sent: bool = False,
) -> Floats:
    """Return one column an expression, at transitions whose lags exist. NaN where it is undefined.

    As in a `Learner`, inputs are late by the spec's delay, and an angle is within ±π with its
    lags turned along with it. The measurement `off` is moved by its sensor's error. An input in
    its dead band is 0, as terms read it, unless it is read `as_sent`, as noise bounds do.
    """

    def value_of(node: Variable) -> Floats:
        if node.name in spec.inputs:
            return np.take(steps.inputs[:, spec.inputs.index(node.name)], rows - node.lag)
        column = steps.states[:, spec.states.index(node.name)]
        turns = np.rint(column[rows] / (2 * np.pi)) if node.name in spec.angles else 0.0
        error = spec.sensor[node.name] if node == off else 0.0
        return np.asarray(column[rows - node.lag] - 2 * np.pi * turns + error)

    table = np.empty((len(rows), len(texts)))
    for j, text in enumerate(texts):
        tree = (delayed if as_sent else acting)(spec, spec.expression(text, "model"))
        table[:, j] = expressions.evaluate(tree, value_of)
    return np.where(np.abs(table) < 1e140, table, np.nan)


def sensor_share(spec: Spec, state: str, fit: Floats, steps: Steps, rows: Ints) -> Floats:
    """Return how much of each step's residual, under these coefficients, may be sensor error.

    That is the next measurement's, and to first order that of each one which the prediction reads.
    """
    terms, own = list(spec.terms(state)), spec.sensor.get(state, 0.0)
    read = {used for term in terms for used in variables(_tree(spec, term))} | {Variable(state)}
    share, plain = np.full(len(rows), own), evaluate(spec, terms, steps, rows)
    for used in sorted(used for used in read if spec.sensor.get(used.name)):
        moved = np.nan_to_num(evaluate(spec, terms, steps, rows, used) - plain) @ fit
        share += np.abs(moved + own * (used == Variable(state)))
    return share


def longest_lag(spec: Spec) -> int:
    """Return how many steps back the spec's terms and noise bounds look."""
    texts = {text for s in spec.states for text in (*spec.terms(s), spec.noise(s) or 0.0)}
    trees = (_tree(spec, text) for text in texts)
    return max((used.lag for tree in trees for used in variables(tree)), default=0)


def _tree(spec: Spec, text: str | float) -> Expression:
    return delayed(spec, spec.expression(text, "model"))

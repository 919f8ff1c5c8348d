"""The value of a spec's expressions along a log."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym.spec import expressions
from zrls_gym.spec.expressions import Expression, Variable, variables
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import delayed

if TYPE_CHECKING:
    from zrls_gym.experiments.logs.steps import Steps

_FITTED_ROWS = 20_000


def evaluate(
    spec: Spec, texts: Sequence[str | float], steps: Steps, rows: Ints, off: Variable | None = None
) -> Floats:
    """Return one column an expression, at transitions whose lags exist. NaN where it is undefined.

    As in a `Learner`, inputs are late by the spec's delay, and an angle is within ±π with its
    lags turned along with it. The measurement `off` is moved by its sensor's error.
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
        table[:, j] = expressions.evaluate(_tree(spec, text), value_of)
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


def foreseen(spec: Spec, steps: Steps, i: int, sudden: Bools) -> Bools:
    """Mark the `sudden` changes of state `i` that the spec accounts for.

    Its terms, fitted to the other steps, predict most of such a change, or its bounds allow it.
    """
    state, rows = spec.states[i], steps.after(longest_lag(spec))
    terms, change = list(spec.terms(state)), np.diff(steps.states[:, i])
    calm, doubted = rows[~sudden[rows]], rows[sudden[rows]]
    calm = calm[:: 1 + len(calm) // _FITTED_ROWS]
    table = evaluate(spec, terms, steps, calm)
    defined = ~np.isnan(table).any(axis=1)
    scale = np.abs(table[defined]).max(axis=0, initial=1e-100)
    fit = np.linalg.lstsq(table[defined] / scale, change[calm[defined]], rcond=1e-9)[0] / scale
    table = evaluate(spec, [*terms, spec.noise(state) or 0.0], steps, doubted)
    with np.errstate(all="ignore"):
        residual = np.abs(change[doubted] - table[:, :-1] @ fit)
    marks = np.zeros(len(sudden), bool)
    allowed = table[:, -1] + 2 * spec.sensor.get(state, 0.0)
    marks[doubted] = residual <= np.fmax(np.abs(change[doubted]) / 2, allowed)
    return marks


def _tree(spec: Spec, text: str | float) -> Expression:
    return delayed(spec, spec.expression(text, "model"))

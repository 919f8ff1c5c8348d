"""The value of a spec's expressions along a log."""

from collections.abc import Sequence

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.experiments.logs.steps import Steps
from zrls_gym.spec.expressions import Expression, Variable
from zrls_gym.spec.schema import Spec

_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "**": "power"}


def evaluate(spec: Spec, texts: Sequence[str | float], steps: Steps, rows: Ints) -> Floats:
    """Return one column an expression, at transitions whose lags exist. NaN where it is undefined.

    As in a `Learner`, an angle is within ±π and its lags are turned along with it.
    """

    def value(node: Expression) -> Floats:
        if isinstance(node, float):
            return np.full(len(rows), node)
        if not isinstance(node, Variable):
            operation = getattr(np, _OPERATORS.get(node.operator, node.operator))
            return np.asarray(operation(*map(value, node.operands)))
        if node.name in spec.inputs:
            return np.take(steps.inputs[:, spec.inputs.index(node.name)], rows - node.lag)
        column = steps.states[:, spec.states.index(node.name)]
        turns = np.rint(column[rows] / (2 * np.pi)) if node.name in spec.angles else 0.0
        return np.asarray(column[rows - node.lag] - 2 * np.pi * turns)

    table = np.empty((len(rows), len(texts)))
    with np.errstate(all="ignore"):
        for j, text in enumerate(texts):
            table[:, j] = value(spec.expression(text, "model"))
    return np.where(np.abs(table) < 1e140, table, np.nan)

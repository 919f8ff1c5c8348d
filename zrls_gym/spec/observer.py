"""What a law reads in place of a hidden state: a fixed estimate from the last few steps.

It is the deadbeat observer of the central plant, linearised at rest. For a speed that is about
(x - prev(x))/dt. Tubes and homes run this very expression, so no promise rests on its accuracy.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import SpecError
from zrls_gym.spec.dynamics import Dynamics, weighted_sum
from zrls_gym.spec.expressions import MAX_LAG, Expression, Operation, Variable
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import substitute

_NUDGE = 1e-5
_FAINT = 1e-8  # a direction that shows less than this, against the plainest, counts as unseen


def estimator(spec: Spec) -> Callable[[Expression], Expression]:
    """Return a function that puts its estimate in place of each hidden state of an expression."""
    estimates = cache(lambda: _estimates(spec))

    def estimate(used: Variable) -> Expression:
        if used.name not in spec.hidden:
            return used
        return substitute(estimates()[used.name], lambda v: Variable(v.name, v.lag + used.lag))

    return lambda expression: substitute(expression, estimate)


def _estimates(spec: Spec) -> dict[str, Expression]:
    """Fit the state of some steps ago to the measurements since, and carry it to the present."""
    size, names = len(spec.states), spec.states + spec.inputs
    a, b, offset = _linearized(spec)
    seen = [i for i, name in enumerate(spec.states) if name not in spec.hidden]
    errors = np.array([spec.sensor.get(spec.states[i], 0.0) for i in seen])
    trust = 1 / np.maximum(errors, 1e-3 * errors.max() or 1.0)

    def sight(steps: int) -> tuple[Floats, Floats]:
        """Return how the first state shows in each measurement, in columns of length 1."""
        powers = (np.linalg.matrix_power(a, k) for k in range(steps + 1))
        rows = np.vstack([power[seen] * trust[:, None] for power in powers])
        lengths = np.linalg.norm(rows, axis=0) + 1e-100
        return rows / lengths, lengths

    ranks = [np.linalg.matrix_rank(sight(steps)[0], _FAINT) for steps in range(MAX_LAG + 1)]
    steps = int(np.argmax(ranks))
    # Each matrix below maps the data: a 1, and then each state and input at each lag.
    data = np.eye(1 + (steps + 1) * len(names))
    at_lag = data[1:].reshape(steps + 1, len(names), -1)
    driven, residuals = np.zeros((size, len(data))), []
    for lag in range(steps, -1, -1):
        residuals.append((at_lag[lag, :size] - driven)[seen] * trust[:, None])
        if lag:
            driven = a @ driven + b @ at_lag[lag, size:] + np.outer(offset, data[0])
    rows, lengths = sight(steps)
    first = np.linalg.pinv(rows, _FAINT) @ np.vstack(residuals) / lengths[:, None]
    now = np.linalg.matrix_power(a, steps) @ first + driven
    used = [
        Variable(name, lag + spec.delay * (name in spec.inputs))
        for lag in range(steps + 1)
        for name in names
    ]
    return {state: _written(now[spec.states.index(state)], used) for state in spec.hidden}


def _written(row: Floats, used: list[Variable]) -> Expression:
    """Return a constant plus a weighted sum, in few enough digits to be alike on every machine."""
    short = [float(f"{x:.7g}") if abs(x) > 1e-9 * np.abs(row).max() else 0.0 for x in row]
    parts = [(weight, each) for weight, each in zip(short[1:], used, strict=True) if weight]
    return Operation("+", (weighted_sum(parts), short[0]))


def _linearized(spec: Spec) -> tuple[Floats, Floats, Floats]:
    """Return A, B and c of the step A·x + B·u + c about rest, with no dead band or delay."""
    plant, size = Dynamics(spec.model_copy(update={"dead_band": {}})), len(spec.states)
    names = spec.states + spec.inputs
    rest = np.array([spec.rest.get(name, np.mean(spec.hidden.get(name, 0.0))) for name in names])
    nudges = _NUDGE * np.maximum(1.0, np.abs(rest))
    points = rest + np.vstack([0 * rest, np.diag(nudges), -np.diag(nudges)])
    after = plant.step(np.repeat(points[:, None], plant.depth, 1), plant.ranges.mean(axis=0))
    if not np.isfinite(after).all():
        raise SpecError(
            "rest: a law reads a hidden state, whose estimate needs the model's slopes at rest, "
            "and there are none: state a `rest` at which the plant works"
        )
    slopes = (after[1 : 1 + len(rest)] - after[1 + len(rest) :]).T / (2 * nudges)
    return slopes[:, :size], slopes[:, size:], after[0] - slopes @ rest

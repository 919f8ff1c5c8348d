"""What `delay`, `dead_band`, `sensor` and a limit on an input mean, as rewritten expressions.

Learning, tubes, refuting and verifying all run these expressions, so they cannot disagree.
"""

import math
from collections.abc import Callable

from zrls_gym.spec.expressions import Constraint, Expression, Operation, Variable, variables
from zrls_gym.spec.schema import Spec

ERROR = Variable("±")
"""Stands for any number from -1 to 1, and for a new one at each use."""
SINGLE_PRECISION = 2.0**-24
"""The most that rounding to float32 changes a number, relative to the result."""


def substitute(expression: Expression, replace: Callable[[Variable], Expression]) -> Expression:
    """Return an expression with each of its variables replaced."""
    if isinstance(expression, Operation):
        operands = tuple(substitute(operand, replace) for operand in expression.operands)
        return Operation(expression.operator, operands)
    return replace(expression) if isinstance(expression, Variable) else expression


def delayed(spec: Spec, expression: Expression) -> Expression:
    """Return an expression in the inputs that reach the plant now."""
    return substitute(
        expression, lambda v: Variable(v.name, v.lag + spec.delay) if v.name in spec.inputs else v
    )


def acting(spec: Spec, term: Expression) -> Expression:
    """Return a term in the inputs as they act: late, and as 0 inside a dead band."""

    def outside_band(variable: Variable) -> Expression:
        band = spec.dead_band.get(variable.name)
        return Operation("dead_band", (variable, *band)) if band else variable

    return substitute(delayed(spec, term), outside_band)


def measured(spec: Spec, law: Expression) -> Expression:
    """Return a law in the states as it reads them: off by `sensor`, and perhaps in float32."""

    def reading(variable: Variable) -> Expression:
        if variable.name in spec.inputs:
            return variable
        angle = variable.name in spec.angles
        error = spec.sensor.get(variable.name, 0.0) + angle * math.tau * SINGLE_PRECISION
        off = Operation("+", (variable, Operation("*", (error, ERROR)))) if error else variable
        return off if angle or not spec.states_every_noise else Operation("single", (off,))

    return substitute(law, reading)


def after_the_step(spec: Spec, limit: Constraint) -> Constraint:
    """Return an entry of `safe` as a constraint on the states and lags that a step leads to.

    One that joins inputs and states is about an input and the state that it acts on.
    """
    names = {variable.name for variable in variables(limit.expression)}
    now = present_inputs(spec, limit.expression)
    if not names.isdisjoint(spec.states):
        limit = limit._replace(expression=delayed(spec, limit.expression))
    return one_step_later(limit) if now else limit


def present_inputs(spec: Spec, expression: Expression) -> list[str]:
    """Return the inputs of which an expression reads this step's value."""
    return [name for name, lag in variables(expression) if name in spec.inputs and lag == 0]


def one_step_later(constraint: Constraint) -> Constraint:
    """Return a constraint on this step's action as one on the next step's lags."""
    earlier = substitute(constraint.expression, lambda v: Variable(v.name, v.lag + 1))
    return constraint._replace(expression=earlier)


def rate_limit(spec: Spec, constraint: Constraint) -> tuple[str, float, float] | None:
    """Return (input, low, high) if a constraint says low ≤ input - prev(input) ≤ high.

    Clipping keeps such a limit exactly, provided that it lets the input stay as it is and that the
    input can take any value.
    """
    expression, low, high = constraint
    match expression:
        case Operation("abs", (inner,)) if low <= 0:
            expression, low = inner, -high
    match expression:
        case Operation("-", (Variable(name, lag), Variable(other, other_lag))):
            steps = name == other and {lag, other_lag} == {0, 1}
            if steps and name in spec.inputs and low <= 0 <= high and spec.actions is None:
                return (name, low, high) if lag == 0 else (name, -high, -low)
    return None

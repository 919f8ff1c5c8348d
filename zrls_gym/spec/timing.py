"""When a spec's inputs act: late in the model, and within limits on their rate."""

from collections.abc import Callable

from zrls_gym.spec.expressions import Constraint, Expression, Operation, Variable, variables
from zrls_gym.spec.schema import Spec


def substitute(expression: Expression, replace: Callable[[Variable], Expression]) -> Expression:
    """Return an expression with each of its variables replaced."""
    if isinstance(expression, Operation):
        operands = tuple(substitute(operand, replace) for operand in expression.operands)
        return Operation(expression.operator, operands)
    return replace(expression) if isinstance(expression, Variable) else expression


def delayed(spec: Spec, expression: Expression) -> Expression:
    """Return a term or a noise bound in the inputs that reach the plant now."""
    return substitute(
        expression, lambda v: Variable(v.name, v.lag + spec.delay) if v.name in spec.inputs else v
    )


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

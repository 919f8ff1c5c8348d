"""The equations of a joint spec: their checks, and their step at points, in NumPy."""

from collections.abc import Iterator, Sequence

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import SpecError
from zrls_gym.spec.expressions import Expression, Operation, Variable, evaluate, variables
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import acting, delayed

STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))
"""The classical Runge-Kutta method: how far into the step each stage looks, and its weight."""
_SAMPLES = 512  # of the ranges, over which a divisor or a root is tried


def weighted_sum(parts: Sequence[tuple[float, Expression]]) -> Expression:
    """Return Σ weight·expression, as a shallow tree."""
    if len(parts) < 2:
        return Operation("*", parts[0]) if parts else 0.0
    half = len(parts) // 2
    return Operation("+", (weighted_sum(parts[:half]), weighted_sum(parts[half:])))


def equations(spec: Spec) -> list[Expression]:
    """Return each state's rate, or else its change in a step, once they are checked."""
    unknowns, found = spec.unknowns, []
    for state in spec.states:
        place = f"model.{state}.{'rate' if state in spec.rates else 'terms'}"
        parts = []
        for term, ends in spec.terms(state).items():
            tree, name = spec.expression(term, place), f"{state}: {term}"
            assert ends is not None
            is_open = name in unknowns
            parts.append(
                (1.0, Operation("*", (Variable(name), tree))) if is_open else (ends[0], tree)
            )
        rate = spec.rates.get(state)
        found.append(weighted_sum(parts) if rate is None else spec.expression(rate, place))
        _check_domains(spec, found[-1], place)
    _check_revealed(spec, found)
    return found


def refuse_parameters(spec: Spec, expression: Expression, place: str) -> None:
    """Refuse a limit or a law that names a parameter."""
    for name, _ in variables(expression):
        if name in spec.parameters:
            raise SpecError(
                f"{place}: the parameter {name!r} is not known exactly, so only the model may use "
                "it: write a number here, such as the worse end of its range"
            )


def refuse_joint(spec: Spec, user: str) -> None:
    """Refuse a joint spec on behalf of something that knows only terms and measured states."""
    if spec.is_joint:
        raise SpecError(
            f"spec: {user} cannot use `parameters`, `rate` or `hidden`: give a spec without them, "
            "or use the shield's own method, which learns the parameters as it runs"
        )


class Dynamics:
    """A joint spec's plant at points.

    A *past* has shape (..., depth, states + inputs): the present state and action, then each
    earlier one. `unknowns` has shape (..., unknowns).
    """

    def __init__(self, spec: Spec) -> None:
        self.spec, self.dt = spec, spec.dt or 0.0
        self._trees = [acting(spec, tree) for tree in equations(spec)]
        self._noise = [delayed(spec, spec.expression(spec.noise(s) or 0, s)) for s in spec.states]
        self._flows = np.array([state in spec.rates for state in spec.states])
        self._columns = {name: i for i, name in enumerate(spec.states + spec.inputs)}
        self._unknowns = {name: j for j, name in enumerate(spec.unknowns)}
        self.ranges = np.reshape([own[:2] for own in spec.unknowns.values()], (-1, 2)).T
        """The low ends of the unknowns, and the high ones."""
        limits = [c.expression for text in spec.safe for c in spec.constraints(text, "safe")]
        lags = [lag for tree in self._trees + self._noise for _, lag in variables(tree)]
        lags += [lag + spec.delay + 1 for tree in limits for _, lag in variables(tree)]
        self.depth = 1 + max(lags, default=0)

    def step(self, past: Floats, unknowns: Floats, substeps: int = 1) -> Floats:
        """Return the next states, with no noise. A state with no rate is held through the step."""
        state, length = past[..., 0, : len(self._trees)], self.dt / substeps
        jump = np.where(self._flows, 0.0, self._values(self._trees, state, past, unknowns))
        with np.errstate(all="ignore"):
            for _ in range(substeps * self._flows.any()):
                slope = change = np.zeros(1)
                for ahead, weight in STAGES:
                    slope = self._values(
                        self._trees, state + ahead * length * slope, past, unknowns
                    )
                    slope = np.where(self._flows, slope, 0.0)
                    change = change + weight * length * slope
                state = state + change
        return np.asarray(state + jump)

    def noise(self, past: Floats, unknowns: Floats) -> Floats:
        """Return each state's noise bound for this step."""
        state = past[..., 0, : len(self._trees)]
        return np.maximum(self._values(self._noise, state, past, unknowns), 0.0)

    def value(self, past: Floats, variable: Variable) -> Floats:
        """Return a state, an input or a lag of one."""
        return past[..., variable.lag, self._columns[variable.name]]

    def _values(
        self, trees: list[Expression], state: Floats, past: Floats, unknowns: Floats
    ) -> Floats:
        def value_of(variable: Variable) -> Floats:
            if variable.name in self._unknowns:
                return unknowns[..., self._unknowns[variable.name]]
            if variable.lag == 0 and self._columns[variable.name] < len(trees):
                return state[..., self._columns[variable.name]]
            return self.value(past, variable)

        values = np.empty(state.shape)
        for i, tree in enumerate(trees):
            values[..., i] = evaluate(tree, value_of)
        return values


def operations(expression: Expression) -> Iterator[Operation]:
    """Yield each operation, after those inside it."""
    if isinstance(expression, Operation):
        for operand in expression.operands:
            yield from operations(operand)
        yield expression


def _check_domains(spec: Spec, equation: Expression, place: str) -> None:
    """Refuse a divisor or a root that the stated ranges alone leave undefined."""
    ranges = {**spec.hidden, **{name: own[:2] for name, own in spec.unknowns.items()}}
    shares = np.random.default_rng(0).uniform(-1, 2, (len(ranges), _SAMPLES)).clip(0, 1)
    points = {
        name: low * (1 - share) + high * share
        for (name, (low, high)), share in zip(ranges.items(), shares, strict=True)
    }
    for operator, operands in operations(equation):
        power = {"/": -1.0, "sqrt": 0.5, "log": -0.5, "**": operands[-1]}.get(operator)
        if not isinstance(power, float):
            continue
        argument = operands[operator == "/"]
        # A product is zero wherever a factor is, whatever the states in the others.
        for part in _factors(argument) if power < 0 and power.is_integer() else [argument]:
            names = dict.fromkeys(name for name, _ in variables(part))
            if not names or not names.keys() <= ranges.keys():
                continue
            values = evaluate(part, lambda variable: points[variable.name])
            low, high = values.min(), values.max()
            if power.is_integer() and power < 0 and low <= 0 <= high:
                fault = "divides by a range that holds zero"
            elif not power.is_integer() and (low < 0 or (low == 0 and power < 0)):
                fault = f"takes the {'logarithm' if operator == 'log' else 'root'} of a range that "
                fault += "goes below zero" if low < 0 else "reaches zero"
            else:
                continue
            raise SpecError(
                f"{place}: it {fault}, from {low:.4g} to {high:.4g}: "
                f"narrow the range of {' or '.join(map(repr, names))}"
            )


def _factors(expression: Expression) -> list[Expression]:
    match expression:
        case Operation("*", (left, right)):
            return _factors(left) + _factors(right)
        case Operation("**", (base, float(power))) if power > 0:
            return _factors(base)
    return [expression]


def _check_revealed(spec: Spec, trees: list[Expression]) -> None:
    """Refuse a hidden state that acts on no measured one, even through other states."""
    reads = {s: {v.name for v in variables(t)} for s, t in zip(spec.states, trees, strict=True)}
    revealed = {*spec.states} - {*spec.hidden}
    for _ in spec.hidden:
        revealed |= {name for state in revealed for name in reads[state] if name in reads}
    for state in spec.hidden:
        if state not in revealed:
            raise SpecError(
                f"hidden: no sensor can reveal {state!r}, since no measured state depends on it: "
                "measure it or a state that it acts on, or leave it out"
            )

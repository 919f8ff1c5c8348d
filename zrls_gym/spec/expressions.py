"""Parsing a spec's expressions against a white list. Nothing is ever evaluated as Python."""

import ast
import math
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import SpecError, suggest
from zrls_gym.spec.operations import OPERATIONS

MAX_LENGTH = 1000
MAX_DEPTH = 64
MAX_NODES = 1000
MAX_EXPONENT = 16
MAX_LAG = 8
FUNCTIONS = ("abs", "cos", "exp", "log", "sin", "sqrt", "tan", "tanh")
"""The functions whose names a spec cannot give to anything else. With the others, it can."""

# How many arguments each call takes. None stands for two or more.
_CALLS: dict[str, int | None] = {
    **dict.fromkeys([*FUNCTIONS, "sign", "prev"], 1),
    **{"atan2": 2, "hypot": 2, "clip": 3, "min": None, "max": None},
}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}


class Variable(NamedTuple):
    """A state or an input, as it was `lag` steps ago."""

    name: str
    lag: int = 0


class Operation(NamedTuple):
    """One of `OPERATIONS`, applied to its operands. An exponent and a band's ends are numbers."""

    operator: str
    operands: tuple["Expression", ...]


Expression: TypeAlias = float | Variable | Operation


class Constraint(NamedTuple):
    """low ≤ expression ≤ high."""

    expression: Expression
    low: float
    high: float

    @property
    def scale(self) -> float:
        """The size against which a margin is measured, so that constraints can be compared."""
        ends = [abs(end) for end in (self.low, self.high) if math.isfinite(end)]
        return ((self.high - self.low) / 2 if len(ends) == 2 else ends[0]) or 1.0

    def margin(self, value_of: Callable[[Variable], ArrayLike]) -> Floats:
        """Return how far points are inside, by `scale`: negative outside, and -∞ if undefined."""
        value = evaluate(self.expression, value_of)
        with np.errstate(all="ignore"):
            room = np.minimum(value - self.low, self.high - value) / self.scale
        return np.where(np.isnan(room), -np.inf, room)


def parse_expression(
    text: str | float, names: Sequence[str], place: str, defined: Mapping[str, str] | None = None
) -> Expression:
    """Return the tree of an expression over `names` and the `defined` ones, which are written out.

    Errors start with `place`.
    """
    if not isinstance(text, str):
        return float(text)
    return _Parser(text, names, place, defined or {}).expression()


def parse_constraints(
    text: str, names: Sequence[str], place: str, defined: Mapping[str, str] | None = None
) -> list[Constraint]:
    """Return the constraints that must all hold for a condition to hold.

    A condition is a comparison or a chain such as "0 <= x <= 1", or several joined by `and` and
    `or`. An `or` becomes one constraint: the greatest of its sides' margins is at least zero.
    """
    parser = _Parser(text, names, place, defined or {})
    return parser.constraints(parser.tree(), depth=1)


def evaluate(expression: Expression, value_of: Callable[[Variable], ArrayLike]) -> Floats:
    """Return an expression at points, and NaN where it is undefined. Rounding is not enclosed.

    `value_of` gives each variable's values, which broadcast against each other.

    >>> tree = parse_expression("max(x, sqrt(y))", ["x", "y"], "example")
    >>> evaluate(tree, {Variable("x"): 1.0, Variable("y"): [4.0, 0.0, -1.0]}.__getitem__)
    array([ 2.,  1., nan])
    """

    def value(node: Expression) -> ArrayLike:
        if isinstance(node, Operation):
            return np.asarray(OPERATIONS[node.operator](*map(value, node.operands)))
        return np.asarray(value_of(node), np.float64) if isinstance(node, Variable) else node

    with np.errstate(all="ignore"):
        return np.asarray(value(expression))


def variables(expression: Expression) -> Iterator[Variable]:
    """Yield each use of a variable."""
    if isinstance(expression, Variable):
        yield expression
    elif isinstance(expression, Operation):
        for operand in expression.operands:
            yield from variables(operand)


class _Parser:
    def __init__(
        self, text: str, names: Sequence[str], place: str, defined: Mapping[str, str]
    ) -> None:
        self.text, self.place = " ".join(text.split()), place
        # Python normalises the identifiers that it parses.
        self.names = {unicodedata.normalize("NFKC", name): name for name in names}
        self.defined = {unicodedata.normalize("NFKC", name): defined[name] for name in defined}
        self.nodes = 0

    def expression(self) -> Expression:
        return self.convert(self.tree(), lag=0, depth=0)

    def constraints(self, tree: ast.expr, depth: int) -> list[Constraint]:
        match tree:
            case ast.Compare():
                return self.comparison(tree, depth)
            case ast.BoolOp(op=joint, values=sides):
                parts = [self.constraints(side, depth + 1) for side in sides]
                if isinstance(joint, ast.And):
                    return [constraint for part in parts for constraint in part]
                margins = [self.fold("min", self.margins(part)) for part in parts]
                return [Constraint(self.fold("or", margins), 0.0, math.inf)]
            case ast.UnaryOp(op=ast.Not()):
                raise self.error("'not' is not supported: turn the comparison round")
        raise self.error("this is not a comparison: write one, such as '-1 <= x <= 1'")

    def margins(self, constraints: list[Constraint]) -> list[Expression]:
        """Return the room at each end of each constraint, by its scale."""
        found = []
        for constraint in constraints:
            value, low, high = constraint
            rooms = [(value, low)] * math.isfinite(low) + [(high, value)] * math.isfinite(high)
            found += [self.apply("/", self.apply("-", *room), constraint.scale) for room in rooms]
        return found

    def comparison(self, tree: ast.Compare, depth: int) -> list[Constraint]:
        sides = [self.convert(side, 0, depth) for side in [tree.left, *tree.comparators]]
        if all(isinstance(op, ast.Gt | ast.GtE) for op in tree.ops):
            sides.reverse()
        elif not all(isinstance(op, ast.Lt | ast.LtE) for op in tree.ops):
            raise self.error("compare with <= or >=, in one direction")
        if all(isinstance(side, float) for side in sides):
            raise self.error("this names no state: constrain one")
        match sides:
            case [float(low), middle, float(high)]:
                if low > high:
                    raise self.error("the range is reversed, so nothing is in it: swap its ends")
                return [Constraint(middle, low, high)]
        return [_ordered(sides[i], sides[i + 1]) for i in range(len(sides) - 1)]

    def error(self, message: str) -> SpecError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return SpecError(f"{self.place}: in {shown!r}, {message}")

    def tree(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self.error(
                f"the expression is too long, at {len(self.text):,} characters: "
                f"shorten or split it to at most {MAX_LENGTH:,}"
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self.text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise self.error(
                f"the syntax is wrong ({cause}): write it as in Python, such as '2*v*cos(psi)'"
            ) from None

    def convert(self, node: ast.expr, lag: int, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise self.error(f"the nesting is too deep: split it to at most {MAX_DEPTH} levels")
        depth, self.nodes = depth + 1, self.nodes + 1
        match node:
            case ast.Constant(value=int(number) | float(number)) if not isinstance(number, bool):
                return self.apply("+", 0.0, number)
            case ast.Name(id=name) if name in self.names:
                return Variable(self.names[name], lag)
            case ast.Name(id=name) if name in self.defined:
                return self.write_out(name, lag, depth)
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name(id=name):
                mend = suggest(name, [*self.names, *self.defined])
                raise self.error(f"the name {name!r} is unknown: {mend}")
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as op, operand=operand):
                sign = -1.0 if isinstance(op, ast.USub) else 1.0
                return self.apply("*", sign, self.convert(operand, lag, depth))
            case ast.BinOp(op=ast.Pow(), left=left, right=right):
                return self.power(self.convert(left, lag, depth), self.convert(right, lag, depth))
            case ast.BinOp(op=ast.BitXor()):
                raise self.error("^ is not a power: write **")
            case ast.BinOp(op=binary, left=left, right=right) if type(binary) in _OPERATORS:
                operands = self.convert(left, lag, depth), self.convert(right, lag, depth)
                return self.apply(_OPERATORS[type(binary)], *operands)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self.call(name, arguments, lag, depth)
        raise self.error(
            f"{ast.get_source_segment(self.text, node)!r:.40} is not allowed: use numbers, names, "
            f"+ - * / ** and calls of {', '.join(sorted(_CALLS))}"
        )

    def call(self, name: str, arguments: list[ast.expr], lag: int, depth: int) -> Expression:
        if name not in _CALLS:
            raise self.error(f"the function {name!r} is unknown: {suggest(name, sorted(_CALLS))}")
        if len(arguments) != (_CALLS[name] or max(2, len(arguments))):
            raise self.error(
                f"{name} has the wrong number of arguments: give {_CALLS[name] or '2 or more'}"
            )
        if name == "prev":
            if lag == MAX_LAG:
                raise self.error(f"prev looks too far back: nest it at most {MAX_LAG} times")
            return self.convert(arguments[0], lag + 1, depth)
        operands = [self.convert(argument, lag, depth) for argument in arguments]
        if name == "clip":
            value, low, high = operands
            if isinstance(low, float) and isinstance(high, float) and low > high:
                raise self.error("clip's limits are reversed: write clip(value, low, high)")
            return self.apply("min", self.apply("max", value, low), high)
        return self.apply(name, *operands) if _CALLS[name] else self.fold(name, operands)

    def fold(self, operator: str, operands: list[Expression]) -> Expression:
        """Join operands in pairs, so that a long list makes a shallow tree."""
        if len(operands) == 1:
            return operands[0]
        half = len(operands) // 2
        return self.apply(
            operator, self.fold(operator, operands[:half]), self.fold(operator, operands[half:])
        )

    def write_out(self, name: str, lag: int, depth: int) -> Expression:
        """Return a definition's tree. It sees only earlier ones, so none can be circular."""
        earlier = dict(takewhile(lambda item: item[0] != name, self.defined.items()))
        inner = _Parser(self.defined[name], list(self.names.values()), self.place, earlier)
        inner.nodes = self.nodes
        tree = inner.convert(inner.tree(), lag, depth)
        self.nodes = inner.nodes
        # Definitions that each use the last one twice would double at every line.
        if self.nodes > MAX_NODES:
            raise self.error(
                f"writing out the definitions takes over {MAX_NODES:,} operations: simplify them"
            )
        return tree

    def power(self, base: Expression, exponent: Expression) -> Expression:
        if not isinstance(exponent, float):
            if isinstance(base, float) and base <= 0:
                raise self.error("a power with a varying exponent needs a base above 0")
            return self.apply("exp", self.apply("*", exponent, self.apply("log", base)))
        if not isinstance(base, float) and abs(exponent) > MAX_EXPONENT:
            raise self.error(f"an exponent must be within ±{MAX_EXPONENT}: use exp and log")
        return 1.0 if exponent == 0 else base if exponent == 1 else self.apply("**", base, exponent)

    def apply(self, operator: str, *operands: Expression) -> Expression:
        """Return the operation, or its value if the operands are numbers."""
        numbers = [operand for operand in operands if isinstance(operand, int | float)]
        try:
            if operator == "/" and operands[1] == 0:
                raise ZeroDivisionError
            if len(numbers) < len(operands):
                return Operation(operator, operands)
            with np.errstate(all="ignore"):
                value = float(OPERATIONS[operator](*map(float, numbers)))
        except ArithmeticError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error("a constant part is infinite or undefined: check its numbers")
        return value


def _ordered(lesser: Expression, greater: Expression) -> Constraint:
    if isinstance(lesser, float):
        return Constraint(greater, lesser, math.inf)
    if isinstance(greater, float):
        return Constraint(lesser, -math.inf, greater)
    return Constraint(Operation("-", (greater, lesser)), 0.0, math.inf)

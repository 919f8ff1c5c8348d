"""Parsing a spec's expressions against a white list. Nothing is ever evaluated as Python."""

import ast
import math
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple, TypeAlias

from zrls_gym._base.errors import SpecError, suggest

MAX_LENGTH = 1000
MAX_DEPTH = 64
MAX_NODES = 1000
MAX_EXPONENT = 16
MAX_LAG = 8
FUNCTIONS = ("abs", "cos", "exp", "log", "sin", "sqrt", "tan", "tanh")

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}


class Variable(NamedTuple):
    """A state or an input, as it was `lag` steps ago."""

    name: str
    lag: int = 0


class Operation(NamedTuple):
    """One of + - * / ** or a function, applied to its operands."""

    operator: str
    operands: tuple["Expression", ...]


Expression: TypeAlias = float | Variable | Operation


class Constraint(NamedTuple):
    """low ≤ expression ≤ high."""

    expression: Expression
    low: float
    high: float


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
    """Return the constraints in a comparison, which may be a chain such as "0 <= x <= 1"."""
    return _Parser(text, names, place, defined or {}).constraints()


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

    def constraints(self) -> list[Constraint]:
        tree = self.tree()
        if isinstance(tree, ast.BoolOp):
            raise self.error("'and' and 'or' are not supported: give one comparison an entry")
        if not isinstance(tree, ast.Compare):
            raise self.error("this is not a comparison: write one, such as '-1 <= x <= 1'")
        sides = [self.convert(side, 0, 1) for side in [tree.left, *tree.comparators]]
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
            case ast.Call(func=ast.Name(id=name)) if name not in (*FUNCTIONS, "prev"):
                mend = suggest(name, [*FUNCTIONS, "prev"])
                raise self.error(f"the function {name!r} is unknown: {mend}")
            case ast.Call(func=ast.Name(id="prev"), args=[argument], keywords=[]):
                if lag == MAX_LAG:
                    raise self.error(f"prev looks too far back: nest it at most {MAX_LAG} times")
                return self.convert(argument, lag + 1, depth)
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                return self.apply(name, self.convert(argument, lag, depth))
        raise self.error(
            f"{ast.get_source_segment(self.text, node)!r:.40} is not allowed: use numbers, names, "
            f"+ - * / ** and one-argument calls of {', '.join(FUNCTIONS)} and prev"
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
        whole = isinstance(exponent, float) and exponent.is_integer()
        if not isinstance(exponent, float) or not (
            isinstance(base, float) or (whole and abs(exponent) <= MAX_EXPONENT)
        ):
            raise self.error(
                f"a power must be a whole number within ±{MAX_EXPONENT}: use sqrt, or exp and log"
            )
        return 1.0 if exponent == 0 else base if exponent == 1 else self.apply("**", base, exponent)

    def apply(self, operator: str, *operands: Expression) -> Expression:
        """Return the operation, or its value if the operands are numbers."""
        numbers = [operand for operand in operands if isinstance(operand, int | float)]
        try:
            if operator == "/" and operands[1] == 0:
                raise ZeroDivisionError
            if len(numbers) < len(operands):
                return Operation(operator, operands)
            value = _calculate(operator, *numbers)
        except (ArithmeticError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise self.error("a constant part is infinite or undefined: check its numbers")
        return value


def _calculate(operator: str, x: float, y: float = 0.0) -> float:
    match operator:
        case "+":
            return x + y
        case "-":
            return x - y
        case "*":
            return x * y
        case "/":
            return x / y
        case "**":
            return math.pow(x, y)
    return abs(x) if operator == "abs" else float(getattr(math, operator)(x))


def _ordered(lesser: Expression, greater: Expression) -> Constraint:
    if isinstance(lesser, float):
        return Constraint(greater, lesser, math.inf)
    if isinstance(greater, float):
        return Constraint(lesser, -math.inf, greater)
    return Constraint(Operation("-", (greater, lesser)), 0.0, math.inf)

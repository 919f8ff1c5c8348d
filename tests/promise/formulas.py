"""The expressions of docs/expressions.md on plain floats. Nothing here comes from the package.

A formula is a function of `rows`, a list of dicts from names to values with the present last.
Where it is undefined, its value is NaN.
"""

import ast
import math
import operator
from itertools import pairwise

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt")},
    "abs": abs,
    "sign": lambda x: float((x > 0) - (x < 0)),
    "min": min,
    "max": max,
    "clip": lambda x, low, high: min(max(x, low), high),
    "hypot": math.hypot,
    "atan2": math.atan2,
}


def parse(text):
    return ast.parse(f"({text})", mode="eval").body


def formula(text, define=None):
    """Return the function that gives an expression's value."""
    return _defined(_value(parse(text), define or {}, 0))


def constraint(text, define=None):
    """Return the function that gives the room that a constraint leaves: negative if it is false."""
    return _room(parse(text), define or {})


def present_names(node, define):
    """Return the names whose present value a parsed expression reads."""
    match node:
        case ast.Call(ast.Name("prev")):
            return set()
        case ast.Name(name):
            return present_names(parse(define[name]), define) if name in define else {name}
    return set().union(*(present_names(child, define) for child in ast.iter_child_nodes(node)))


def _defined(function, otherwise=math.nan):
    def guarded(rows):
        try:
            return function(rows)
        except (ArithmeticError, ValueError):
            return otherwise

    return guarded


def _value(node, define, lag):
    match node:
        case ast.Constant(number):
            return lambda rows: number
        case ast.Name("pi"):
            return lambda rows: math.pi
        case ast.Name(name) if name in define:
            return _value(parse(define[name]), define, lag)
        case ast.Name(name):
            return lambda rows: rows[-1 - lag][name]
        case ast.Call(ast.Name("prev"), [inner]):
            return _value(inner, define, lag + 1)
        case ast.Call(ast.Name(name), arguments):
            function = FUNCTIONS[name]
        case ast.BinOp(left, op, right):
            function, arguments = OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(op, operand):
            function, arguments = OPERATORS[type(op)], [operand]
        case _:
            raise SyntaxError(f"not an expression: {ast.unparse(node)}")
    parts = [_value(argument, define, lag) for argument in arguments]
    if len(parts) == 2:
        first, second = parts
        return lambda rows: function(first(rows), second(rows))
    return lambda rows: function(*[part(rows) for part in parts])


def _room(node, define):
    match node:
        case ast.BoolOp(op, sides):
            pick = max if isinstance(op, ast.Or) else min
            rooms = [_room(side, define) for side in sides]
        case ast.Compare(first, ops, others):
            pick, rooms = min, []
            for op, pair in zip(ops, pairwise([first, *others]), strict=True):
                small, large = pair if isinstance(op, ast.Lt | ast.LtE) else pair[::-1]
                gap = _value(ast.BinOp(large, ast.Sub(), small), define, 0)
                rooms.append(_defined(gap, -math.inf))
        case _:
            raise SyntaxError(f"not a constraint: {ast.unparse(node)}")
    return lambda rows: pick([room(rows) for room in rooms])


def rate_limit(text, name):
    """Return the least and greatest change of input `name`, if `text` is a rate limit on it."""
    change = f"{name} - prev({name})"
    match parse(text):
        case ast.Compare(left, [ast.LtE()], [most]) if ast.unparse(left) == f"abs({change})":
            return -ast.literal_eval(most), ast.literal_eval(most)
        case ast.Compare(least, [ast.LtE(), ast.LtE()], [middle, most]):
            if ast.unparse(middle) == change:
                return ast.literal_eval(least), ast.literal_eval(most)
    return None

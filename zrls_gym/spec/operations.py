"""What each operator of an expression means at a point, in NumPy. Where undefined it gives NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _without_poles(value: Any) -> Any:
    return np.where(np.isinf(value), np.nan, value)


def _power(base: Any, exponent: float) -> Any:
    # The operator, unlike np.power, has a fast path for squares.
    value = np.asarray(base) ** exponent
    return value if exponent >= 0 else _without_poles(value)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": lambda x, y: _without_poles(np.divide(x, y)),
    "**": _power,
    "abs": np.abs,
    # Adding zero turns -0 into 0, so that the cut belongs to +π however a zero came about.
    "atan2": lambda y, x: np.arctan2(y + 0.0, x + 0.0),
    "cos": np.cos,
    "dead_band": lambda x, start, end: np.where((start < x) & (x < end), 0.0, x),
    "exp": np.exp,
    "hypot": np.hypot,
    "log": lambda x: _without_poles(np.log(x)),
    "max": np.maximum,
    "min": np.minimum,
    "or": np.fmax,  # the greater of two margins, of which one may be undefined
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}

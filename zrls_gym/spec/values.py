"""Checks of a spec's single values. Each returns the value in its stored form, or says the mend."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

MAX_TERMS = 96
MAX_ACTIONS = 4096
MAX_ESCAPES = 8

_LISTS = (list, tuple, np.ndarray)


def number(value: Any) -> float:
    """A finite number."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and -1e100 < value < 1e100 and math.isfinite(value)):
        raise ValueError(f"{value!r:.40} is not a finite number: give one, such as 0.5")
    return float(value)


def count(limit: int, least: int = 1) -> Callable[[Any], int]:
    """Return the check of a whole number from `least` to `limit`."""

    def check(value: Any) -> int:
        whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
        if not (whole and least <= value <= limit):
            raise ValueError(
                f"{value!r:.40} is not allowed: give a whole number from {least} to {limit}"
            )
        return int(value)

    return check


def period(value: Any) -> float | None:
    """A time above zero."""
    if value is not None and number(value) <= 0:
        raise ValueError(f"{value} is no length of time: give seconds, such as 0.05")
    return None if value is None else float(value)


def texts(value: Any) -> tuple[str, ...]:
    """A list of strings."""
    if not isinstance(value, _LISTS) or not all(isinstance(item, str) for item in value):
        raise ValueError(f'{value!r:.40} is not a list of strings: write it as ["...", "..."]')
    return tuple(str(item) for item in value)


def home(value: Any) -> tuple[str, ...] | str:
    """A list of constraints, or "auto"."""
    if isinstance(value, str) and value != "auto":
        raise ValueError(f'{value!r:.40} is not a list of strings: write ["...", "..."] or "auto"')
    return value if isinstance(value, str) else texts(value)


def actions(value: Any) -> tuple[tuple[float, ...], ...] | None:
    """A list of rows of numbers."""
    if value is None:
        return None
    if not (isinstance(value, _LISTS) and len(value) and all(isinstance(r, _LISTS) for r in value)):
        raise ValueError(
            f"{value!r:.40} is not allowed: give the inputs of each action, as in [[-1], [1]]"
        )
    if len(value) > MAX_ACTIONS:
        raise ValueError(f"it has {len(value):,} rows: the limit is {MAX_ACTIONS:,}")
    return tuple(tuple(number(item) for item in row) for row in value)


def band(value: Any) -> tuple[float, float]:
    """A range that holds zero, or its half-width."""
    if not isinstance(value, _LISTS):
        return -half_width(value), half_width(value)
    if len(value) != 2 or not number(value[0]) <= 0 <= number(value[1]):
        raise ValueError(f"{value!r:.40} is not a range around zero: give one, as in [-0.2, 0.1]")
    return float(value[0]), float(value[1])


def definitions(value: Any) -> dict[str, str]:
    """A table from names to expressions. A number stands for itself."""
    if not isinstance(value, Mapping):
        raise ValueError(f'{value!r:.40} is not allowed: give {{ name = "expression" }}')
    return {
        name: value[name] if isinstance(value[name], str) else repr(number(value[name]))
        for name in texts(list(value))
    }


def terms(value: Any) -> dict[str, tuple[float, float] | None]:
    """A list of terms, or a table from each term to its range; [] is an unknown range."""
    if not isinstance(value, (Mapping, *_LISTS)):
        raise ValueError(f'{value!r:.40} is not allowed: give ["term"] or {{"term" = [low, high]}}')
    if len(value) > MAX_TERMS:
        raise ValueError(f"it has {len(value):,} terms: the limit is {MAX_TERMS}")
    names = texts(list(value))
    if len(set(names)) < len(names):
        raise ValueError("a term is listed twice: remove the repeat")
    if not isinstance(value, Mapping):
        return dict.fromkeys(names)
    return {name: _range(name, value[name]) for name in names}


def noise(value: Any) -> float | str | None:
    """A half-width, or an expression for one."""
    if isinstance(value, str) and not value.strip():
        raise ValueError("the expression is empty: give a bound, or leave the key out")
    return value if value is None or isinstance(value, str) else half_width(value)


def rate(value: Any) -> str | None:
    """An expression. A number stands for itself."""
    return value if value is None or isinstance(value, str) else repr(number(value))


def interval(value: Any) -> tuple[float, float]:
    """Two numbers in order, or one for both."""
    ends = value if isinstance(value, _LISTS) else (number(value),) * 2
    if len(ends) != 2:
        raise ValueError(f"{value!r:.40} is not a range: give two numbers, as in [low, high]")
    low, high = map(number, ends)
    if low > high:
        raise ValueError(f"the range is reversed: write [{high}, {low}]")
    return low, high


def parameter(value: Any) -> tuple[float, float] | dict[str, Any]:
    """A range, or a table of a range and a drift."""
    if not isinstance(value, Mapping):
        return interval(value)
    if "range" not in value or not {*value} <= {"range", "drift"}:
        raise ValueError(
            f"{value!r:.40} is not allowed: give [low, high] or {{ range = [...], drift = d }}"
        )
    return {"range": interval(value["range"]), "drift": half_width(value.get("drift", 0))}


def drift(value: Any) -> float | tuple[float, ...] | dict[str, float]:
    """One half-width, a list with one a term, or a table from terms to half-widths."""
    if isinstance(value, Mapping):
        return {term: half_width(value[term]) for term in texts(list(value))}
    if isinstance(value, _LISTS):
        return tuple(half_width(item) for item in value)
    return half_width(value)


def fallback(value: Any) -> dict[str, float | str] | str | None:
    """A table from inputs to numbers or expressions, or "lqr"."""
    if value is None or (isinstance(value, str) and value == "lqr"):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(f'{value!r:.40} is not allowed: give {{ input = "expression" }} or "lqr"')
    return _law(value)


def escapes(value: Any) -> tuple[dict[str, float | str], ...]:
    """A list of tables like the fallback's."""
    if not (isinstance(value, _LISTS) and all(isinstance(law, Mapping) for law in value)):
        raise ValueError(f'{value!r:.40} is not allowed: give [{{ input = "expression" }}]')
    if len(value) > MAX_ESCAPES:
        raise ValueError(f"it has {len(value):,} entries: the limit is {MAX_ESCAPES}")
    return tuple(map(_law, value))


def _law(value: Mapping[str, Any]) -> dict[str, float | str]:
    return {
        name: value[name] if isinstance(value[name], str) else number(value[name])
        for name in texts(list(value))
    }


def plain(value: Any) -> Any:
    """Return a checked value as dicts and lists, without the keys that are at their defaults."""
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        stated = {key: item for key, item in value if item != fields[key].default}
        return {fields[key].alias or key: plain(item) for key, item in stated.items()}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, tuple) else value


def half_width(value: Any) -> float:
    """A number that is not negative."""
    if number(value) < 0:
        raise ValueError(f"{value} is negative: a bound is a half-width, so give 0 or more")
    return float(value)


def _range(term: str, value: Any) -> tuple[float, float] | None:
    if value is None or (isinstance(value, _LISTS) and len(value) == 0):
        return None
    if not isinstance(value, _LISTS) or len(value) != 2:
        raise ValueError(
            f"the range of {term!r} is {value!r:.40}: give two numbers, as in [low, high]"
        )
    low, high = number(value[0]), number(value[1])
    if low > high:
        raise ValueError(f"the range of {term!r} is reversed: write [{high}, {low}]")
    return low, high

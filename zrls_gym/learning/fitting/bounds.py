"""Fitting one state's noise bound and the ranges of its coefficients to recorded steps."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import linprog

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.errors import InputError
from zrls_gym.learning.fitting.steps import Steps, evaluate, sensor_share
from zrls_gym.spec.schema import Spec

MARGIN = 1.25
"""The least that a bound exceeds the worst value seen by, as a factor."""

_BLOCK = 20_000
_RANK_TOLERANCE = 1e-7
_WIDEST = 1e30
_ZERO = 1e-100
_FINEST = 1e-5  # of a state's usual change: a smaller bound gains nothing, and breaks on rounding
_LEAST_NOISE = 0.25  # of the residuals, if no noise is stated and sensors could explain them all
_LEAST_ROWS = 3  # for each term
# Two linear programmes a term are solved only at this size, which keeps them quick.
_PROGRAMME_TERMS, _PROGRAMME_ROWS = 24, 1000

_Table: TypeAlias = tuple[Ints, Floats, Floats]


class Fit(NamedTuple):
    """Estimates for one `[model.NAME]` table."""

    noise: float  # a factor, if the spec's noise is an expression
    ranges: dict[str, tuple[float, float] | None]  # None where the log adds nothing to the spec
    center: tuple[float, ...] = ()  # the coefficients of least squares


def fit_state(
    spec: Spec, state: str, steps: Steps, rows: Ints, explained: Floats | None = None
) -> Fit:
    """Return a noise bound, and ranges that hold each constant model that fits `rows` within it.

    `explained` is a part of the state's change, for each transition, that is taken off first.
    """
    column = steps.states[:, spec.states.index(state)]
    change = np.diff(column) if explained is None else np.diff(column) - explained
    tables = partial(_tables, spec, state, steps, rows, change)
    terms = list(spec.terms(state))
    # The triangle of a QR factorisation, which can be built a block at a time.
    triangle, count = np.zeros((len(terms) + 1, len(terms) + 1)), 0
    for block in _blocks(spec, state, tables()):
        triangle[:] = np.linalg.qr(np.vstack([triangle, block]), "r")
        count += len(block)
    if count < (least := _LEAST_ROWS * max(1, len(terms))):
        raise InputError(
            f"a fit needs {least} steps on which the terms of {state!r} are defined, "
            f"and there are {count}: give a longer log"
        )
    scale = np.linalg.norm(triangle[:, :-1], axis=0)
    scale[scale == 0] = 1.0
    left, singular, right = np.linalg.svd(triangle[:, :-1] / scale, full_matrices=False)
    seen = singular > _RANK_TOLERANCE
    inverse = right[seen].T / singular[seen] / scale[:, None]
    center = inverse @ left[:, seen].T @ triangle[:, -1]

    # Along the columns of `axes` the terms are uncorrelated, with a root mean square of 1.
    axes = inverse * math.sqrt(count)
    slopes, residuals = _telling_rows(_blocks(spec, state, tables()), center, axes)
    # Even an exact fit needs room for the rounding of the logged numbers.
    rounding = 1e-12 * max(1.0, np.abs(column).max())
    usual = float(np.linalg.norm(triangle[:, -1])) / math.sqrt(count)
    noise = max(_beyond_the_worst(residuals, count), rounding, _FINEST * usual)
    noise = rounded(noise, noise, upward=True)

    ranges: dict[str, tuple[float, float] | None] = dict.fromkeys(terms)
    for j in np.flatnonzero(np.linalg.norm(right[~seen], axis=0) < 1e-4):
        low, high = (
            center[j] + sign * noise * _farthest(sign * axes[j], slopes, residuals / noise)
            for sign in (-1, 1)
        )
        stated = spec.terms(state)[terms[j]]
        # A term that is all but zero throughout leaves its coefficient free.
        if high - low > _WIDEST or (stated and low < stated[0] <= center[j] <= stated[1] < high):
            continue
        ranges[terms[j]] = outwards(low, high)
    if any(spec.sensor.values()):
        # A sensor's bound may be generous, so it cannot show that there is no noise at all.
        own = spec.noise(state)
        floor = min(noise, 1.0 if isinstance(own, str) else own or _LEAST_NOISE * noise)
        noise = max(MARGIN * _beyond_sensors(spec, state, center, steps, tables()), floor)
        noise = rounded(noise, noise, upward=True)
    return Fit(noise, ranges, tuple((center * (np.abs(center) < _WIDEST)).tolist()))


def _beyond_the_worst(residuals: Floats, count: int) -> float:
    """Return a bound on residuals to come, from the largest of `count` so far.

    The margin grows to the gap between the worst and the 99th percentile, which is next to nothing
    for bounded noise, and wide where the worst is likely to be outdone.
    """
    sizes = np.sort(np.abs(residuals))[::-1]
    common = sizes[min(count // 100, _PROGRAMME_ROWS // 2 - 1)]
    return float(max(MARGIN * sizes[0], 2 * sizes[0] - common))


def noise_unit(spec: Spec, state: str, steps: Steps, rows: Ints) -> Floats:
    """Return the value of a state's noise bound on each row if it is an expression, or else 1."""
    text = noise if isinstance(noise := spec.noise(state), str) else 1.0
    return np.maximum(evaluate(spec, [text], steps, rows, as_sent=True)[:, 0], 0.0)


def _tables(spec: Spec, state: str, steps: Steps, rows: Ints, change: Floats) -> Iterator[_Table]:
    """Yield defined rows, their terms beside the change of state, and a noise expression or 1."""
    for first in range(0, len(rows), _BLOCK):
        part = rows[first : first + _BLOCK]
        table = np.column_stack([evaluate(spec, [*spec.terms(state)], steps, part), change[part]])
        shape = noise_unit(spec, state, steps, part)
        usable = ~np.isnan(table).any(axis=1) & ~np.isnan(shape)
        yield part[usable], table[usable], shape[usable]


def _blocks(spec: Spec, state: str, tables: Iterable[_Table]) -> Iterator[Floats]:
    """Yield rows of the terms beside the change of state, in units of a noise expression if any."""
    unseen = 2 * spec.sensor.get(state, 0.0) if isinstance(spec.noise(state), str) else 0.0
    for _, table, shape in tables:
        weighed = shape + unseen >= _ZERO
        if table[~weighed, -1].any():
            raise _no_multiple(state)
        yield table[weighed] / (shape[weighed, None] + unseen)


def _beyond_sensors(
    spec: Spec, state: str, center: Floats, steps: Steps, tables: Iterable[_Table]
) -> float:
    """Return the least noise bound, or factor, that explains what the sensors' error cannot."""
    worst = 0.0
    for part, table, shape in tables:
        left = np.abs(table[:, -1] - table[:, :-1] @ center)
        left -= sensor_share(spec, state, center, steps, part)
        if (shape[left > 0] < _ZERO).any():
            raise _no_multiple(state)
        worst = (left[left > 0] / shape[left > 0]).max(initial=worst)
    return worst


def _no_multiple(state: str) -> InputError:
    return InputError(
        f"model.{state}.noise is zero on part of the log where {state} moves, so no multiple of "
        "it can fit: add a small constant to it, or remove it"
    )


def _telling_rows(blocks: Iterable[Floats], center: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """Return the slopes along `axes` and the residuals of the worst fitted and the rarest rows."""
    slopes, residuals = np.zeros((0, axes.shape[1])), np.zeros(0)
    for block in blocks:
        slopes = np.vstack([slopes, block[:, :-1] @ axes])
        residuals = np.append(residuals, block[:, -1] - block[:, :-1] @ center)
        if len(residuals) > _PROGRAMME_ROWS:
            sizes = np.abs(residuals), np.linalg.norm(slopes, axis=1)
            kept = np.union1d(*(np.argsort(size)[-_PROGRAMME_ROWS // 2 :] for size in sizes))
            slopes, residuals = slopes[kept], residuals[kept]
    return slopes, residuals


def _farthest(direction: Floats, slopes: Floats, residuals: Floats) -> float:
    """Bound direction·z from above, over the z that keep |residuals - slopes·z| ≤ 1 on all rows.

    Least squares leaves residuals orthogonal to the slopes, so every such z is in the unit ball.
    A linear programme tightens that, and stays a bound although it sees only some of the rows.
    """
    length = float(np.linalg.norm(direction))
    if len(direction) > _PROGRAMME_TERMS:
        return length
    limits = np.concatenate([1 + residuals, 1 - residuals])
    best = linprog(-direction / length, np.vstack([slopes, -slopes]), limits, bounds=(-1, 1))
    return length if best.fun is None or not best.success else length * min(1.0, 1e-6 - best.fun)


def outwards(low: float, high: float) -> tuple[float, float]:
    """Round a range outwards, to two digits of its width.

    >>> outwards(0.74312, 0.75651)
    (0.743, 0.757)
    """
    size = 10 * max(high - low, 1e-12 * abs(high))
    return rounded(low, size, upward=False), rounded(high, size, upward=True)


def rounded(value: float, size: float, upward: bool) -> float:
    """Round a number outwards, to three digits of `size`."""
    digits = 2 - math.floor(math.log10(size))
    whole = (math.ceil if upward else math.floor)(value * 10.0**digits)
    return float(f"{whole}e{-digits}")

"""Fitting one state's noise bound and the ranges of its coefficients to a log."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.errors import InputError
from zrls_gym.experiments.logs.steps import Steps
from zrls_gym.learning.fitting.steps import evaluate, sensor_share
from zrls_gym.spec.schema import Spec

MARGIN = 1.25
"""The noise bound over the worst residual of least squares."""

_BLOCK = 20_000
_RANK_TOLERANCE = 1e-7
_WIDEST = 1e30
_ZERO = 1e-100
_LEAST_NOISE = 0.25  # of the residuals, if no noise is stated and sensors could explain them all
_LEAST_ROWS = 3  # for each term
# Two linear programmes a term are solved only at this size, which keeps them quick.
_PROGRAMME_TERMS, _PROGRAMME_ROWS = 24, 1000


class Fit(NamedTuple):
    """Estimates for one `[model.NAME]` table."""

    noise: float  # a factor, if the spec's noise is an expression
    ranges: dict[str, tuple[float, float] | None]  # None where the log adds nothing to the spec


def fit_state(spec: Spec, state: str, steps: Steps, rows: Ints) -> Fit:
    """Return a noise bound, and ranges that hold each constant model that fits `rows` within it."""
    terms = list(spec.terms(state))
    # The triangle of a QR factorisation, which can be built a block at a time.
    triangle, count = np.zeros((len(terms) + 1, len(terms) + 1)), 0
    for block in _blocks(spec, state, steps, rows):
        triangle[:] = np.linalg.qr(np.vstack([triangle, block]), "r")
        count += len(block)
    if count < (least := _LEAST_ROWS * max(1, len(terms))):
        raise InputError(
            f"--suggest needs {least} steps on which the terms of {state!r} are defined, "
            f"and the log has {count}: give a longer log"
        )
    scale = np.linalg.norm(triangle[:, :-1], axis=0)
    scale[scale == 0] = 1.0
    left, singular, right = np.linalg.svd(triangle[:, :-1] / scale, full_matrices=False)
    seen = singular > _RANK_TOLERANCE
    inverse = right[seen].T / singular[seen] / scale[:, None]
    center = inverse @ left[:, seen].T @ triangle[:, -1]

    # Along the columns of `axes` the terms are uncorrelated, with a root mean square of 1.
    axes = inverse * math.sqrt(count)
    slopes, residuals = _telling_rows(_blocks(spec, state, steps, rows), center, axes)
    # Even an exact fit needs room for the rounding of the logged numbers.
    rounding = 1e-12 * max(1.0, np.abs(steps.states[:, spec.states.index(state)]).max())
    noise = max(MARGIN * np.abs(residuals).max(), rounding)
    noise = _rounded(noise, noise, upward=True)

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
        size = max(high - low, 1e-12 * abs(high))
        ranges[terms[j]] = _rounded(low, size, upward=False), _rounded(high, size, upward=True)
    if any(spec.sensor.values()):
        # A sensor's bound may be generous, so it cannot show that there is no noise at all.
        own = spec.noise(state)
        floor = min(noise, 1.0 if isinstance(own, str) else own or _LEAST_NOISE * noise)
        noise = max(MARGIN * _beyond_sensors(spec, state, center, steps, rows), floor)
        noise = _rounded(noise, noise, upward=True)
    return Fit(noise, ranges)


def _tables(
    spec: Spec, state: str, steps: Steps, rows: Ints
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield defined rows, their terms beside the change of state, and a noise expression or 1."""
    noise, column = spec.noise(state), steps.states[:, spec.states.index(state)]
    texts = [*spec.terms(state), noise if isinstance(noise, str) else "1"]
    for first in range(0, len(rows), _BLOCK):
        part = rows[first : first + _BLOCK]
        table = evaluate(spec, texts, steps, part)
        shape = np.maximum(table[:, -1], 0.0)
        table[:, -1] = column[part + 1] - column[part]
        usable = ~np.isnan(table).any(axis=1) & ~np.isnan(shape)
        yield part[usable], table[usable], shape[usable]


def _blocks(spec: Spec, state: str, steps: Steps, rows: Ints) -> Iterator[Floats]:
    """Yield rows of the terms beside the change of state, in units of a noise expression if any."""
    unseen = 2 * spec.sensor.get(state, 0.0) if isinstance(spec.noise(state), str) else 0.0
    for _, table, shape in _tables(spec, state, steps, rows):
        weighed = shape + unseen >= _ZERO
        if table[~weighed, -1].any():
            raise _no_multiple(state)
        yield table[weighed] / (shape[weighed, None] + unseen)


def _beyond_sensors(spec: Spec, state: str, center: Floats, steps: Steps, rows: Ints) -> float:
    """Return the least noise bound, or factor, that explains what the sensors' error cannot."""
    worst = 0.0
    for part, table, shape in _tables(spec, state, steps, rows):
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


def _rounded(value: float, size: float, upward: bool) -> float:
    """Round a number outwards, to three digits of `size`."""
    digits = 2 - math.floor(math.log10(size))
    whole = (math.ceil if upward else math.floor)(value * 10.0**digits)
    return float(f"{whole}e{-digits}")

"""Judging terms over many steps, as a shield uses them.

One step's error hides what is small and lasts: a weak input beside the noise, or a slow one beside
a sensor's error. Summed over a window of steps, such an effect grows faster than either.
"""

from collections.abc import Sequence

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.learning.fitting.selection import GOOD_ENOUGH, held_out_residuals
from zrls_gym.learning.fitting.steps import Steps, evaluate
from zrls_gym.spec.schema import Spec

_RUN, _RUNS = 1024, 16  # a longer log is judged on so many runs of neighbouring steps
_LEAST_WINDOWS = 40
_STARTS = 200


def runs(steps: Steps, lags: int) -> Ints:
    """Return the transitions that follow `lags` others, or from a long log some runs of them."""
    rows = steps.after(lags)
    if len(rows) <= _RUN * _RUNS:
        return rows
    firsts = np.linspace(0, len(rows) - _RUN, _RUNS).astype(int)
    return np.asarray(rows[(firsts[:, None] + np.arange(_RUN)).ravel()])


def sums(values: Floats, window: int) -> Floats:
    """Return the sum of each whole window of neighbours."""
    count = len(values) // window
    return np.asarray(values[: count * window].reshape(count, window, *values.shape[1:]).sum(1))


def log_errors(table: Floats, change: Floats, refit: bool = False) -> Floats:
    """Return the logarithm of the held-out error over windows of 1, 4, 16, … steps.

    To `refit` the sums of each size escapes the bias that a sensor's error gives a fit to single
    steps. But under feedback, an input late in a window then gives away the noise before it.
    """
    sizes, floor = _windows(len(change)), GOOD_ENOUGH * np.abs(change).mean()
    single = held_out_residuals(table, change)
    residuals = (
        held_out_residuals(sums(table, n), sums(change, n)) if refit and n > 1 else sums(single, n)
        for n in sizes
    )
    errors = [np.sqrt(np.mean(each**2)) for each in residuals]
    return np.asarray(np.log(np.hypot(errors, floor * sizes) + 1e-300))


def gain(before: Floats, after: Floats, count: int, deviations: float = 5.0) -> float:
    """Return the most by which `log_errors` of `count` steps fall, or 0 if that may be chance.

    Over n windows, a term that is z standard `deviations` from zero cuts one by about z²/2n.
    """
    gains = before - after
    return float(gains[gains > deviations**2 / 2 * _windows(count) / count].max(initial=0.0))


def columns(spec: Spec, terms: Sequence[str], steps: Steps, rows: Ints) -> Floats:
    """Return a column for each term, with 0 where it is undefined."""
    return np.nan_to_num(evaluate(spec, terms, steps, rows))


def least_squares(table: Floats, change: Floats) -> Floats:
    """Return the coefficients of columns that may differ much in size."""
    scale = np.abs(table).max(axis=0, initial=0.0) + 1e-300
    return np.asarray(np.linalg.lstsq(table / scale, change, rcond=None)[0].T / scale).T


def forecast_errors(
    specs: Sequence[Spec], steps: Steps, lags: int, horizon: int
) -> tuple[int, Floats]:
    """Simulate each spec's terms, as least squares fits them, under the recorded inputs.

    Return for how many steps, which is `horizon` if the episodes allow, and the mean error then.
    That has a row for each spec, and a last one for the forecast that no state moves.
    """
    while horizon > 1 and 10 * len(steps.after(lags + horizon)) < len(steps.after(lags)):
        horizon = 3 * horizon // 4
    lasts = steps.after(lags + horizon - 1)
    lasts = lasts[np.linspace(0, len(lasts) - 1, _STARTS).astype(int)]
    # The stretches are laid end to end, so that one call evaluates a step of them all.
    samples = (lasts[:, None] + np.arange(1 - horizon - lags, 2)).ravel()
    starts, rows = np.arange(_STARTS) * (lags + horizon + 1) + lags, runs(steps, lags)
    inputs, change = np.take(steps.inputs, samples, 0, mode="clip"), np.diff(steps.states, axis=0)
    ends = []
    for spec in specs:
        run = steps._replace(states=steps.states[samples], inputs=inputs)
        terms = {i: [*spec.terms(s)] for i, s in enumerate(spec.states) if s not in spec.given}
        fits = {
            i: least_squares(columns(spec, terms[i], steps, rows), change[rows, i]) for i in terms
        }
        for now in starts + np.arange(horizon)[:, None]:
            for i, fit in fits.items():
                moved = evaluate(spec, terms[i], run, now) @ fit
                run.states[now + 1, i] = run.states[now, i] + moved
        ends.append(run.states[starts + horizon])
    errors = np.abs([*ends, steps.states[samples[starts]]] - steps.states[lasts + 1])
    # A forecast that has run away is off by the state's whole range, and no more.
    return horizon, np.fmin(errors, np.ptp(steps.states[rows], axis=0)).mean(axis=1)


def _windows(count: int) -> Ints:
    sizes = 4 ** np.arange(5)
    return np.asarray(sizes[(sizes == 1) | (count >= _LEAST_WINDOWS * sizes)])

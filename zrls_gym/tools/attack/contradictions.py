"""Which of a spec's bounds a run contradicts.

For each state, a linear programme asks whether any coefficients within the ranges explain every
step within the noise. They are held constant over short blocks, with room for their drift. If none
do, one bound after another is lifted, to see which is enough.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.spec.expressions import MAX_LAG, Variable, evaluate
from zrls_gym.tools.any_env.monitor import SpecMonitor

_BLOCK = 40  # steps
_MOST_STEPS = 5000
_TOLERANCE = 1e-7  # of the solver, as a share of a state's largest change
_TIME_LIMIT = 20.0  # seconds for one programme


class Steps(NamedTuple):
    """What a monitor saw."""

    trails: Floats  # (rows, states + inputs, steps): its trail after each step
    ages: Ints  # (steps,) since the reset
    warm_up: int  # steps after a reset until the lags hold measurements


class Contradiction(NamedTuple):
    """A bound that the data break."""

    key: str
    """Its place in the spec, such as "model.speed.noise"."""
    message: str


class _Rows(NamedTuple):
    """One state's steps: |change - terms·θ| ≤ noise + blur."""

    terms: Floats  # (steps, terms)
    change: Floats
    noise: Floats
    blur: Floats  # what the sensors may add
    times: Ints
    episodes: Ints


class _Fit(NamedTuple):
    excess: float  # the least that must be added to the noise bound
    coefficients: Floats  # (blocks, terms)


def contradictions(monitor: SpecMonitor, data: Steps) -> list[Contradiction]:
    """Return a contradiction for each state with a noise bound that the data cannot keep."""
    spec = monitor.watched_spec
    if spec.is_joint:
        mend = "widen a range, a `noise` or a `sensor`, or mend an equation"
        return [Contradiction("model", f"no plant that the spec allows explains the data: {mend}")]
    stated = [s for s in spec.states if spec.noise(s) is not None and s not in spec.given]
    with np.errstate(all="ignore"):
        return [found for state in stated if (found := _diagnose(monitor, data, state))]


def _diagnose(monitor: SpecMonitor, data: Steps, state: str) -> Contradiction | None:
    spec = monitor.watched_spec
    rows, place = _rows(monitor, data, state, spec.delay), f"model.{state}"
    ranges = np.array([r or (-np.inf, np.inf) for r in spec.terms(state).values()]).reshape(-1, 2)
    drift = np.array(spec.drift(state))
    links: Literal["episode", "all"] = "episode" if spec.on_reset == "forget" else "all"
    if not len(rows.change) or not (excess := _fit(rows, ranges, drift, links).excess):
        return None
    if state not in spec.angles and 6.0 < np.abs(rows.change).max() < 6.6:
        turned = rows._replace(change=(rows.change + np.pi) % (2 * np.pi) - np.pi)
        if _fit(turned, ranges, drift, links).excess < excess / 10:
            return Contradiction("angles", f"{state} jumps by a whole turn: add it to angles")
    if links == "all" and not _fit(rows, ranges, drift, "episode").excess:
        return Contradiction(
            "on_reset",
            f'the coefficients of {state} change between episodes: add on_reset = "forget"',
        )
    free = _fit(rows, np.full(ranges.shape, [-np.inf, np.inf]), drift, links)
    if not free.excess:
        fitted = np.median(free.coefficients, axis=0)
        beyond = np.maximum(ranges[:, 0] - fitted, fitted - ranges[:, 1])
        # A term that hardly varied can be fitted anywhere, so the one that matters most is named.
        j = int(np.argmax(beyond * np.abs(rows.terms).max(axis=0)))
        return Contradiction(
            f"{place}.terms",
            f"the coefficient of {list(spec.terms(state))[j]!r} is about {fitted[j]:.4g}, "
            f"and its range is {ranges[j].tolist()}: widen that",
        )
    for delay in range(min(spec.delay + 4, MAX_LAG + 1)):
        late = _rows(monitor, data, state, delay)
        if delay != spec.delay and not _fit(late, ranges, drift, links).excess:
            return Contradiction("delay", f"{state} fits its bounds with delay = {delay}: say so")
    if not _fit(rows, ranges, drift, "block").excess:
        return Contradiction(
            f"{place}.drift",
            f"the coefficients of {state} move faster than their drift allows: raise it, or "
            "add the term that they stand in for",
        )
    return Contradiction(
        f"{place}.noise",
        f"no coefficients keep {state} within its noise, {spec.noise(state)}: add at least "
        f"{excess:.3g} to that, or add a missing term, or state a sensor error",
    )


def _rows(monitor: SpecMonitor, data: Steps, state: str, delay: int) -> _Rows:
    spec, times = monitor.watched_spec, np.arange(len(data.ages))
    column, value_of = spec.states.index(state), monitor.values(data.trails, -2, delay)
    trees = [spec.expression(text, state) for text in (*spec.terms(state), spec.noise(state) or 0)]

    def table(shifted: Variable | None = None, by: float = 0.0) -> Floats:
        values = [evaluate(tree, lambda v: value_of(v) + by * (v == shifted)) for tree in trees]
        return np.stack(np.broadcast_arrays(*values, times)[:-1], axis=1)

    change = data.trails[-1, column] - data.trails[-2, column]
    if state in spec.angles:
        change = (change + np.pi) % (2 * np.pi) - np.pi
    values, blur = table(), np.full(len(times), 2 * spec.sensor.get(state, 0.0))
    weights = [*(max(map(abs, ends or (1.0,))) for ends in spec.terms(state).values()), 1.0]
    for name, error in spec.sensor.items():
        for lag in range(data.warm_up + 1):
            moves = [np.abs(table(Variable(name, lag), by) - values) for by in (-error, error)]
            blur += np.maximum(*moves) @ weights
    rows = _Rows(
        values[:, :-1], change, values[:, -1].clip(0), blur, times, np.cumsum(data.ages == 1)
    )
    usable = (data.ages > data.warm_up) & np.isfinite(values).all(axis=1) & np.isfinite(blur)
    return _Rows(*(field[usable][:_MOST_STEPS] for field in rows))


def _fit(
    rows: _Rows, ranges: Floats, drift: Floats, links: Literal["block", "episode", "all"]
) -> _Fit:
    """Fit coefficients that keep to their drift within each block, each episode, or throughout."""
    # Unlinked blocks are as short as they can be while noise still shows in them.
    length = max(4 * len(ranges), 1) if links == "block" else _BLOCK
    first, blocks = np.unique(
        rows.episodes * (rows.times[-1] + 1) + rows.times // length,
        return_index=True,
        return_inverse=True,
    )[1:]
    count, terms = len(first), len(ranges)
    last = np.append(first[1:], len(blocks)) - 1
    middles = (rows.times[first] + rows.times[last]) / 2
    room = rows.noise + rows.blur + np.abs(rows.times - middles[blocks]) * (abs(rows.terms) @ drift)
    # Both sides are scaled to about 1, since coefficients span many magnitudes.
    unit = np.abs(rows.change).max() or 1.0
    sizes = np.abs(rows.terms).max(axis=0) / unit
    sizes[sizes == 0] = 1.0
    columns = (blocks[:, None] * terms + np.arange(terms)).ravel()
    starts = np.arange(len(blocks) + 1) * terms
    predict = sparse.csr_array(
        ((rows.terms / sizes / unit).ravel(), columns, starts), (len(blocks), count * terms)
    )
    linked = np.flatnonzero((np.diff(rows.episodes[first]) == 0) | (links == "all"))
    linked = linked[: 0 if links == "block" else None]
    pairs = (linked[:, None] * terms + np.arange(terms)).ravel()
    identity = sparse.eye_array(count * terms, format="csr")
    steps = identity[pairs + terms] - identity[pairs]
    reach = np.outer(np.diff(middles)[linked], drift * sizes).ravel()
    excess = -np.concatenate([np.ones(2 * len(blocks)), np.zeros(2 * len(pairs))])[:, None]
    parts: Any = [sparse.vstack([predict, -predict, steps, -steps]), excess]
    bounds: Any = np.vstack([np.tile(ranges * sizes[:, None], (count, 1)), [-np.inf, np.inf]])
    matrix: Any = sparse.hstack(parts)
    result = linprog(
        np.append(np.zeros(count * terms), 1.0),
        matrix,
        np.concatenate([(room + rows.change) / unit, (room - rows.change) / unit, reach, reach]),
        bounds=bounds,
        options={"time_limit": _TIME_LIMIT},
    )
    if result.x is None:
        return _Fit(np.inf, np.zeros((count, terms)))
    least = float(result.x[-1])
    return _Fit(least * unit * (least > _TOLERANCE), result.x[:-1].reshape(count, terms) / sizes)

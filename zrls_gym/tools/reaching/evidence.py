"""What recorded steps say about reachable sets: their defaults, and runs that they must hold."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.learning.fitting.steps import Steps
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import Spec

_MOST_RUNS, _MOST_TRIED = 100, 1000
_BEYOND = 0.25  # of the data's range: how far past it a set may lie without a note


def with_hidden(spec: Spec, data: Steps) -> Steps:
    """Return the steps with a column of NaN for each hidden state."""
    states = np.full((len(data.states), len(spec.states)), np.nan)
    states[:, ~np.isin(spec.states, list(spec.hidden))] = data.states
    return data._replace(states=states)


def start_box(spec: Spec, data: Steps | None) -> tuple[Floats, Floats]:
    """Return the box around each episode's first state, and hidden states' ranges. Else NaN."""
    ends = np.transpose([spec.hidden.get(name, (np.nan, np.nan)) for name in spec.states])
    if data is None:
        return ends[0], ends[1]
    firsts = np.searchsorted(data.time, data.episodes or [0.0]).clip(max=len(data.time) - 1)
    states = with_hidden(spec, data).states[firsts]
    return np.fmin(ends[0], states.min(axis=0)), np.fmax(ends[1], states.max(axis=0))


def input_box(data: Steps) -> tuple[Floats, Floats]:
    """Return the corners of the box around all the inputs."""
    return data.inputs[data.joined].min(axis=0), data.inputs[data.joined].max(axis=0)


def runs_from(data: Steps, start: Zonotope, inputs: Sequence[Zonotope], lags: bool) -> list[Floats]:
    """Return stretches of states that begin in `start`, for as long as their inputs are allowed.

    With `lags` the past matters too, so only an unbroken stretch's beginning will do.
    """
    ends = np.array([given.bounds() for given in inputs])
    begins = np.flatnonzero(_in_box(data.states[:-1], *start.bounds()) & data.joined)
    if lags:
        begins = np.intersect1d(begins, [first for first, _ in data.stretches()])
    runs: list[Floats] = []
    for first in begins[:: 1 + len(begins) // _MOST_TRIED]:
        applied = data.inputs[first : first + len(inputs)]
        allowed = _in_box(applied, ends[: len(applied), 0], ends[: len(applied), 1])
        allowed &= data.joined[first : first + len(applied)]
        length = 0
        while length < len(applied) and allowed[length] and _holds(inputs[length], applied[length]):
            length += 1
        if length and _holds(start, data.states[first]):
            runs.append(data.states[first : first + length + 1])
        if len(runs) == _MOST_RUNS:
            break
    return runs


def remarks(
    spec: Spec,
    data: Steps,
    start: Zonotope,
    inputs: Sequence[Zonotope],
    sets: Sequence[Zonotope],
    runs: Sequence[Floats],
) -> Iterator[str]:
    """Yield whether the logged runs bear the sets out, and where the data do not reach."""
    ends = np.array([region.bounds() for region in sets])
    centers, radii = ends.mean(axis=1), (ends[:, 1] - ends[:, 0]) / 2
    # A run's first measurement may be off too, so only a plain miss is counted.
    radii += [2 * spec.sensor.get(name, 0.0) for name in spec.states]
    angles, left = np.isin(spec.states, spec.angles), 0
    for run in runs:
        error = run[1:] - centers[: len(run) - 1]
        error -= angles * math.tau * np.rint(error / math.tau)
        left += not _in_box(error, -radii[: len(error)], radii[: len(error)]).all()
    if left:
        yield (
            f"warning: {left} of {len(runs)} logged runs from the start set leave the bounds: "
            "the spec is wrong, the plant has changed since, or they did not start at rest"
        )
    elif runs:
        yield f"logged runs from the start set, all within the bounds: {len(runs)}"
    asked = np.array([given.bounds() for given in inputs]).reshape(2 * len(inputs), -1)
    visited = np.vstack([*start.bounds(), *ends])[:, ~angles]
    beyond = [
        *np.array(spec.states)[~angles][_beyond(visited, data.states[:, ~angles])],
        *np.array(spec.inputs)[_beyond(asked, data.inputs[data.joined])],
    ]
    if beyond:
        yield f"the sets go beyond the data in {', '.join(beyond)}, where the terms are untested"


def _beyond(rows: Floats, seen: Floats) -> Bools:
    margin = _BEYOND * np.ptp(seen, axis=0)
    return np.asarray(
        ((rows < seen.min(axis=0) - margin) | (rows > seen.max(axis=0) + margin)).any(0)
    )


def _in_box(rows: Floats, low: Floats, high: Floats) -> Bools:
    slack = 1e-9 * (np.abs(low) + np.abs(high))
    return np.asarray(((low - slack <= rows) & (rows <= high + slack)).all(axis=1))


def _holds(region: Zonotope, point: Floats) -> bool:
    """Say whether a set holds a point that lies in its box."""
    is_box = (np.count_nonzero(region.generators, axis=0) <= 1).all()
    return bool(is_box) or region.contains(point)

"""The picture of a replay: each state, and its one-step errors within the predicted bounds."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.tools.pictures import axis_label, save_figure
from zrls_gym.tools.scoring.scoring import Replay

MAX_STATES = 12

_MAX_POINTS = 3000
_INK, _BAND, _MISS, _BREAK = "#1f3b57", "#a8cbe8", "#d55e00", "#999999"


def save_plot(path: Path, replay: Replay, title: str) -> None:
    """Write the picture atomically, in the format of the path's suffix."""
    save_figure(path, lambda: draw(replay, title))


def draw(replay: Replay, title: str) -> Figure:
    """Return a figure with one row a state."""
    spec, steps = replay.spec, replay.steps
    names = spec.states[:MAX_STATES]
    figure = Figure(figsize=(11, 1.0 + 1.9 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 2, sharex=True, squeeze=False)
    for i, name in enumerate(names):
        grid[i, 0].set_ylabel(axis_label(spec, name))
        _draw_state(grid[i, 0], grid[i, 1], replay, i)
    grid[0, 0].set_title("measured")
    grid[0, 1].set_title("measured minus predicted, one step ahead")
    for axes in grid[-1]:
        axes.set_xlabel("time (s)" if steps.dt else "row")
    rest = f" (the first {len(names)} of {len(spec.states)} states)" * (names != spec.states)
    figure.suptitle(title + rest, fontweight="bold")
    handles, labels = grid[0, 1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return figure


def _draw_state(left: Axes, right: Axes, replay: Replay, i: int) -> None:
    steps = replay.steps
    time, state = steps.time[1:], steps.states[1:, i]
    if replay.spec.states[i] in replay.spec.angles:
        state = (state + np.pi) % (2 * np.pi) - np.pi
    error, bound = replay.error[:, i], replay.half_width[:, i]
    left.plot(*_outline(time, np.where(steps.joined, state, np.nan)), color=_INK, linewidth=1)
    at, width = _outline(time, bound)
    width = np.repeat(width[1::2], 2) if len(time) > _MAX_POINTS else width
    right.fill_between(at, -width, width, color=_BAND, linewidth=0, label="predicted set")
    right.plot(*_outline(time, error), color=_INK, linewidth=0.7, label="error")

    # The first sets are vast, and would flatten all the rest.
    known = bound[np.isfinite(bound)]
    top = max(1.5 * np.percentile(known, 85), 1e-12) if len(known) else 1.0
    right.set_ylim(-top, top)
    missed = _thinned(np.flatnonzero(np.abs(error) > bound))
    left.add_line(_marks(time[missed], state[missed]))
    right.add_line(_marks(time[missed], np.clip(error[missed], -top, top)))
    breaks = time[_thinned(np.flatnonzero(~steps.joined))]
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
        if len(breaks):
            edge = axes.get_xaxis_transform()
            axes.vlines(breaks, 0, 0.06, _BREAK, transform=edge, label="break in the log")


def _marks(time: Floats, values: Floats) -> Line2D:
    marks = Line2D(time, values, color=_MISS, marker="x", linestyle="", label="outside the set")
    # A miss beyond the axis is drawn on its edge. An unclipped line with no points upsets layout.
    marks.set(clip_on=False, in_layout=False)
    return marks


def _thinned(indices: Ints) -> Ints:
    return indices[:: 1 + len(indices) // _MAX_POINTS]


def _outline(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return a long series as the least and the greatest value of each short span, in turn."""
    if len(time) <= _MAX_POINTS:
        return time, values
    starts = np.linspace(0, len(time), _MAX_POINTS // 2, endpoint=False).astype(np.int64)
    ends = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(time[starts], 2), ends.ravel()

"""Pictures of training: learning curves, and return against violations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from zrls_gym._base.arrays import Floats
from zrls_gym._base.files import PathLike, replacing
from zrls_gym.sb3.episode_log import EpisodeLog, in_parts
from zrls_gym.sb3.settings import SHIELDS
from zrls_gym.tools.rollout import summarize

_POINTS = 40
_TITLES = ("mean return", "violations so far", "intervention rate")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_PALETTE = ("#D55E00", "#E69F00", "#009E73", "#CC79A7", "#0072B2", "#555555", "#56B4E9", "#000000")
_COLOURS = dict(zip(SHIELDS, _PALETTE, strict=True))
_MARKERS = dict(zip(SHIELDS, "X<>Pov^s", strict=True))
_COLUMNS = 4


def plot_curves(path: PathLike, logs: Mapping[str, Mapping[str, Sequence[EpisodeLog]]]) -> None:
    """Draw a row of panels for each env, from its runs' logs by shield.

    A line is the mean over a shield's runs, and its band reaches from the least to the greatest.
    """
    figure = Figure(figsize=(12, 0.6 + 3 * len(logs)), layout="constrained")
    rows = figure.subplots(len(logs), len(_TITLES), squeeze=False)
    lines = {}
    for axes, (env, by_shield) in zip(rows, logs.items(), strict=True):
        for shield, runs in by_shield.items():
            if curves := [_curves(log) for log in runs if log]:
                _draw(axes, curves, _COLOURS[shield])
                lines[SHIELDS[shield]] = axes[0].lines[-1]
        for panel, title in zip(axes, _TITLES, strict=True):
            panel.set(title=title, xlabel="training step", xlim=(0, None))
            panel.xaxis.set_major_formatter(EngFormatter(sep=""))
            panel.grid(alpha=0.3)
        axes[0].set_ylabel(env, fontweight="bold", parse_math=False)
        axes[1].set_yscale("symlog", linthresh=1, linscale=0.5)
        axes[1].set_ylim(-0.2, max(10, 2 * _highest(axes[1])))
        axes[1].yaxis.set_major_formatter("{x:,.0f}")
        axes[2].yaxis.set_major_formatter(PercentFormatter(1))
        axes[2].set_ylim(0, max(0.01, 1.05 * _highest(axes[2])))
    if lines:
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=5, frameon=False)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=100)


def plot_tradeoff(path: PathLike, figures: Mapping[str, Mapping[str, Any]]) -> None:
    """Draw a panel for each env, from a sweep's figures by shield. The best is at the top left.

    A small mark is a seed, and a large one the mean.
    """
    columns = min(len(figures), _COLUMNS)
    rows = -(-len(figures) // columns)
    figure = Figure(figsize=(max(6, 3.2 * columns), 0.6 + 3 * rows), layout="constrained")
    marks = {}
    for index, (env, by_shield) in enumerate(figures.items(), 1):
        panel = figure.add_subplot(rows, columns, index)
        for shield, found in by_shield.items():
            x, y = found["training_violations"], found["final_return"]
            style: dict[str, Any] = {"color": _COLOURS[shield], "marker": _MARKERS[shield]}
            panel.scatter(x["values"], y["values"], s=14, alpha=0.5, **style)
            marks[SHIELDS[shield]] = panel.scatter(x["mean"], y["mean"], s=80, **style)
        panel.set_title(env, parse_math=False)
        panel.set(xlabel="violations in training", ylabel="final return")
        panel.set_xscale("symlog", linthresh=1, linscale=0.5)
        panel.set_xlim(-0.5, max(10, 3 * panel.dataLim.xmax))
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.margins(y=0.1)
        panel.set_axisbelow(True)
        panel.grid(alpha=0.3)
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=4, frameon=False)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=100)


def _curves(log: EpisodeLog) -> Floats:
    """Return four rows: the steps, and then the figure of each panel."""
    rows = [(step, summarize(episodes)) for step, episodes in in_parts(log, _POINTS)]
    keys = ("mean_return", "violations", "intervention_rate")
    curves = np.array([[step, *(figures[key] for key in keys)] for step, figures in rows]).T
    curves[2] = curves[2].cumsum()
    return curves


def _draw(axes: Sequence[Axes], runs: Sequence[Floats], colour: str) -> None:
    steps = max((run[0] for run in runs), key=len)
    for row, panel in enumerate(axes, 1):
        values = np.array([np.interp(steps, run[0], run[row]) for run in runs])
        panel.plot(steps, values.mean(axis=0), color=colour, marker="." if len(steps) < 5 else "")
        panel.fill_between(steps, values.min(axis=0), values.max(axis=0), fc=colour, alpha=0.2)


def _highest(panel: Axes) -> float:
    """Return the top of a panel's data. A run too short to finish an episode has none."""
    return float(panel.dataLim.ymax) if panel.lines else 0.0

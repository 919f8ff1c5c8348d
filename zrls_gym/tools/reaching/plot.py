"""The picture of reachable sets: a plane of two states, and each state's bounds over time."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError, suggest
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import Spec
from zrls_gym.tools.pictures import axis_label

if TYPE_CHECKING:
    from zrls_gym.tools.reaching.reaching import ReachableSets

_MOST_STATES, _MOST_SETS, _MOST_POINTS = 6, 20, 5000
_BAND, _EDGE, _RUN, _DATA = "#a8cbe8", "#1f3b57", "#d55e00", "#333333"


def chosen_states(spec: Spec, names: Sequence[str]) -> list[int]:
    """Return the places of the states to draw: those named, or else the first few."""
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in spec.states:
            raise InputError(f"there is no state {name!r} to draw: {suggest(name, spec.states)}")
    return [*map(spec.states.index, dict.fromkeys(names or spec.states[:_MOST_STATES]))]


def draw(figure: Figure, result: "ReachableSets", shown: Sequence[int]) -> Figure:
    """Fill a figure with the states at these places."""
    spec, has_plane = result.spec, len(shown) > 1
    sets = _unwrapped(spec, [result.start, *result[: max(1, result.useful)]])
    runs = [run[: len(sets)] for run in result.runs]
    figure.set_layout_engine("constrained")
    figure.set_size_inches(11 if has_plane else 7, max(4.5, 1.0 + 1.3 * len(shown)))
    grid = figure.add_gridspec(len(shown), 1 + has_plane)
    dt = spec.dt if result.data is None else result.data.dt or spec.dt
    time, ends = (dt or 1) * np.arange(len(sets)), np.array([each.bounds() for each in sets])
    for row, i in enumerate(shown):
        ax = figure.add_subplot(grid[row, -1], sharex=figure.axes[0] if row else None)
        ax.fill_between(time, *ends[:, :, i].T, facecolor=_BAND, edgecolor=_EDGE, label="bounds")
        _draw_runs(ax, [np.column_stack([time[: len(run)], run[:, i]]) for run in runs])
        ax.set_ylabel(axis_label(spec, spec.states[i]), parse_math=False)
        ax.tick_params(labelbottom=i == shown[-1])
    ax.set_xlabel("time (s)" if dt else "step")
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=not dt))
    if has_plane:
        _draw_plane(figure.add_subplot(grid[:, 0]), result, sets, list(shown[:2]))
    entries: dict[str, Any] = {}
    for ax in figure.axes[: len(shown) + has_plane]:
        ax.spines[["top", "right"]].set_visible(False)
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    place: Any = "outside lower center"
    figure.legend(entries.values(), entries, loc=place, ncols=4, frameon=False)
    cut = ", after which they blow up" * (result.useful < len(result))
    figure.suptitle(f"Reachable sets to step {len(sets) - 1:,}{cut}", fontweight="bold")
    return figure


def _draw_plane(ax: Axes, result: "ReachableSets", sets: list[Zonotope], pair: list[int]) -> None:
    colours = ScalarMappable(Normalize(0, len(sets) - 1), colormaps["viridis_r"])
    # The last set comes first, since the earlier ones are mostly smaller.
    for step in range(len(sets) - 1, 0, -math.ceil((len(sets) - 1) / _MOST_SETS)):
        colour = colours.cmap(step / (len(sets) - 1))[:3]
        sets[step].plot(ax, pair, facecolor=(*colour, 0.06), edgecolor=colour, linewidth=0.8)
    corners = result.start.project(pair).vertices()
    dot = "o" if len(corners) == 1 else ""
    ax.plot(*np.vstack([corners, corners[0]]).T, f"k-{dot}", zorder=4, label="start")
    if result.data is not None:
        points = result.data.states[:: 1 + len(result.data.states) // _MOST_POINTS, pair]
        ax.plot(*points.T, ".", color=_DATA, markersize=2, alpha=0.5, label="logged states")
    _draw_runs(ax, [run[: len(sets), pair] for run in result.runs])
    across, up = (axis_label(result.spec, result.spec.states[i]) for i in pair)
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
    ax.figure.colorbar(colours, ax=ax, label="step", ticks=MaxNLocator(integer=True), aspect=35)


def _draw_runs(ax: Axes, runs: Sequence[Floats]) -> None:
    faint = max(0.3, 1 / math.sqrt(max(1, len(runs))))
    for run in runs:
        ax.plot(*run.T, color=_RUN, linewidth=1, alpha=faint, label="logged runs from the start")


def _unwrapped(spec: Spec, sets: list[Zonotope]) -> list[Zonotope]:
    """Return the sets with their angles running on past ±π, as the data's do."""
    centers, angles = np.array([each.center for each in sets]), np.isin(spec.states, spec.angles)
    centers[:, angles] = np.unwrap(centers[:, angles], axis=0)
    return [Zonotope(center, each.generators) for center, each in zip(centers, sets, strict=True)]

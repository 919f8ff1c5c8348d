"""The figures of the paper's examples. Each shows one seed."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from zrls_gym._base.files import replacing
from zrls_gym.experiments.paper import car, cstr, ltv
from zrls_gym.experiments.paper.scores import (
    BARE,
    BASELINE,
    OURS,
    PUBLISHED,
    REFERENCE,
    Choices,
    half_widths,
)
from zrls_gym.sets.zonotope import Zonotope

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = {BASELINE: "#D55E00", PUBLISHED: "#009E73", OURS: "#0072B2"}
_SETTLED = 30  # the car's first step whose sets are drawn
_TRUTH = {"facecolor": "0.85", "edgecolor": "0.45", "linewidth": 0.6, "alpha": 1.0}


def draw_ltv(seed: int, choices: Choices) -> Figure:
    """Draw Example 1."""
    steady, drifting = (ltv.Experiment(seed, choices, flag) for flag in (False, True))
    figure, (a, b, c, d, e, f) = _panels(2, 3)
    near = [REFERENCE, BASELINE, PUBLISHED + BARE, OURS]
    for ax, experiment, methods, title in (
        (a, steady, near, "(a) No drift, λ = 1"),
        (d, drifting, near, f"(d) Drift, λ = {ltv.FORGETTING}"),
        (e, drifting, [*near, PUBLISHED], "(e) The same, with $Z_ε$"),
    ):
        tubes = {method: experiment.tubes[method] for method in methods}
        _draw_tubes(ax, ltv.INITIAL, tubes, (2, 3))
        ax.set(title=title, xlabel="$x_3$", ylabel="$x_4$")

    steps, truth = np.arange(1, ltv.STEPS + 1), steady.data[2][:, 1]
    for method, (low, high) in steady.next_bounds(1).items():
        b.plot(steps, np.transpose([low, high]), **_line(method))
        c.semilogy(steps, (high - low) / 2, **_line(method))
    b.plot(steps, truth, ".", color="black", markersize=3)
    b.set(title="(b) Bounds on the next $x_2$, no drift", xlabel="step", ylabel="$x_2$")
    b.set_ylim(truth.min() - 2, truth.max() + 2)
    c.set(title="(c) Their half-width", xlabel="step", ylabel="half-width")

    _draw_sweep(f, ltv.FORGETTINGS, drifting.sweep())
    f.set(title="(f) Forgetting, under drift", xlabel="λ", ylabel="mean half-width of $R_3$")
    _legend(figure, [*near[:2], PUBLISHED, *near[2:]], "measured state")
    return figure


def draw_cstr(seed: int, choices: Choices) -> Figure:
    """Draw Example 2."""
    experiment = cstr.Experiment(seed, choices)
    figure, (a, b, c) = _panels(1, 3)
    for ax, suffix, title in ((a, "", "(a) With $Z_ε$"), (b, BARE, "(b) Without $Z_ε$")):
        methods = [REFERENCE, BASELINE + suffix, PUBLISHED + suffix, OURS]
        _draw_tubes(ax, cstr.INITIAL, {m: experiment.tubes[m] for m in methods}, (0, 1))
        ax.set(title=title, xlabel="$x_1 = C_A - 0.5$ (mol/L)", ylabel="$x_2 = T - 350$ (K)")
        ax.locator_params(axis="x", nbins=5)
    _draw_sweep(c, cstr.WINDOWS, experiment.sweep())
    c.set(title="(c) The sliding window", xlabel="$N_D$ (steps)", ylabel="area of $R_4$")
    _legend(figure, experiment.tubes)
    return figure


def draw_car(seed: int, choices: Choices) -> Figure:
    """Draw Example 3."""
    figure, panels = _panels(2, 3)
    ends = slice(car.HORIZON - 1, None, car.HORIZON)
    for (a, b, c), letters, payload in (
        (panels[:3], "abc", 0.0),
        (panels[3:], "def", car.PAYLOAD),
    ):
        run = car.Experiment(seed, choices, payload)
        name = f"{payload:g} kg payload" if payload else "No payload"
        judged = run.states[car.FIRST + 1 :]
        steps = np.arange(car.FIRST + 1, car.STEPS + 1)
        # The first sets are metres wide, and neighbouring ones would hide each other.
        shown = np.flatnonzero(steps >= _SETTLED)[:: -3 * car.HORIZON]
        for ax, suffix in ((a, ""), (b, BARE)):
            ax.plot(*run.states[:, :2].T, color="0.6", linewidth=0.6)
            ax.plot(*judged[shown, :2].T, ".", color="black", markersize=1.5, zorder=1.5)
            for method in (BASELINE + suffix, PUBLISHED + suffix, OURS):
                for k in shown:
                    run.sets[method][k].plot(ax, fill=False, **_line(method))
            ax.set(xlabel="x (m)", ylabel="y (m)")
            ax.set_aspect("equal", adjustable="datalim")
        a.set_title(f"({letters[0]}) {name}: $R_3$ from step {_SETTLED}")
        b.set_title(f"({letters[1]}) Without $Z_ε$")
        for method, sets in run.sets.items():
            sizes = np.array([1000 * half_widths(region)[:2].max() for region in sets[ends]])
            missed = ~run.held[method].reshape(-1, car.HORIZON).all(axis=1)
            c.semilogy(steps[ends], sizes, **_line(method))
            c.plot(steps[ends][missed], sizes[missed], "x", color=_line(method)["color"])
        c.set(title=f"({letters[2]}) Size of $R_3$; × marks a miss", xlabel="step")
        c.set_ylabel("half-width in x or y (mm)")
    _legend(figure, run.sets, "measured state")
    return figure


DRAWERS = {"ltv": draw_ltv, "cstr": draw_cstr, "car": draw_car}


def write_figure(example: str, seed: int, choices: Choices, folder: Path) -> None:
    """Write EXAMPLE.png and EXAMPLE.pdf."""
    with matplotlib.rc_context(STYLE):
        figure = DRAWERS[example](seed, choices)
        for suffix in ("png", "pdf"):
            with replacing(folder / f"{example}.{suffix}") as scratch:
                figure.savefig(scratch, dpi=150)


def _panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.4 * columns, 2.9 * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(rows * columns)]


def _line(method: str) -> dict[str, Any]:
    dashes = (0, (3, 2)) if method.endswith(BARE) else "solid"
    # The dashes go on top, so that a line which coincides with them still shows.
    order = 2.2 if method.endswith(BARE) else 2
    return {"color": _COLORS[method.removesuffix(BARE)], "linestyle": dashes, "zorder": order}


def _draw_tubes(
    ax: Axes, initial: Zonotope, tubes: Mapping[str, list[Zonotope]], axes: Sequence[int]
) -> None:
    for method, tube in tubes.items():
        for region in tube:
            style = _TRUTH if method == REFERENCE else {"fill": False, **_line(method)}
            region.plot(ax, axes, **style)
    initial.plot(ax, axes, fill=False, color="black", zorder=3)


def _draw_sweep(ax: Axes, values: Sequence[float], sizes: Mapping[str, list[float]]) -> None:
    for method, row in sizes.items():
        ax.semilogy(values, row, marker="o", markersize=3, **_line(method))
    ax.set_xticks(values)


def _legend(figure: Figure, methods: Iterable[str], dots: str | None = None) -> None:
    handles: list[Any] = []
    for method in methods:
        if method == REFERENCE:
            handles.append(Patch(fill=False, color="black", label="initial set"))
            handles.append(Patch(label=method, **_TRUTH))  # type: ignore[arg-type]
        else:
            handles.append(Line2D([], [], label=method.replace("Z_ε", "$Z_ε$"), **_line(method)))
    if dots:
        handles.append(Line2D([], [], linestyle="none", marker=".", color="black", label=dots))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))

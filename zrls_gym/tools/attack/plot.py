"""The picture of a counterexample: each state and input, from home to the broken limit."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from zrls_gym._base.files import replacing
from zrls_gym.reach.homes.refute import Counterexample
from zrls_gym.spec.expressions import Variable
from zrls_gym.spec.schema import Spec

MAX_PANELS = 12

_INK, _HOME, _LIMIT = "#1f3b57", "#009e73", "#d55e00"


def save_plot(path: Path, spec: Spec, example: Counterexample) -> None:
    """Write the picture atomically, in the format of the path's suffix."""
    # Names and units are the user's text, in which a dollar sign is no formula.
    with rc_context({"text.parse_math": False, "font.size": 9}), replacing(path) as scratch:
        draw(spec, example).savefig(scratch, dpi=130)


def draw(spec: Spec, example: Counterexample) -> Figure:
    """Return a figure with a panel for each state and input. Limits on one state are lines."""
    series = [*zip(spec.states, example.states.T, strict=True)]
    series += zip(spec.inputs, example.actions.T, strict=True)
    series = series[:MAX_PANELS]
    figure = Figure(figsize=(8, 1.2 + 1.35 * len(series)), layout="constrained")
    panels = figure.subplots(len(series), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(panels, series, strict=True):
        axes.set_ylabel(f"{name} ({spec.units[name]})" if name in spec.units else name)
        axes.spines[["top", "right"]].set_visible(False)
        if name in spec.inputs:
            axes.stairs(values, baseline=None, color=_INK)
            continue
        axes.plot(values, color=_INK, linewidth=1.2)
        axes.plot(0, values[0], "o", color=_HOME, label="at home")
        axes.plot(len(values) - 1, values[-1], "X", color=_LIMIT, label="unsafe")
        for limit in _limits(spec, name, values.min(), values.max()):
            axes.axhline(limit, color=_LIMIT, linestyle="--", linewidth=1, label="limit")
    panels[-1].set_xlabel("steps of the fallback")
    panels[-1].xaxis.get_major_locator().set_params(integer=True)
    figure.suptitle(f"From home, the fallback breaks {example.broken:.70}", fontweight="bold")
    pairs = (zip(*reversed(axes.get_legend_handles_labels()), strict=True) for axes in panels)
    marks = {label: handle for pair in pairs for label, handle in pair}
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _limits(spec: Spec, name: str, least: float, most: float) -> list[float]:
    """Return the limits on one state that are near enough to its values not to flatten them."""
    ends = []
    for expression, low, high in (c for text in spec.safe for c in spec.constraints(text, "safe")):
        if expression == Variable(name):
            ends += [low, high]
        elif expression == ("abs", (Variable(name),)):
            ends += [-high, high]
    span = most - least
    return [end for end in ends if np.isfinite(end) and least - 2 * span <= end <= most + 2 * span]

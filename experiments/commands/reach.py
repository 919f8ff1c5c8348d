"""`zrls reach`: the sets of states that a plant can reach, from its spec and a log."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError, suggest
from zrls_gym.experiments.report import JsonFlag, print_notes, print_table, to_json
from zrls_gym.logs.reading import as_steps, spec_for
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.tools.arguments import picture_path
from zrls_gym.tools.pictures import axis_label
from zrls_gym.tools.reaching import evidence
from zrls_gym.tools.reaching.reaching import MAX_STEPS, ReachableSets, compute

_MOST_ROWS, _MOST_COLUMNS = 12, 3


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def command(
    log: Annotated[
        list[Path] | None, typer.Argument(help="What zrls replay reads. It is learned first.")
    ] = None,
    spec: Annotated[Path | None, _option("FILE", "The spec; a run folder has its own.")] = None,
    start: Annotated[
        list[str] | None,
        _option("NAME=LOW:HIGH", "A state's range or value; by default the log's first."),
    ] = None,
    inputs: Annotated[
        list[str] | None,
        _option("NAME=LOW:HIGH", "An input's range or value; by default the log's.", "--input"),
    ] = None,
    steps: Annotated[
        int, typer.Option(metavar="N", min=1, max=MAX_STEPS, help="Steps to look ahead.")
    ] = 20,
    plot: Annotated[Path | None, _option("FILE", "Draw the sets: PNG, PDF or SVG.")] = None,
    show: Annotated[
        list[str] | None, _option("STATE", "A state to draw. The first two make the plane.")
    ] = None,
    as_json: JsonFlag = False,
    column: Annotated[
        list[str] | None, _option("NAME=HEADER", "Where a state or an input is in the log.")
    ] = None,
    time: Annotated[str | None, _option("HEADER", "The clock's column, or none.")] = None,
    dt: Annotated[float | None, _option("SECONDS", "The step; by default the log's.")] = None,
    keep_jumps: Annotated[
        bool, typer.Option("--keep-jumps", help="Take every sudden change for real motion.")
    ] = False,
    hold_inputs: Annotated[
        bool, typer.Option("--hold-inputs", help="Hold each command until the next, however late.")
    ] = False,
) -> None:
    """Compute the states that a plant can reach, from a range of starts under ranges of inputs."""
    if not (log or spec):
        raise InputError("give --spec FILE, and a log unless the spec states every bound")
    if not log and (column or time or dt or keep_jumps or hold_inputs):
        raise InputError("there are options for reading a log, but no log: name one")
    if plot:
        picture_path("--plot", plot)
    checked = spec_for(log or [], spec)
    reading = {"time": time, "dt": dt, "keep_jumps": keep_jumps, "hold_inputs": hold_inputs}
    data = as_steps(log, checked, columns=column or (), **reading) if log else None
    origin = _box("--start", start, checked.states, evidence.start_box(checked, data))
    given = _box("--input", inputs, checked.inputs, data and evidence.input_box(data))
    sets = compute(checked, origin, [given] * steps, data)
    if plot:
        sets.plot(plot, show or ())
    if as_json:
        print(to_json(_figures(sets, given)))
    else:
        _show(sets, given)
    print_notes([*sets.notes, *[f"wrote {plot}"] * bool(plot)])
    if len(sets) < steps:
        raise typer.Exit(1)


def _box(
    flag: str, texts: list[str] | None, names: Sequence[str], logged: tuple[Floats, Floats] | None
) -> Zonotope:
    """Return the box of each NAME=LOW:HIGH or NAME=VALUE, and elsewhere that of the log."""
    ends = np.full((2, len(names)), np.nan) if logged is None else np.array(logged)
    for text in texts or ():
        name, _, numbers = (part.strip() for part in text.partition("="))
        if name not in names:
            raise InputError(f"{flag} {text!r:.60} has an unknown name: {suggest(name, names)}")
        try:
            limits = [float(number) for number in numbers.split(":")]
        except ValueError:
            limits = []
        if not (0 < len(limits) <= 2 and -math.inf < limits[0] <= limits[-1] < math.inf):
            raise InputError(f"{flag} {text!r:.60}: write {name}=LOW:HIGH or {name}=VALUE")
        ends[:, names.index(name)] = limits
    for name in np.array(names)[np.isnan(ends[0])]:
        raise InputError(f"with no log, {name} has no default: give {flag} {name}=LOW:HIGH")
    return Zonotope.box(*ends)


def _figures(sets: ReachableSets, given: Zonotope) -> dict[str, Any]:
    spec, (low, high) = sets.spec, sets.bounds()
    return {
        "steps": len(sets),
        "dt": sets.data.dt if sets.data else spec.dt,
        "start": dict(zip(spec.states, np.transpose(sets.start.bounds()), strict=True)),
        "inputs": dict(zip(spec.inputs, np.transpose(given.bounds()), strict=True)),
        "low": dict(zip(spec.states, low.T, strict=True)),
        "high": dict(zip(spec.states, high.T, strict=True)),
        "notes": sets.notes,
    }


def _show(sets: ReachableSets, given: Zonotope) -> None:
    spec, every = sets.spec, math.ceil(len(sets) / (_MOST_ROWS - 2))
    ranges = map("{} {}".format, spec.inputs, _ranges(given))
    shown = sorted({0, 1, *range(every, len(sets), every), len(sets)})
    rows = {step: _ranges([sets.start, *sets][step]) for step in shown}
    title = f"Bounds under {', '.join(ranges) or 'no input'}"
    for first in range(0, len(spec.states), _MOST_COLUMNS):
        part = slice(first, first + _MOST_COLUMNS)
        header = ["step", *(axis_label(spec, name) for name in spec.states[part])]
        print_table("" if first else title, header, [[k, *row[part]] for k, row in rows.items()])


def _ranges(region: Zonotope) -> list[str]:
    """Return each range with enough digits to show its width to three."""
    texts = []
    for low, high in zip(*region.bounds(), strict=True):
        size = max(abs(low), abs(high))
        digits = 4 + int(math.log10(size / (high - low))) if high - low > 1e-9 * size else 6
        ends = dict.fromkeys(f"{end + 0.0:.{digits}g}" for end in (low, high))
        texts.append(" to ".join(ends))
    return texts

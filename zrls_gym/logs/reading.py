"""What a caller may give as recorded steps: paths, arrays, or a log that is already read."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike
from zrls_gym.learning.fitting.steps import Steps
from zrls_gym.logs import source as files
from zrls_gym.logs.log import Log, parse_columns
from zrls_gym.logs.steps import check_dt, to_steps
from zrls_gym.spec.schema import Spec, SpecLike, load_spec

Paths: TypeAlias = PathLike | Sequence[PathLike]
Recorded: TypeAlias = Paths | Steps | tuple[ArrayLike, ArrayLike]


def read_log(
    path: Paths,
    spec: SpecLike | None = None,
    columns: Mapping[str, str] | Sequence[str] = (),
    time: str | None = None,
    dt: float | None = None,
    *,
    keep_jumps: bool = False,
    hold_inputs: bool = False,
) -> Steps:
    """Read a spec's states and inputs from a log, as steps of equal length.

    Args:
        path: a table, a ROS bag, a run folder, a folder of them, or a list of such paths.
        spec: a dict or a TOML file's path. By default a run folder's own.
        columns: the header of each state or input that is not under its own name.
        time: the clock's header, or "none" to take each row as one step.
        dt: the step in seconds to resample to. By default the log's.
        keep_jumps: takes every sudden change for real motion.
        hold_inputs: holds each command until the next, however late that is.
    """
    check_dt(dt)
    if not (paths := _paths(path)):
        raise InputError(f"the log is {path!r:.60}: give a path, or a list of them")
    checked = spec_for(paths, spec).observed
    pairs = [f"{k}={v}" for k, v in columns.items()] if isinstance(columns, Mapping) else columns
    log = files.read_log(paths, checked, parse_columns(pairs, checked), time)
    return to_steps(log, checked, dt, keep_jumps=keep_jumps, hold_inputs=hold_inputs)


def spec_for(source: Recorded, spec: SpecLike | None) -> Spec:
    """Return the given spec, or else that of the run folder."""
    if spec is None and not _paths(source):
        raise InputError("only a run folder has a spec of its own: give one")
    return load_spec(files.own_spec(_paths(source)[0]) if spec is None else spec)


def as_steps(source: Recorded, spec: Spec, **options: Any) -> Steps:
    """Return the steps of any recorded source. The options are those of `read_log`."""
    spec = spec.observed
    if paths := _paths(source):
        return read_log(paths, spec, **options)
    allowed = () if isinstance(source, Steps) else ("dt", "keep_jumps")
    for name, value in options.items():
        if value and name not in allowed:
            raise InputError(f"{name} is an option for reading a file: leave it out here")
    if isinstance(source, Steps):
        _table("states", source.states, spec.states)
        _table("inputs", source.inputs, spec.inputs)
        return source
    if not isinstance(source, tuple | list) or len(source) != 2:
        raise InputError(f"the source is {source!r:.60}: give a log, or (states, actions)")
    check_dt(dt := options.get("dt"))
    steps = to_steps(_as_log(spec, *source), spec, dt, keep_jumps=bool(options.get("keep_jumps")))
    return steps._replace(notes=[note for note in steps.notes if "there is no clock" not in note])


def _paths(source: object) -> list[Path]:
    """Return the paths that a source consists of, or none if it is something else."""
    items: Any = source if isinstance(source, list | tuple) else [source]
    return [*map(Path, items)] if all(isinstance(x, str | os.PathLike) for x in items) else []


def _as_log(spec: Spec, states: Any, actions: Any) -> Log:
    try:
        x = _table("states", states, spec.entries)[:, spec.kept]
    except InputError:
        x = _table("states", states, spec.states)
    u = _table("actions", actions, spec.inputs) if spec.inputs else x[1:, :0]
    if len(x) != len(u) + 1:
        raise InputError(
            f"there are {len(x):,} rows of states and {len(u):,} of actions: give one row more of "
            "states, since action k leads from state k to state k + 1"
        )
    values = np.hstack([x, np.vstack([u, np.full((1, u.shape[1]), np.nan)])])
    return Log(values, None, np.zeros(len(x), bool), [*spec.states, *spec.inputs], Counter(), [])


def _table(what: str, rows: Any, names: Sequence[str]) -> Floats:
    try:
        table = np.array(rows, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"the {what} must be rows of numbers, not {rows!r:.60}") from None
    table = table[:, None] if table.ndim == 1 else table
    if table.shape[1:] != (len(names),):
        raise InputError(
            f"the {what} have shape {np.shape(rows)}: give a row for each step, "
            f"and a column for each of {', '.join(names)}"
        )
    return table

"""`zrls bench`: what the shield costs, and how sound, tight and permissive it is."""

import os
import platform
from importlib.metadata import version
from typing import Annotated

import typer

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.experiments.bench.parts import PARTS, QUICK
from zrls_gym.experiments.bench.timing import Table
from zrls_gym.experiments.report import JsonFlag, print_table, to_json

_UNITS = {"us": "µs", "ms": "ms", "kib": "KiB", "mib": "MiB"}
_PARTS_HELP = f"Any of {', '.join(PARTS)}. By default the first {len(QUICK)}."


def command(
    parts: Annotated[list[str] | None, typer.Argument(help=_PARTS_HELP)] = None,
    scale: Annotated[float, typer.Option(help="Multiplies each part's steps.")] = 1.0,
    as_json: JsonFlag = False,
) -> None:
    """Measure the shield's speed and memory beside its rivals, or run its long checks."""
    for name in parts or ():
        if name not in PARTS:
            raise InputError(f"the part {name!r} is unknown: {suggest(name, PARTS)}")
    if not 1e-3 <= scale <= 100:
        raise InputError(f"--scale is {scale}: give a number from 0.001 to 100")
    machine = {
        "processor": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "numba": version("numba"),
    }
    tables = {}
    try:
        for name in parts or QUICK:
            tables[name] = PARTS[name].run(scale)
            if not as_json:
                _show(f"{name}: {PARTS[name].title}", tables[name])
    finally:
        # Ctrl-C keeps the parts that have finished.
        if as_json and tables:
            print(to_json({"machine": machine, **tables}))
    if not as_json:
        print(", ".join(f"{key} {value}" for key, value in machine.items()))


def _show(title: str, table: Table) -> None:
    columns = list(dict.fromkeys(key for row in table.values() for key in row))
    header = [_heading(key) for key in columns]
    rows = [[name, *(_cell(row.get(key)) for key in columns)] for name, row in table.items()]
    print_table(title, ["", *header], rows)


def _heading(key: str) -> str:
    name, _, unit = key.rpartition("_")
    return (f"{name}, {_UNITS[unit]}" if unit in _UNITS else key).replace("_", " ")


def _cell(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

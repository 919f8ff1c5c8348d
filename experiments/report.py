"""How commands show results: tables or JSON on standard output, progress on standard error."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np
import typer
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

JsonFlag: TypeAlias = Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")]


def to_json(figures: Any) -> str:
    """Return strict JSON, in which a figure that does not exist (NaN, infinity) is null."""
    return json.dumps(_plain(figures), indent=2)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. Cells are shown as they are, never read as markup."""
    table, cells = Table(box=box.SIMPLE_HEAD), [list(map(str, row)) for row in rows]
    longest = max((len(word) for row in cells for word in row[0].split()), default=0)
    table.add_column(Text(header[0]), overflow="fold", min_width=min(longest, 20))
    for name in header[1:]:
        table.add_column(Text(name), justify="right", overflow="fold")
    for row in cells:
        table.add_row(*map(Text, row))
    console = Console(highlight=False)
    console.print(Text(title, style="bold"), table)


def print_notes(notes: Iterable[str]) -> None:
    """Print notes and warnings, apart from the figures."""
    for note in notes:
        print(note if note.startswith("warning: ") else f"note: {note}", file=sys.stderr)


def progress_bar() -> Progress:
    """Return a progress display that stays out of pipes and logs."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(*columns, console=console, disable=not console.is_terminal)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""What every reader of logs is asked for, and what it returns."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym._base.errors import InputError, suggest
from zrls_gym.spec.schema import Spec

MAX_VALUES = 50_000_000
"""Rows times the states and inputs. A replay takes about 35 bytes for each."""
NO_CLOCK = "none"
"""For `--time`: the rows are consecutive steps, whatever their columns say."""
STAMPS, RECORDED = ("stamp", "header.stamp"), "bag"
"""For `--time`: ROS messages go by their own times, or by those of their recording."""


class Log(NamedTuple):
    """A log's rows, as they were recorded. NaN stands where a row has no value."""

    values: Floats  # (rows, states + inputs)
    time: Floats | None  # (rows,) in seconds, if there is a clock
    restarts: Bools  # (rows,) true where a new episode begins
    headers: list[str]  # where each state and input was found
    skipped: Counter[str]
    notes: list[str]  # what the reader had to choose
    other_clock: str = NO_CLOCK  # the `--time` to try if this clock is at fault


class Part(NamedTuple):
    """The rows of one table or topic, which may hold only some of the states and inputs."""

    name: str
    places: list[int]  # of its columns, among the states and inputs
    log: Log
    origin: float = 0.0  # the seconds from which `log.time` counts
    stamps: Floats | None = None  # the sender's own times, where `log.time` is the recorder's


def parse_columns(pairs: Sequence[str], spec: Spec) -> dict[str, str]:
    """Return the header that each `NAME=HEADER` gives to a state or an input."""
    names, columns = [*spec.states, *spec.inputs], {}
    for pair in pairs:
        name, _, header = (part.strip() for part in pair.partition("="))
        if not header:
            raise InputError(f'--column {pair!r} names no header: write --column "NAME=HEADER"')
        if name not in names:
            raise InputError(
                f"--column {pair!r}: the spec has no state or input {name!r}: "
                f"{suggest(name, names)}"
            )
        if name in columns:
            raise InputError(f"--column gives {name!r} twice: keep one")
        columns[name] = header
    return columns


def check_distinct(source: object, found: Mapping[str, str]) -> None:
    """Refuse to read two names from one column. `found` says where each name is."""
    first: dict[str, str] = {}
    for name, place in found.items():
        if first.setdefault(place, name) != name:
            raise InputError(
                f"{source}: {first[place]!r} and {name!r} would both be read from {place!r}: "
                "give each a column of its own with --column"
            )


def check_size(source: object, rows: int, columns: int) -> None:
    """Refuse a log that would not fit in a modest amount of memory."""
    if rows * columns > MAX_VALUES:
        raise InputError(
            f"{source} has over {MAX_VALUES // columns:,} rows of {columns} states and inputs, "
            f"and the limit is {MAX_VALUES:,} values: split the log"
        )


def in_degrees(header: str) -> bool:
    """Say whether a header ends in that unit."""
    return re.search(r"(?<![a-z])deg(rees?)?\W*$|°\W*$", header.lower()) is not None


def listing(names: Sequence[str] | Mapping[str, object], most: int = 60) -> str:
    """Return names for a message, quoted so that spaces and control characters show."""
    shown = ", ".join(f"{name!r:.80}" for name in list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"

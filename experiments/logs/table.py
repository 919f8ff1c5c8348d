"""Reading CSV, TSV and text logs, a block of rows at a time and only the columns in use."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TextIO, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym._base.errors import InputError
from zrls_gym.experiments.logs.cells import Numbers, Times, in_seconds, is_label
from zrls_gym.experiments.logs.layout import SPACES, Layout, find_layout, folded, matching
from zrls_gym.experiments.logs.log import Log, check_size, listing

MAX_BYTES = 2_000_000_000
MAX_LINE = 100_000
NO_CLOCK = "none"
"""For `--time`: the rows are consecutive steps, whatever their columns say."""

_BLOCK_CELLS = 100_000
_CLOCKS = re.compile(r"%?(t|time|timestamp|stamp|date|datetime)(s|sec|ms|us|ns)?|seconds|millis")

Row: TypeAlias = tuple[int, list[str]]
"""A line's number, and its cells."""


def read_table(
    path: Path, columns: Mapping[str, str], time: str | None, *, ends_lines: bool = False
) -> Log:
    """Read the column that `columns` gives for each name, and the clock and episodes if any.

    `ends_lines` says that the writer ends every line, so that a last one with no end was cut.
    """
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(f"{path} has {size:,} bytes, and the limit is {MAX_BYTES:,}: split it")
    named_clock = [] if time in (None, NO_CLOCK) else [str(time)]
    layout = find_layout(path, [*columns.values(), *named_clock])
    table = _Table(path, layout, columns, time)
    with path.open(encoding=layout.encoding, errors="replace") as file:
        table.read(file, ends_lines)
    return table.finish()


class _Table:
    def __init__(
        self, path: Path, layout: Layout, columns: Mapping[str, str], time: str | None
    ) -> None:
        self.path, self.layout, self.headers = path, layout, layout.headers
        self.used = self._find_columns(columns)
        self.clock_is_guess = time is None
        self.clock = self._find_clock(time)
        episodes = [i for i in matching("episode", self.headers) if i not in self.used]
        self.episode = episodes[0] if episodes else None
        self.numbers = {i: Numbers() for i in (*self.used, self.clock) if i is not None}
        self.times = None if self.clock is None else Times(self.numbers[self.clock])
        self.units = [""] * len(self.headers)
        self.values: list[Floats] = []
        self.stamps: list[Floats] = []
        self.restarts: list[Bools] = []
        self.skipped = Counter[str]()
        self.rows, self.label, self.line_was_ended = 0, "", True
        self.after_header: set[int] = set()

    def read(self, file: TextIO, ends_lines: bool) -> None:
        """Take in every row. The last is held back, since a crash may have cut it."""
        block: list[Row] = []
        narrowest, length = len(self.headers), max(2, _BLOCK_CELLS // len(self.headers))
        for row in self._data_rows(file):
            if block:
                narrowest = min(narrowest, len(block[-1][1]))
            if len(block) == length:
                self._add(block)
                block = []
            block.append(row)
        if not block:
            raise InputError(f"{self.path} has a header but no rows: record the log again")
        *whole, last = block
        cut = len(last[1]) < narrowest or (ends_lines and not self.line_was_ended)
        self._add(whole)
        try:
            self._add([] if cut else [last])
        except InputError:
            if self.line_was_ended:
                raise
            cut = True
        self.skipped["cut_last_line"] |= int(cut)

    def finish(self) -> Log:
        """Return what was read."""
        if not self.rows:
            raise InputError(f"{self.path} has no whole row: record the log again")
        time, notes = None, []
        if self.clock is not None and self.times:
            time, unit, header = np.concatenate(self.stamps), "dates", self.headers[self.clock]
            if not self.times.dated:
                time, unit = in_seconds(time, f"{header} {self.units[self.clock]}")
            moves = np.sign(np.diff(time[np.isfinite(time)]))
            # A column such as "solve time" goes down as often as up.
            wanders = 3 * abs(moves.sum()) <= np.abs(moves).sum()
            if wanders and self.clock_is_guess and not _CLOCKS.fullmatch(folded(header, False)):
                time = None
            elif (self.clock_is_guess and header != "time") or unit not in ("seconds", "dates"):
                notes.append(f"time is read from {header!r}, as {unit}")
        headers = [f"{self.headers[i]} {self.units[i]}".strip() for i in self.used]
        values, restarts = np.concatenate(self.values), np.concatenate(self.restarts)
        return Log(values, time, restarts, headers, self.skipped, notes)

    def _find_columns(self, columns: Mapping[str, str]) -> list[int]:
        used = [self._find(header, f'--column "{name}=HEADER"') for name, header in columns.items()]
        for (name, header), index in zip(columns.items(), used, strict=True):
            # With states v and V, one column must not pass for both.
            if used.count(index) > 1 and header == name != self.headers[index]:
                raise self._missing(header, f'--column "{name}=HEADER"')
        return used

    def _find(self, header: str, option: str) -> int:
        found = matching(header, self.headers)
        if not found:
            raise self._missing(header, option)
        if len(found) > 1:
            raise InputError(
                f"{self.path}: {header!r} fits {len(found)} columns, "
                f"{listing([self.headers[i] for i in found])}: give them different names, "
                f"or spell one in full with {option}"
            )
        return found[0]

    def _missing(self, header: str, option: str) -> InputError:
        return InputError(
            f"{self.path} has no column {header!r}: name one with {option}; "
            f"its columns are {listing([*filter(None, self.headers)])}{self.layout.doubt}"
        )

    def _find_clock(self, time: str | None) -> int | None:
        if time is not None:
            return None if time == NO_CLOCK else self._find(time, "--time HEADER")
        # A capital T is a temperature more often than a time.
        free = {
            i: folded(header, unit=False)
            for i, header in enumerate(self.headers)
            if i not in self.used and not re.match(r"T\b(?! *[(\[][mun]?s)", header)
        }
        found = (
            [i for i, name in free.items() if name in ("time", "%time")]
            or [i for i, name in free.items() if _CLOCKS.fullmatch(name)]
            or [i for i, name in free.items() if "time" in name or "stamp" in name]
        )
        if len(found) > 1:
            raise InputError(
                f"{self.path}: the clock could be {listing([self.headers[i] for i in found])}: "
                f"name it with --time HEADER, or give --time {NO_CLOCK}"
            )
        return found[0] if found else None

    def _lines(self, file: TextIO) -> Iterator[str]:
        """Yield the lines below the header, with comments blanked so that they keep their count."""
        for number in itertools.count(1):
            line = file.readline(MAX_LINE + 1)
            # A power cut can leave a file's last block filled with zeros.
            if not line.strip("\0"):
                return
            if len(line) > MAX_LINE and not line.endswith("\0"):
                raise InputError(
                    f"{self.path}, line {number} is longer than the limit of {MAX_LINE:,} "
                    "characters: export fewer columns"
                )
            if number > self.layout.first_line:
                text = line.rstrip(" \n\0").lstrip("\ufeff")
                comment = text.startswith(("#", "```")) and not re.match(r"#[A-Z/0]{3,}", text)
                if text and not comment:
                    self.line_was_ended = line.endswith("\n")
                yield "" if comment else text

    def _cells(self, file: TextIO) -> Iterator[Row]:
        number = first = self.layout.first_line
        if self.layout.separator == SPACES:
            yield from enumerate((line.split() for line in self._lines(file)), first + 1)
            return
        reader = csv.reader(
            self._lines(file), delimiter=self.layout.separator, skipinitialspace=True, strict=True
        )
        try:
            for cells in reader:
                yield number + 1, cells
                number = first + reader.line_num
        except csv.Error:
            if self.line_was_ended or first + reader.line_num > number + 1:
                raise InputError(
                    f"{self.path}, line {number + 1} has a stray or unclosed quote: mend it"
                ) from None
            self.skipped["cut_last_line"] = 1
            self.line_was_ended = True

    def _data_rows(self, file: TextIO) -> Iterator[Row]:
        """Yield the rows that hold data, passing over empty ones, units and repeated headers."""
        leading, restarted, first = True, False, self.used[0]
        for number, cells in self._cells(file):
            if not "".join(cells).strip():
                continue
            if leading:
                leading = False
                shown = " ".join(cells[i] for i in self.numbers if i < len(cells))
                # The only digits in a row of units are powers, and the 1 of 1/s.
                if not re.search(r"(^|[\s.,])[-+\u2212]?\d(?!/)", shown):
                    self.units = [*cells, *self.units]
                    continue
            if first < len(cells) and cells[first].strip() == self.headers[first]:
                # Logs that were joined end to end. With no header, that cell is just a number.
                restarted = is_label(cells[first])
                if restarted:
                    continue
            if restarted:
                self.after_header.add(number)
                restarted = False
            yield number, cells

    def _add(self, block: Sequence[Row]) -> None:
        if not block:
            return
        check_size(self.path, self.rows + len(block), len(self.used))
        for number, cells in block:
            if len(cells) != len(self.headers):
                self._fit(number, cells)
        for i, numbers in self.numbers.items():
            numbers.look_at(cells[i] for _, cells in block)
        marks = {numbers.mark for numbers in self.numbers.values() if numbers.mark}
        for numbers in self.numbers.values():
            numbers.fall_back(marks, self.layout.separator)
        values = np.column_stack([self._column(block, i, self.numbers[i].read) for i in self.used])
        if self.clock is not None and self.times:
            self.stamps.append(self._column(block, self.clock, self.times.read))
        restarts = np.array([number in self.after_header for number, _ in block])
        if self.episode is not None:
            for k, (_, cells) in enumerate(block):
                label = cells[self.episode].strip() or self.label
                restarts[k] |= label != self.label
                self.label = label
        self.values.append(values)
        self.restarts.append(restarts)
        self.rows += len(block)

    def _fit(self, number: int, cells: list[str]) -> None:
        """Pad a row whose blank cells were left off, unless its columns may have shifted."""
        width = len(self.headers)
        if "".join(cells[width:]).strip() or self.layout.separator == SPACES:
            commas = self.layout.separator == "," and len(cells) > width
            mend = "with decimal commas, separate by semicolons" if commas else "mend the line"
            raise InputError(
                f"{self.path}, line {number} has {len(cells)} cells for {width} columns: {mend}"
            )
        cells.extend([""] * (width - len(cells)))

    def _column(self, block: Sequence[Row], index: int, read: Callable[[str], float]) -> Floats:
        values = []
        for number, cells in block:
            try:
                values.append(read(cells[index]))
            except ValueError as error:
                raise InputError(
                    f"{self.path}, line {number}, column {self.headers[index]!r}: "
                    f"{cells[index].strip()!r:.40} {error}"
                ) from None
        return np.array(values)

"""Reading sheets of any format, a block of rows at a time and only the columns in use."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym._base.errors import InputError
from zrls_gym.logs import clocks
from zrls_gym.logs.cells import GUESSED, Numbers, Times, in_seconds, is_label, seconds_in
from zrls_gym.logs.clocks import Clock
from zrls_gym.logs.columns import Column, describe, ends_in, missing, named_column
from zrls_gym.logs.formats.sheet import Row, Sheet
from zrls_gym.logs.formats.text import MAX_BYTES, MAX_LINE, TextSheet
from zrls_gym.logs.layout import matching
from zrls_gym.logs.log import (
    NO_CLOCK,
    RECORDED,
    STAMPS,
    Log,
    Part,
    check_size,
    listing,
)
from zrls_gym.logs.merge import merge_parts
from zrls_gym.logs.topics import dotted, heading

__all__ = ["MAX_BYTES", "MAX_LINE", "NO_CLOCK", "Row", "read_columns", "read_table"]

_BLOCK_CELLS = 100_000


def read_table(
    path: Path, columns: Mapping[str, str], time: str | None, *, ends_lines: bool = False
) -> Log:
    """Read the column of a text file that `columns` gives for each name, and nothing by custom.

    `ends_lines` says that the writer ends every line, so that a last one with no end was cut.
    """
    sheets, found = [TextSheet(path, [*columns.values(), *filter(None, [time])], ends_lines)], {}
    for name, header in columns.items():
        option = f'--column "{name}=HEADER"'
        if (column := named_column(sheets, header, option)) is None:
            raise missing(sheets, header, option)
        found[name] = column
    return read_columns(found, columns, time)


def read_columns(found: Mapping[str, Column], asked: Mapping[str, str], time: str | None) -> Log:
    """Read one run from the columns that were `found`, with a note on those not as `asked`."""
    sheets = list({column.sheet: None for column in found.values()})
    tables = [_Table(sheet, list(found.values()), time) for sheet in sheets]
    if time not in (None, NO_CLOCK) and not any(table.has_named_clock for table in tables):
        raise missing(sheets, str(time), "--time HEADER")
    log = merge_parts([table.read() for table in tables])
    notes = [
        f"{name} is read from {describe(column, len(sheets) > 1)!r}"
        for name, column in found.items()
        if not matching(asked.get(name, name), [column.header, describe(column, True)])
    ]
    return log._replace(notes=notes + log.notes)


def _clock_column(sheet: Sheet, header: str) -> Column | None:
    """Return the column with this header, or else the one whose path ends in it."""
    ends = [name for name in sheet.headers if ends_in(name, dotted(header))]
    exact = named_column([sheet], header, "--time HEADER")
    return exact or (named_column([sheet], ends[0], "--time HEADER") if len(ends) == 1 else None)


class _Table:
    """Reads one sheet. Each column that may be the clock is read, and judged at the end."""

    def __init__(self, sheet: Sheet, columns: Sequence[Column], time: str | None) -> None:
        self.sheet, self.headers = sheet, sheet.headers
        self.places = [place for place, column in enumerate(columns) if column.sheet is sheet]
        self.columns = [columns[place] for place in self.places]
        self.used = [i for column in self.columns for i in column.cells]
        self.is_guess, self.has_named_clock, self.stated_unit = True, False, ""
        self.clocks = self._find_clocks(time)
        self.numbers = {i: Numbers() for i in self.used}
        self.times = {
            i: Times(self.numbers.setdefault(i, Numbers())) for c in self.clocks for i in c.cells
        }
        episodes = [i for i in matching("episode", self.headers) if i not in self.numbers]
        self.episode = episodes[0] if episodes else None
        self.at = {i: k for k, i in enumerate([*self.numbers, *episodes[:1]])}
        self.units = dict.fromkeys(self.at, "")
        self.values: list[Floats] = []
        self.stamps: dict[int, list[Floats]] = {i: [] for i in self.times}
        self.faults: dict[int, InputError] = {}
        self.restarts: list[Bools] = []
        self.rows, self.label = 0, ""
        self.after_header: set[int] = set()

    def read(self) -> Part:
        """Take in every row. The last goes by itself, since a crash may have cut it."""
        block: list[Row] = []
        length = max(2, _BLOCK_CELLS // len(self.at))
        for row in self._data_rows():
            if len(block) == length:
                self._add(block)
                block = []
            block.append(row)
        if not block and not self.sheet.cut:
            raise InputError(f"{self.sheet.name} has a header but no rows: record the log again")
        self._add(block[:-1])
        try:
            self._add(block[-1:], strict=self.sheet.unfinished)
        except InputError:
            if not self.sheet.unfinished:
                raise
            self.sheet.cut = True
        if not self.rows:
            raise InputError(f"{self.sheet.name} has no whole row: record the log again")
        headers = [f"{c.header} {self.units[c.cells[0]]}".strip() for c in self.columns]
        values, restarts = np.concatenate(self.values), np.concatenate(self.restarts)
        log = Log(values, None, restarts, headers, Counter(cut_last_line=int(self.sheet.cut)), [])
        return self._timed(Part(self.sheet.name, self.places, log))

    def _find_clocks(self, time: str | None) -> list[Clock]:
        found = [] if time == NO_CLOCK else clocks.candidates(self.headers, self.used)
        if time in (None, NO_CLOCK):
            return found
        header = str(time)
        if self.sheet.title:  # the clock of runs(1) stands for that of every run
            title = re.escape(re.sub(r"\(\d+\)$", "", self.sheet.title))
            header = re.sub(rf"^{title}(\(\d+\))?\.", "", header)
        column = _clock_column(self.sheet, header)
        if not column and (stated := re.fullmatch(r"(.+?) *[(\[](\w+)[)\]]", header)):
            column = _clock_column(self.sheet, stated[1])
            self.stated_unit = stated[2] if column else ""
        named = [Clock(clocks.PLAIN, column.header, column.cells)] if column else []
        if not named and time in (*STAMPS, RECORDED):
            self.has_named_clock = bool(found)
            return [clock for clock in found if time in STAMPS or clock.rank != clocks.STAMP]
        named = named or [clock for clock in found if dotted(clock.header) == dotted(header)]
        self.is_guess, self.has_named_clock = not named, bool(named)
        return named[:1] or found

    def _timed(self, part: Part) -> Part:
        """Give the part the likeliest of the clocks that behave like one."""
        log, fit, doubts = part.log, [], []
        # Of columns that have rows of their own, the fullest.
        values = log.values[:, np.isnan(log.values).sum(axis=0).argmin()]
        for clock in self.clocks:
            time, origin, unit = self._seconds(clock)
            fault = clocks.fault_of(
                time + origin, values[: len(time)], log.restarts[: len(time)], clock.rank
            )
            if not len(time):
                fault = None if clock.rank == clocks.PLAIN else "holds no times"
            if fault and self.is_guess:
                doubts.append(f"{clock.header!r} is not taken for the clock, since it {fault}")
            else:
                fit.append((clock, time, origin, unit))
        if not fit:
            log.notes.extend(doubts)
            return part
        clock, time, origin, unit = fit[0]
        if len(rivals := [other.header for other, *_ in fit if other.rank == clock.rank]) > 1:
            raise InputError(
                f"{self.sheet.name}: the clock could be {listing(rivals)}: "
                f"name it with --time HEADER, or give --time {NO_CLOCK}"
            )
        for i in self.faults.keys() & clock.cells:
            raise self.faults[i]
        if unit.endswith(GUESSED):
            mend = f'name its unit, as in --time "{clock.header:.80} (ms)"'
            log.notes.append(f"warning: time is read from {clock.header!r}, as {unit}: {mend}")
        elif (self.is_guess and clock.header != "time") or unit not in ("seconds", "dates"):
            log.notes.append(f"time is read from {clock.header!r}, as {unit}")
        stamps = [own for other, own, *_ in fit[1:] if other.rank == clocks.STAMP]
        whole = len(stamps) == 1 and np.isfinite(stamps[0]).sum() == len(time)
        return Part(*part[:2], log._replace(time=time), origin, stamps[0] if whole else None)

    def _seconds(self, clock: Clock) -> tuple[Floats, float, str]:
        """Return a clock as far as it could be read, the time that it counts from, and its unit."""
        first, *finer = (np.concatenate(self.stamps[i]) for i in clock.cells)
        known = first[np.isfinite(first)]
        origin = float(known[0]) if len(known) else 0.0
        if finer:
            rows = min(len(first), len(finer[0]))
            return first[:rows] - origin + 1e-9 * finer[0][:rows], origin, "seconds"
        if self.times[clock.cells[0]].dated:
            return first - origin, origin, "dates"
        label = self.stated_unit or f"{clock.header} {self.units[clock.cells[0]]}"
        time, unit = in_seconds(first, label)
        return time, origin * seconds_in(unit), unit

    def _data_rows(self) -> Iterator[Row]:
        """Yield the rows that hold data, passing over units and repeated headers."""
        leading, restarted, header = True, False, self.headers[self.used[0]]
        for number, cells in self.sheet.rows(list(self.at)):
            if leading:
                leading = False
                shown = " ".join(cells[: len(self.numbers)])
                # The only digits in a row of units are powers, and the 1 of 1/s.
                if not re.search(r"(?i)(^|[\s.,])([-+\u2212]?\d(?!/)|true|false)", shown):
                    self.units = dict(zip(self.at, cells, strict=True))
                    continue
            # Logs that were joined end to end. With no header, that cell is just a number.
            if cells[0].strip() == header and is_label(header):
                restarted = True
                continue
            if restarted:
                self.after_header.add(number)
                restarted = False
            yield number, cells

    def _add(self, block: Sequence[Row], strict: bool = False) -> None:
        """Take in some rows. A fault in a clock is kept for later, unless `strict`."""
        if not block:
            return
        check_size(self.sheet.name, self.rows + len(block), len(self.columns))
        for i, numbers in self.numbers.items():
            numbers.look_at(cells[self.at[i]] for _, cells in block)
        marks = {numbers.mark for numbers in self.numbers.values() if numbers.mark}
        for numbers in self.numbers.values():
            numbers.fall_back(marks, self.sheet.separator)
        read = {i: self._column(block, i, self.numbers[i].read, True) for i in self.used}
        stamps = {
            i: self._column(block, i, times.read, strict)
            for i, times in self.times.items()
            if i not in self.faults
        }
        for i, column in stamps.items():
            self.stamps[i].append(column)
        restarts = np.array([number in self.after_header for number, _ in block])
        if self.episode is not None:
            for k, (_, cells) in enumerate(block):
                label = cells[-1].strip() or self.label
                restarts[k] |= label != self.label
                self.label = label
        cells_of = [np.column_stack([read[i] for i in column.cells]) for column in self.columns]
        self.values.append(
            np.column_stack([heading(part) if part.shape[1] > 1 else part for part in cells_of])
        )
        self.restarts.append(restarts)
        self.rows += len(block)

    def _column(
        self, block: Sequence[Row], index: int, read: Callable[[str], float], strict: bool
    ) -> Floats:
        values, k = [], self.at[index]
        if self.numbers[index].mark != ",":
            with suppress(ValueError):  # most blocks hold nothing but plain numbers
                return np.array([float(cells[k]) for _, cells in block])
        for number, cells in block:
            try:
                values.append(read(cells[k]))
            except ValueError as error:
                fault = InputError(
                    f"{self.sheet.name}, {self.sheet.row_word} {number}, "
                    f"column {self.headers[index]!r}: {cells[k].strip()!r:.40} {error}"
                )
                if strict:
                    raise fault from None
                self.faults[index] = fault
                break
        return np.array(values)

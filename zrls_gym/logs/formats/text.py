"""CSV, TSV and text files."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from zrls_gym._base.errors import InputError
from zrls_gym.logs.formats.sheet import Row, Sheet
from zrls_gym.logs.layout import SPACES, find_layout

MAX_BYTES = 2_000_000_000
MAX_LINE = 100_000


def check_bytes(path: Path) -> None:
    """Refuse a text file that is too large, before it is read."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(f"{path} has {size:,} bytes, and the limit is {MAX_BYTES:,}: split it")


def numbered_lines(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    """Yield a file's lines with their ends, refusing one that is too long."""
    with path.open(encoding=encoding, errors="replace") as file:
        for number in itertools.count(1):
            line = file.readline(MAX_LINE + 1)
            # A power cut can leave a file's last block filled with zeros.
            if not line.strip("\0"):
                return
            if len(line) > MAX_LINE and not line.endswith("\0"):
                raise InputError(
                    f"{path}, line {number} is longer than the limit of {MAX_LINE:,} "
                    "characters: export fewer columns"
                )
            yield number, line


class TextSheet(Sheet):
    """A text file's table, under the header that has most of the `wanted` names.

    `ends_lines` says that the writer ends every line, so that a last one with no end was cut.
    """

    row_word = "line"

    def __init__(self, path: Path, wanted: Sequence[str], ends_lines: bool = False) -> None:
        check_bytes(path)
        self._layout, self._ends_lines = find_layout(path, wanted), ends_lines
        super().__init__(path, self._layout.headers)
        self.separator, self.doubt = self._layout.separator, self._layout.doubt

    def rows(self, columns: Sequence[int]) -> Iterator[Row]:
        """Yield each row once the next has been seen, since a crash may have cut the last."""
        narrowest, held = len(self.headers), None
        for row in self._cells():
            if "".join(row[1]).strip():
                if held:
                    narrowest = min(narrowest, len(held[1]))
                    yield self._picked(*held, columns)
                held = row
        if held is None:
            return
        spoilt = self.unfinished and (self._ends_lines or self._is_shifted(held[1]))
        if spoilt or len(held[1]) < narrowest:
            self.cut, self.unfinished = True, False
        else:
            yield self._picked(*held, columns)

    def _lines(self) -> Iterator[str]:
        """Yield the lines below the header, with comments blanked so that they keep their count."""
        for number, line in numbered_lines(self.path, self._layout.encoding):
            if number > self._layout.first_line:
                text = line.rstrip(" \n\0").lstrip("\ufeff")
                comment = text.startswith(("#", "```")) and not re.match(r"#[A-Z/0]{3,}", text)
                if text and not comment:
                    self.unfinished = not line.endswith("\n")
                yield "" if comment else text

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        number = first = self._layout.first_line
        if self.separator == SPACES:
            yield from enumerate((line.split() for line in self._lines()), first + 1)
            return
        reader = csv.reader(
            self._lines(), delimiter=self.separator, skipinitialspace=True, strict=True
        )
        try:
            for cells in reader:
                yield number + 1, cells
                number = first + reader.line_num
        except csv.Error:
            if not self.unfinished or first + reader.line_num > number + 1:
                raise InputError(
                    f"{self.path}, line {number + 1} has a stray or unclosed quote: mend it"
                ) from None
            self.cut, self.unfinished = True, False

    def _is_shifted(self, cells: list[str]) -> bool:
        width = len(self.headers)
        return len(cells) != width and (
            self.separator == SPACES or bool("".join(cells[width:]).strip())
        )

    def _picked(self, number: int, cells: list[str], columns: Sequence[int]) -> Row:
        """Pad a row whose blank cells were left off, unless its columns may have shifted."""
        width = len(self.headers)
        if len(cells) != width:
            if self._is_shifted(cells):
                commas = self.separator == "," and len(cells) > width
                mend = "with decimal commas, separate by semicolons" if commas else "mend the line"
                raise InputError(
                    f"{self.path}, line {number} has {len(cells)} cells for {width} columns: {mend}"
                )
            cells.extend([""] * (width - len(cells)))
        return number, [cells[i] for i in columns]

"""Excel workbooks, through openpyxl. A formula gives the value that was saved with it."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from zrls_gym._base.errors import InputError, require
from zrls_gym.logs.formats.sheet import Row, Sheet, as_cell, check_unpacked, reading
from zrls_gym.logs.layout import MAX_PREAMBLE, find_header

MAX_TEXT = 50_000_000
"""The bytes of a workbook's strings and styles, which are held in memory all at once."""
MAX_ROWS = 1 << 20
"""As in Excel."""


def workbook_sheets(path: Path, wanted: Sequence[str]) -> list[Sheet]:
    """Return each worksheet that is in view and is not empty."""
    sheets: list[Sheet] = []
    with _opened(path) as book:
        for page in book.worksheets:
            head = [[as_cell(value).strip() for value in row] for row in _head(page)]
            if page.sheet_state == "visible" and any(map(any, head)):
                sheets.append(_Worksheet(path, page.title, head, wanted))
    if not sheets:
        raise InputError(f"{path} is empty: record the log again")
    return sheets


def _head(page: Any) -> list[tuple[Any, ...]]:
    page.reset_dimensions()  # some writers state them wrongly
    return list(page.iter_rows(max_row=MAX_PREAMBLE, values_only=True))


class _Worksheet(Sheet):
    def __init__(
        self, path: Path, title: str, head: list[list[str]], wanted: Sequence[str]
    ) -> None:
        width = max(map(len, head))
        layout = find_header([row + [""] * (width - len(row)) for row in head], wanted)[1]
        super().__init__(path, layout.headers, title)
        self.doubt, self._first = layout.doubt, layout.first_line + 1

    def rows(self, columns: Sequence[int]) -> Iterator[Row]:
        with _opened(self.path) as book:
            page = book[self.title]
            self._check_calculated(_head(page), columns)
            rows = page.iter_rows(self._first, max_col=len(self.headers), values_only=True)
            for number, row in enumerate(rows, self._first):
                if number > MAX_ROWS:
                    raise InputError(f"{self.name} has over {MAX_ROWS:,} rows, the limit: split it")
                if row.count(None) < len(row):
                    yield number, [as_cell(row[i]) for i in columns]

    def _check_calculated(self, head: list[tuple[Any, ...]], columns: Sequence[int]) -> None:
        """Refuse formulas that a program wrote, with no result or a 0 in place of one."""
        with _opened(self.path, formulas=True) as book:
            saved = [
                (i, value)
                for written, row in zip(_head(book[self.title]), head, strict=True)
                for i, (cell, value) in enumerate(zip(written, row, strict=True))
                if cell != value
            ]
        used = [i for i, _ in saved if i in columns]
        if used and not any(value for _, value in saved):
            with zipfile.ZipFile(self.path) as archive:
                settings = b"".join(
                    archive.read(name) for name in archive.namelist() if name == "xl/workbook.xml"
                )
            # Such programs ask for a calculation on loading. A spreadsheet's own zeros are real.
            if re.search(rb'fullCalcOnLoad="(1|true)"', settings):
                raise InputError(
                    f"{self.name}: the formulas of column {self.headers[used[0]]!r} were never "
                    "calculated: open the workbook in a spreadsheet, recalculate it and save it"
                )


@contextmanager
def _opened(path: Path, formulas: bool = False) -> Iterator[Any]:
    openpyxl = require("openpyxl", "logs")
    with reading(path, "a workbook"), path.open("rb") as file:
        # A member is never unpacked beyond the size that the archive states for it.
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        check_unpacked(path, sum(member.file_size for member in members))
        held = [m for m in members if m.filename.endswith(".xml") and "sheets/" not in m.filename]
        check_unpacked(path, sum(member.file_size for member in held), MAX_TEXT)
        book = openpyxl.load_workbook(
            file, read_only=True, data_only=not formulas, keep_links=False
        )
        with closing(book):
            yield book

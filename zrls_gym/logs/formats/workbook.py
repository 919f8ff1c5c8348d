"""Excel workbooks, through openpyxl. A formula gives the value that was saved with it."""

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
            page.reset_dimensions()  # some writers state them wrongly
            rows = page.iter_rows(max_row=MAX_PREAMBLE, values_only=True)
            head = [[as_cell(value).strip() for value in row] for row in rows]
            if page.sheet_state == "visible" and any(map(any, head)):
                sheets.append(_Worksheet(path, page.title, head, wanted))
    if not sheets:
        raise InputError(f"{path} is empty: record the log again")
    return sheets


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
            page.reset_dimensions()
            rows = page.iter_rows(self._first, max_col=len(self.headers), values_only=True)
            for number, row in enumerate(rows, self._first):
                if number > MAX_ROWS:
                    raise InputError(f"{self.name} has over {MAX_ROWS:,} rows, the limit: split it")
                if row.count(None) < len(row):
                    yield number, [as_cell(row[i]) for i in columns]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    openpyxl = require("openpyxl", "logs")
    with reading(path, "a workbook"), path.open("rb") as file:
        # A member is never unpacked beyond the size that the archive states for it.
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        check_unpacked(path, sum(member.file_size for member in members))
        held = [m for m in members if m.filename.endswith(".xml") and "sheets/" not in m.filename]
        check_unpacked(path, sum(member.file_size for member in held), MAX_TEXT)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            yield book

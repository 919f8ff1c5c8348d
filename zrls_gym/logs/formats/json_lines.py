"""JSON Lines: an object a line, whose nested values are named by their paths."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from zrls_gym._base.errors import InputError
from zrls_gym._base.files import marked_encoding
from zrls_gym.logs.formats.sheet import MAX_COLUMNS, Row, Sheet, as_cell
from zrls_gym.logs.formats.text import check_bytes, numbered_lines

MAX_DEPTH = 16

_ENOUGH_LINES = 1000
# Numbers stay as they were written.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


class JsonSheet(Sheet):
    """A file whose lines need not share their keys, so that it is searched for the `wanted`."""

    row_word = "line"

    def __init__(self, path: Path, wanted: Sequence[str]) -> None:
        check_bytes(path)
        super().__init__(path, [])
        keys: dict[str, object] = {}
        for number, record in self._records():
            keys |= record
            if len(keys) > MAX_COLUMNS:
                raise InputError(f"{path} has over {MAX_COLUMNS:,} keys, the limit: export fewer")
            if number >= _ENOUGH_LINES and all(name in keys for name in wanted):
                break
        if not keys:
            raise InputError(f"{path} is empty: record the log again")
        self.headers = list(keys)

    def rows(self, columns: Sequence[int]) -> Iterator[Row]:
        """Yield the lines that have any of these keys. Others are of something else."""
        keys = [self.headers[i] for i in columns]
        for number, record in self._records():
            if not record.keys().isdisjoint(keys):
                yield number, [as_cell(record.get(key)) for key in keys]

    def _records(self) -> Iterator[tuple[int, dict[str, object]]]:
        with self.path.open("rb") as file:
            encoding = marked_encoding(file.read(512)) or "utf-8"
        for number, line in numbered_lines(self.path, encoding):
            text = line.strip("\ufeff\0 \t\n")
            if not text or text.startswith(("#", "//", "```")):
                continue
            try:
                record = _DECODER.decode(text)
                if not isinstance(record, dict):
                    raise ValueError("it is no object")
                flat = dict(_flattened(record, "", 0))
            except RecursionError:
                raise InputError(
                    f"{self.path}, line {number} is nested deeper than the limit of {MAX_DEPTH}: "
                    "flatten it"
                ) from None
            except ValueError as error:
                if line.endswith("\n") or number == 1:
                    raise InputError(
                        f"{self.path}, line {number} is not JSON Lines "
                        f'({getattr(error, "msg", error)}): write one {{"name": value}} a line'
                    ) from None
                self.cut = True
            else:
                yield number, flat


def _flattened(
    group: dict[str, object] | list[object], prefix: str, depth: int
) -> Iterator[tuple[str, object]]:
    if depth > MAX_DEPTH:
        raise RecursionError
    for key, value in group.items() if isinstance(group, dict) else enumerate(group):
        if not isinstance(value, dict | list):
            yield f"{prefix}{key}", value
        elif isinstance(value, list) and len(value) == 1 and isinstance(value[0], str):
            yield f"{prefix}{key}", value[0]
        else:
            yield from _flattened(value, f"{prefix}{key}.", depth + 1)

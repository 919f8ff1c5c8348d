"""What every format of table is turned into: headers, and rows of text.

Typed cells become text too. One reader then serves all, so a format cannot change a figure.
"""

import datetime
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from zrls_gym._base.errors import InputError, MissingExtraError

MAX_UNPACKED = 500_000_000
"""The bytes to which a workbook, a MAT-file or the arrays in use may expand."""
MAX_COLUMNS = 20_000

Row: TypeAlias = tuple[int, Sequence[str]]
"""A line's number, and its cells."""


class Sheet(ABC):
    """One table of a file. A `title` tells it from the file's others."""

    row_word = "row"
    separator = ""
    doubt = ""
    """Why a header might be missed, as a clause for a message."""
    cut = False
    """Whether a last line was left out of `rows`, because a crash cut it short."""
    unfinished = False
    """Whether the last of `rows` may have been cut, so that a fault in it is forgiven."""

    def __init__(self, path: Path, headers: Sequence[str], title: str = "") -> None:
        self.path, self.headers, self.title = path, list(headers), title
        self.name = f"{path} ({title})" if title else str(path)

    @abstractmethod
    def rows(self, columns: Sequence[int]) -> Iterator[Row]:
        """Yield these columns' cells, for each row that is not empty."""


def as_cell(value: object) -> str:
    """Return a typed value as text that reads back exactly, and in only one way."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.16e}"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def check_unpacked(path: Path, size: int, limit: int | None = None) -> None:
    """Refuse a file that would expand beyond a modest amount of memory."""
    if size > (limit := limit or MAX_UNPACKED):
        raise InputError(
            f"{path} unpacks to more than the limit of {limit:,} bytes: "
            "split it, or save only the columns in use"
        )


@contextmanager
def reading(path: Path, kind: str, mend: str = "save it again, or as CSV") -> Iterator[None]:
    """Blame the file for whatever its decompressor, database or parser happens to raise."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MissingExtraError, PermissionError):
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in memory: save only the columns in use") from None
    except Exception as error:
        raise InputError(f"{path} cannot be read as {kind} ({error!s:.200}): {mend}") from error

"""Finding a table in a text file: its encoding, its separator, its header and the columns."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from zrls_gym._base.errors import InputError
from zrls_gym._base.files import marked_encoding
from zrls_gym.logs.cells import is_number

MAX_PREAMBLE = 100
"""The header must be among this many lines."""
SPACES = " "

_HEAD_BYTES = 1 << 18
_ALIGNED = "  "  # white space, under a header whose names have single spaces in them
_SEPARATORS = ("\t", ";", ",", "|", SPACES, _ALIGNED)
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 850)),
    *("mac-roman", "cp932", "gbk", "cp949", "cp950"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive: end its name with .xlsx or .npz, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old workbook: save it as .xlsx or CSV",
    b"MATLAB ": "a MAT-file: end its name with .mat",
    b"\x93NUMPY": "an array with no name: save it with numpy.savez",
    b"\x1f\x8b": "compressed: unpack it with gunzip",
    b"#ROSBAG": "a ROS 1 bag: end its name with .bag",
    b"\x89MCAP": "an MCAP file: end its name with .mcap",
}
_QUOTED = re.compile(r'(?<![^,;|\t\n]) ?"(?:[^"]|""){0,500}"(?![^,;|\t\n])')
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")


class Layout(NamedTuple):
    """How to read a table."""

    encoding: str
    separator: str  # SPACES stands for any run of white space
    first_line: int  # the number of lines above the data
    headers: list[str]  # "1", "2" and so on if `first_line` is not below a header
    doubt: str  # why a header might be missed, as a clause for a message


def find_layout(path: Path, wanted: Sequence[str]) -> Layout:
    """Return the reading of a file's first lines under which most `wanted` headers are found.

    A file does not say which legacy code page it has. One is taken only if it spells a wanted
    header, which leaves nothing to guess: the numbers are the same in all of them.
    """
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for magic, kind in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {kind}")
    encoding = marked_encoding(head) or "utf-8"
    lines = _lines(head, encoding)
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty: record the log again")
    if "\0" in lines[0]:
        raise InputError(f"{path} is not text: give a table, a run folder or a bag")
    found, layout = _best_layout(lines, encoding, wanted)
    if found == len(wanted) or "\ufffd" not in "".join(lines[: layout.first_line]):
        return layout
    readings = (_best_layout(_lines(head, page), page, wanted) for page in _CODE_PAGES)
    spelt, legacy = max(readings, key=lambda reading: reading[0])
    if spelt > found:
        return legacy
    return layout._replace(doubt=" (the file is not UTF-8, so some may be misread)")


def find_header(rows: list[list[str]], wanted: Sequence[str]) -> tuple[tuple[int, ...], Layout]:
    """Return the likeliest header among some first rows, after a score by which to compare it."""
    names, numbers = [folded(name) for name in wanted], [sum(map(is_number, row)) for row in rows]
    widest = numbers.index(max(numbers))
    width, readings = len(rows[widest]), []
    for index, row in enumerate(rows):
        words = sum(map(bool, row)) - numbers[index]
        if words <= numbers[index]:
            continue
        offered = {folded(cell, unit) for cell in row for unit in (True, False)}
        found = sum(name in offered for name in names)
        # With no name to go by, a header lies above the numbers and is as wide as they are.
        if found or (not numbers[index] and index <= widest and words >= numbers[widest]):
            # A quoted list in a cell, such as a covariance, must not pass for the columns.
            fits = not found and len(row) == width > 1
            score = (found, fits, sum(numbers), len(row) == width, words)
            readings.append((score, Layout("", "", index + 1, row, "")))
    first = next(i for i, count in enumerate(numbers) if 2 * count > numbers[widest] - 1)
    places = [str(place + 1) for place in range(width)]
    score = (sum(name in places for name in names), False, sum(numbers), False, 0)
    doubt = f" (by number, as its first {MAX_PREAMBLE} lines have no header)"
    readings.append((score, Layout("", "", first, places, doubt)))
    return max(readings, key=lambda reading: reading[0])


def matching(wanted: str, headers: Sequence[str]) -> list[int]:
    """Return the columns that fit best: to the letter, but for case and spaces, or but for a unit.

    >>> matching("heater_1", ["Time (s)", "Heater 1 (%)"])
    [1]
    """
    name = folded(wanted)
    return (
        [i for i, header in enumerate(headers) if header == wanted]
        or [i for i, header in enumerate(headers) if folded(header) == name]
        or [i for i, header in enumerate(headers) if folded(header, unit=False) == name]
    )


def folded(header: str, unit: bool = True) -> str:
    """Return a header without its case, spaces and underscores, and perhaps a bracketed unit."""
    text = unicodedata.normalize("NFKC", header).casefold()
    return re.sub(r"[\s_]", "", text if unit else _UNIT.sub("", text))


def _lines(head: bytes, encoding: str) -> list[str]:
    """Return the first lines. A row with a wrapped cell stands whole on the last of its own."""
    lines = re.split(r"\r\n|\r|\n", head.decode(encoding, errors="replace").lstrip("\ufeff"))
    text = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), "\n".join(lines[:MAX_PREAMBLE]))
    rows = ("\n" * row.count("\r") + row.replace("\r", " ") for row in text.split("\n"))
    return "\n".join(rows).split("\n")


def _best_layout(lines: list[str], encoding: str, wanted: Sequence[str]) -> tuple[int, Layout]:
    """Return the likeliest layout, and the number of wanted headers that it has."""
    readings = {
        separator: find_header([_split(line, separator) for line in lines], wanted)
        for separator in _SEPARATORS
    }

    def merit(separator: str) -> tuple[int, ...]:
        (found, fits, numbers, as_wide, words), layout = readings[separator]
        # Names and notes may hold spaces, so a real separator that makes a table comes first.
        real = found and numbers and separator[0] != SPACES and (as_wide or all(layout.headers))
        return found, bool(real), fits, numbers, as_wide, words

    separator = max(readings, key=merit)
    (found, *_), layout = readings[separator]
    return found, layout._replace(encoding=encoding, separator=separator[0])


def _split(line: str, separator: str) -> list[str]:
    """Split a line that may be a header, which NumPy and others write as a comment."""
    line = re.sub(r"^\s*(#+(?=\s*[^\s,;|])|%+(?= ))", "", line.lstrip("\ufeff"))
    if separator == _ALIGNED and not is_number("".join(line.split()[:1])):
        return re.split(r"\s{2,}|\t", line.strip())
    if separator in (SPACES, _ALIGNED):
        # A unit in brackets belongs to the name before it.
        return [cell.strip('"') for cell in re.split(r"\s+(?![\s(\[])", line.strip())]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]

"""Reading a table's cells: numbers with either decimal mark, and times in any common form."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from zrls_gym._base.arrays import Floats

GUESSED = ", which is a guess"

_MISSING = frozenset({"", "-", "--", "?", "na", "n/a", "nan", "none", "null"})
_BOOLEANS = {"false": 0.0, "true": 1.0}
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_DECIMAL = re.compile(r"\d+[.,]\d+")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019]\d{3})+([.,]\d*)?")
# By decimal mark, a number whose thousands are set off by the other one.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")

_CLOCK = re.compile(
    r"(?P<date>.*?)[ T,]*(?P<h>\d+):(?P<m>\d\d)(:(?P<s>\d\d([.,]\d+)?))? ?(?P<half>[AP]M)?"
    r"( ?(Z|UTC|GMT))?",
    re.IGNORECASE,
)
_DATES = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%d %B %Y", "%B %d %Y"),
)
_EPOCH = datetime(1970, 1, 1).toordinal()
_SECOND = r" ?(s|se[ck]s?|se[ckg][ou]nd[a-z]*)"
# Each unit's seconds, and its spellings. Those under a second count anywhere in a header.
_UNITS = {
    "nanoseconds": (1e-9, rf"n(ano)?{_SECOND}( .*)?"),
    "microseconds": (1e-6, rf"(u|μ|mi[ck]ro){_SECOND}( .*)?"),
    "milliseconds": (1e-3, rf"m(il+i)?{_SECOND}( .*)?"),
    "seconds": (1.0, _SECOND),
    "minutes": (60.0, r"min(s|ut[a-z]*)?"),
    "hours": (3600.0, r"h|hrs?|hours?"),
    "days": (86400.0, r"(?<!of )(d|days?|date ?num)"),
}
_DAY_NUMBERS = ((7.1e5, 7.5e5), (3e4, 5.5e4))  # of this era, in MATLAB and in spreadsheets
_LOGGED_MINUTES = (1, 2, 5, 10, 15, 20, 30, 60)


def is_number(cell: str) -> bool:
    """Say whether a cell looks like a number, under either decimal mark."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_label(cell: str) -> bool:
    """Say whether a cell holds text that stands for no value, not even a missing one."""
    text = cell.strip().lower()
    return not (is_number(text) or text in _MISSING or text in _BOOLEANS)


class Numbers:
    """Reads the numbers of one column, which has one decimal mark throughout.

    >>> numbers = Numbers()
    >>> numbers.look_at(["1.234", "0,5"])
    >>> numbers.read("1.234"), numbers.read("0,5"), numbers.read(" ")
    (1234.0, 0.5, nan)
    """

    def __init__(self) -> None:
        self.mark: str | None = None
        self._doubtful: set[str] = set()

    def look_at(self, cells: Iterable[str]) -> None:
        """Settle the decimal mark, if it is still open and these cells show it."""
        for cell in () if self.mark else cells:
            marks = [character for character in cell if character in ".,"]
            if marks and is_number("".join(cell.split())):
                if _EITHER.fullmatch(cell.strip()):
                    self._doubtful.add(marks[0])
                elif marks.count(marks[-1]) == 1:
                    self.mark = marks[-1]
                    return

    def fall_back(self, others: set[str], separator: str) -> None:
        """If the column has only numbers such as 1,234, go by the `others` columns' marks."""
        if self.mark or not self._doubtful:
            return
        if len(others) == 1:
            (self.mark,) = others
        # Semicolons separate fields just where commas are taken by the numbers.
        elif self._doubtful == {"."} or (self._doubtful == {","} and separator == ";"):
            (self.mark,) = self._doubtful

    def read(self, cell: str) -> float:
        """Return a cell's number, or NaN if it is missing. A ValueError says the mend."""
        try:
            if self.mark != ",":
                return float(cell)
            if "." not in cell:
                return float(cell.replace(",", "."))
        except ValueError:
            pass
        return self._read_unusual(cell) if cell else math.nan

    def _read_unusual(self, cell: str) -> float:
        text = unicodedata.normalize("NFKC", cell).strip().lower().replace("\u2212", "-")
        # A spreadsheet's errors, such as #DIV/0!, are missing values too.
        if text in _MISSING or text.startswith("#"):
            return math.nan
        if text in _BOOLEANS:
            return _BOOLEANS[text]
        if _SPACED.fullmatch(text):
            text = re.sub("[ '\u2019]", "", text)
        if self.mark is None and _EITHER.fullmatch(text):
            raise ValueError(
                "may have a decimal comma or a thousands separator: "
                "save the log with decimal points and no separators"
            )
        mark = self.mark or "."
        other = "," if mark == "." else "."
        if _GROUPED[mark].fullmatch(text):
            text = text.replace(other, "")
        elif other in text and is_number(text):
            raise ValueError(f"does not use the decimal mark {mark!r} of its column: use one mark")
        try:
            return float(text.replace(",", "."))
        except ValueError:
            raise ValueError("is not a number: mend it, or leave the cell blank") from None


class Times:
    """Reads a column of times: numbers as they are, and dates or times of day as seconds."""

    def __init__(self, numbers: Numbers) -> None:
        self._numbers = numbers
        self.dated = False
        """Whether the column holds dates or times of day, whose unit is known."""
        self._date, self._day = "", 0
        self._readings: dict[str, int] = {}

    def read(self, cell: str) -> float:
        """Return a cell's time, or NaN if it is missing. A ValueError says the mend."""
        if ":" not in cell:
            try:
                return self._numbers.read(cell)
            except ValueError:
                if _DECIMAL.fullmatch(cell.strip()):
                    raise
        text = cell.strip()
        self.dated = True
        with suppress(ValueError):
            if text[4:5] == "-":
                moment = datetime.fromisoformat(text)
                return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        clock = _CLOCK.fullmatch(text[:80])
        day = self._day_of(clock["date"] if clock else text)
        if clock is None:
            return day * 86400.0
        hour = int(clock["h"])
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"].upper() == "PM")
        seconds = float((clock["s"] or "0").replace(",", "."))
        return day * 86400.0 + hour * 3600 + int(clock["m"]) * 60 + seconds

    def _day_of(self, date: str) -> int:
        """Count days from 1970. Only differences matter, so 01/02 need not be settled.

        When the date changes, the order of day and month is the one that moves it least.
        """
        if date != self._date:
            words, readings = " ".join(re.findall(r"[^\s/.,-]+", date)), {}
            for form in _DATES:
                with suppress(ValueError):
                    readings[form] = datetime.strptime(words, form).toordinal()
            moves = [day - self._readings[f] for f, day in readings.items() if f in self._readings]
            if not readings or (self._readings and not moves):
                raise ValueError(
                    "is not a time: give seconds or dates such as 2024-03-01 12:00:00.25, "
                    "or name another column with --time"
                )
            self._day += min(moves, key=abs, default=next(iter(readings.values())) - _EPOCH)
            self._date, self._readings = date, readings
        return self._day


def in_seconds(times: Floats, label: str) -> tuple[Floats, str]:
    """Return a column of numbers as seconds from its first, and its unit, which `label` may name.

    Otherwise the unit is the one that makes them a date of this era: a Unix time, or a count of
    days. Failing that it is seconds. If rows lie 1,000 or more apart, it is marked `GUESSED`.

    >>> in_seconds(np.array([1.7e12, 1.7e12 + 100]), "stamp")[1]
    'milliseconds'
    """
    known = times[np.isfinite(times)]
    if not len(known):
        return times, "seconds"
    steps = np.abs(np.diff(known))
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    size = float(np.median(known))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", label[-200:]))
    words = " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))
    start = r"(\b|(?<=time)|(?<=stamp)|(?<=^t))"
    # As seconds, a step of days would be too short for a log, or an odd one.
    in_days = 0 < step < 5e-4 or np.isclose(1440 * step, _LOGGED_MINUTES, rtol=1e-3).any()
    units = [
        *(unit for unit, (_, spelt) in _UNITS.items() if re.search(f"{start}({spelt})$", words)),
        *(u for u, (s, _) in _UNITS.items() if s <= 1 and 9e8 < size * s < 4e9 and step * s < 1e3),
        *("days" for low, high in _DAY_NUMBERS if in_days and low < size < high),
    ]
    # PX4's `timestamp` counts microseconds since boot, and ROS counts nanoseconds.
    stamped = step >= 1e3 and "stamp" in words
    guess = "nanoseconds" if step >= 1e6 else "microseconds" if stamped else "seconds"
    unit = units[0] if units else guess
    return (times - known[0]) * _UNITS[unit][0], unit + GUESSED * (not units and 1e3 <= step < 1e6)


def seconds_in(unit: str) -> float:
    """Return the length of a unit that `in_seconds` has named."""
    return _UNITS[unit.removesuffix(GUESSED)][0]

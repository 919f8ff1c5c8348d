"""Finding a spec's states and inputs among the columns of one or more sheets."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from zrls_gym._base.errors import InputError
from zrls_gym.logs.clocks import LOOSE, candidates
from zrls_gym.logs.formats.sheet import Sheet
from zrls_gym.logs.layout import folded, matching
from zrls_gym.logs.log import check_distinct, listing
from zrls_gym.logs.topics import COMMAND, POSE, Topic, Topics, dotted, is_heading
from zrls_gym.spec.schema import Spec

_QUATERNION = re.compile(r"(.*(?:(?<![a-z])q|quat|ori|rot|att).*?)([xyzw])(\s*[(\[].*)?", re.I)
# The field by which a table shows what its messages were. An Odometry's twist is no command.
_MESSAGES = {
    POSE: re.compile(
        r"(?:(.*?)\.)??(?:(?:pose\.){0,2}position|(?:transform\.)?translation|pose)\.x"
    ),
    COMMAND: re.compile(r"(?:(.*?)\.)??(?:(?:twist\.){0,2}linear\.x|(?:drive\.)?steering_angle)"),
}


class Column(NamedTuple):
    """Where a value is."""

    sheet: Sheet
    header: str
    cells: tuple[int, ...]  # one column, or the x, y, z and w that give a heading


def named_column(sheets: Sequence[Sheet], header: str, option: str) -> Column | None:
    """Return the one column with this header, if there is any."""
    found = [
        Column(sheet, sheet.headers[i], (i,))
        for sheet in sheets
        for i in matching(header, sheet.headers)
    ]
    return _only([column for column in found if column.header == header] or found, header, option)


def missing(sheets: Sequence[Sheet], header: str, option: str) -> InputError:
    """Return the error that no sheet has a column."""
    several = len({sheet.path for sheet in sheets}) > 1
    headers = [
        f"{_topic_of(sheet)}.{name}" if several else name
        for sheet in sheets
        for name in filter(None, sheet.headers)
    ]
    doubt = "".join({sheet.doubt: None for sheet in sheets})
    return InputError(
        f"{_source(sheets)} has no column {header!r}: name one with {option}; "
        f"its columns are {listing(headers)}{doubt}"
    )


def locate(sheets: Sequence[Sheet], spec: Spec, columns: Mapping[str, str]) -> dict[str, Column]:
    """Return the column of each state and input. `columns` says where, if not by their names."""
    search = _Search(sheets, spec, columns)
    found = {name: search.find(name) for name in (*spec.states, *spec.inputs)}
    taken = list(found.values())
    for name, column in found.items():
        # With states v and V, one column must not pass for both.
        if taken.count(column) > 1 and name not in columns and name != column.header:
            raise missing(sheets, name, f'--column "{name}=HEADER"')
    places = {name: describe(column, len(sheets) > 1) for name, column in found.items()}
    check_distinct(_source(sheets), places)
    return found


def describe(column: Column, with_sheet: bool) -> str:
    """Return a column as `--column` could name it."""
    return f"{_topic_of(column.sheet)}.{_path(column.header)}" if with_sheet else column.header


class _Search:
    """Looks for a header, then for TOPIC.FIELD or ROS's custom, then for the end of a path."""

    def __init__(self, sheets: Sequence[Sheet], spec: Spec, columns: Mapping[str, str]) -> None:
        self._sheets, self._spec, self._columns = sheets, spec, columns
        self._offered = {sheet: list(_offered(sheet)) for sheet in sheets}
        self._fields: dict[str, dict[str, Column]] = {}
        self._shared: set[str] = set()
        self._of_ros: set[Sheet] = set()
        topics = {}
        for sheet in sheets:
            for name, kind, fields in self._topics_in(sheet):
                if name in self._fields:
                    self._shared.add(name)
                self._fields[name], topics[name] = fields, Topic(kind, name, list(fields).copy)
        self._topics = Topics(_source(sheets), topics, spec, columns)

    def find(self, name: str) -> Column:
        header, option = self._columns.get(name, name), f'--column "{name}=HEADER"'
        if column := named_column(self._sheets, header, option):
            return column
        if name in self._columns:
            for sheet in self._sheets:
                for prefix in filter(None, (sheet.path.name, sheet.path.stem, sheet.title)):
                    field = re.fullmatch(rf"{re.escape(prefix)}[.:/](.+)", header)
                    if field and (column := named_column([sheet], field[1], option)):
                        return column
        if name not in self._shared and len(self._fields.get(name, ())) == 1 and header == name:
            return next(iter(self._fields[name].values()))
        if self._topics.split(header) if name in self._columns else self._topics.fitting(name):
            topic, path = self._topics.find(name)
            if topic in self._shared:
                raise InputError(f"{_source(self._sheets)} has {topic!r} twice: leave one out")
            return self._fields[topic][path]
        offered, ending = (
            [c for sheet in self._sheets for c in self._offered[sheet]],
            dotted(header),
        )
        found = [column for column in offered if ends_in(column.header, ending)]
        if header in ("x", "y", "z", "w"):
            # A bare axis is no part of a twist or of a quaternion.
            found = [
                c
                for c in found
                if c.sheet not in self._of_ros and not _QUATERNION.fullmatch(c.header)
            ]
        if not found and name not in self._columns and is_heading(name, self._spec):
            found = [column for column in offered if len(column.cells) == 4]
        if column := _only(found, header, option):
            return column
        # An array of one column goes by its bare name.
        if ending.endswith(".0") and (column := named_column(self._sheets, ending[:-2], option)):
            return column
        raise missing(self._sheets, header, option)

    def _topics_in(self, sheet: Sheet) -> Iterator[tuple[str, str, dict[str, Column]]]:
        """Yield the sheet as a topic, and any that its headers start with, as in PlotJuggler."""
        paths = {_path(column.header): column for column in self._offered[sheet]}
        times = {c.cells[0] for c in candidates(sheet.headers, ()) if c.rank != LOOSE}
        kinds = {"": ""}
        for kind, pattern in _MESSAGES.items():
            for match in filter(None, map(pattern.fullmatch, paths)):
                # Alone, a column named steering_angle is just that.
                if match[0] != "steering_angle" or "steering_angle_velocity" in paths:
                    kinds[match[1] or ""] = kinds.get(match[1] or "") or kind
                    self._of_ros.add(sheet)
        if {"field.x", "field.y", "field.theta"} <= {*sheet.headers}:
            kinds[""] = POSE
        for root, kind in kinds.items():
            start = f"{root}." if root else ""
            fields = {p.removeprefix(start): c for p, c in paths.items() if p.startswith(start)}
            numbers = {
                path: column
                for path, column in fields.items()
                if path and column.cells[0] not in times and not path.startswith("header.")
            }
            yield root or _topic_of(sheet), kind, numbers


def _offered(sheet: Sheet) -> Iterator[Column]:
    """Yield a sheet's columns, and a yaw for each quaternion that has none."""
    parts: dict[str, dict[str, int]] = defaultdict(dict)
    for i, header in enumerate(sheet.headers):
        yield Column(sheet, header, (i,))
        if len(header) < 200 and (match := _QUATERNION.fullmatch(header)):
            parts[match[1]][match[2].lower()] = i
    for prefix, axes in parts.items():
        if len(axes) == 4 and f"{prefix}yaw" not in sheet.headers:
            yield Column(sheet, f"{prefix.rstrip('_ ./')}.yaw", tuple(axes[a] for a in "xyzw"))


def _only(found: Sequence[Column], header: str, option: str) -> Column | None:
    if len(found) > 1:
        sheets = list({column.sheet: None for column in found})
        shown = [describe(column, len(sheets) > 1) for column in found]
        raise InputError(
            f"{_source(sheets)}: {header!r} fits {len(found)} columns, {listing(shown)}: "
            f"give them different names, or spell one in full with {option}"
        )
    return found[0] if found else None


def ends_in(header: str, ending: str) -> bool:
    """Say whether a header is a path with this end. That of "Supply/V" is a unit."""
    is_path = re.fullmatch(r"(/|[^./]*(\.|\[\d+\]))(\[\d+\]|[^\s\[])*", header)
    return bool(is_path) and f".{_path(header)}".endswith(f".{ending}")


def _path(header: str) -> str:
    """Return a header as a message's field. `rostopic echo -p` puts "field." before each."""
    return dotted(header).removeprefix("field.")


def _topic_of(sheet: Sheet) -> str:
    unnamed = not sheet.title or re.fullmatch(r"sheet\d*", folded(sheet.title))
    return sheet.path.stem.replace("_slash_", "/") if unnamed else sheet.title


def _source(sheets: Sequence[Sheet]) -> str:
    paths = list({str(sheet.path): None for sheet in sheets})
    return paths[0] if len(paths) == 1 else f"the log of {listing(paths, 6)}"

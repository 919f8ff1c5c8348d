"""Reading ROS 1 bags, ROS 2 bags and MCAP files through rosbags, with no ROS installed."""

import dataclasses
import heapq
import math
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from zrls_gym._base.errors import InputError, require
from zrls_gym.logs.formats.sheet import reading
from zrls_gym.logs.log import RECORDED, STAMPS, Log, Part, check_distinct, check_size
from zrls_gym.logs.merge import merge_parts
from zrls_gym.logs.topics import COMMAND, POSE, Topic, Topics, heading
from zrls_gym.spec.schema import Spec

SUFFIXES = (".bag", ".db3", ".mcap")

_POSES = ("Odometry", "PoseStamped", "PoseWithCovarianceStamped", "Pose", "Pose2D")
_COMMANDS = ("Twist", "TwistStamped", "AckermannDrive", "AckermannDriveStamped")
_KINDS = dict.fromkeys((*_POSES, "TransformStamped"), POSE) | dict.fromkeys(_COMMANDS, COMMAND)
# Common on cars, but no part of a standard ROS.
_ACKERMANN = {
    "ackermann_msgs/msg/AckermannDrive": (
        "float32 steering_angle\nfloat32 steering_angle_velocity\n"
        "float32 speed\nfloat32 acceleration\nfloat32 jerk"
    ),
    "ackermann_msgs/msg/AckermannDriveStamped": "std_msgs/Header header\nAckermannDrive drive",
}
_SIMULATED = "/clock"
_MAX_ARRAY = 64
_MAX_SEAM = 10**9  # nanoseconds between the files of a recording that was split


def read_bag(
    paths: Sequence[Path], spec: Spec, columns: Mapping[str, str], time: str | None
) -> Log:
    """Read each state and input from its `TOPIC.FIELD` in `columns`, or from the customary one.

    Each message becomes one row, which is blank in the columns of the other topics.
    """
    if time not in (None, *STAMPS, RECORDED):
        raise InputError(
            f"--time {time!r} is not a clock of a bag: give stamp for the messages' own times, "
            "or bag for the times of recording"
        )
    with _opened(paths) as bag:
        parts = bag.read(spec, columns, use_stamps=time != RECORDED)
    return merge_parts(parts)._replace(other_clock=STAMPS[0] if time == RECORDED else RECORDED)


def recordings(paths: Sequence[Path]) -> list[list[Path]]:
    """Group bags into runs. A bag joins one that it carries on, or whose other topics it has."""
    if len(paths) < 2:
        return [[path] for path in paths]
    runs: list[tuple[list[Path], int, int, set[str]]] = []
    for path in paths:
        with _opened([path]) as bag:
            start, end, topics = bag.start, bag.end, {*bag.topics}
        topics -= {_SIMULATED, "/rosout", "/rosout_agg", "/tf", "/tf_static", "/parameter_events"}
        for k, (files, first, last, held) in enumerate(runs):
            follows = abs(start - last) < _MAX_SEAM and start > (first + last) / 2
            beside = start < last and first < end and not topics & held
            if (follows or beside) and (path.suffix == ".bag") == (files[0].suffix == ".bag"):
                runs[k] = ([*files, path], min(first, start), max(last, end), held | topics)
                break
        else:
            runs.append(([path], start, end, topics))
    return [files for files, *_ in runs]


@cache
def _types(kind: str, form: str, definition: str) -> Any:
    """Return the types of a definition. Bags from before ROS 2 Iron hold none."""
    typesys = require("rosbags.typesys", "logs")
    if form == "IDL":
        files = re.split(r"(?m)^={80}\nIDL: .*\n", definition)
        parsed = [typesys.get_types_from_idl(text) for text in files if text.strip()]
    else:
        texts = {kind: definition} if form == "MSG" else _ACKERMANN
        parsed = [typesys.get_types_from_msg(text, name) for name, text in texts.items()]
    store = typesys.get_typestore(typesys.Stores["ROS2_HUMBLE" if form == "NONE" else "EMPTY"])
    store.register({name: fields for types in parsed for name, fields in types.items()})
    return store


@contextmanager
def _opened(paths: Sequence[Path]) -> Iterator["_Bag"]:
    version = require("rosbags.rosbag1" if paths[0].suffix == ".bag" else "rosbags.rosbag2", "logs")
    mend = "if recording was cut short, run rosbag reindex, ros2 bag reindex or mcap recover"
    with reading(paths[0], "a bag", mend), ExitStack() as stack:
        yield _Bag([stack.enter_context(version.Reader(path)) for path in paths], paths[0])


class _Bag:
    """The files of one recording.

    A definition is parsed only if its topic is read, since some, such as a service's, cannot be.
    """

    def __init__(self, readers: Sequence[Any], path: Path) -> None:
        self.path = path
        self.start = min(reader.start_time for reader in readers)
        self.end = max(reader.end_time for reader in readers)
        self.topics: dict[str, list[tuple[Any, Any]]] = defaultdict(list)
        """Each topic's connections, beside their files."""
        for reader in readers:
            for connection in (each for each in reader.connections if each.msgcount):
                self.topics[connection.topic].append((reader, connection))

    def read(self, spec: Spec, columns: Mapping[str, str], use_stamps: bool) -> list[Part]:
        types = {
            name: held[0][1].msgtype.rpartition("/")[2]
            for name, held in sorted(self.topics.items())
        }
        topics = {
            name: Topic(
                _KINDS.get(kind, ""), f"{name} ({kind})", cache(partial(self._fields, name))
            )
            for name, kind in types.items()
        }
        names = [*spec.states, *spec.inputs]
        found = list(map(Topics(self.path, topics, spec, columns).find, names))
        headers = dict(zip(names, map(".".join, found), strict=True))
        check_distinct(self.path, headers)
        used = dict.fromkeys(topic for topic, _ in found)
        check_size(self.path, self._count(*used), len(names))
        parts = []
        for topic in used:
            fields = {i: field for i, (source, field) in enumerate(found) if source == topic}
            parts.append(self._part(topic, fields, use_stamps))
        if use_stamps and types.get(_SIMULATED) == "Clock" and all(p.stamps is None for p in parts):
            check_size(self.path, self._count(_SIMULATED), len(names))
            parts.append(self._part(_SIMULATED, {}, use_stamps))
        parts[0].log.notes.extend(
            f"{name} is read from {to!r}" for name, to in headers.items() if columns.get(name) != to
        )
        return parts

    def _fields(self, topic: str) -> list[str]:
        return list(_numeric_fields(next(self._messages(topic))[1]))

    def _count(self, *topics: str) -> int:
        return sum(connection.msgcount for topic in topics for _, connection in self.topics[topic])

    def _messages(self, topic: str) -> Iterator[tuple[int, Any]]:
        streams = (reader.messages([connection]) for reader, connection in self.topics[topic])
        for connection, recorded, data in heapq.merge(*streams, key=lambda message: message[1]):
            kind = connection.msgtype
            store = _types(kind, connection.msgdef.format.name, connection.msgdef.data)
            if kind not in store.fielddefs:
                raise InputError(
                    f"{self.path} holds no definition of {kind}, the type of {topic!r}: "
                    "convert it to MCAP with ros2 bag convert where that type is installed, "
                    "or export the topic as CSV"
                )
            decode = store.deserialize_ros1 if self.path.suffix == ".bag" else store.deserialize_cdr
            yield recorded, decode(data, kind)

    def _part(self, topic: str, fields: Mapping[int, str], use_stamps: bool) -> Part:
        """Return a topic's values, with their times of recording and any stamps."""
        flat, start, first, paths = array("d"), self.start, 0.0, []
        offered = self._fields(topic)
        sizes = [4 if _is_heading(field, offered) else 1 for field in fields.values()]
        for field, size in zip(fields.values(), sizes, strict=True):
            path = field.split(".")
            paths += [[*path[:-1], axis] for axis in "xyzw"] if size == 4 else [path]
        for recorded, message in self._messages(topic):
            stamp = getattr(getattr(message, "header", None), "stamp", None)
            stamp = stamp if fields else message.clock
            stamped = math.nan if stamp is None else stamp.sec * 10**9 + stamp.nanosec
            first = first if flat else stamped
            flat.extend([(recorded - start) / 1e9, (stamped - first) / 1e9])
            flat.extend([_value(message, path) for path in paths])
        rows = np.array(flat).reshape(-1, 2 + len(paths))
        values = np.empty((len(rows), len(fields)))
        for j, last in enumerate(2 + np.cumsum(sizes)):
            values[:, j] = heading(rows[:, last - 4 : last]) if sizes[j] == 4 else rows[:, last - 1]
        headers = [f"{topic}.{field}" for field in fields.values()]
        log = Log(values, rows[:, 0], np.zeros(len(rows), bool), headers, Counter(), [])
        stamped_all = use_stamps and not np.isnan(rows[:, 1]).all()
        return Part(topic, list(fields), log, stamps=rows[:, 1] if stamped_all else None)


def _is_heading(field: str, fields: Sequence[str]) -> bool:
    return field.endswith("yaw") and all(field[:-3] + axis in fields for axis in "xyzw")


def _numeric_fields(message: Any, prefix: str = "") -> Iterator[str]:
    """Yield the path of each number in a message, and a `yaw` for each quaternion."""
    if message.__msgtype__.endswith("/Quaternion"):
        yield f"{prefix}yaw"
    for field in dataclasses.fields(message):
        value, path = getattr(message, field.name), prefix + field.name
        if field.name in ("header", "covariance") or "ClassVar" in str(field.type):  # a constant
            continue
        if isinstance(value, int | float):
            yield path
        elif isinstance(value, np.ndarray) and len(value) <= _MAX_ARRAY:
            yield from (f"{path}.{index}" for index in range(len(value)))
        elif dataclasses.is_dataclass(value):
            yield from _numeric_fields(value, f"{path}.")


def _value(part: Any, path: Sequence[str]) -> float:
    for key in path:
        if key.isdigit():
            part = part[int(key)] if int(key) < len(part) else math.nan
        else:
            part = getattr(part, key)
    return float(part)

"""Reading ROS 1 bags, ROS 2 bags and MCAP files through rosbags, with no ROS installed."""

import dataclasses
import math
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError, require
from zrls_gym.experiments.logs.log import Log, check_size, listing
from zrls_gym.spec.schema import Spec

SUFFIXES = (".bag", ".db3", ".mcap")

_POSES = ("Odometry", "PoseStamped", "PoseWithCovarianceStamped", "Pose", "Pose2D")
_KINDS = {
    "pose": ("/odom", (*_POSES, "TransformStamped")),
    "twist": ("/cmd_vel", ("Twist", "TwistStamped")),
}
# The ends of the fields that customary names stand for.
_FIELDS = {
    **{axis: (f"position.{axis}", f"translation.{axis}", axis) for axis in "xyz"},
    **dict.fromkeys(("yaw", "psi", "theta", "heading"), ("yaw", "theta")),
    **dict.fromkeys(("v", "vx", "vel", "speed", "throttle", "linear"), ("linear.x",)),
    **dict.fromkeys(
        ("w", "wz", "omega", "yaw_rate", "steer", "steering", "angular"), ("angular.z",)
    ),
    "vy": ("linear.y",),
}
_MAX_ARRAY = 64
_MAX_CLOCK_SLIP = 0.5  # seconds


class _Source(NamedTuple):
    topic: str
    field: str


def read_bag(
    paths: Sequence[Path], spec: Spec, columns: Mapping[str, str], time: str | None
) -> Log:
    """Read each state and input from its `TOPIC.FIELD` in `columns`, or from the customary one.

    Each message becomes one row, which is blank in the columns of the other topics.
    """
    if time not in (None, "stamp", "header.stamp", "bag"):
        raise InputError(
            f"--time {time!r} is not a clock of a bag: give stamp for the messages' own times, "
            "or bag for the times of recording"
        )
    highlevel, typesys = require("rosbags.highlevel", "logs"), require("rosbags.typesys", "logs")
    # Bags from before ROS 2 Iron hold no message definitions.
    standard = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    try:
        with highlevel.AnyReader(list(paths), default_typestore=standard) as reader:
            return _Bag(reader, paths[0]).read(spec, columns, use_stamps=time != "bag")
    except (InputError, MemoryError):
        raise
    # A damaged bag raises whatever its decompressor, database or parser happens to.
    except Exception as error:
        raise InputError(
            f"{paths[0]} cannot be read as a bag ({error!s:.200}): if recording was cut short, "
            "run rosbag reindex, ros2 bag reindex or mcap recover"
        ) from error


class _Bag:
    def __init__(self, reader: Any, path: Path) -> None:
        self.reader, self.path = reader, path
        self.topics = {name: info for name, info in reader.topics.items() if info.msgcount}

    def read(self, spec: Spec, columns: Mapping[str, str], use_stamps: bool) -> Log:
        names = [*spec.states, *spec.inputs]
        found = self._sources(spec.states, "pose", spec, columns)
        found += self._sources(spec.inputs, "twist", spec, columns)
        topics = dict.fromkeys(source.topic for source in found)
        check_size(self.path, sum(self.topics[topic].msgcount for topic in topics), len(names))
        headers = [".".join(source) for source in found]
        pairs = zip(names, headers, strict=True)
        notes = [f"{name} is read from {to!r}" for name, to in pairs if columns.get(name) != to]
        times, blocks = [], []
        for topic in topics:
            places = [i for i, source in enumerate(found) if source.topic == topic]
            recorded, stamps, values = self._series(topic, [found[i].field for i in places])
            aligned = _aligned(recorded, stamps) if use_stamps else None
            if aligned is None and use_stamps and not np.isnan(stamps).all():
                notes.append(
                    f"the stamps of {topic!r} do not keep pace with the bag's clock, "
                    "so the times of recording are used"
                )
            times.append(recorded if aligned is None else aligned)
            blocks.append(np.full((len(values), len(names)), np.nan))
            blocks[-1][:, places] = values
        time = np.concatenate(times)
        order = np.argsort(time, kind="stable")
        restarts = np.zeros(len(time), bool)
        return Log(np.concatenate(blocks)[order], time[order], restarts, headers, Counter(), notes)

    def _sources(
        self, names: Sequence[str], kind: str, spec: Spec, columns: Mapping[str, str]
    ) -> list[_Source]:
        """Find the states or the inputs. A topic that is named for one serves the rest."""
        given = {name: self._split(columns[name]) for name in names if name in columns}
        named = [source.topic for source in given.values()]
        sources = []
        for place, name in enumerate(names):
            topic, field = given.get(name) or (self._usual_topic(kind, named, name), "")
            usual = _FIELDS.get((field or name).lower(), ())
            if name in spec.angles and not (field or usual) and len(spec.angles) == 1:
                usual = _FIELDS["yaw"]
            if kind == "twist" and len(names) == 2 and not any(n.lower() in _FIELDS for n in names):
                usual = usual if field else _FIELDS["vw"[place]]
            sources.append(_Source(topic, self._field(name, topic, [*usual, field or name])))
        return sources

    def _split(self, header: str) -> _Source:
        """Split TOPIC.FIELD, where a slash or a colon may stand for any dot."""
        dotted = _dotted(header)
        for topic in sorted(self.topics, key=len, reverse=True):
            if f"{dotted}.".startswith(f"{_dotted(topic)}."):
                return _Source(topic, dotted[len(_dotted(topic)) + 1 :])
        raise self._no_topic(f"has no topic for {header!r}", "NAME")

    def _usual_topic(self, kind: str, named: Sequence[str], name: str) -> str:
        customary, types = _KINDS[kind]
        fitting = [topic for topic in self.topics if self._type(topic) in types]
        for choice in ({*named} & {*fitting}, {*fitting}, {customary} & {*fitting}):
            if len(choice) == 1:
                return choice.pop()
        raise self._no_topic(f"has {len(fitting) or 'no'} {kind} topics for {name!r}", name)

    def _no_topic(self, cause: str, name: str) -> InputError:
        topics = [f"{topic} ({self._type(topic)})" for topic in self.topics]
        return InputError(
            f"{self.path} {cause}: name one with --column {name}=TOPIC.FIELD; "
            f"its topics are {listing(topics) or 'all empty'}"
        )

    def _type(self, topic: str) -> str:
        return str(self.topics[topic].msgtype).rpartition("/")[2]

    def _field(self, name: str, topic: str, endings: Sequence[str]) -> str:
        fields = list(_numeric_fields(next(self._messages(topic))[1]))
        # A message of one number, such as a Float64, needs no field.
        if len(fields) == 1 and endings[-1] == name:
            return fields[0]
        for ending in endings:
            fitting = [field for field in fields if f".{field}".endswith(f".{ending}")]
            if ending in fields or len(fitting) == 1:
                return ending if ending in fields else fitting[0]
        raise InputError(
            f"{self.path}: no one field of {topic!r} fits {endings[-1]!r}: name one with "
            f"--column {name}={topic}.FIELD; its fields are {listing(fields) or 'not numbers'}"
        )

    def _messages(self, topic: str) -> Iterator[tuple[int, Any]]:
        for connection, recorded, data in self.reader.messages(self.topics[topic].connections):
            yield recorded, self.reader.deserialize(data, connection.msgtype)

    def _series(self, topic: str, fields: Sequence[str]) -> tuple[Floats, Floats, Floats]:
        """Return a topic's times of recording, its stamps (NaN with no header) and its values."""
        flat, start = array("d"), self.reader.start_time
        paths = [field.split(".") for field in fields]
        for recorded, message in self._messages(topic):
            stamp = getattr(getattr(message, "header", None), "stamp", None)
            stamped = math.nan if stamp is None else stamp.sec * 10**9 + stamp.nanosec - start
            flat.extend([(recorded - start) / 1e9, stamped / 1e9])
            flat.extend([_value(message, path) for path in paths])
        rows = np.array(flat).reshape(-1, 2 + len(fields))
        return rows[:, 0], rows[:, 1], rows[:, 2:]


def _aligned(recorded: Floats, stamps: Floats) -> Floats | None:
    """Return the stamps moved onto the bag's clock, or None if they are unset or stray from it.

    Stamps are free of the network's jitter, but a plain Twist has none, and the robot's clock may
    be set differently. So their spacing is kept and their offset dropped.
    """
    steps = np.diff(stamps)
    if not len(steps) or not steps.mean() > 0 or steps.min() < -_MAX_CLOCK_SLIP:
        return None
    moved: Floats = stamps + np.median(recorded - stamps)
    return moved if np.percentile(np.abs(moved - recorded), 90) < _MAX_CLOCK_SLIP else None


def _dotted(name: str) -> str:
    return ".".join(name.translate(str.maketrans("/:.[]", "     ")).split())


def _numeric_fields(message: Any, prefix: str = "") -> Iterator[str]:
    """Yield the path of each number in a message, and a `yaw` for each quaternion."""
    if message.__msgtype__.endswith("/Quaternion"):
        yield f"{prefix}yaw"
    for field in dataclasses.fields(message):
        value, path = getattr(message, field.name), prefix + field.name
        if field.name in ("header", "covariance") or field.name.isupper():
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
        elif key == "yaw" and not hasattr(part, key):
            x, y, z, w = part.x, part.y, part.z, part.w
            # This form holds at any norm. A tracker that has lost its target sends zeros.
            yaw = math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
            part = yaw if any((x, y, z, w)) else math.nan
        else:
            part = getattr(part, key)
    return float(part)

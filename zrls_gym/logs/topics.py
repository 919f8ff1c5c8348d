"""Where ROS keeps a state or an input by custom, whether in a bag or in tables exported from it."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError
from zrls_gym.logs.log import listing
from zrls_gym.spec.schema import Spec

POSE, COMMAND = "pose", "command"

_CUSTOMARY = {POSE: ("odom",), COMMAND: ("cmd_vel", "drive", "ackermann_cmd")}
_HEADINGS = ("yaw", "psi", "theta", "heading")
_TILTS = ("roll", "pitch")
# The ends of the fields that customary names stand for.
_FIELDS = {
    **{axis: (f"position.{axis}", f"translation.{axis}", f"pose.{axis}", axis) for axis in "xyz"},
    **dict.fromkeys(_HEADINGS, ("yaw", "theta")),
    **dict.fromkeys(("v", "vx", "vel", "speed", "throttle", "linear"), ("linear.x", "speed")),
    **dict.fromkeys(("w", "wz", "omega", "yaw_rate", "angular"), ("angular.z",)),
    **dict.fromkeys(("steer", "steering", "delta"), ("angular.z", "steering_angle")),
    "vy": ("linear.y",),
}


class Topic(NamedTuple):
    """A stream of messages."""

    kind: str  # POSE, COMMAND or neither
    label: str  # for a listing
    fields: Callable[[], Sequence[str]]  # the dotted path of each number


class Topics:
    """Finds a spec's names among the topics of `source`. `columns` gives TOPIC.FIELD for some."""

    def __init__(
        self, source: object, topics: Mapping[str, Topic], spec: Spec, columns: Mapping[str, str]
    ) -> None:
        self._source, self._topics, self._spec, self._columns = source, topics, spec, columns

    def find(self, name: str) -> tuple[str, str]:
        """Return the topic and the field of a state or an input."""
        if name not in self._columns:
            topic, field = self._usual_topic(name), ""
        elif given := self.split(self._columns[name]):
            topic, field = given
        else:
            raise self._no_topic(f"has no topic for {self._columns[name]!r}", "NAME")
        usual, inputs = _FIELDS.get((field or name).lower(), ()), self._spec.inputs
        if not (field or usual) and is_heading(name, self._spec):
            usual = _FIELDS["yaw"]
        unnamed = len(inputs) == 2 and not any(other.lower() in _FIELDS for other in inputs)
        if not field and name in inputs and unnamed:
            usual = (name, *_FIELDS[("v", "steer")[inputs.index(name)]])
        # A field that is spelt out comes before what its name stands for by custom.
        spelt = [field] if field in self._topics[topic].fields() else []
        return topic, self._field(name, topic, [*spelt, *usual, field or name])

    def split(self, header: str) -> tuple[str, str] | None:
        """Split TOPIC.FIELD, where a slash or a colon may stand for any dot."""
        path = dotted(header)
        for topic in sorted(self._topics, key=len, reverse=True):
            if f"{path}.".startswith(f"{dotted(topic)}."):
                return topic, path[len(dotted(topic)) + 1 :]
        return None

    def fitting(self, name: str) -> list[str]:
        """Return the topics of the kind in which a state, or an input, is kept by custom."""
        return [key for key, topic in self._topics.items() if topic.kind == self._kind(name)]

    def _kind(self, name: str) -> str:
        return POSE if name in self._spec.states else COMMAND

    def _usual_topic(self, name: str) -> str:
        """Choose among the fitting topics. One that is named for a state serves the others."""
        kind, fitting = self._kind(name), {*self.fitting(name)}
        headers = [to for other, to in self._columns.items() if self._kind(other) == kind]
        named = {given[0] for given in map(self.split, headers) if given}
        usual = [{key for key in fitting if dotted(key) == word} for word in _CUSTOMARY[kind]]
        alike = {key for key in fitting if key.endswith(_CUSTOMARY[kind])}
        for choice in (named & fitting, fitting, *usual, alike):
            if len(choice) == 1:
                return choice.pop()
        raise self._no_topic(f"has {len(fitting) or 'no'} {kind} topics for {name!r}", name)

    def _no_topic(self, cause: str, name: str) -> InputError:
        labels = [topic.label for topic in self._topics.values()]
        return InputError(
            f"{self._source} {cause}: name one with --column {name}=TOPIC.FIELD; "
            f"its topics are {listing(labels) or 'all empty'}"
        )

    def _field(self, name: str, topic: str, endings: Sequence[str]) -> str:
        fields = self._topics[topic].fields()
        # A message of one number, such as a Float64, needs no field.
        if len(fields) == 1 and endings[-1] == name:
            return fields[0]
        for ending in endings:
            fitting = [field for field in fields if f".{field}".endswith(f".{ending}")]
            if ending in fields or len(fitting) == 1:
                return ending if ending in fields else fitting[0]
        raise InputError(
            f"{self._source}: no one field of {topic!r} fits {endings[-1]!r}: name one with "
            f"--column {name}={topic}.FIELD; its fields are {listing(fields) or 'not numbers'}"
        )


def is_heading(name: str, spec: Spec) -> bool:
    """Say whether a name stands for the yaw: by custom, or as the only angle."""
    return name.lower() in _HEADINGS or (spec.angles == (name,) and name.lower() not in _TILTS)


def dotted(name: str) -> str:
    """Return a path with dots between its parts, however they were set off.

    >>> dotted("/joint_states/position[0]")
    'joint_states.position.0'
    """
    return ".".join(re.findall(r"[^\s/:.\[\]-]+", name))


def heading(quaternions: Floats) -> Floats:
    """Return the yaw of rows of x, y, z and w, which may have any norm."""
    x, y, z, w = quaternions.T
    with np.errstate(all="ignore"):
        yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    # A tracker that has lost its target sends zeros.
    return np.where(quaternions.any(axis=1), yaw, np.nan)

"""An arena on a real floor: its walls and obstacles, and where in it the car first stands."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats, shaped
from zrls_gym._base.errors import InputError, suggest
from zrls_gym._base.files import PathLike
from zrls_gym.envs.arena import Arena
from zrls_gym.spec.schema import read_toml

LayoutLike: TypeAlias = Mapping[str, Any] | PathLike | None

_KEYS = ("version", "size", "obstacles", "start")


class Layout(NamedTuple):
    """An arena, and the (x, y, heading) in it of the car's starting mark."""

    arena: Arena
    start: Floats


def load_layout(source: LayoutLike) -> Layout:
    """Read a TOML file or a dict. None is `Car-v0`'s arena, entered at its centre.

    >>> load_layout({"size": [3, 2], "obstacles": [], "start": [-1, 0, 0]}).start
    array([-1.,  0.,  0.])
    """
    data = read_toml(source) if isinstance(source, str | os.PathLike) else source or {}
    if not isinstance(data, Mapping):
        raise InputError(f"arena is a {type(data).__name__}: give a dict or a TOML file's path")
    for key in data:
        if key not in _KEYS:
            raise InputError(f"arena: the key {key!r} is unknown: {suggest(str(key), _KEYS)}")
    if data.get("version", 1) != 1:
        raise InputError(
            f"arena: this release reads version 1, not {data['version']!r}: upgrade zrls-gym"
        )
    # A file that was never saved must not stand for a floor of 4 × 3 m.
    if isinstance(source, str | os.PathLike) and not data.keys() - {"version"}:
        raise InputError(f"{source} describes no arena: give its size, obstacles and start")
    arena = Arena(**{key: data[key] for key in ("size", "obstacles") if key in data})
    return Layout(arena, shaped("arena start", data.get("start", (0, 0, 0)), (3,)))


def stretched_obstacles(layout: Layout, slip: float, margin: float) -> Floats:
    """Return the (x, y, radius) at which odometry places the obstacles, each with a margin.

    Wheels that slip count too much, so all seems farther from the starting mark than it is. That
    does no harm at a wall, but the far side of an obstacle reaches out to meet the car.

    >>> stretched_obstacles(load_layout({"obstacles": [[0.9, 0, 0.18]]}), 0.1, 0.0)
    array([[1. , 0. , 0.2]])
    """
    mark = np.append(layout.start[:2], 0.0)
    return np.asarray(
        mark + (layout.arena.obstacles + np.array([0, 0, margin]) - mark) / (1 - slip)
    )

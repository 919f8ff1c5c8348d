"""The car's world: a walled rectangle with round obstacles. Lengths are in metres."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Floats, finite, shaped
from zrls_gym._base.errors import InputError, suggest
from zrls_gym._base.jit import kernel

DEFAULT_OBSTACLES = ((-1.0, 0.5, 0.2), (1.0, 0.45, 0.15), (0.1, -0.55, 0.25))
MAX_OBSTACLES = 100


class Arena:
    """A rectangle centred on the origin.

    Args:
        size: its extent along x and along y.
        obstacles: an (x, y, radius) for each.
    """

    def __init__(
        self,
        size: Sequence[float] = (4.0, 3.0),
        obstacles: Sequence[Sequence[float]] | Floats = DEFAULT_OBSTACLES,
    ) -> None:
        self.half_size = shaped("arena size", size, (2,)) / 2
        listed = finite("arena obstacles", obstacles)
        self.obstacles = shaped(
            "arena obstacles", listed if listed.size else np.zeros((0, 3)), (None, 3)
        )
        if (self.half_size < 0.5).any():
            raise InputError(f"arena size {list(size)} leaves no room: give at least 1 m each way")
        if (self.obstacles[:, 2] < 0).any() or len(self.obstacles) > MAX_OBSTACLES:
            raise InputError(
                f"arena obstacles: give at most {MAX_OBSTACLES}, each with a radius of 0 or more"
            )
        # The kernels compile now, and not while a car is moving.
        self.clearance(np.zeros(2))
        self.ranges(np.zeros((1, 2)), np.zeros((1, 1)), 0.0)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Arena":
        """Make an arena from plain data with the constructor's keys."""
        for key in data:
            if key not in ("size", "obstacles"):
                mend = suggest(key, ("size", "obstacles"))
                raise InputError(f"arena: the key {key!r} is unknown: {mend}")
        return cls(**data)

    def clearance(self, points: Floats) -> Floats:
        """Return the distance from each (x, y) to the nearest wall or obstacle; negative inside."""
        flat = np.array(points, np.float64, order="C").reshape(np.size(points) // 2, 2)
        gaps = np.empty(len(flat))
        clearances(self.half_size, self.obstacles, flat, gaps)
        return gaps.reshape(np.shape(points)[:-1])

    def ranges(self, points: Floats, angles: Floats, radius: float) -> Floats:
        """Return how far a disc at each point can slide along each angle in its row."""
        travel = np.empty((len(points), angles.shape[1]))
        for (row, k), angle in np.ndenumerate(np.broadcast_to(angles, travel.shape)):
            ray = *map(float, points[row]), math.cos(angle), math.sin(angle)
            travel[row, k] = free_travel(self.half_size, self.obstacles, float(radius), ray)
        return travel

    def free_point(self, generator: np.random.Generator, clearance: float) -> Floats:
        """Draw an (x, y) with at least this clearance."""
        gaps = np.empty(16)
        for _ in range(100):
            points = 2 * self.half_size * generator.random((len(gaps), 2)) - self.half_size
            clearances(self.half_size, self.obstacles, points, gaps)
            for row, gap in enumerate(gaps.tolist()):
                if gap >= clearance:
                    return np.array(points[row])
        raise InputError(
            f"the arena has no spot {clearance} m clear: enlarge it or remove obstacles"
        )

    def constraints(self, clearance: float, x: str = "x", y: str = "y") -> list[str]:
        """Return a spec's constraints that keep a point, two expressions, this far from all."""
        right, top = (self.half_size - clearance).round(12).tolist()
        walls = [f"{-right} <= {x} <= {right}", f"{-top} <= {y} <= {top}"]
        return walls + [
            f"({x}{-cx:+})**2 + ({y}{-cy:+})**2 >= {round(radius + clearance, 12)}**2"
            for cx, cy, radius in self.obstacles.tolist()
        ]


@kernel
def clearances(half_size: Floats, obstacles: Floats, points: Floats, gaps: Floats) -> None:
    """Write the clearance of each point, whose row begins with its (x, y)."""
    for row in range(len(points)):
        x, y = points[row, 0], points[row, 1]
        gap = min(half_size[0] - abs(x), half_size[1] - abs(y))
        for k in range(len(obstacles)):
            gap = min(gap, math.hypot(x - obstacles[k, 0], y - obstacles[k, 1]) - obstacles[k, 2])
        gaps[row] = gap


@kernel
def free_travel(
    half_size: Floats, obstacles: Floats, radius: float, ray: tuple[float, ...]
) -> float:
    """Return how far a disc can slide along a ray: its start (x, y), then its unit direction."""
    x, y, dx, dy = ray
    travel: float = min(
        (half_size[0] - radius - math.copysign(1.0, dx) * x) / (abs(dx) + 1e-12),
        (half_size[1] - radius - math.copysign(1.0, dy) * y) / (abs(dy) + 1e-12),
    )
    for k in range(len(obstacles)):
        across, up, reach = obstacles[k, 0] - x, obstacles[k, 1] - y, obstacles[k, 2] + radius
        along = dx * across + dy * up
        chord = along * along - (across * across + up * up - reach * reach)
        if chord > 0 and along > 0:
            travel = min(travel, along - math.sqrt(chord))
    return travel

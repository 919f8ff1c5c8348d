"""The car's world: a walled rectangle with round obstacles. Lengths are in metres."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Floats, finite, shaped
from zrls_gym._base.errors import InputError, suggest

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
        obstacles: Sequence[Sequence[float]] = DEFAULT_OBSTACLES,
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
        offsets = points[..., None, :] - self.obstacles[:, :2]
        gaps = np.hypot(offsets[..., 0], offsets[..., 1]) - self.obstacles[:, 2]
        return np.asarray(np.concatenate([self.half_size - np.abs(points), gaps], -1).min(axis=-1))

    def ranges(self, points: Floats, angles: Floats, radius: float) -> Floats:
        """Return how far a disc at each point can slide along each angle in its row."""
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        room = self.half_size - radius - np.copysign(1.0, directions) * points[:, None, :]
        walls = room / (np.abs(directions) + 1e-12)
        offsets = self.obstacles[:, :2] - points[:, None, :]
        along = (directions[:, :, None, :] * offsets[:, None, :, :]).sum(axis=-1)
        outside = (offsets**2).sum(axis=-1) - (self.obstacles[:, 2] + radius) ** 2
        chord = along**2 - outside[:, None, :]
        hits = np.where((chord > 0) & (along > 0), along - np.sqrt(np.abs(chord)), np.inf)
        return np.asarray(np.concatenate([walls, hits], axis=-1).min(axis=-1))

    def free_point(self, generator: np.random.Generator, clearance: float) -> Floats:
        """Draw an (x, y) with at least this clearance."""
        for _ in range(100):
            points = generator.uniform(-self.half_size, self.half_size, (16, 2))
            free: Floats = points[self.clearance(points) >= clearance]
            if len(free):
                return np.array(free[0])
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

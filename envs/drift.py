"""How a plant ages: phases in [-1, 1] that scale its drifting parameters."""

import math
from typing import TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.errors import InputError, suggest
from zrls_gym._base.jit import kernel

BOUNDED_KINDS = ("none", "ramp", "sinusoid", "random_walk")
"""The kinds that keep to a spec's drift bounds."""
KINDS = (*BOUNDED_KINDS, "jump")
JUMP_PERIOD = 500

Copies: TypeAlias = slice | Ints
"""Which copies of a plant to act on."""


def numbered(copies: Copies, count: int) -> Ints:
    """Return copies as the array of their indices, which is how kernels take them."""
    return np.arange(count)[copies] if isinstance(copies, slice) else np.asarray(copies)


class Drift:
    """The phases of copies of a plant. They start at 0 and, but for jumps, move by ≤ `rate`."""

    def __init__(self, kind: str, count: int, size: int, rate: float) -> None:
        if kind not in KINDS:
            raise InputError(f"drift {kind!r} is unknown: {suggest(str(kind), KINDS)}")
        self.kind, self.rate = kind, rate
        self.phases = np.zeros((count, size))
        # The distance travelled, which a ramp or a walk folds back into [-1, 1].
        self._travel = np.zeros((count, size))
        self._age = np.zeros(count, np.int64)

    def renew(self, copy: int) -> None:
        """Make a copy as good as new."""
        self.phases[copy] = self._travel[copy] = self._age[copy] = 0

    def advance(self, copies: Copies, draws: Floats) -> None:
        """Age these copies by a step, given rows that begin with a draw from [-1, 1] a phase."""
        copies = numbered(copies, len(self._age))
        if self.kind == "jump":
            self._age[copies] += 1
            for copy in copies[self._age[copies] % JUMP_PERIOD == 0]:
                self.jump(copy)
        elif self.kind != "none":
            wanders, smooth = self.kind == "random_walk", self.kind == "sinusoid"
            _travel_on(self._travel, self.phases, copies, draws, self.rate, wanders, smooth)

    def jump(self, copy: int) -> None:
        """Throw a copy's phases to the far ends of their range, which breaks the drift bound."""
        self.phases[copy] = np.where(self.phases[copy] > 0, -1.0, 1.0)
        self._travel[copy] = self.phases[copy] * (np.pi / 2 if self.kind == "sinusoid" else 1)


@kernel
def _travel_on(
    travel: Floats,
    phases: Floats,
    copies: Ints,
    draws: Floats,
    rate: float,
    wanders: bool,
    smooth: bool,
) -> None:
    for row in range(len(copies)):
        for j in range(phases.shape[1]):
            far = travel[copies[row], j] + (math.copysign(rate, draws[row, j]) if wanders else rate)
            travel[copies[row], j] = far
            phases[copies[row], j] = math.sin(far) if smooth else 1 - abs((far + 1) % 4 - 2)

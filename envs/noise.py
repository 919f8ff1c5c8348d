"""A simulation's random numbers, and the sensor that adds some to what it measures."""

from collections.abc import Sequence

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.jit import kernel

BLOCK = 128
"""The steps of random numbers that are drawn at a time."""


def next_draws(
    generators: Sequence[np.random.Generator], blocks: Floats, used: Ints, copies: Ints
) -> Floats:
    """Return each copy's next row of uniform draws from [-1, 1], refilling blocks that are used."""
    draws = np.empty((len(copies), blocks.shape[2]))
    while not _take_rows(blocks, used, copies, draws):
        for copy in copies[used[copies] == BLOCK]:
            blocks[copy] = generators[copy].uniform(-1, 1, blocks.shape[1:])
            used[copy] = 0
    return draws


@kernel
def _take_rows(blocks: Floats, used: Ints, copies: Ints, draws: Floats) -> bool:
    """Fill `draws`, unless one of the blocks is used up."""
    for row in range(len(copies)):
        if used[copies[row]] == BLOCK:
            return False
    for row in range(len(copies)):
        for j in range(draws.shape[1]):
            draws[row, j] = blocks[copies[row], used[copies[row]], j]
        used[copies[row]] += 1
    return True


class Sensor:
    """Measures copies of a plant, each state to within its bound.

    It has random numbers of its own, so a seed gives the same plant with any sensor.
    """

    def __init__(self, count: int, bounds: Floats, corners: bool) -> None:
        self.bounds, self.corners = bounds, corners
        self.readings = np.zeros((count, len(bounds)))
        self._generators = [np.random.default_rng(0)] * count
        self._draws = np.zeros((count, BLOCK, len(bounds)))
        self._used = np.full(count, BLOCK)

    def seed(self, copy: int, generator: np.random.Generator) -> None:
        """Derive a copy's errors from a generator, without drawing from it."""
        self._generators[copy], self._used[copy] = generator.spawn(1)[0], BLOCK

    def read(self, copies: Ints, states: Floats) -> None:
        """Measure these copies anew, given their true states."""
        error = next_draws(self._generators, self._draws, self._used, copies)
        self.readings[copies] = states + self.bounds * (np.sign(error) if self.corners else error)

"""Kernels for a plant that takes only a few actions. Its fallback picks the one nearest its law.

Distances count each input in widths of the action box.
"""

import numpy as np

from zrls_gym._base.arrays import Records
from zrls_gym._base.jit import kernel
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import clear
from zrls_gym.reach.enclosure import Registers, store
from zrls_gym.reach.program import Program

_FEW = 128  # among more rows than this, comparing each pair is too slow


@kernel
def nearest_choice(program: Program, values: Records) -> int:
    """Return the first row of `program.choices` that is nearest to the loaded inputs' centre."""
    first, best, least = len(program.variables), 0, np.inf
    for row in range(len(program.choices)):
        square = 0.0
        for j in range(program.n_inputs):
            gap = values[first + j].center - program.choices[row, j]
            square += _weight(program, j) * gap * gap
        if square < least:
            best, least = row, square
    return best


@kernel
def enclose_choice(program: Program, registers: Registers, width: int) -> None:
    """Make the loaded inputs enclose the rows that are nearest to some point of them.

    Each is the range of those rows, or else its law plus a rounding error, if that error is less.
    The second keeps the feedback, so a tube that spans many rows still contracts.
    """
    values, slopes = registers
    first, central = len(program.variables), nearest_choice(program, values)
    for j in range(program.n_inputs):
        value, least, most, down, up = values[first + j], np.inf, -np.inf, np.inf, -np.inf
        for row in range(len(program.choices)):
            if _may_win(program, values, row, central):
                own = program.choices[row, j]
                low, high = _cell(program, row, j, value.low, value.high)
                least, most = min(least, own), max(most, own)
                down, up = min(down, own - high), max(up, own - low)
        if up - down < 0.9 * (most - least):
            value.center += (down + up) / 2
            value.error += (up - down) / 2 + ROUNDING * (abs(least) + abs(most))
        else:
            value.center, value.error = (least + most) / 2, (most - least) / 2
            value.spread, value.scale, value.back = 0.0, 1.0, 0
            clear(slopes[first + j], 0, width)
    # The ends change last, since `_may_win` reads them.
    for value in values[first : first + program.n_inputs]:
        scale, back = value.scale, value.back
        store(value, value.center, value.spread, value.error)
        value.scale, value.back = scale, back


@kernel
def _cell(program: Program, row: int, j: int, low: float, high: float) -> tuple[float, float]:
    """Narrow input `j` to where a row beats those that differ from it in that input alone."""
    rows = program.choices
    for rival in range(len(rows) if len(rows) <= _FEW else 0):
        aligned = True
        for k in range(program.n_inputs):
            aligned &= (rows[rival, k] == rows[row, k]) != (k == j)
        if aligned and rows[rival, j] < rows[row, j]:
            low = max(low, (rows[rival, j] + rows[row, j]) / 2)
        elif aligned:
            high = min(high, (rows[rival, j] + rows[row, j]) / 2)
    return low, high


@kernel
def _may_win(program: Program, values: Records, row: int, rival: int) -> bool:
    """Say whether a row is as near as its rival to some point. The gap is linear in the point."""
    excess = 0.0
    for j in range(program.n_inputs):
        value = values[len(program.variables) + j]
        own, other = program.choices[row, j], program.choices[rival, j]
        nearest = value.high if own > other else value.low
        excess += _weight(program, j) * (own - other) * (own + other - 2 * nearest)
    return not excess > 1e-12


@kernel
def _weight(program: Program, j: int) -> float:
    clip = program.tape[len(program.variables) + j]
    return 1.0 / (clip.b - clip.a) ** 2 if clip.b > clip.a else 0.0

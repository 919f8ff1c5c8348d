"""Kernels for a plant that takes only a few actions. Its fallback picks the one nearest its law.

Distances count each input in widths of the action box.
"""

import numpy as np

from zrls_gym._base.arrays import Records
from zrls_gym._base.jit import kernel
from zrls_gym.reach.enclosure import Registers, store
from zrls_gym.reach.program import Program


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
    """Replace the loaded inputs by the box of the rows that are nearest to some point of them."""
    values, slopes = registers
    first, central = len(program.variables), nearest_choice(program, values)
    # Only the centres and errors are free to gather the box, since `_may_win` reads the ends.
    for j in range(program.n_inputs):
        values[first + j].center = values[first + j].error = program.choices[central, j]
    for row in range(len(program.choices)):
        if _may_win(program, values, row, central):
            for j in range(program.n_inputs):
                value = values[first + j]
                value.center = min(value.center, program.choices[row, j])
                value.error = max(value.error, program.choices[row, j])
    for j in range(program.n_inputs):
        least, most = values[first + j].center, values[first + j].error
        store(values[first + j], (least + most) / 2, 0.0, (most - least) / 2)
        for g in range(width):
            slopes[first + j, g] = 0.0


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

"""The arrays that a tube is computed in."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.references import by_reference
from zrls_gym.reach.enclosure import VALUE, Registers
from zrls_gym.reach.program import Program


@by_reference
class Reach(NamedTuple):
    """The current set of a tube, over the states and their lags, and room to work."""

    center: Floats  # (variables,)
    generators: Floats  # (variables, capacity)
    registers: Registers
    phi: Floats  # (terms,) one output's regressors
    scratch: Floats  # (capacity,)
    # The rows of slopes of one output's terms, and what each is weighted by.
    rows: Ints
    weights: Floats
    tangents: int  # how many of the first generators are kept for `tangents.seed`
    pinned: int  # how many no reduction touches: those, and the ones of `unknowns.py`


def empty_reach(program: Program, least: int = 64, tangents: int = 0) -> Reach:
    """Return the arrays that a tube of this program needs, with room for `least` generators."""
    size, length, terms = len(program.variables), len(program.tape), program.terms.shape[1]
    pinned = tangents + len(program.unknowns) + len(program.shared)
    capacity = max(least, 6 * size) + 2 * pinned
    registers = Registers(np.zeros(length, VALUE), np.zeros((length, capacity)))
    registers.values[["error", "radius", "low", "high"]][size + program.n_inputs] = (1, 1, -1, 1)
    return Reach(
        center=np.zeros(size),
        generators=np.zeros((size, capacity)),
        registers=registers,
        phi=np.zeros(terms),
        scratch=np.zeros(capacity),
        rows=np.zeros(terms, np.int64),
        weights=np.zeros(terms),
        tangents=tangents,
        pinned=pinned,
    )

"""The arrays that a tube is computed in."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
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
    # The calibrated errors' covariance, with what a step adds to each state as its last row.
    covariance: Floats = np.zeros((0, 0))
    scratch: Floats = np.zeros(0)  # (capacity,)


def empty_reach(program: Program, least: int = 64) -> Reach:
    """Return the arrays that a tube of this program needs, with room for `least` generators."""
    size, length = len(program.variables), len(program.tape)
    capacity = max(least, 6 * size)
    registers = Registers(np.zeros(length, VALUE), np.zeros((length, capacity)))
    registers.values[size + program.n_inputs] = (0.0, 1.0, 1.0, -1.0, 1.0)
    phi, covariance = np.zeros(program.terms.shape[1]), np.zeros((len(program.pivots) + 1, size))
    generators = np.zeros((size, capacity))
    return Reach(np.zeros(size), generators, registers, phi, covariance, np.zeros(capacity))

"""Kernels that tell how a tube would move if its first action did.

Each input gets a generator of its own, far too small to add to any sum of the others. The tube
carries it like the rest, so a constraint's slope along it is a derivative. That guides the search
for a correction, and no certificate rests on it.
"""

import math

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel
from zrls_gym._base.rows import dot, scale
from zrls_gym.reach.program import Program
from zrls_gym.reach.workspace import Reach

NEGLIGIBLE = 1e-100
"""A spread below this is that of the tangents alone."""
TANGENT = 1e-120
"""The size of a generator that only carries a derivative. An input's is in widths of its range."""


@hot_kernel
def seed(program: Program, reach: Reach) -> None:
    """Give the inputs that `load_action` has loaded their tangents."""
    values, slopes = reach.registers
    for j in range(reach.tangents):
        register = len(reach.center) + j
        limits = program.tape[register]
        slopes[register, j], values[register].scale = TANGENT * (limits.b - limits.a), 1.0


@hot_kernel
def note_cut(constraint: Records, reach: Reach, cut: Floats, slack: float) -> None:
    """Say how the action must change, to first order, for the loaded set to keep a constraint.

    `cut` is a unit direction, then the distance along it in widths of the action box, which is
    negative if there is room to spare. It is kept if it already asks for more. The set may pass
    the constraint by `slack`.
    """
    value, inputs = reach.registers.values[constraint.register], reach.tangents
    below, beyond = constraint.low - value.low, value.high - constraint.high
    row = reach.registers.slopes[constraint.register - value.back]
    length = math.sqrt(dot(row, row, inputs))
    needed = (max(below, beyond) - slack) * TANGENT / (length * abs(value.scale))
    if needed > cut[inputs]:
        scale(cut, math.copysign(1.0 / length, (below - beyond) * value.scale), row, inputs)
        cut[inputs] = needed

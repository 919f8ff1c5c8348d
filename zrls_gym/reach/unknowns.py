"""Kernels that a tube needs only for a joint spec. They work in the set's pinned generators.

After the tangents, each unknown has one that lasts. Then each shared register has one that is
empty between steps, and takes that register's error during a step. An error that several states
inherit, such as that of a force, so moves them together and not each by itself.
"""

from zrls_gym._base.jit import kernel
from zrls_gym._base.rows import scale
from zrls_gym.models.model_set import ModelSet, interval
from zrls_gym.reach.enclosure import Registers, run_tape, store
from zrls_gym.reach.program import Program
from zrls_gym.reach.workspace import Reach


@kernel
def load_unknowns(
    program: Program, model: ModelSet, reach: Reach, ahead: float, doubt: float
) -> None:
    """Load each unknown's box from the model's last row. Only its drift is new at each step."""
    values, slopes = reach.registers
    for j in range(len(program.unknowns)):
        register, box = program.unknowns[j], model.coefficients[len(program.noise), j]
        middle, half = (box.low + box.high) / 2, doubt * (box.high - box.low) / 2
        low, high = interval(box, ahead)
        slopes[register, reach.tangents + j] = half
        store(values[register], middle, half, doubt * max(box.low - low, high - box.high))
        if doubt == 1.0:
            values[register].low, values[register].high = low, high


@kernel
def run_shared(
    program: Program, registers: Registers, column: int, width: int, doubt: float
) -> int:
    """Run the terms up to the last shared register, and return where to go on.

    Their errors become the generators from `column` on, which must be empty.
    """
    start = program.terms_start
    for k in range(len(program.shared)):
        register = program.shared[k]
        run_tape(program.tape, registers, start, register + 1, width)
        _share(registers, register, column + k, width, doubt)
        start = max(start, register + 1)
    return start


@kernel
def share_readings(program: Program, reach: Reach, width: int) -> None:
    """Share the readings that lags keep, before a law reads them. Their errors then cancel."""
    column = reach.pinned - len(program.shared)
    for k in range(len(program.shared)):
        if len(reach.center) + program.n_inputs < program.shared[k] < program.fallback_start:
            _share(reach.registers, program.shared[k], column + k, width, 1.0)


@kernel
def _share(registers: Registers, register: int, column: int, width: int, doubt: float) -> None:
    value, slopes = registers.values[register], registers.slopes
    if value.error > 0.0 and value.low <= value.high and column < width:
        low, high, error = value.low, value.high, doubt * value.error
        spread = scale(slopes[register], value.scale, slopes[register - value.back], width)
        slopes[register, column] = error
        store(value, value.center, spread + error, 0.0)
        value.low, value.high = low, high


@kernel
def release_shared(reach: Reach, column: int, grown: int) -> int:
    """Move the generators that `run_shared` filled to the set's end, and return its width."""
    for g in range(column, reach.pinned):
        used = False
        for i in range(len(reach.center)):
            used |= reach.generators[i, g] != 0.0
            reach.generators[i, grown], reach.generators[i, g] = reach.generators[i, g], 0.0
        grown += used
    return grown

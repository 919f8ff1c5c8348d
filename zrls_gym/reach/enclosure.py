"""The kernel that runs a tape in affine arithmetic.

A register holds `center + slopes·β ± error`, where β are the weights of the state set's generators,
and also an interval [low, high]. Both hold the expression's value at every point of the set. Where
no enclosure exists the register is NaN, which every later test reads as unsafe.

So a constraint over a set is true (`tube.margin` is 0 or more), false (`tube.breaks`), or unknown.
One that is undefined on all of the set is false, and one that is undefined on a part is unknown.

Most instructions have one operand that varies, so their slopes are a multiple of its own. These are
not written out: those of register r are `scale * slopes[r - back]`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.lanes import LANES, put, repeated, take, total
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import mix, unsigned
from zrls_gym.reach.linearization import (
    LINEAR,
    MIN,
    OR,
    POWER,
    PRODUCT,
    SUM,
    TERM,
    is_nowhere_defined,
    linearize,
    square,
)
from zrls_gym.reach.planes import Operand, Plane, fit_plane

INSTRUCTION = np.dtype(
    [
        ("op", np.int64),
        ("left", np.int64),  # registers of the operands
        ("right", np.int64),
        ("a", np.float64),  # LINEAR computes a·left + b·right + c
        ("b", np.float64),
        ("c", np.float64),
    ]
)
VALUE = np.dtype(
    [
        ("center", np.float64),
        ("error", np.float64),
        ("radius", np.float64),  # ‖slopes‖₁ + error
        ("low", np.float64),
        ("high", np.float64),
        ("spread", np.float64),  # ‖slopes‖₁
        ("scale", np.float64),
        ("back", np.int64),
    ]
)
_OVERFLOW = 1e140
_UNBOUNDED = 1e100


class Registers(NamedTuple):
    """The results of a tape: instruction r writes register r."""

    values: Records  # (registers,) of VALUE
    slopes: Floats  # (registers, capacity)


def slopes_of(registers: Registers, wanted: ArrayLike) -> Floats:
    """Return the slopes of one register, or a row of them for each of several."""
    values = registers.values[wanted]
    return np.asarray(values["scale"][..., None] * registers.slopes[wanted - values["back"]])


@kernel
def run_tape(tape: Records, registers: Registers, start: int, stop: int, width: int) -> None:
    """Run instructions `start` to `stop` over a set of `width` generators."""
    values, slopes = registers
    for r in range(start, stop):
        instruction, value = tape[unsigned(r)], values[unsigned(r)]
        if instruction.op >= TERM:
            if instruction.op == SUM:
                _sum(tape[r + 1 - int(instruction.a) : r + 1], registers, r, width)
            continue
        left, right = instruction.left, instruction.right
        x, y = values[unsigned(left)], values[unsigned(right)]
        unknown = False
        if instruction.op == LINEAR:
            a, b = instruction.a, instruction.b
            center, error, low, high = _linear(a, x, b, y, instruction.c)
        elif instruction.op == PRODUCT:
            a, b = y.center, x.center
            center, error, low, high = _product(x, y)
        elif instruction.op < MIN:
            if instruction.op == POWER and instruction.a == 2.0:
                line = square(x.low, x.high)
            else:
                line = linearize(instruction.op, x.low, x.high, instruction.a, instruction.b)
            a, b = line.slope, 0.0
            center = line.value + a * (x.center - (x.low + x.high) / 2)
            error, low, high = line.error, line.low, line.high
        else:
            if instruction.op == OR:
                # One side that holds is enough, so a side with no enclosure gives way to the
                # other. It may yet hold somewhere, unless it is undefined everywhere.
                unknown = _is_unknown(x) or _is_unknown(y)
                left = left if x.low <= x.high else right
                right = right if y.low <= y.high else left
                x, y = values[left], values[right]
            a, b, offset, error, low, high = _plane(instruction.op, registers, left, right, width)
            center = a * x.center + b * y.center + offset
            if error + abs(a) * x.error + abs(b) * y.error > (high - low) / 2 + 1e-9 * abs(center):
                # The range alone says more, as for a clipped value that is otherwise unbounded.
                a, b, center = 0.0, 0.0, (low + high) / 2
                error = (high - low) / 2 + ROUNDING * (high - low)
        error += abs(a) * _padded_error(x) + abs(b) * _padded_error(y) + ROUNDING * abs(center)
        row, other = left - x.back, right - y.back
        a, b = a * x.scale, b * y.scale
        if row == other or a == 0.0 or b == 0.0:
            row, a = other if a == 0.0 else row, a + b
            spread = abs(a) * values[unsigned(row)].spread
        else:
            spread = mix(
                slopes[unsigned(r)], a, slopes[unsigned(row)], b, slopes[unsigned(other)], width
            )
            row, a = r, 1.0
        store(value, center, spread, error)
        value.scale, value.back = a, r - row
        if value.low <= value.high:
            value.low, value.high = max(value.low, low), min(value.high, high)
            if unknown:
                value.high = value.error = value.radius = _UNBOUNDED
        elif not unknown and (
            is_undefined(x)
            or is_undefined(y)
            or is_nowhere_defined(instruction.op, x.low, x.high, instruction.a)
        ):
            value.error = np.inf


@hot_kernel
def is_undefined(value: Records) -> bool:
    """Say whether a register has no value anywhere in the set."""
    return bool(value.error == np.inf)


@hot_kernel
def _is_unknown(value: Records) -> bool:
    return bool(value.error != value.error)


@hot_kernel
def store(value: Records, center: float, spread: float, error: float) -> None:
    """Fill a register whose own row of slopes sums to `spread`. It is NaN if it has overflowed."""
    radius = (spread + error) * (1.0 + ROUNDING)
    if not abs(center) + radius < _OVERFLOW:
        center = radius = error = np.nan
    value.center, value.error, value.radius = center, error, radius
    outward = radius + ROUNDING * abs(center) if radius > 0.0 else radius
    value.low, value.high = center - outward, center + outward
    value.spread, value.scale, value.back = spread, 1.0, 0


@kernel
def _sum(terms: Records, registers: Registers, r: int, width: int) -> None:
    """Write the first term's `c` plus each term to register r."""
    values, slopes = registers
    center, error, sums = terms[0].c, ROUNDING * abs(terms[0].c), repeated(0.0)
    for k in range(len(terms)):
        x = values[terms[k].right]
        center, error = center + terms[k].b * x.center, error + abs(terms[k].b) * _padded_error(x)
    for g in range(0, width, LANES):
        block = repeated(0.0)
        for k in range(len(terms)):
            x = values[terms[k].right]
            block += terms[k].b * x.scale * take(slopes[terms[k].right - x.back], g, width)
        put(slopes[r], g, width, block)
        sums += abs(block)
    store(values[r], center, total(sums), error)


@kernel
def _plane(op: int, registers: Registers, left: int, right: int, width: int) -> Plane:
    return fit_plane(op, _operand(registers, left, width), _operand(registers, right, width))


@hot_kernel
def _operand(registers: Registers, r: int, width: int) -> Operand:
    x = registers.values[r]
    slopes = registers.slopes[r - x.back][:width]
    return Operand(x.center, x.scale, slopes, _padded_error(x), x.low, x.high)


@hot_kernel
def _padded_error(x: Records) -> float:
    return float(x.error + ROUNDING * (abs(x.center) + x.radius))


@hot_kernel
def _linear(a: float, x: Records, b: float, y: Records, c: float) -> tuple[float, ...]:
    x_low, x_high = min(a * x.low, a * x.high), max(a * x.low, a * x.high)
    y_low, y_high = min(b * y.low, b * y.high), max(b * y.low, b * y.high)
    low = x_low + y_low + c - ROUNDING * (abs(x_low) + abs(y_low) + abs(c))
    high = x_high + y_high + c + ROUNDING * (abs(x_high) + abs(y_high) + abs(c))
    return a * x.center + b * y.center + c, 0.0, low, high


@hot_kernel
def _product(x: Records, y: Records) -> tuple[float, ...]:
    low = min(x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high)
    high = max(x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high)
    pad_low, pad_high = ROUNDING * abs(low), ROUNDING * abs(high)
    return x.center * y.center, x.radius * y.radius, low - pad_low, high + pad_high

"""Turning expression trees into a tape: a list of instructions, each writing one register."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Records
from zrls_gym._base.errors import SpecError
from zrls_gym.reach import linearization as ops
from zrls_gym.reach.enclosure import INSTRUCTION
from zrls_gym.spec.expressions import Expression, Variable

MAX_INSTRUCTIONS = 8192


class Instruction(NamedTuple):
    """One row of the tape; see `enclosure.INSTRUCTION`."""

    op: int
    left: int = 0
    right: int = 0
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0


class _Scaled(NamedTuple):
    """scale·register + shift, held back so that the next sum can absorb it."""

    register: int
    scale: float = 1.0
    shift: float = 0.0


class TapeWriter:
    """Appends expressions to a tape whose first registers are `variables`, sharing repeats."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = {variable: register for register, variable in enumerate(variables)}
        self.instructions = [Instruction(ops.LINEAR) for _ in variables]
        self.written: dict[Instruction, int] = {}
        self._first = len(variables)

    def __len__(self) -> int:
        return len(self.instructions)

    def write(self, expression: Expression) -> int:
        """Return the register that holds an expression."""
        return self._register(self._scaled(expression))

    def name(self, name: str, register: int) -> Variable:
        """Return a new variable that stands for a register."""
        self.variables[Variable(name)] = register
        return Variable(name)

    def append(self, instruction: Instruction) -> int:
        """Add an instruction that nothing else shares, and return its register."""
        if len(self) == MAX_INSTRUCTIONS:
            raise SpecError(
                f"spec: its expressions need over {MAX_INSTRUCTIONS:,} operations: simplify them"
            )
        self.instructions.append(instruction)
        return len(self) - 1

    def forget(self, start: int) -> None:
        """Stop sharing the registers from `start` on, because they will not always be run."""
        self.written = {row: r for row, r in self.written.items() if r < start}

    def finish(self) -> Records:
        """Return the tape as an array."""
        return np.array([tuple(row) for row in self.instructions], dtype=INSTRUCTION)

    def periodic(self, turned: Sequence[int], results: Sequence[int]) -> bool:
        """Say whether adding 2π to the `turned` variables surely changes none of `results`."""
        turns = [float(register in turned) for register in range(self._first)]
        for row in self.instructions[len(turns) :]:
            left, right = turns[row.left], turns[row.right]
            if row.op == ops.LINEAR:
                turns.append((row.a and row.a * left) + (row.b and row.b * right))
            elif row.op in (ops.SIN, ops.COS, ops.TAN) and left.is_integer():
                turns.append(0.0)
            else:
                turns.append(0.0 if left == right == 0 else np.nan)
        return all(turns[register] == 0 for register in results)

    def _emit(self, instruction: Instruction) -> _Scaled:
        if instruction not in self.written:
            self.written[instruction] = self.append(instruction)
        return _Scaled(self.written[instruction])

    def _register(self, value: _Scaled) -> int:
        register, scale, shift = value
        if (scale, shift) == (1.0, 0.0):
            return register
        return self._emit(Instruction(ops.LINEAR, register, register, scale, 0.0, shift)).register

    def _unary(self, op: int, operand: Expression, a: float = 0.0, b: float = 0.0) -> _Scaled:
        register = self.write(operand)
        return self._emit(Instruction(op, register, register, a, b))

    def _scaled(self, expression: Expression) -> _Scaled:
        if isinstance(expression, float):
            return _Scaled(0, 0.0, expression)
        if isinstance(expression, Variable):
            return _Scaled(self.variables[expression])
        match expression.operator, expression.operands:
            case "+", (x, y):
                return self._sum(self._scaled(x), self._scaled(y))
            case "-", (x, y):
                return self._sum(self._scaled(x), _times(self._scaled(y), -1.0))
            case "*", (x, y):
                return self._product(self._scaled(x), self._scaled(y))
            case "/", (x, float(divisor)):
                return _times(self._scaled(x), 1 / divisor)
            case "/", (x, y):
                return self._product(self._scaled(x), self._unary(ops.POWER, y, -1.0))
            case "**", (x, float(exponent)):
                op = ops.POWER if exponent.is_integer() else ops.REAL_POWER
                return self._unary(op, x, exponent)
            case "dead_band", (x, float(start), float(end)):
                return self._unary(ops.DEAD_BAND, x, start, end)
            case "single", (x,):
                return self._unary(ops.CLIP, x, -np.inf, np.inf)
        registers = [self.write(operand) for operand in expression.operands]
        op = getattr(ops, expression.operator.upper())
        return self._emit(Instruction(op, registers[0], registers[-1]))

    def _sum(self, x: _Scaled, y: _Scaled) -> _Scaled:
        shift = x.shift + y.shift
        if _is_number(x) or _is_number(y):
            return (y if _is_number(x) else x)._replace(shift=shift)
        return self._emit(Instruction(ops.LINEAR, x.register, y.register, x.scale, y.scale, shift))

    def _product(self, x: _Scaled, y: _Scaled) -> _Scaled:
        if _is_number(x) or _is_number(y):
            return _times(y, x.shift) if _is_number(x) else _times(x, y.shift)
        x, y = (_Scaled(self._register(side)) if side.shift else side for side in (x, y))
        left, right = sorted((x.register, y.register))
        square = Instruction(ops.POWER, left, left, 2.0)
        product = self._emit(square if left == right else Instruction(ops.PRODUCT, left, right))
        return _times(product, x.scale * y.scale)


def _is_number(value: _Scaled) -> bool:
    # Zero times any other register is kept, since 0*log(x) is undefined wherever log(x) is.
    return value.register == 0 and value.scale == 0.0


def _times(value: _Scaled, factor: float) -> _Scaled:
    return _Scaled(value.register, value.scale * factor, value.shift * factor)

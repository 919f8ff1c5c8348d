"""Eight numbers of a row at a time, for kernels.

Rows of generators are some tens of numbers long. The loop that the compiler makes of itself is
meant for thousands: it checks for overlap first, and does the last few numbers one by one. Here a
row is cut into blocks, and the last one is masked:

    for g in range(0, width, LANES):
        put(target, g, width, 2.0 * take(source, g, width))

Blocks support `+`, `-`, `*`, `/` and `abs`, with each other and with numbers. Each function here
is written in NumPy, which says what it means, and then again as the machine code that kernels run.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global

from zrls_gym._base.arrays import Floats

LANES = 8

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_REORDER = ("reassoc", "contract")


def take(row: Floats, first: int, stop: int) -> Floats:
    """Return the block from `first` on, with zeros from `stop` on."""
    part = row[first:stop][:LANES]
    return np.concatenate([part, np.zeros(LANES - len(part))])


def put(row: Floats, first: int, stop: int, block: Floats) -> None:
    """Write a block from `first` on, but nothing from `stop` on."""
    part = row[first:stop][:LANES]
    part[:] = block[: len(part)]


def repeated(value: float) -> Floats:
    """Return a block of one number."""
    return np.full(LANES, value)


def total(block: Floats) -> float:
    """Return the sum of a block."""
    return float(block.sum())


def root(block: Floats) -> Floats:
    """Return the square roots of a block."""
    return np.sqrt(block)


def larger(first: Floats, second: Floats) -> Floats:
    """Return the larger of two blocks in each lane."""
    return np.where(first > second, first, second)


def above(first: Floats, second: Floats) -> Floats:
    """Return 1 in each lane in which the first block is the larger, and else 0."""
    return np.where(first > second, 1.0, 0.0)


class _Block(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Block")


_BLOCK = _Block()


@extending.register_model(_Block)
class _BlockModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Block) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _compiled(function: Any, result: Any, *kinds: Any) -> Callable[[Any], Any]:
    """Have kernels run a generator of machine code for `function`, on arguments of these kinds."""

    def register(generate: Callable[..., Any]) -> None:
        def typer(*given: Any) -> Any:
            fits = len(given) == len(kinds) and all(map(_fits, given, kinds))
            return result(*given) if fits else None

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            typed = zip(values, signature.args, strict=True)
            done = generate(builder, *(_plain(context, builder, *each) for each in typed))
            return context.get_dummy_value() if result is types.none else done

        template = {"key": function, "generic": lambda _, given, __: typer(*given)}
        infer_global(function)(type("Lanes", (AbstractTemplate,), template))
        extending.lower_builtin(function, *kinds)(lower)

    return register


def _fits(given: Any, kind: type) -> bool:
    if kind is types.Array and isinstance(given, kind):
        return bool((given.dtype, given.ndim, given.layout) == (types.float64, 1, "C"))
    return isinstance(given, kind)


def _plain(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Return a row as its address, a whole number in 64 bits, and a real one as a block."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    if isinstance(kind, types.Float):
        return _spread(builder, context.cast(builder, value, kind, types.float64))
    return value


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _call(builder: Any, name: str, result: Any, *values: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, **flags)


def _place(builder: Any, row: Any, first: Any, stop: Any) -> tuple[Any, Any, Any]:
    """Return a block's address, its alignment and its mask."""
    lanes = ir.Constant(ir.VectorType(first.type, LANES), list(range(LANES)))
    mask = builder.icmp_signed("<", lanes, _spread(builder, builder.sub(stop, first)))
    return builder.bitcast(builder.gep(row, [first]), _DOUBLES.as_pointer()), _INDEX(8), mask


@_compiled(take, _BLOCK, types.Array, types.Integer, types.Integer)
def _take(builder: Any, *where: Any) -> Any:
    name = f"llvm.masked.load.v{LANES}f64.p0"
    return _call(builder, name, _DOUBLES, *_place(builder, *where), ir.Constant(_DOUBLES, None))


@_compiled(put, types.none, types.Array, types.Integer, types.Integer, _Block)
def _put(builder: Any, row: Any, first: Any, stop: Any, block: Any) -> None:
    # A masked store costs several plain ones on some processors, so only a last block has one.
    address, alignment, mask = _place(builder, row, first, stop)
    whole = builder.icmp_signed(">=", builder.sub(stop, first), first.type(LANES))
    with builder.if_else(whole) as (plain, masked):
        with plain:
            builder.store(block, address, align=8)
        with masked:
            name = f"llvm.masked.store.v{LANES}f64.p0"
            _call(builder, name, ir.VoidType(), block, address, alignment, mask)


@_compiled(total, types.float64, _Block)
def _total(builder: Any, block: Any) -> Any:
    name, real = f"llvm.vector.reduce.fadd.v{LANES}f64", _DOUBLES.element
    return _call(builder, name, real, real(-0.0), block, fastmath=_REORDER)


@_compiled(larger, _BLOCK, _Block, _Block)
def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


@_compiled(above, _BLOCK, _Block, _Block)
def _above(builder: Any, first: Any, second: Any) -> Any:
    return builder.uitofp(builder.fcmp_ordered(">", first, second), _DOUBLES)


def _unary(name: str) -> Callable[..., Any]:
    return lambda builder, block: _call(builder, f"llvm.{name}.v{LANES}f64", _DOUBLES, block)


def _binary(name: str) -> Callable[..., Any]:
    return lambda builder, first, second: getattr(builder, name)(first, second, flags=_REORDER)


_compiled(repeated, _BLOCK, types.Float)(lambda builder, block: block)
_compiled(root, _BLOCK, _Block)(_unary("sqrt"))
_compiled(abs, _BLOCK, _Block)(_unary("fabs"))
for _name, _operators in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul,),
    "fdiv": (operator.truediv,),
}.items():
    for _operator in _operators:
        for _kinds in ((_Block, _Block), (_Block, types.Float), (types.Float, _Block)):
            _compiled(_operator, _BLOCK, *_kinds)(_binary(_name))

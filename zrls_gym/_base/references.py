"""Handing named tuples to kernels by their address.

Numba would copy every field of every array at every call: some 200 words for a shield's arrays.
That cost more than the arithmetic of a step, and most of the time to compile. In a kernel, a tuple
that is marked `by_reference` is a pointer, and a field is loaded where it is read. Such a tuple can
be read by attribute and passed on, but not unpacked, built or returned.

Its methods may be kernels too. A kernel that calls one is compiled for each class that it meets,
so one search can serve several kinds of filter at no cost in a step.
"""

import hashlib
import operator
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.dispatcher import Dispatcher
from numba.core.typing import templates

from zrls_gym._base.arrays import Ints
from zrls_gym._base.jit import kernel
from zrls_gym._base.jit_cache import source_digest
from zrls_gym._compat.tuples import accept_old_lengths

Item = TypeVar("Item")
_METHODS: dict[str, Any] = {}


def by_reference(cls: type[Item]) -> type[Item]:
    """Have kernels take this named tuple by its address."""
    known: dict[object, _Reference] = {}

    @extending.typeof_impl.register(cls)  # type: ignore[untyped-decorator]
    def type_of(value: Any, context: Any) -> Any:
        key = _outline(value)
        if key not in known:
            known[key] = _Reference(types.NamedTuple([numba.typeof(each) for each in value], cls))
        return known[key]

    for name in dir(cls):
        if isinstance(getattr(cls, name), Dispatcher) and name not in _METHODS:
            _METHODS[name] = _method(name)
    accept_old_lengths(cls)
    return cls


def _outline(value: object) -> object:
    """Return all that decides a value's type in Numba, which takes far longer to work that out."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return (type(value), *map(_outline, value)) if isinstance(value, tuple) else type(value)


class Table(Generic[Item]):
    """Tuples of one `by_reference` type, laid out once so that a kernel can index them for free."""

    def __init__(self, items: Sequence[Item]) -> None:
        self._items = list(items)  # their arrays must outlive the table
        self._numba_type_ = _Rows(numba.typeof(items[0]))
        self._rows = np.zeros((len(items), _lay_out(items[0], np.zeros(0, np.int64))), np.int64)
        for item, row in zip(items, self._rows, strict=True):
            _lay_out(item, row)
        self.address = self._rows.ctypes.data

    def __getitem__(self, index: int) -> Item:
        return self._items[index]


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        # The cache goes by this name, which must therefore change with the methods' source.
        # It is kept short, since it is spelled out in each call of the machine code.
        cls = target.instance_class
        whole = f"{target}{source_digest(cls.__module__)}".encode()
        super().__init__(f"{cls.__name__}_{hashlib.sha256(whole).hexdigest()[:16]}")


class _Rows(types.Type):  # type: ignore[misc]
    def __init__(self, item: _Reference) -> None:
        self.item = item
        super().__init__(f"[{item}]")


for _pointer in (_Reference, _Rows):
    extending.register_model(_pointer)(extending.models.OpaqueModel)


def _layout(context: Any, kind: Any) -> Any:
    """Return the machine type of what a reference points to. Inner references lie in place."""
    if isinstance(kind, _Reference):
        return ir.LiteralStructType([_layout(context, field) for field in kind.target])
    return context.get_value_type(kind)


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        fields = reference.target.fields
        if name in fields:
            return reference.target[fields.index(name)]
        return types.BoundFunction(_METHODS[name], reference) if name in _METHODS else None


def _method(name: str) -> Any:
    """Have kernels call the method of this name, and return the template of such a call."""

    def kernel_of(reference: _Reference) -> Any:
        return numba.typeof(getattr(reference.target.instance_class, name))

    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        called = kernel_of(self.this).get_call_type(self.context, (self.this, *arguments), keywords)
        return called.as_method()

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_function(kernel_of(signature.args[0]), signature)(builder, arguments)

    extending.lower_builtin((_Reference, name), _Reference, types.VarArg(types.Any))(lower)
    return type(
        name, (templates.AbstractTemplate,), {"key": (_Reference, name), "generic": generic}
    )


@extending.lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, reference: _Reference, value: Any, name: str) -> Any:
    index = reference.target.fields.index(name)
    whole = builder.bitcast(value, _layout(context, reference).as_pointer())
    slot, field = cgutils.gep_inbounds(builder, whole, 0, index), reference.target[index]
    if isinstance(field, _Reference):
        return builder.bitcast(slot, cgutils.voidptr_t)
    return _load_constant(builder, slot, context.get_value_type(field))


def _load_constant(builder: Any, slot: Any, kind: Any) -> Any:
    """Load word by word, saying that no store changes these, so that loops need not load again."""
    if not isinstance(kind, ir.Aggregate):
        word = builder.load(slot)
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word
    whole = kind(ir.Undefined)
    for index, part in enumerate(kind.elements):
        word = _load_constant(builder, cgutils.gep_inbounds(builder, slot, 0, index), part)
        whole = builder.insert_value(whole, word, index)
    return whole


@extending.unbox(_Reference)  # type: ignore[untyped-decorator]
def _unbox_reference(reference: _Reference, value: Any, call: Any) -> Any:
    whole = cgutils.alloca_once(call.builder, _layout(call.context, reference))
    _fill(call, reference, value, whole)
    # Through Python and back, so that the optimiser cannot move a constant's load above its store.
    number = call.pyapi.long_from_ssize_t(call.builder.ptrtoint(whole, cgutils.intp_t))
    return _as_address(call, number)


@extending.unbox(_Rows)  # type: ignore[untyped-decorator]
def _unbox_rows(rows: _Rows, value: Any, call: Any) -> Any:
    return _as_address(call, call.pyapi.object_getattr_string(value, "address"))


def _as_address(call: Any, number: Any) -> Any:
    address = call.pyapi.long_as_voidptr(number)
    call.pyapi.decref(number)
    return extending.NativeValue(address, is_error=call.pyapi.c_api_error())


def _fill(call: Any, kind: Any, value: Any, slot: Any) -> None:
    """Store a Python object at `slot`. Its arrays stay Python's, so kernels count no references."""
    fields = kind.target if isinstance(kind, _Reference) else kind
    if isinstance(fields, types.BaseTuple):
        for index, field in enumerate(fields):
            part = cgutils.gep_inbounds(call.builder, slot, 0, index)
            _fill(call, field, call.pyapi.tuple_getitem(value, index), part)
        return
    native = call.unbox(kind, value).value
    if isinstance(kind, types.Array):
        if call.context.enable_nrt:
            call.context.nrt.decref(call.builder, kind, native)
        array = call.context.make_array(kind)(call.context, call.builder, native)
        array.meminfo = array.meminfo.type(None)
        native = array._getvalue()
    call.builder.store(native, slot)


def _size(context: Any, reference: _Reference) -> Any:
    return cgutils.intp_t(context.get_abi_sizeof(_layout(context, reference)))


@extending.intrinsic  # type: ignore[untyped-decorator]
def _row_at(typing: Any, rows: _Rows, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [builder.mul(arguments[1], _size(context, rows.item))])

    return rows.item(rows, types.intp), generate


@extending.overload(operator.getitem)  # type: ignore[untyped-decorator]
def _get_row(rows: Any, index: Any) -> Any:
    def row_at(rows: Any, index: Any) -> Any:
        return _row_at(rows, index)

    return row_at if isinstance(rows, _Rows) else None


@extending.intrinsic  # type: ignore[untyped-decorator]
def _copy_words(typing: Any, reference: _Reference, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = context.make_array(row)(context, builder, arguments[1])
        cgutils.raw_memcpy(builder, target.data, arguments[0], target.nitems, 8)
        return builder.udiv(_size(context, reference), cgutils.intp_t(8))

    return types.intp(reference, row), generate


@kernel
def _lay_out(item: Any, row: Ints) -> int:
    """Fill a row with an item's first words, and return how many the item has."""
    words: int = _copy_words(item, row)
    return words

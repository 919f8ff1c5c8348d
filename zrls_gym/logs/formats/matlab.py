"""MATLAB's files: through SciPy up to version 7, and through h5py from 7.3."""

import io
import math
import struct
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from zrls_gym._base.errors import InputError, require
from zrls_gym.logs.formats.arrays import KINDS, Arrays, array_sheets
from zrls_gym.logs.formats.sheet import Sheet, check_unpacked, reading

MAX_DEPTH = 16
MAX_ARRAYS = 1_000_000

_DOUBT = " (MATLAB's tables and time series are not read: save plain arrays, or a struct of them)"
_HDF5 = b"\x89HDF"
_HEADER = 128  # bytes
_MATRIX, _COMPRESSED = 14, 15  # types of element
_PLAIN, _NUMERIC, _SPARSE, _OPAQUE = range(4, 16), range(6, 16), 5, 17  # classes of matrix
_COMPLEX = 0x800


def mat_sheets(path: Path, wanted: Sequence[str]) -> list[Sheet]:
    """Return the sheets of a MAT-file. A struct's fields are named by their paths."""
    with path.open("rb") as file:
        head = file.read(516)
    if _HDF5 not in (head[:4], head[512:]):
        shapes = {name: array.shape for name, array in _load_classic(path, ()).items()}
        return array_sheets(path, shapes, partial(_load_classic, path), _DOUBT)
    with reading(path, "a MAT-file"), require("h5py", "logs").File(path, "r") as file:
        shapes = {name: data.shape[::-1] for name, data in _datasets(file).items()}
    return array_sheets(path, shapes, partial(_load_hdf5, path), _DOUBT)


def _datasets(file: Any) -> dict[str, Any]:
    """Return the arrays of numbers that lie in the file itself. Links are not followed."""
    found = {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or not getattr(item, "shape", None):
            return
        plain = item.attrs.get("MATLAB_class") not in (b"char", "char") and not (
            {"MATLAB_empty", "MATLAB_object_decode"} & {*item.attrs}
        )
        if plain and item.dtype.kind in "biuf" and not (item.external or item.is_virtual):
            found[name.replace("/", ".")] = item

    file.visititems(visit)
    return found


def _load_hdf5(path: Path, names: Collection[str]) -> Arrays:
    with reading(path, "a MAT-file"), require("h5py", "logs").File(path, "r") as file:
        used = {name: data for name, data in _datasets(file).items() if name in names}
        sizes = (max(d.size, math.prod(d.chunks or ())) * d.dtype.itemsize for d in used.values())
        check_unpacked(path, sum(sizes))
        return {name: data[()].T for name, data in used.items()}


def _load_classic(path: Path, names: Collection[str]) -> Arrays:
    """Return every array. A matrix that stands by itself is read only if it is among `names`."""
    from scipy.io import loadmat  # slow to load, and seldom needed

    unread: Arrays = {}
    with reading(path, "a MAT-file"), path.open("rb") as file:
        head = file.read(_HEADER)
        if order := {b"IM": "<", b"MI": ">"}.get(head[_HEADER - 2 :]):
            data = b"".join([head, *_Survey(path, order).variables(file, names, unread)])
        else:
            check_unpacked(path, path.stat().st_size)
            data = head + file.read()
        stream: Any = io.BytesIO(data)
        variables = loadmat(stream, simplify_cells=True)
        return unread | dict(_leaves({k: v for k, v in variables.items() if k[:2] != "__"}, ""))


def _leaves(value: object, name: str) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, np.ndarray) and value.dtype.kind in KINDS:
        yield name, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
        # An array of structs has one for each run, or one for each row.
        for number, item in enumerate(value, 1):
            yield from _leaves(item, f"{name}({number})")
        for key in value[0] if value else ():
            if all(isinstance(item.get(key), int | float) for item in value):
                yield f"{name}.{key}", np.array([item[key] for item in value])


class _Survey:
    """Measures a version 5 file before SciPy reads it, which trusts every size that is stated."""

    def __init__(self, path: Path, order: str) -> None:
        self._path, self._order, self._size, self._arrays = path, order, 0, 0

    def variables(self, file: BinaryIO, names: Collection[str], unread: Arrays) -> Iterator[bytes]:
        """Yield each variable, once checked. A matrix not in `names` leaves only its shape."""
        while tag := file.read(8):
            kind, size = struct.unpack(f"{self._order}II", tag)
            if file.tell() + size > self._path.stat().st_size:
                raise ValueError("it is cut short or damaged")
            head = file.read(min(size, 1024))
            start = zlib.decompressobj().decompress(head, 512)[8:] if kind == _COMPRESSED else head
            name, shape = self._matrix(start)
            if name and name not in names:
                unread[name] = np.broadcast_to(0.0, shape)
                file.seek(size - len(head), io.SEEK_CUR)
            else:
                self._size += size
                check_unpacked(self._path, self._size)
                self.walk(memoryview(element := tag + head + file.read(size - len(head))), 0)
                yield element

    def _matrix(self, start: bytes) -> tuple[str, tuple[int, ...]]:
        """Return the name and shape of a real matrix, or no name for anything else."""
        with suppress(struct.error):
            flags, _, _, length, rows, columns, word, long = struct.unpack_from(
                f"{self._order}8I", start, 8
            )
            if flags & 0xFF in _NUMERIC and not flags & _COMPLEX and length == 8:
                # A name of up to four letters lies within its tag.
                name = start[36 : 36 + (word >> 16)] if word >> 16 else start[40 : 40 + long]
                return name.decode("latin-1"), (rows, columns) if rows * columns > 1 else ()
        return "", ()

    def walk(self, data: memoryview, depth: int) -> list[int]:
        """Check some elements, and return their types."""
        if depth > MAX_DEPTH:
            raise InputError(
                f"{self._path} is nested deeper than the limit of {MAX_DEPTH}: save plain arrays"
            )
        at, kinds = 0, []
        while at < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # a small element, whose data lie within its tag
                kind, size = kind & 0xFFFF, 0
            body = data[at + 8 : at + 8 + size]
            if len(body) < size or not 0 < kind <= 18 or kind in (8, 10, 11):
                raise ValueError("it is cut short or damaged")
            at += 8 + size + (-size % 8 if kind != _COMPRESSED else 0)
            kinds.append(kind)
            if kind == _COMPRESSED:
                # It holds one element, which is unpacked no further than its tag says.
                tag = zlib.decompressobj().decompress(body[:1024], 8)
                length = 8 + struct.unpack(f"{self._order}II", tag)[1]
                self._size += length - size
                check_unpacked(self._path, self._size)
                unpacked = zlib.decompressobj().decompress(body, length)
                self.walk(memoryview(unpacked), depth + 1)
            elif kind == _MATRIX and size:
                self._check_matrix(body, self.walk(body, depth + 1))
        return kinds

    def _check_matrix(self, body: memoryview, kinds: list[int]) -> None:
        self._arrays += 1
        if self._arrays > MAX_ARRAYS:
            raise InputError(f"{self._path} has over {MAX_ARRAYS:,} arrays, the limit: save fewer")
        flags, _, _, length = struct.unpack_from(f"{self._order}4I", body, 8)
        category = flags & 0xFF
        # After the flags, the shape and the name come the data, which SciPy reads blindly.
        parts = 4 + bool(flags & _COMPLEX) + 2 * (category == _SPARSE)
        if category in _PLAIN and (len(kinds) < parts or {_MATRIX, _COMPRESSED} & {*kinds}):
            raise ValueError("an array lacks its data")
        if category != _OPAQUE and length < 8:
            raise ValueError("an array lacks its shape")
        if category not in (_SPARSE, _OPAQUE):
            shape = struct.unpack_from(f"{self._order}{min(length // 4, 32)}I", body, 24)
            if math.prod(shape) > len(body):
                raise ValueError("an array is smaller than it claims")

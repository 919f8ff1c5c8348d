"""Files of named arrays, as sheets, and NumPy's .npz among them. Nothing is ever unpickled."""

import math
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from zrls_gym._base.errors import InputError
from zrls_gym.logs.formats.sheet import (
    MAX_COLUMNS,
    Row,
    Sheet,
    as_cell,
    check_unpacked,
    reading,
)
from zrls_gym.logs.log import check_size

KINDS = "biufUSMm"
"""Of the dtypes that can be a column: numbers, text and times."""

Arrays: TypeAlias = dict[str, NDArray[Any]]
Loader: TypeAlias = Callable[[Collection[str]], Arrays]

_BLOCK = 10_000


class _Column(NamedTuple):
    array: str
    length: int
    axis: int = 0  # along which the rows run
    place: int | None = None  # in a matrix


def array_sheets(
    path: Path, shapes: Mapping[str, tuple[int, ...]], load: Loader, doubt: str
) -> list[Sheet]:
    """Return a sheet for each length of array, and for each struct that stands by itself.

    An array may be one row short, as the inputs are when the last state has none.
    """
    columns = dict(_columns(shapes))
    if not columns:
        raise InputError(f"{path} holds no vector or matrix of numbers{doubt}: save some")
    lengths: dict[int, int] = {}
    for length in sorted({column.length for column in columns.values()}, reverse=True):
        lengths[length] = length + (lengths.get(length + 1) == length + 1)
    loose = {lengths[column.length] for column in columns.values() if "." not in column.array}
    groups: dict[tuple[str, int], dict[str, _Column]] = defaultdict(dict)
    for header, column in columns.items():
        length = lengths[column.length]
        struct = "" if length in loose else header.partition(".")[0]
        groups[struct, length][header.removeprefix(f"{struct}.")] = column
    return [
        _ArraySheet(path, title, run, load, doubt)
        for (title, _), group in groups.items()
        for run in _numbered(group)
    ]


def _numbered(columns: dict[str, _Column]) -> list[dict[str, _Column]]:
    """Split columns that all lie in numbered structs, such as run1.x and run2.x."""
    structs: dict[str, dict[str, _Column]] = defaultdict(dict)
    for header, column in columns.items():
        if not (struct := re.match(r".*?\d\)?(?=\.\D)", header)):
            return [columns]
        structs[struct[0]][header] = column
    return list(structs.values())


def _columns(shapes: Mapping[str, tuple[int, ...]]) -> Iterator[tuple[str, _Column]]:
    """Yield each vector, and the columns of each matrix, which may have been saved as rows."""
    sizes = {name: [size for size in shape if size != 1] for name, shape in shapes.items()}
    vectors, room = {shape[0] for shape in sizes.values() if len(shape) == 1}, MAX_COLUMNS
    for name, shape in sizes.items():
        if len(shape) == 1 and shape[0]:
            yield name, _Column(name, shape[0])
        elif len(shape) == 2:
            axis = max((0, 1), key=lambda k: (vectors <= {shape[k]}, shape[k]))
            if shape[1 - axis] <= room:
                room -= shape[1 - axis]
                for index in range(shape[1 - axis]):
                    yield f"{name}.{index}", _Column(name, shape[axis], axis, index)


class _ArraySheet(Sheet):
    def __init__(
        self, path: Path, title: str, columns: Mapping[str, _Column], load: Loader, doubt: str
    ) -> None:
        super().__init__(path, list(columns), title)
        self._columns, self._load, self.doubt = list(columns.values()), load, doubt

    def rows(self, columns: Sequence[int]) -> Iterator[Row]:
        used = [self._columns[i] for i in columns]
        length = max(column.length for column in used)
        check_size(self.name, length, len(used))
        arrays = self._load({column.array for column in used})
        vectors = []
        for column in used:
            array = arrays[column.array].squeeze()
            if column.place is not None:
                array = np.moveaxis(array, column.axis, 0)[:, column.place]
            vectors.append(
                array.astype(f"{kind}8[us]") if (kind := array.dtype.kind) in "Mm" else array
            )
        for first in range(0, length, _BLOCK):
            size = min(_BLOCK, length - first)
            cells = [
                [*map(as_cell, vector[first : first + size].tolist()), ""] for vector in vectors
            ]
            yield from enumerate(zip(*(part[:size] for part in cells), strict=True), first + 1)


def npz_sheets(path: Path, wanted: Sequence[str]) -> list[Sheet]:
    """Return the sheets of an .npz file, going by the headers of its arrays alone."""
    shapes, members, pickled = {}, {}, False
    with reading(path, "NumPy's arrays"), zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                version = npy.read_magic(file)[0]
                header = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
                shape, _, dtype = header(file)
            pickled |= dtype.hasobject
            size = max(math.prod(shape) * dtype.itemsize, archive.getinfo(member).file_size)
            for field in () if dtype.hasobject else dtype.names or [""]:
                part = dtype[field] if field else dtype
                if version >= 3:  # as version 2, but its header is UTF-8
                    field = field.encode("latin-1").decode()
                if part.base.kind in KINDS:
                    name = f"{member.removesuffix('.npy')}.{field}".rstrip(".")
                    shapes[name], members[name] = (*shape, *part.shape), (member, field, size)
    doubt = " (arrays of objects are pickles, which are never read)" * pickled
    return array_sheets(path, shapes, partial(_load_npz, path, members), doubt)


def _load_npz(
    path: Path, members: Mapping[str, tuple[str, str, int]], names: Collection[str]
) -> Arrays:
    sizes = {members[name][0]: members[name][2] for name in names}
    check_unpacked(path, sum(sizes.values()))
    whole = {}
    with reading(path, "NumPy's arrays"), zipfile.ZipFile(path) as archive:
        for member in sizes:
            with archive.open(member) as file:
                whole[member] = npy.read_array(file, allow_pickle=False)
    return {
        name: whole[member][field] if field else whole[member]
        for name, (member, field, _) in members.items()
        if name in names
    }

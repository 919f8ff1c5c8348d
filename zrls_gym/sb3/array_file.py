"""Named arrays in an .npz file, written atomically and read without pickle."""

import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike, replacing

Arrays: TypeAlias = dict[str, NDArray[Any]]

MAX_BYTES = 4_000_000_000


def save_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write arrays of numbers or text."""
    with replacing(path) as scratch:
        np.savez(scratch, **arrays)


def load_arrays(path: PathLike) -> Arrays:
    """Read what `save_arrays` wrote."""
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_BYTES:,} bytes")
            for name in archive.namelist():
                with archive.open(name) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                arrays[name.removesuffix(".npy")] = array
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}): restore it from a copy") from None
    return arrays

"""Array types, and the one place where array arguments are checked."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zrls_gym._base.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = Any
"""A NumPy structured array, or one item of it. Kernels read its fields as attributes."""


def finite(name: str, value: ArrayLike) -> Floats:
    """Return `value` as a new float64 array, refusing NaN and infinity."""
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, not {value!r:.80}") from error
    if not np.isfinite(array).all():
        cause = "NaN" if np.isnan(array).any() else "infinity"
        raise InputError(f"{name} contains {cause}: every entry must be a finite number")
    return array


def shaped(name: str, value: ArrayLike, shape: tuple[int | None, ...]) -> Floats:
    """Return `value` as a new finite array of `shape`, in which None stands for any length."""
    return sized(name, finite(name, value), shape)


def sized(name: str, array: Floats, shape: tuple[int | None, ...]) -> Floats:
    """Return `array` if it has this shape, in which None stands for any length."""
    if array.ndim != len(shape) or any(
        wanted not in (None, got) for wanted, got in zip(shape, array.shape, strict=True)
    ):
        raise InputError(
            f"{name} has shape {array.shape}: give shape {str(shape).replace('None', 'any')}"
        )
    return array


def filled(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Return an array of `shape` from either a scalar or an array of exactly that shape."""
    array = finite(name, value)
    return np.full(shape, array) if array.ndim == 0 else sized(name, array, shape)


def bound(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Like `filled`, for a half-width, which cannot be negative."""
    array = filled(name, value, shape)
    if (array < 0).any():
        raise InputError(f"{name} is negative: a bound is a half-width, so give 0 or more")
    return array


def copy_arrays(target: Any, source: Any) -> None:
    """Copy every array of a tuple, and of the tuples in it, into those of another like it."""
    for own, original in zip(target, source, strict=True):
        if isinstance(own, tuple):
            copy_arrays(own, original)
        elif isinstance(own, np.ndarray):
            own[...] = original


def fill(target: Floats, name: str, value: ArrayLike) -> None:
    """Copy `value`, flattened, into a vector after the checks of `shaped`. Quick when they pass."""
    if type(value) is np.ndarray and value.shape == target.shape and value.dtype.kind == "f":
        target[...] = value
        if math.isfinite(sum(target.tolist())):
            return
    target[:] = sized(name, finite(name, value).ravel(), target.shape)

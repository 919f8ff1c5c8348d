"""How kernels are compiled."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from zrls_gym._base.jit_cache import KernelCache, source_digest
from zrls_gym._base.jit_parts import as_part

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return _compile(function, _nrt=False, forceinline=False)


def hot_kernel(function: Function) -> Function:
    """Compile a kernel of the innermost loop, which is written out in each of its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def allocating_kernel(function: Function) -> Function:
    """Compile a function that creates arrays."""
    return _compile(function, _nrt=True, forceinline=False)


def parallel_kernel(function: Function) -> Function:
    """Compile a kernel that releases the GIL, so that threads can share its work."""
    return _compile(function, _nrt=False, nogil=True, forceinline=False)


def prepared(compiled: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Compile or load a kernel now, and return a call that takes arguments of just these types.

    That call skips Numba's choice among signatures, which costs as much as a small kernel.
    """
    entry: Callable[..., Any] = cast(Any, compiled).compile(tuple(map(numba.typeof, arguments)))
    return entry


def _compile(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        raise ImportError("zrls-gym's kernels run only when compiled: unset NUMBA_DISABLE_JIT")
    # Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
    options.update(fastmath={"reassoc", "contract"}, error_model="numpy", no_cfunc_wrapper=True)
    compiled = numba.njit(**options)(function)
    as_part(compiled, options)
    compiled._cache = KernelCache(function)
    source_digest(function.__module__)  # now, while the files are those that were imported
    return cast(Function, compiled)


@contextmanager
def preparing(what: str) -> Iterator[None]:
    """If kernels have to be compiled in this block, say that they are those of `what`."""
    before, _NOTICE.what = _NOTICE.what, what
    try:
        yield
    finally:
        _NOTICE.what = before


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once what each wait is for. Numba sends no event on a cache hit.

    It also pauses the garbage collector, which would go through Numba's many objects again and
    again.
    """

    def __init__(self) -> None:
        self.what, self.said = "", set[str]()
        self.depth, self.paused = 0, False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        self.depth += 1
        if self.depth > 1 or not module.startswith("zrls_gym."):
            return
        self.paused = gc.isenabled()
        gc.disable()
        if self.what not in self.said:
            self.said |= {self.what, ""}
            logging.getLogger("zrls_gym").warning(
                "zrls-gym: compiling kernels%s; later starts load them from the cache",
                self.what and f" for {self.what}",
            )

    def on_end(self, ended: Any) -> None:
        self.depth -= 1
        if self.paused and not self.depth:
            self.paused = False
            gc.enable()


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)

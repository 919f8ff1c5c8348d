"""How kernels are compiled and where they are cached.

Numba judges a cached function by its own file alone, so it would go on running the old code of a
callee, or the old value of a constant, that an upgrade has changed. A kernel's cache folder is
therefore named after the source of its module and of all that this imports. It lies in the user's
cache, which also lets a read-only install work.
"""

import functools
import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event

from zrls_gym._base.jit_parts import as_part

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORT = re.compile(r"^from (zrls_gym[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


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
    theirs = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_folder(theirs, function.__module__))
    try:
        # With no writable folder at all, compile at each start.
        with suppress(RuntimeError):
            compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = theirs
    return cast(Function, compiled)


def _cache_folder(root: str, module: str) -> Path:
    digest = source_digest(Path(__file__).parents[1], module)
    return Path(root or platformdirs.user_cache_dir("zrls-gym")) / digest


@functools.cache
def source_digest(package: Path, module: str) -> str:
    """Return a name for the source of a module and of all that it imports from the package."""
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources:
            sources[name], imported = _read_module(package, name)
            waiting += imported
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:16]


@functools.cache
def _read_module(package: Path, module: str) -> tuple[bytes, list[str]]:
    """Return a module's source, and the names of what it imports. Neither, if it is no file."""
    path = package.joinpath(*module.split(".")[1:]).with_suffix(".py")
    source = path.read_bytes() if module.startswith("zrls_gym.") and path.is_file() else b""
    imported = []
    for origin, listed in _IMPORT.findall(source.decode()):
        imported += [origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", listed))]
    return source, imported


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once that the wait is a compilation. Numba sends no event on a cache hit."""

    said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("zrls_gym.") and not self.said:
            self.said = True
            logging.getLogger("zrls_gym").warning(
                "zrls-gym: compiling kernels; later starts load them from the cache"
            )

    def on_end(self, ended: Any) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _CompileNotice())

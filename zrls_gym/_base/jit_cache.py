"""The cache of compiled kernels.

Numba judges a cached function by its own file alone, so it would go on running the old code of a
callee, or the old value of a constant, that an upgrade has changed. Here a kernel is filed under
the source of its module and of all that this imports, wherever the package is installed. The cache
only saves time: a file that is damaged is compiled again, and one that cannot be written is done
without.
"""

import functools
import hashlib
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching, compiler, serialize

_IMPORT = re.compile(r"^from (zrls_gym[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One kernel's files, each of which is a checksum and the code for one signature."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__name__
        self._owner = function.__qualname__

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None if it has to be compiled."""
        context.refresh()
        try:
            data = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, code = data[:_CHECKSUM], data[_CHECKSUM:]
        if hashlib.sha256(code).digest() != checksum:
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep a compiled kernel, if there is room."""
        path, code = self._path(signature, result.codegen), serialize.dumps(result._reduce())
        scratch = path.with_suffix(f".{secrets.token_hex(4)}")
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                scratch.write_bytes(hashlib.sha256(code).digest() + code)
                scratch.replace(path)
            finally:
                scratch.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = repr((self._owner, signature, codegen.magic_tuple(), numba.__version__, sys.version))
        name = f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"
        root = numba.config.CACHE_DIR or platformdirs.user_cache_dir("zrls-gym")
        return Path(root, source_digest(self._module), name)


@functools.cache
def source_digest(module: str) -> str:
    """Return a name for the source of a module and of all that it imports from the package."""
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources:
            sources[name], imported = read_module(name)
            waiting += imported
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:16]


@functools.cache
def read_module(module: str) -> tuple[bytes, list[str]]:
    """Return a loaded module's source, and the names of what it imports. A folder has neither."""
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "__init__.py")
    source = path.read_bytes() if path.stem != "__init__" and path.is_file() else b""
    imported = []
    for origin, listed in _IMPORT.findall(source.decode(errors="replace")):
        imported += [origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", listed))]
    return source, imported

"""An upgrade never runs stale kernels: the cache's name covers each file that is compiled in."""

import dis
import importlib
import inspect
import pkgutil
import shutil
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

import zrls_gym
from tests.compatibility.interface import defined_names
from zrls_gym._base import jit

PACKAGE = Path(zrls_gym.__file__).parent


def path_of(module):
    return Path(module.__file__).relative_to(PACKAGE)


@pytest.fixture(scope="module")
def modules():
    found = pkgutil.walk_packages(zrls_gym.__path__, "zrls_gym.")
    return [importlib.import_module(info.name) for info in found if "__main__" not in info.name]


def compiled_in(kernel, origins, seen):
    """Return the modules that define what a kernel reads, following its bytecode into callees."""
    function = kernel.py_func
    if function in seen:
        return set()
    seen.add(function)
    found, value = {sys.modules[function.__module__], jit}, None
    for step in dis.get_instructions(function):
        if step.opname == "LOAD_GLOBAL":
            value = function.__globals__.get(step.argval)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and inspect.ismodule(value):
            value = getattr(value, step.argval)
        else:
            value = None
            continue
        # Small numbers are shared, so several modules may seem to define one.
        owners = origins.get((step.argval, id(value)), set())
        found |= owners if len(owners) == 1 else set()
        if isinstance(value, Dispatcher):
            found |= compiled_in(value, origins, seen)
    return found


def test_the_name_changes_with_each_file_that_is_compiled_in(modules, tmp_path):
    origins, users = {}, {}
    for module in modules:
        for name in defined_names(module):
            origins.setdefault((name, id(getattr(module, name))), set()).add(module)
    for value in (value for module in modules for value in vars(module).values()):
        if isinstance(value, Dispatcher):
            for source in compiled_in(value, origins, set()):
                users.setdefault(path_of(source), set()).add(value.py_func.__module__)
    # These hold no kernel, only constants that kernels read.
    assert {Path("_base/rounding.py"), Path("paper/published.py")} <= users.keys()

    copy = shutil.copytree(PACKAGE, tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    for path, names in users.items():
        source = (copy / path).read_bytes()
        before = digests(copy, names)
        (copy / path).write_bytes(source + b"# changed\n")
        stale = dict(before.items() & digests(copy, names).items())
        assert not stale, f"a change to {path} would leave stale kernels in {sorted(stale)}"
        (copy / path).write_bytes(source)


def digests(package, names):
    jit.source_digest.cache_clear()
    jit._read_module.cache_clear()
    return {name: jit.source_digest(package, name) for name in names}

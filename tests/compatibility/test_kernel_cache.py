"""An upgrade never runs stale kernels: the cache's name covers each file that is compiled in."""

import dis
import importlib
import inspect
import pkgutil
import sys

import numba
import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import zrls_gym
from tests.compatibility.interface import defined_names
from zrls_gym._base import jit, jit_cache, rows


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


def test_the_name_changes_with_each_file_that_is_compiled_in(modules, monkeypatch):
    origins, users = {}, {}
    for module in modules:
        for name in defined_names(module):
            origins.setdefault((name, id(getattr(module, name))), set()).add(module)
    for value in (value for module in modules for value in vars(module).values()):
        if isinstance(value, Dispatcher):
            for source in compiled_in(value, origins, set()):
                users.setdefault(source.__name__, set()).add(value.py_func.__module__)
    # These hold no kernel, only constants that kernels read.
    assert {"zrls_gym._base.rounding", "zrls_gym.paper.published"} <= users.keys()

    read = jit_cache.read_module
    before = {name: jit_cache.source_digest(name) for names in users.values() for name in names}
    for changed, names in users.items():

        def edited(module, changed=changed):
            source, imported = read(module)
            return source + b"# changed" * (module == changed and bool(source)), imported

        monkeypatch.setattr(jit_cache, "read_module", edited)
        stale = [
            name for name in names if jit_cache.source_digest.__wrapped__(name) == before[name]
        ]
        assert not stale, f"a change to {changed} would leave stale kernels in {sorted(stale)}"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that runs a new kernel, and says whether the cache had it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "kernels"))

    def run():
        norm = jit.kernel(rows.norm.py_func)
        assert norm(np.array([1.0, -2.0, 9.0]), 2) == 3.0
        return bool(norm.stats.cache_hits)

    return run


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:99] + bytes(999)]
)
def test_a_damaged_kernel_is_compiled_again_and_kept(start, tmp_path, damage):
    assert [start(), start()] == [False, True]
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(), start()] == [False, True]


def test_kernels_run_where_the_cache_cannot_be_written(start, tmp_path):
    (tmp_path / "kernels").write_text("a file is in the folder's way")
    assert [start(), start()] == [False, False]

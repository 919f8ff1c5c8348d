"""Makes the old paths of `table` work in imports, as attributes and in pickles."""

import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

from zrls_gym._compat.table import FOLDERS, MODULES, NAMES

_PACKAGE = "zrls_gym."


def install() -> None:
    """Start to answer for old paths. It imports none of them."""
    _add_old_names(sys.modules[_PACKAGE[:-1]])
    sys.meta_path.insert(0, _Finder())


def successor(path: str) -> str | None:
    """Return where a module has moved, if it has. Both paths are within the package."""
    if path in MODULES:
        return MODULES[path]
    folder = max((old for old in FOLDERS if f"{path}.".startswith(f"{old}.")), key=len, default="")
    return FOLDERS[folder] + path.removeprefix(folder) if folder else None


def _lineage(path: str) -> list[str]:
    """Return a module's path, and each that it has had since."""
    return [path, *(_lineage(new) if (new := successor(path)) else ())]


def _add_old_names(module: ModuleType) -> None:
    """Give a module its former names, and a folder its modules, whether old or not yet loaded."""
    path, own = module.__name__.removeprefix(_PACKAGE), vars(module).get("__getattr__")
    pairs = ((old.rpartition("."), new.rpartition(".")) for old, new in NAMES.items())
    names = {old[2]: new for old, new in pairs if path in _lineage(old[0])}
    is_folder = "__path__" in vars(module)
    # A folder may have taken the name of a released module.
    former = MODULES.get(path)

    def look_up(name: str) -> Any:
        if name in names:
            return getattr(importlib.import_module(_PACKAGE + names[name][0]), names[name][2])
        if former and name == "__all__":
            return [key for key in dir(importlib.import_module(_PACKAGE + former)) if key[0] != "_"]
        if is_folder and name.isidentifier() and not name.startswith("__"):
            if importlib.util.find_spec(inner := f"{module.__name__}.{name}"):
                return importlib.import_module(inner)
            if former:
                return getattr(importlib.import_module(_PACKAGE + former), name)
        if own:
            return own(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    if names or is_folder:
        vars(module)["__getattr__"] = look_up


class _Finder(MetaPathFinder):
    """Finds today's modules as usual, and else an old path's successor."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE):
            return None
        others = (each for each in sys.meta_path if not isinstance(each, _Finder))
        found = next(filter(None, (each.find_spec(name, path, target) for each in others)), None)
        # A folder with no origin is what an upgrade leaves behind: a cache, and no source.
        if found and found.origin:
            found.loader = cast(Loader, _Today(found.loader))
            return found
        old = name.removeprefix(_PACKAGE)
        if new := successor(old):
            if (now := importlib.util.find_spec(_PACKAGE + new)) is None:
                return None
            is_folder = old not in MODULES and now.submodule_search_locations is not None
            return ModuleSpec(name, _Old(None if is_folder else new), is_package=is_folder)
        return ModuleSpec(name, _Old(None), is_package=True) if old in MODULES else None


class _Today:
    """A module's own loader, which then adds the old names."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _add_old_names(module)


class _Old(Loader):
    """Gives the very same module, so that patching it still works. Or else an empty one."""

    def __init__(self, new: str | None) -> None:
        self.new = new

    def exec_module(self, module: ModuleType) -> None:
        if self.new:
            sys.modules[module.__name__] = importlib.import_module(_PACKAGE + self.new)
        else:
            _add_old_names(module)

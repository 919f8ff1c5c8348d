"""In a checkout, four folders of the package lie beside it. This makes them importable there.

A wheel has them inside. But Python prefers the current folder to what is installed, so without
this a script that is run at the top of a clone would find a package with no shields.
"""

import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

FOLDERS = ("envs", "experiments", "hardware", "shields")


def extend(package_path: list[str]) -> None:
    """Add those folders, and nothing else beside the package, to its `__path__`."""
    package = Path(package_path[0]).absolute()
    project = package.with_name("pyproject.toml")
    if project.is_file() and not (package / "shields" / "__init__.py").is_file():
        finder: Any = _Beside(package.parent)
        sys.path_importer_cache[str(project)] = finder
        package_path.append(str(project))


class _Beside:
    def __init__(self, root: Path) -> None:
        self.root = str(root)

    def find_spec(self, name: str, target: object = None) -> ModuleSpec | None:
        ours = name.rpartition(".")[2] in FOLDERS
        return PathFinder.find_spec(name, [self.root]) if ours else None

    def iter_modules(self, prefix: str = "") -> Iterator[tuple[str, bool]]:
        """For `pkgutil`."""
        return ((prefix + name, True) for name in FOLDERS)

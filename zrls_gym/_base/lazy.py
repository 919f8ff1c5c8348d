"""Exports that load on first use, so that importing a package costs little and needs no extra."""

import ast
import importlib
from pathlib import Path
from typing import Any


def export(package: dict[str, Any]) -> None:
    """Offer, on first use, what a package's `__init__.py` imports under `if TYPE_CHECKING`.

    `package` is its `globals()`. Type checkers and the reference read the very same lines.
    """
    statements = ast.parse(Path(package["__file__"]).read_bytes()).body
    origins = {
        alias.name: str(line.module)
        for block in statements
        if isinstance(block, ast.If)
        for line in block.body
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
    }

    def load(name: str) -> Any:
        if name not in origins:
            raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")
        if origins[name] == package["__name__"]:
            return importlib.import_module(f"{origins[name]}.{name}")
        return package.setdefault(name, getattr(importlib.import_module(origins[name]), name))

    package.update(__getattr__=load, __dir__=lambda: sorted({*package, *origins}))

"""The tree stays easy to read: small folders, each of which says what it is for."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = ("zrls_gym", "shields", "envs", "hardware", "experiments")
MAX_FILES = 16
"""Fifteen, and an `__init__.py`."""


def folders(top):
    """Return the folders that hold Python files."""
    return sorted({path.parent for path in (ROOT / top).rglob("*.py")})


@pytest.mark.parametrize("top", [*SOURCES, "tests"])
def test_no_folder_is_crowded(top):
    counts = {folder: sum(path.is_file() for path in folder.iterdir()) for folder in folders(top)}
    assert counts
    assert not {str(folder): count for folder, count in counts.items() if count > MAX_FILES}


@pytest.mark.parametrize("top", SOURCES)
def test_each_folder_says_what_it_is_for(top):
    for folder in folders(top):
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes())), folder


def test_nothing_is_a_symbolic_link():
    """A clone on Windows would hold a text file in its place."""
    paths = (path for top in (*SOURCES, "tests", "docs") for path in (ROOT / top).rglob("*"))
    assert not [path for path in paths if path.is_symlink()]

"""The errors that mean "mend your input", as opposed to a fault in this package."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the mend."""


class SpecError(InputError):
    """A spec that cannot be used. The message starts with the place in the spec."""


class ShieldWarning(UserWarning):
    """The shield goes on, but with less than was asked of it. The message names the mend."""


class MissingExtraError(ImportError):
    """An optional dependency is absent. The message names the install command."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the mend for a word that is not in `known`: the nearest one, or all of them."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return f"use one of: {', '.join(names)}"


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the optional dependency group `extra` provides."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'{error.name} is not installed: run pip install ".[{extra}]" in the zrls-gym checkout'
        ) from error

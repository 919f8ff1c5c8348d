"""The options by which every command names an env."""

import json
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from zrls_gym._base.errors import InputError

ENV_HELP = "ltv, cstr, car, a Gymnasium id, MODULE:ID or FILE.py:ID."

SpecFile: TypeAlias = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The spec. By default the env's own.")
]
EnvArguments: TypeAlias = Annotated[
    list[str] | None,
    typer.Option("--env-arg", metavar="KEY=VALUE", help="For gym.make. Repeat it for several."),
]
StateSource: TypeAlias = Annotated[
    str | None,
    typer.Option(
        metavar="SOURCE",
        help="Where the states come from: observation, info, MODULE:FUNCTION or FILE.py:FUNCTION.",
    ),
]

_PYTHON = {"True": True, "False": False, "None": None}


def env_arguments(words: Iterable[str] | None) -> dict[str, Any]:
    """Read each KEY=VALUE. A value is read as in TOML, or True, False or None, or else is text.

    >>> env_arguments(["g=9.81", "continuous=True", "map_name=8x8", "size=[2, 3]"])
    {'g': 9.81, 'continuous': True, 'map_name': '8x8', 'size': [2, 3]}
    """
    arguments = {}
    for word in words or ():
        key, equals, text = word.partition("=")
        if not equals or not key.isidentifier():
            raise InputError(f"--env-arg {word!r:.60} is not valid: write it as KEY=VALUE")
        arguments[key] = _value(key, text)
    return arguments


def _value(key: str, text: str) -> Any:
    try:
        [value] = tomllib.loads(f"value = {text}").values()
        json.dumps(value)  # a date stays text
    except RecursionError:
        raise InputError(f"--env-arg {key}: its brackets are nested too deeply") from None
    except (ValueError, TypeError):
        if text.startswith(("[", "{")):
            raise InputError(
                f"--env-arg {key}: {text!r:.60} is not valid: write a list as [1, 2] "
                "and a table as {a = 1}"
            ) from None
        return _PYTHON.get(text, text)
    return value

"""The `zrls` command: finds the subcommands, and turns bad input into one line and exit code 2."""

import importlib
import io
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from zrls_gym._base.errors import InputError, MissingExtraError
from zrls_gym.experiments import commands
from zrls_gym.version import VERSION

# In the order in which a newcomer needs them.
_ORDER = (
    *("demo", "view", "fit", "check", "train", "eval", "replay"),
    *("reach", "paper", "emulate", "drive", "bench", "sweep"),
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `zrls` and return its exit code."""
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    # Help and tables have Greek letters, which a console such as Windows' cp1252 lacks.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in (
        "strict",
        "surrogateescape",
    ):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(_app(words[0])(words, prog_name="zrls", standalone_mode=False) or 0)
    except (InputError, MissingExtraError) as error:
        return _refuse(str(error))
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (typer.Abort, KeyboardInterrupt):
        return 130
    except typer.TyperException as error:
        return _refuse(f"{error.format_message()} See zrls --help.")


def _app(first_word: str) -> typer.Typer:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    names = sorted(
        (info.name for info in pkgutil.iter_modules(commands.__path__)), key=_ORDER.index
    )
    # Import only the one that is asked for: the others bring in Matplotlib or pygame.
    for name in [first_word] if first_word in names else names:
        app.command(name)(importlib.import_module(f"{commands.__name__}.{name}").command)
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"zrls-gym {VERSION}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Shield reinforcement-learning agents with reachable sets that are learned online."""


def _refuse(message: str) -> int:
    print(f"zrls: {' '.join(message.split())}", file=sys.stderr)
    return 2

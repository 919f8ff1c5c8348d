"""What the commands that train and evaluate share: options, and the check for the extra."""

from typing import Annotated, Any, TypeAlias

import typer

from zrls_gym._base.errors import InputError, require
from zrls_gym.envs.drift import KINDS
from zrls_gym.experiments.training.settings import SHIELDS

ShieldChoice: TypeAlias = Annotated[str | None, typer.Option(help=f"One of {', '.join(SHIELDS)}.")]
NoShield: TypeAlias = Annotated[bool, typer.Option("--no-shield", help="Short for --shield none.")]
Drift: TypeAlias = Annotated[str | None, typer.Option(help=f"One of {', '.join(KINDS)}.")]
Payload: TypeAlias = Annotated[float | None, typer.Option(help="The car's load in kilograms.")]


def given(**options: Any) -> dict[str, Any]:
    """Return the options that have a value."""
    return {key: value for key, value in options.items() if value is not None}


def shield_name(shield: str | None, no_shield: bool) -> str | None:
    """Return the shield that the two options ask for, if they ask for one."""
    if no_shield and shield not in (None, "none"):
        raise InputError(f"--no-shield contradicts --shield {shield}: give only one")
    return "none" if no_shield else shield


def require_training() -> None:
    """Say how to install what training needs, if any of it is missing."""
    require("stable_baselines3", "train")
    require("tensorboard", "train")

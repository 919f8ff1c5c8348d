"""What the commands that train and evaluate share: options, and the check for the extra."""

from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from zrls_gym._base.errors import InputError, require
from zrls_gym.envs.drift import KINDS
from zrls_gym.experiments.env_options import env_arguments
from zrls_gym.registration import SIMULATED
from zrls_gym.sb3.settings import SHIELDS
from zrls_gym.spec.schema import load_spec
from zrls_gym.tools.any_env.source import env_name

ShieldChoice: TypeAlias = Annotated[str | None, typer.Option(help=f"One of {', '.join(SHIELDS)}.")]
NoShield: TypeAlias = Annotated[bool, typer.Option("--no-shield", help="Short for --shield none.")]
Drift: TypeAlias = Annotated[str | None, typer.Option(help=f"One of {', '.join(KINDS)}.")]
Payload: TypeAlias = Annotated[float | None, typer.Option(help="The car's load in kilograms.")]
Sensor: TypeAlias = Annotated[
    float | None, typer.Option(help="A built-in env's sensor error, as a share of each span.")
]
Delay: TypeAlias = Annotated[
    int | None, typer.Option(help="Steps until an action reaches a built-in env's plant.")
]
Trust: TypeAlias = Annotated[
    bool, typer.Option("--trust", help="Import and run the code that the run folder names.")
]


def given(**options: Any) -> dict[str, Any]:
    """Return the options that have a value."""
    return {key: value for key, value in options.items() if value is not None}


def env_settings(
    spec: Path | None, arguments: list[str] | None, state: str | None, **others: Any
) -> dict[str, Any]:
    """Return the settings that the options about the env give, with the spec's file read."""
    stated = None if spec is None else load_spec(spec).to_dict()
    return given(spec=stated, env_args=env_arguments(arguments) or None, state=state, **others)


def changed(saved: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return settings with changes, of which those to a table leave its other keys alone."""
    merged = saved | changes
    for key in ("algorithm", "env_args"):
        if all(isinstance(table.get(key), dict) for table in (saved, changes)):
            merged[key] = saved[key] | changes[key]
    return merged


def suited(table: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of a new run, with the defaults that suit a black box if it has one."""
    try:
        spec = load_spec(table["spec"])
    except (KeyError, InputError):  # the settings' own check names the fault
        return table
    if spec.states_every_noise or env_name(str(table.get("env"))) in SIMULATED:
        return table
    return {"penalty": "auto", "share": spec.on_reset == "keep", **table}


def shield_name(shield: str | None, no_shield: bool) -> str | None:
    """Return the shield that the two options ask for, if they ask for one."""
    if no_shield and shield not in (None, "none"):
        raise InputError(f"--no-shield contradicts --shield {shield}: give only one")
    return "none" if no_shield else shield


def require_training() -> None:
    """Say how to install what training needs, if any of it is missing."""
    require("stable_baselines3", "train")
    require("tensorboard", "train")

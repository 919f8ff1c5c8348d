"""Checks of the arguments that the tools share."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike
from zrls_gym.spec.schema import Spec

PICTURES = (".png", ".svg", ".pdf")


def action_limit(flag: str, text: ArrayLike | None, default: Floats) -> Floats:
    """Read one number, or one an input. As text, they have commas between."""
    try:
        given = np.array(text.split(",") if isinstance(text, str) else text, float)
        return default if text is None else np.full(default.shape, given)
    except (TypeError, ValueError):
        raise InputError(
            f"{flag} is {text!r:.40}: give one number, or {len(default)} with commas between"
        ) from None


def action_limits(
    spec: Spec, low: ArrayLike | None, high: ArrayLike | None, seen: Floats
) -> tuple[Floats, Floats]:
    """Return the given limits, or else the ends of the spec's `actions` or of the rows `seen`."""
    if spec.actions and all(len(row) == len(spec.inputs) for row in spec.actions):
        seen = np.array(spec.actions, float)
    return action_limit("low", low, seen.min(axis=0)), action_limit("high", high, seen.max(axis=0))


def whole_number(name: str, value: object, least: int, most: int = 2**63) -> None:
    """Refuse anything but a whole number between these."""
    if type(value) is bool or not isinstance(value, int | np.integer) or not least <= value <= most:
        span = f"{least:,} or more" if most == 2**63 else f"from {least:,} to {most:,}"
        raise InputError(f"{name} is {value!r:.40}: give a whole number, {span}")


def picture_path(name: str, path: PathLike) -> Path:
    """Refuse a path to which no picture can be written."""
    if Path(path).suffix.lower() not in PICTURES or Path(path).is_dir():
        raise InputError(f"{name} {path}: name a file that ends in {', '.join(PICTURES)}")
    return Path(path)

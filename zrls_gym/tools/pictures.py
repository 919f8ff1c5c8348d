"""Putting users' names and units in pictures and tables."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from zrls_gym._base.files import replacing
from zrls_gym.spec.schema import Spec

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def unit_text(spec: Spec, name: str) -> str:
    """Return a name's unit, if it has one, without control characters."""
    return "".join(c if c.isprintable() else " " for c in spec.units.get(name, "")).strip()


def axis_label(spec: Spec, name: str) -> str:
    """Return a name with its unit in brackets."""
    return f"{name} ({unit})" if (unit := unit_text(spec, name)) else name


def save_figure(path: Path, draw: Callable[[], "Figure"]) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    from matplotlib import rc_context  # slow to load

    # In a user's text a dollar sign is no formula, and a letter that the font lacks is no fault.
    with rc_context({"text.parse_math": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        with replacing(path) as scratch:
            draw().savefig(scratch, dpi=130)

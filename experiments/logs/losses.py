"""Counting what was left out of a log, and saying how to keep it."""

import math
from collections.abc import Mapping

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.experiments.logs.log import NO_CLOCK

SKIPPED = {
    "episode_ends": "steps from one episode to the next",
    "clock_resets": "steps on which the clock went back",
    "gaps": "gaps",
    "short_steps": "steps under half the usual length",
    "jumps": "sensor jumps",
    "unknown_inputs": "steps with no known input",
    "repeated_stamps": "rows that repeat a time stamp",
    "missing_values": "blank or non-finite states and times",
    "cut_last_line": "last line, cut short",
}
TOLERATED = 0.05
"""The share of a log that may be lost without a note."""


def counted(skipped: Mapping[str, int]) -> str:
    """Return the counts that are not zero, for a message.

    >>> counted({"gaps": 2, "jumps": 0})
    'gaps: 2'
    """
    return "; ".join(f"{SKIPPED[key]}: {count:,}" for key, count in skipped.items() if count)


def loss_and_mend(
    lost: Mapping[str, float], kept: float, mends: Mapping[str, str]
) -> tuple[float, str]:
    """Return the share that was lost and, if that is much, the mends of its chief causes."""
    causes = sorted(mends, key=lambda key: -lost[key])
    total = sum(lost[key] for key in causes)
    share = total / max(1, total + kept)
    chief = {mends[key]: None for key in causes if lost[key] >= total / 10}
    return share, "; ".join(chief) if share > TOLERATED else ""


def mends_for(gaps: Floats, step: float, duration: float, other_clock: str) -> dict[str, str]:
    """Return the option that keeps each kind of loss. `gaps` are their lengths."""
    reclock = (
        f"--time {NO_CLOCK} takes each row as one step"
        if other_clock == NO_CLOCK
        else f"--time {other_clock} goes by the other clock"
    )
    # A few long pauses should not set the step.
    bridged = gaps[gaps <= 4 * np.median(gaps)] if len(gaps) else gaps
    dt = _rounded_up(max(2.002 * bridged.max(initial=0.0), 1.2 * step))
    pauses = len(gaps) - int((gaps <= dt / 2).sum())
    resample = f"--dt {dt:g} keeps the uneven steps, by resampling them"
    if pauses:
        resample += f", all but the longest {pauses:,}"
    return {
        **dict.fromkeys(("gaps", "short_steps"), resample if dt < duration / 2 else reclock),
        **dict.fromkeys(("clock_resets", "repeated_stamps"), reclock),
        "jumps": "--keep-jumps takes the jumps for real motion",
        "unknown_inputs": "--hold-inputs takes each command to hold until the next",
        "missing_values": "no option keeps rows in which a state is missing",
    }


def _rounded_up(value: float) -> float:
    """Round up to two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-6) * unit:.3g}")

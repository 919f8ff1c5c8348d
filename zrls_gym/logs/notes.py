"""What a user is told of a log: what was left out, how to keep it, and what fits no spec."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.logs.log import NO_CLOCK
from zrls_gym.logs.signals import Signal
from zrls_gym.spec.schema import Spec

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
SAME_RATE = 0.1
"""The share by which two lengths of step may differ and still count as one."""
TOLERATED = 0.05
"""The share of a log that may be lost without a note."""

_WORTH_RESAMPLING = 1 / 8  # of the usable steps, which a longer step must leave to be advised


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
    pauses = gaps[gaps > dt / 2]
    resample = f"--dt {dt:g} keeps the uneven steps, by resampling them"
    if len(pauses):
        resample += f", all but the longest {len(pauses):,}"
    # A stretch loses half a step at its end.
    left = (duration - pauses.sum()) / dt - len(pauses) / 2
    if left < _WORTH_RESAMPLING * (duration - gaps.sum()) / step:
        resample = "no option keeps the gaps, since a step that spans them would leave too few"
    return {
        **dict.fromkeys(("gaps", "short_steps"), resample if dt < duration / 2 else reclock),
        **dict.fromkeys(("clock_resets", "repeated_stamps"), reclock),
        "jumps": "--keep-jumps takes the jumps for real motion",
        "unknown_inputs": "--hold-inputs takes each command to hold until the next",
        "missing_values": "no option keeps rows in which a state is missing",
    }


def other_step(spec: Spec, dt: float | None) -> list[str]:
    """Return a warning if the spec was fitted at another step than `dt`, or may have been."""
    if spec.dt is None or (dt is not None and abs(spec.dt - dt) <= SAME_RATE * dt):
        return []
    fitted = f"the spec was fitted at a step of {spec.dt:g} s"
    if dt is None:
        return [f"{fitted}, which cannot be checked on a log with no clock"]
    mend = f"give --dt {spec.dt:g}, or fit it again" if spec.dt > dt else "fit it again"
    return [f"warning: {fitted}, so its bounds do not hold at this log's {dt:g} s: {mend}"]


def places(what: str, times: Floats, unit: str) -> list[str]:
    """Return a note on where the first few breaks of a kind are."""
    if not len(times):
        return []
    shown = ", ".join(f"{t:.6g} s" if unit == "s" else f"row {t + 1:.0f}" for t in times[:5])
    return [f"{what} begin at {shown}{' and later' * (len(times) > 5)}"]


def hints(spec: Spec, states: Floats, together: Bools, commands: list[Signal]) -> Iterator[str]:
    """Yield what suggests that the spec and the log do not match."""
    for name, column in zip(spec.states, states.T, strict=True):
        if np.ptp(column) == 0:
            yield f"{name} never changes: check its column"
        elif name not in spec.angles and _wraps(column, together):
            yield f"{name} jumps by a whole turn: if it is an angle, list it under angles"
    for name, signal in zip(spec.inputs, commands, strict=True):
        if len(signal.time) < 0.8 * len(states):
            yield f"{name} is logged less often than the states, so each value is held"


def _wraps(column: Floats, together: Bools) -> bool:
    """Say whether a state keeps within one turn, and runs on smoothly from one end to the other."""
    low, high = column.min() + 1e-3, column.max() - 1e-3
    if not (-math.pi <= low <= high <= math.pi or 0 <= low <= high <= math.tau):
        return False
    sizes = np.abs(np.diff(column)[together])
    leaps, others = sizes[sizes > math.pi], sizes[sizes <= math.pi]
    return len(leaps) > 0 and np.median(math.tau - leaps) <= 2 * others.max(initial=0.0) < math.pi


def _rounded_up(value: float) -> float:
    """Round up to two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-6) * unit:.3g}")

"""Turning a log's rows into steps of equal length, broken wherever nothing may be learned."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym._base.errors import InputError
from zrls_gym.experiments.logs.jumps import find_jumps
from zrls_gym.experiments.logs.log import Log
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

_LATE = 1.5  # usual intervals, after which a sample has been lost
_SAME_RATE = 0.1
_LARGEST = 1e100
_TURN = 2 * math.pi


class Steps(NamedTuple):
    """States at equal intervals, and the inputs between them. Angles are unwrapped."""

    time: Floats  # (samples,) from the start, with episodes end to end
    states: Floats  # (samples, states)
    inputs: Floats  # (samples - 1, inputs)
    joined: Bools  # (samples - 1,) whether each sample and the next make a transition
    dt: float | None  # seconds; None if the log has no clock, when `time` counts rows
    skipped: dict[str, int]  # by the keys of SKIPPED
    notes: list[str]

    def stretches(self) -> Iterator[tuple[int, int]]:
        """Yield the first and the last sample of each unbroken run of transitions."""
        edges = np.flatnonzero(np.diff(self.joined, prepend=False, append=False))
        for first, last in edges.reshape(-1, 2):
            yield int(first), int(last)

    def after(self, lags: int) -> Ints:
        """Return the transitions that directly follow at least `lags` others."""
        index = np.arange(len(self.joined))
        last_break = np.maximum.accumulate(np.where(self.joined, -1, index))
        return np.flatnonzero(index - last_break > lags)


class _Signal(NamedTuple):
    time: Floats  # strictly rising
    values: Floats


def to_steps(log: Log, spec: Spec, dt: float | None) -> Steps:
    """Return a log's steps, at its own rate or `dt` seconds apart."""
    skipped, notes = {key: log.skipped[key] for key in SKIPPED}, list(log.notes)
    rows, values, starts = _timeline(log, dt, skipped, notes)
    signals = _signals(rows, values, spec, skipped)
    measured, commands = signals[: len(spec.states)], signals[len(spec.states) :]

    # The slowest state sets the pace, and the others give their latest value.
    time = min(measured, key=lambda signal: len(signal.time)).time
    states = np.column_stack([_held(signal, time, starts, rows, True) for signal in measured])
    complete = ~np.isnan(states).any(axis=1)
    time, states = time[complete], states[complete]
    _unwrap_angles(states, spec, log.headers, notes)
    lengths, together = np.diff(time), np.diff(np.searchsorted(starts, time, "right")) == 0
    if not together.any():
        raise _no_steps(skipped)
    period = float(np.quantile(lengths[together], 0.5, method="lower"))
    step = _step_length(period, dt)

    longest = max(_LATE * period, step / 2)
    gaps = together & (lengths > longest)
    short = together & (lengths < period / 2) & (step == period)
    joined = together & ~gaps & ~short
    # While nothing at all was logged, a command may have been lost too.
    starts = np.union1d(starts, rows[1:][np.diff(rows) > longest])
    inputs = _inputs(commands, time, period, starts, rows)
    jumps = find_jumps(states, inputs, joined)
    jumped = jumps.any(axis=1)
    joined &= ~jumped
    skipped.update(gaps=int(gaps.sum()), short_steps=int(short.sum()), jumps=int(jumped.sum()))
    unit = "row" if log.time is None and dt is None else "s"
    notes += _places("gaps", time[:-1][gaps], unit) + _places("jumps", time[:-1][jumped], unit)
    notes += _hints(spec, states, jumps, commands)

    if step != period:
        time, states, joined = _resample(time, states, joined, step)
        inputs = _inputs(commands, time, step, starts, rows)
    unknown = joined & np.isnan(inputs).any(axis=1)
    skipped["unknown_inputs"] = int(unknown.sum())
    joined &= ~unknown
    if not joined.any():
        raise _no_steps(skipped, f" of {step:.3g} s" if step != period else "")
    _restart_angles(states, spec, joined)
    seconds = None if unit == "row" else float(f"{step:.4g}")
    return Steps(time, np.ascontiguousarray(states), inputs, joined, seconds, skipped, notes)


def _timeline(
    log: Log, dt: float | None, skipped: dict[str, int], notes: list[str]
) -> tuple[Floats, Floats, Floats]:
    """Return times that never fall, their rows, and when each episode or reset clock starts."""
    values, episodes = log.values, np.cumsum(log.restarts)
    time = log.time
    if time is None:
        time = np.arange(len(values), dtype=np.float64) * (dt or 1.0)
        notes.append("there is no clock, so each row is one step and gaps cannot be seen")
    timed = np.abs(time) < _LARGEST
    if not timed.all():
        skipped["missing_values"] += int((~timed).sum())
        time, values, episodes = time[timed], values[timed], episodes[timed]
    if len(time) < 2:
        raise _no_steps(skipped)
    moves = np.diff(time)[np.diff(episodes) == 0]
    if (moves < 0).sum() > 9 * (moves > 0).sum():
        time, values, episodes = time[::-1], values[::-1], episodes[::-1]
        notes.append("the newest row comes first, so the log is read from its end")
    lengths, ends = np.diff(time), np.diff(episodes) != 0
    resets = (lengths < 0) & ~ends
    skipped.update(episode_ends=int(ends.sum()), clock_resets=int(resets.sum()))
    breaks = ends | resets
    usual = np.median(lengths[lengths > 0]) if (lengths > 0).any() else 1.0
    time = time - time[0] + np.cumsum(np.append(0.0, np.where(breaks, usual - lengths, 0.0)))
    return time, values, time[np.append(True, breaks)]


def _signals(time: Floats, values: Floats, spec: Spec, skipped: dict[str, int]) -> list[_Signal]:
    """Return each column without its blanks, and with the first value of a repeated stamp."""
    signals, commanded = [], np.isfinite(values[:, -1])
    for name, column in zip([*spec.states, *spec.inputs], values.T, strict=True):
        known = np.flatnonzero(np.abs(column) < _LARGEST)
        if not len(known):
            raise InputError(f"the log has no value of {name!r}: name its column with --column")
        first = known[np.diff(time[known], prepend=-np.inf) > 0]
        if name in spec.states:
            skipped["repeated_stamps"] = max(skipped["repeated_stamps"], len(known) - len(first))
            # Where sensors and commands have rows of their own, a blank is no loss.
            if len(known) > 0.8 * len(column) and commanded[known].sum() > commanded.sum() / 2:
                skipped["missing_values"] += len(column) - len(known)
        whole = len(first) == len(time)
        signals.append(_Signal(time, column) if whole else _Signal(time[first], column[first]))
    return signals


def _held(signal: _Signal, at: Floats, starts: Floats, rows: Floats, periodic: bool) -> Floats:
    """Return the latest value at each time, or NaN if none is of the same episode and fresh.

    A value goes stale when the next is overdue. That takes a signal which is `periodic`, or is
    seen to be; one that is logged only when it changes holds until it does.
    """
    latest = np.searchsorted(signal.time, at, "right") - 1
    parts = np.searchsorted(starts, signal.time, "right")
    known = (latest >= 0) & (parts[latest] == np.searchsorted(starts, at, "right"))
    intervals = np.diff(signal.time)[np.diff(parts) == 0]
    if len(intervals):
        usual = np.median(intervals)
        steady = len(intervals) >= 10 and np.mean(np.abs(intervals - usual) < usual / 2) >= 0.8
        if periodic or steady:
            # A state is due in an episode's last row too, but a command is not.
            ends = (
                np.append(rows[np.searchsorted(rows, starts[1:]) - 1], rows[-1]) + periodic * usual
            )
            following = np.minimum(np.append(signal.time[1:], np.inf), ends[parts - 1])
            overdue = (following - signal.time > _LATE * usual)[latest]
            known &= ~overdue | (at - signal.time[latest] < 0.75 * usual)
    return np.where(known, signal.values[latest], np.nan)


def _inputs(
    commands: list[_Signal], time: Floats, step: float, starts: Floats, rows: Floats
) -> Floats:
    """Return the commands in force halfway through each step.

    A controller answers a state a moment after it, so the one in force at the start is the last.
    """
    middles = time[:-1] + 0.499 * np.minimum(np.diff(time), _LATE * step)
    inputs = np.empty((len(middles), len(commands)))
    for j, signal in enumerate(commands):
        inputs[:, j] = _held(signal, middles, starts, rows, False)
    return inputs


def _step_length(period: float, dt: float | None) -> float:
    if dt is None or abs(dt - period) <= _SAME_RATE * period:
        return period
    if dt < period:
        raise InputError(
            f"--dt {dt:g} is shorter than the {period:.4g} s between the log's states: give a "
            "longer one; if its clock is not in seconds, end the header with a unit such as (ms)"
        )
    return dt


def _resample(
    time: Floats, states: Floats, joined: Bools, step: float
) -> tuple[Floats, Floats, Bools]:
    """Interpolate each unbroken stretch onto a grid that starts at its first sample."""
    firsts, lasts = time[np.append(True, ~joined)], time[np.append(~joined, True)]
    counts = np.floor((lasts - firsts) / step + 1e-4).astype(np.int64) + 1
    stretch = np.repeat(np.arange(len(counts)), counts)
    ticks = np.arange(len(stretch)) - (np.cumsum(counts) - counts)[stretch]
    grid = np.minimum(firsts[stretch] + step * ticks, lasts[stretch])
    samples = np.arange(len(time))
    places = np.interp(grid, time, samples)
    # Rounding in the clock must not blur a sample that lies on the grid.
    places = np.where(np.abs(places - places.round()) < 1e-3, places.round(), places)
    resampled = np.column_stack([np.interp(places, samples, column) for column in states.T])
    return grid, resampled, np.diff(stretch) == 0


def _unwrap_angles(states: Floats, spec: Spec, headers: list[str], notes: list[str]) -> None:
    for name in spec.angles:
        i = spec.states.index(name)
        if re.search(r"(?<![a-z])deg(rees?)?\W*$|°\W*$", headers[i].lower()):
            states[:, i] = np.radians(states[:, i])
            notes.append(f"{name} is turned from degrees into radians")
        elif (np.abs(np.abs(np.diff(states[:, i])) - 360) < 30).any() and np.ptp(
            states[:, i]
        ) < 361:
            raise InputError(
                f"the angle {name!r} wraps at 360, so it seems to be in degrees: "
                "log radians, or end its header with (deg)"
            )
        states[:, i] = np.unwrap(states[:, i])


def _restart_angles(states: Floats, spec: Spec, joined: Bools) -> None:
    """Start each stretch within ±π, so that turns do not add up over the episodes."""
    first = np.maximum.accumulate(np.where(np.append(False, joined), 0, np.arange(len(states))))
    for i in map(spec.states.index, spec.angles):
        states[:, i] -= _TURN * np.rint(states[first, i] / _TURN)


def _places(what: str, times: Floats, unit: str) -> list[str]:
    if not len(times):
        return []
    shown = ", ".join(f"{t:.6g} s" if unit == "s" else f"row {t + 1:.0f}" for t in times[:5])
    return [f"{what} begin at {shown}{' and later' * (len(times) > 5)}"]


def _hints(spec: Spec, states: Floats, jumps: Bools, commands: list[_Signal]) -> Iterator[str]:
    """Yield what suggests that the spec and the log do not match."""
    for name, column, jumped in zip(spec.states, states.T, jumps.T, strict=True):
        if np.ptp(column) == 0:
            yield f"{name} never changes: check its column"
        elif (np.abs(np.abs(np.diff(column)[jumped]) - _TURN) < 0.5).any():
            yield f"{name} jumps by a whole turn: if it is an angle, list it under angles"
    for name, signal in zip(spec.inputs, commands, strict=True):
        if len(signal.time) < 0.8 * len(states):
            yield f"{name} is logged less often than the states, so each value is held"


def _no_steps(skipped: dict[str, int], length: str = "") -> InputError:
    causes = [f"{SKIPPED[key]}: {count:,}" for key, count in skipped.items() if count]
    return InputError(
        f"the log has no usable step{length} ({'; '.join(causes) or 'it is too short'}): "
        "give a longer log, and check --time and --dt"
    )

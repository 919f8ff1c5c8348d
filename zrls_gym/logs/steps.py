"""Turning a log's rows into steps of equal length, broken wherever nothing may be learned."""

import math
from functools import partial

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym._base.errors import InputError
from zrls_gym.learning.fitting.steps import Steps, longest_lag
from zrls_gym.logs.jumps import find_jumps, foreseen
from zrls_gym.logs.log import Log, in_degrees
from zrls_gym.logs.notes import (
    SAME_RATE,
    SKIPPED,
    counted,
    hints,
    loss_and_mend,
    mends_for,
    other_step,
    places,
)
from zrls_gym.logs.signals import LATE, Breaks, Signal, command_at, latest_state
from zrls_gym.spec.schema import Spec

__all__ = ["SKIPPED", "Steps", "check_dt", "to_steps"]

_SILENCE = 5  # usual intervals with no row at all, in which a command may have been lost too
_LARGEST = 1e100
_TURN = 2 * math.pi


def check_dt(dt: float | None) -> None:
    """Refuse a step that is no length of time."""
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"--dt is {dt}: give a number of seconds above 0")


def to_steps(
    log: Log, spec: Spec, dt: float | None, *, keep_jumps: bool = False, hold_inputs: bool = False
) -> Steps:
    """Return a log's steps, at its own rate or `dt` seconds apart."""
    skipped, notes = {key: log.skipped[key] for key in SKIPPED}, list(log.notes)
    rows, values, breaks = _timeline(log, dt, skipped, notes)
    signals, overwritten = _signals(rows, values, spec, skipped)
    time, states = _paced(signals[: len(spec.states)], breaks, skipped)
    _unwrap_angles(states, spec, log.headers, notes)
    lengths, together = np.diff(time), np.diff(np.searchsorted(breaks.starts, time, "right")) == 0
    if not together.any():
        raise _no_steps(skipped)
    period = float(np.quantile(lengths[together], 0.5, method="lower"))
    step = _step_length(period, dt)

    longest = max(LATE * period, step / 2)
    gaps = together & (lengths > longest)
    short = together & (lengths < period / 2) & (step == period)
    joined = together & ~gaps & ~short
    breaks = breaks._replace(silences=rows[1:][np.diff(rows) > max(longest, _SILENCE * period)])
    commands = signals[len(spec.states) :]
    inputs_on = partial(_inputs, commands, spec, breaks, time, hold_inputs)
    sampled = Steps(time, states, inputs_on(time, period), joined, None, skipped, notes)
    jumps = np.zeros((len(joined), len(spec.states)), bool)
    if not keep_jumps:
        # Jumps are judged among the samples, so that `dt` cannot change what counts as one.
        lag = longest_lag(spec)
        jumps = find_jumps(states, sampled.inputs, joined, partial(foreseen, spec, sampled), lag)
        # Nothing is learned of a given state, and a leap beyond its bound is a miss to be seen.
        jumps[:, [name in spec.given for name in spec.states]] = False
    jumped = jumps.any(axis=1)
    joined &= ~jumped
    skipped.update(gaps=int(gaps.sum()), short_steps=int(short.sum()), jumps=int(jumped.sum()))
    unit = "row" if log.time is None and dt is None else "s"
    notes += places("gaps", time[:-1][gaps], unit) + places("jumps", time[:-1][jumped], unit)
    notes += hints(spec, states, together, commands)
    mends = mends_for(lengths[gaps], step, lengths[together].sum(), log.other_clock)
    sizes = tuple(np.diff(column)[at] for column, at in zip(states.T, jumps.T, strict=True))

    inputs, usable = sampled.inputs, int(joined.sum())
    if step != period:
        time, states, joined = _resample(time, states, joined, step)
        inputs = inputs_on(time, step)
    unknown = joined & np.isnan(inputs).any(axis=1)
    skipped["unknown_inputs"] = int(unknown.sum())
    # In samples, like the other losses. A row that merely repeats the last is no loss.
    uncommanded = usable * unknown.sum() / max(1, joined.sum())
    lost = skipped | {"repeated_stamps": overwritten, "unknown_inputs": uncommanded}
    share, mend = loss_and_mend(lost, usable - uncommanded, mends)
    joined &= ~unknown
    if not joined.any():
        raise _no_steps(skipped, mend, f" of {step:.3g} s" if step != period else "")
    if mend:
        notes.append(f"{share:.0%} of the log is left out ({counted(skipped)}): {mend}")
    _restart_angles(states, spec, joined)
    seconds = None if unit == "row" else float(f"{step:.4g}")
    notes += other_step(spec, seconds)
    states, episodes = np.ascontiguousarray(states), tuple(breaks.starts.tolist())
    return Steps(time, states, inputs, joined, seconds, skipped, notes, sizes, episodes)


def _timeline(
    log: Log, dt: float | None, skipped: dict[str, int], notes: list[str]
) -> tuple[Floats, Floats, Breaks]:
    """Return times that never fall, their rows, and the span of each episode or reset clock."""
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
    return (
        time,
        values,
        Breaks(time[np.append(True, breaks)], time[np.append(breaks, True)], time[:0]),
    )


def _signals(
    time: Floats, values: Floats, spec: Spec, skipped: dict[str, int]
) -> tuple[list[Signal], int]:
    """Return each column without its blanks, and how many states were lost to a repeated stamp.

    Of the values with one stamp, a state keeps the first, and an input the last, which then holds.
    """
    signals, commanded, overwritten = [], np.isfinite(values[:, -1]), 0
    for name, column in zip([*spec.states, *spec.inputs], values.T, strict=True):
        known = np.flatnonzero(np.abs(column) < _LARGEST)
        if not len(known):
            raise InputError(f"the log has no value of {name!r}: name its column with --column")
        later = np.diff(time[known]) > 0
        kept = known[np.append(True, later) if name in spec.states else np.append(later, True)]
        if name in spec.states:
            skipped["repeated_stamps"] = max(skipped["repeated_stamps"], len(known) - len(kept))
            overwritten = max(overwritten, int((np.diff(column[known])[~later] != 0).sum()))
            # Where sensors and commands have rows of their own, a blank is no loss.
            if len(known) > 0.8 * len(column) and commanded[known].sum() > commanded.sum() / 2:
                skipped["missing_values"] += len(column) - len(known)
        whole = len(kept) == len(time)
        signals.append(Signal(time, column) if whole else Signal(time[kept], column[kept]))
    return signals, overwritten


def _paced(
    measured: list[Signal], breaks: Breaks, skipped: dict[str, int]
) -> tuple[Floats, Floats]:
    """Return whole states at the times of the slowest. The others give their latest value."""
    time = min(measured, key=lambda signal: len(signal.time)).time
    states = np.column_stack([latest_state(signal, time, breaks) for signal in measured])
    complete = ~np.isnan(states).any(axis=1)
    skipped["missing_values"] = max(skipped["missing_values"], int((~complete).sum()))
    return time[complete], states[complete]


def _inputs(
    commands: list[Signal],
    spec: Spec,
    breaks: Breaks,
    paced: Floats,
    hold: bool,
    time: Floats,
    step: float,
) -> Floats:
    """Return the commands in force halfway through each step.

    A controller answers a state a moment after it, so the one in force at the start is the last.
    """
    middles = time[:-1] + 0.499 * np.minimum(np.diff(time), LATE * step)
    inputs = np.empty((len(middles), len(commands)))
    for j, (name, signal) in enumerate(zip(spec.inputs, commands, strict=True)):
        inputs[:, j] = command_at(signal, middles, breaks, paced, hold)
        if hold:
            inputs[np.isnan(inputs[:, j]), j] = spec.rest.get(name, 0.0)
    return inputs


def _step_length(period: float, dt: float | None) -> float:
    if dt is None or abs(dt - period) <= SAME_RATE * period:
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
        if in_degrees(headers[i]):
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


def _no_steps(skipped: dict[str, int], mend: str = "", length: str = "") -> InputError:
    mend = mend or "give a longer log, and check --time and --dt"
    return InputError(
        f"the log has no usable step{length} ({counted(skipped) or 'it is too short'}): {mend}"
    )

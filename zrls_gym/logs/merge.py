"""Making one log of several: the tables or topics of a run side by side, and runs end to end."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.errors import InputError
from zrls_gym.logs.clocks import use_stamps
from zrls_gym.logs.log import (
    NO_CLOCK,
    RECORDED,
    Log,
    Part,
    check_size,
    in_degrees,
    listing,
)

_RESET = 3  # usual intervals by which a clock goes back; any less is rows out of order


def merge_parts(parts: Sequence[Part]) -> Log:
    """Return the log of one run. Each row is blank in the columns of the other parts."""
    if any(part.log.time is None for part in parts):
        return _side_by_side(parts)
    stamped = any(part.stamps is not None for part in parts)
    if len(parts) == 1 and not stamped:
        return parts[0].log
    width = sum(len(part.places) for part in parts)
    check_size(parts[0].name, sum(len(part.log.values) for part in parts), width)
    parts = use_stamps([_oldest_first(part, parts[0].origin) for part in parts])
    read = [part for part in parts if part.places]
    times = [part.log.time for part in read if part.log.time is not None]
    laps = [_laps(time, part) for time, part in zip(times, read, strict=True)]
    _check_overlap(read, times, laps)

    time, lap = np.concatenate(times), np.concatenate(laps)
    values, first = np.full((len(time), width), np.nan), 0
    for part in read:
        values[first : first + len(part.log.values), part.places] = part.log.values
        first += len(part.log.values)
    restarts = np.zeros(len(time), bool)
    # The first part holds a state. Its episodes are the log's.
    restarts[: len(laps[0])] = read[0].log.restarts & (np.diff(laps[0], prepend=-1) == 0)
    order = np.lexsort((time, lap))
    restarts = restarts[order] | (np.diff(lap[order], prepend=0) > 0)
    log = _gathered(parts, values[order], time[order])._replace(restarts=restarts)
    return log._replace(other_clock=RECORDED) if stamped else log


def join_runs(runs: Iterable[tuple[str, Log]]) -> Log:
    """Return named runs of one plant as the episodes of one log."""
    names, logs, rows = [], [], 0
    for name, log in runs:
        names.append(name)
        logs.append(log)
        rows += len(log.values)
        check_size(f"the log, up to {name},", rows, log.values.shape[1])
        if (log.time is None) != (logs[0].time is None):
            raise InputError(
                f"only one of {names[0]} and {name} has a clock: name it with --time HEADER, "
                f"or give --time {NO_CLOCK}"
            )
        if [*map(in_degrees, log.headers)] != [*map(in_degrees, logs[0].headers)]:
            raise InputError(f"only one of {names[0]} and {name} is in degrees: use one unit")
    if len(logs) == 1:
        return logs[0]
    times = [log.time for log in logs if log.time is not None]
    notes = [f"{len(logs)} runs are read, in this order: {listing(names, 6)}"]
    return logs[0]._replace(
        values=np.concatenate([log.values for log in logs]),
        time=np.concatenate(times) if times else None,
        restarts=np.concatenate([np.append(True, log.restarts[1:]) for log in logs]),
        skipped=sum((log.skipped for log in logs), Counter[str]()),
        notes=notes + list({note: None for log in logs for note in log.notes}),
    )


def _side_by_side(parts: Sequence[Part]) -> Log:
    """Pair rows by their number. The inputs may lack the last."""
    if len(parts) == 1:
        return parts[0].log
    longest, shortest = (pick(parts, key=lambda part: len(part.log.values)) for pick in (max, min))
    rows = len(longest.log.values)
    if rows - len(shortest.log.values) > 1:
        unclocked = next(part.name for part in parts if part.log.time is None)
        raise InputError(
            f"{unclocked} has no clock, and {longest.name} has {rows:,} rows to the "
            f"{len(shortest.log.values):,} of {shortest.name}, so they cannot be lined up: "
            "give each a column named time"
        )
    width = sum(len(part.places) for part in parts)
    check_size(longest.name, rows, width)
    values, restarts = np.full((rows, width), np.nan), np.zeros(rows, bool)
    for part in parts:
        values[: len(part.log.values), part.places] = part.log.values
        restarts[: len(part.log.values)] |= part.log.restarts
    times = [part.log.time for part in parts if part.log.time is not None]
    time = np.append(times[0], np.nan)[:rows] if times else None
    log = _gathered(parts, values, time)._replace(restarts=restarts)
    log.notes.append("not every table has a clock, so their rows are paired by number")
    return log


def _gathered(parts: Sequence[Part], values: Floats, time: Floats | None) -> Log:
    headers = {
        place: header
        for part in parts
        for place, header in zip(part.places, part.log.headers, strict=True)
    }
    return Log(
        values,
        time,
        np.zeros(len(values), bool),
        [headers[place] for place in sorted(headers)],
        sum((part.log.skipped for part in parts), Counter[str]()),
        list({note: None for part in parts for note in part.log.notes}),
    )


def _oldest_first(part: Part, origin: float) -> Part:
    """Return the rows that have a time, counted from `origin`."""
    log, time = part.log, np.asarray(part.log.time)
    rows = np.flatnonzero(np.abs(time) < 1e100)
    if not len(rows):
        raise InputError(f"{part.name} has no row with a time: check --time")
    restarts = np.diff(np.cumsum(log.restarts)[rows], prepend=0) > 0
    moves = np.diff(time[rows])
    if (moves < 0).sum() > 9 * (moves > 0).sum():
        rows, restarts = rows[::-1], np.roll(restarts[::-1], 1)
    log = log._replace(
        values=log.values[rows],
        time=(time[rows] + (part.origin - origin)).round(9),
        restarts=restarts,
        skipped=log.skipped + Counter(missing_values=len(time) - len(rows)),
    )
    return part._replace(log=log, stamps=None if part.stamps is None else part.stamps[rows])


def _laps(time: Floats, part: Part) -> Ints:
    """Count, for each row, the times that the clock has been set back."""
    steps = np.diff(time, prepend=time[0])
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    # Stamps that were fit to be used have no resets left in them.
    far = steps < -_RESET * usual if part.stamps is None else steps < -max(0.5, _RESET * usual)
    return np.cumsum(far | ((steps < 0) & part.log.restarts))


def _check_overlap(parts: Sequence[Part], times: Sequence[Floats], laps: Sequence[Ints]) -> None:
    for part, time, lap in zip(parts, times, laps, strict=True):
        if lap[-1] != laps[0][-1]:
            raise InputError(
                f"the clock starts again {laps[0][-1]} times in {parts[0].name} and {lap[-1]} "
                f"times in {part.name}, so they cannot be lined up: give each run its own files"
            )
        # A command that is logged on change may come before all the states, but not ages before.
        apart = max(time.min() - times[0].max(), times[0].min() - time.max() - np.ptp(times[0]))
        if apart > 0 and (time.min() > times[0].max() or apart > 3600):
            raise InputError(
                f"{parts[0].name} and {part.name} share no time, as they start "
                f"{abs(time.min() - times[0].min()):.6g} s apart: log both by one clock, "
                f"or pair their rows with --time {NO_CLOCK}"
            )

"""Which column is a table's clock, and how the clocks of several streams are made one."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.logs.layout import folded
from zrls_gym.logs.log import RECORDED, Part
from zrls_gym.logs.topics import dotted

PLAIN, CUSTOMARY, LOOSE, STAMP = range(4)
"""How a header names a clock: as "time", as "t" or the like, as "lap time", or as ROS's stamp."""

_CLOCKS = re.compile(
    r"%?(t|time|timestamp|stamp|date|datetime)(s|sec|ms|us|ns)?"
    r"|(milli|micro)?sec(ond)?s|millis|micros|tout|datenum"
)
_MAX_CANDIDATES = 8
_MAX_SLIP = 0.5  # seconds


class Clock(NamedTuple):
    """A column that may be a clock."""

    rank: int
    header: str
    cells: tuple[int, ...]  # one column, or seconds and nanoseconds


def candidates(headers: Sequence[str], used: Collection[int]) -> list[Clock]:
    """Return the free columns that are named like a clock, the likeliest first."""
    free = {i: header for i, header in enumerate(headers) if i not in used}
    places = {header: i for i, header in free.items()}
    found: list[tuple[str, tuple[int, ...]]] = []
    for header, i in places.items():
        if match := re.fullmatch(r"(.*?)n(?:ano)?secs?", header):
            whole = places.get(f"{match[1]}sec", places.get(f"{match[1]}secs"))
            if whole in free:
                found.append((match[1].rstrip("._/") or "stamp", (whole, i)))
                del free[whole], free[i]
    found += [(header, (i,)) for i, header in free.items()]
    clocks = [Clock(rank, *column) for column in found if (rank := _rank(column[0])) is not None]
    return sorted(clocks)[:_MAX_CANDIDATES]


def _rank(header: str) -> int | None:
    name, last = folded(header, unit=False), dotted(header).rpartition(".")[2]
    # A capital T is a temperature more often than a time.
    if re.match(r"T\b(?! *[(\[][mun]?s)", header):
        return None
    if f".{dotted(header)}".endswith(".header.stamp"):
        return STAMP
    if name in ("time", "%time"):
        return PLAIN
    if _CLOCKS.fullmatch(name):
        return LOOSE if re.match(r"T(s|_?out)", header) else CUSTOMARY
    return LOOSE if "time" in name or "stamp" in name or _CLOCKS.fullmatch(last) else None


def fault_of(time: Floats, values: Floats, restarts: Bools, rank: int) -> str | None:
    """Say how a column fails to behave like the clock of some values, if it does."""
    filled = ~np.isnan(values)
    if np.isfinite(time)[filled].sum() <= filled.sum() / 2:
        return "is mostly blank"
    timed = np.isfinite(time) & filled
    within = np.diff(np.cumsum(restarts)[timed]) == 0
    with np.errstate(all="ignore"):
        moves, moved = np.diff(time[timed])[within], np.diff(values[timed])[within] != 0
    if not len(moves):
        return None
    # Rows that merely repeat a sample may repeat its time.
    if not moves.any() or (moves[moved] == 0).sum() > 0.6 * moved.sum():
        return "stands still from one row to the next"
    rising, falling = (moves > 0).sum(), (moves < 0).sum()
    if rising < (4 if rank == LOOSE else 2) * falling and falling <= 9 * rising:
        return "goes down as well as up"
    if rank == LOOSE:
        sizes = np.abs(moves[moves != 0])
        if np.mean(np.abs(np.log2(sizes / np.median(sizes))) <= 1) < 0.5:
            return "moves by no usual interval"
        if falling > rising and np.nanmedian(time) < 9e8:
            return "counts down"
    return None


def use_stamps(parts: Sequence[Part]) -> list[Part]:
    """Return parts that share a recorder's clock, timed by their own stamps wherever they can be.

    Stamps are free of the network's jitter, but a plain Twist has none, and the robot's clock may
    be set differently. So their spacing is kept and their offset dropped. A simulator's stamps run
    at a pace of their own, and then every time of recording is first put onto that clock.
    """
    times = [part.log.time for part in parts if part.log.time is not None]
    timed = list(parts)
    for k, part in enumerate(parts):
        if part.stamps is not None and _runs(part.stamps):
            stamps, resets = _spliced(times[k], part.stamps)
            if not _keeps_pace(times[k], stamps):
                pace = np.ptp(stamps) / max(np.ptp(times[k]), 1e-9)
                note = (
                    f"the stamps of {part.name!r} run at {pace:.3g} times the pace of the "
                    f"recording, and are taken as the plant's time; --time {RECORDED} declines them"
                )
                times = [_warped(time, times[k], stamps, pace) for time in times]
                times[k] = stamps
                log = part.log._replace(notes=[*part.log.notes, note])
                timed[k] = part._replace(log=log, stamps=stamps)
            if resets.any():
                log = timed[k].log._replace(restarts=part.log.restarts | resets)
                timed[k] = part._replace(log=log, stamps=stamps)
            break
    return [_by_own_stamps(part, time) for part, time in zip(timed, times, strict=True)]


def _runs(stamps: Floats) -> bool:
    return len(stamps) > 2 and bool(
        np.isfinite(stamps).all() and np.mean(np.diff(stamps) > 0) > 0.5
    )


def _spliced(recorded: Floats, stamps: Floats) -> tuple[Floats, Bools]:
    """Return stamps that carry on where a simulator was reset, and the rows at which it was."""
    steps = np.diff(stamps)
    resets = steps < -_MAX_SLIP
    lost = np.where(resets, np.diff(recorded) - steps, 0.0)
    return stamps + np.append(0.0, np.cumsum(lost)), np.append(False, resets)


def _keeps_pace(recorded: Floats, stamps: Floats) -> bool:
    """Say whether two clocks differ by a constant and some jitter, rather than by a drift."""
    offsets, third = recorded - stamps, len(stamps) // 3
    drift = 1.5 * (np.median(offsets[-third:]) - np.median(offsets[:third]))
    jitter = _spread(offsets - np.linspace(0, drift, len(offsets)))
    steady = abs(drift) <= max(np.median(np.diff(stamps)), 4 * jitter)
    return bool(steady) and _spread(offsets) < _MAX_SLIP


def _spread(offsets: Floats) -> float:
    return float(np.percentile(np.abs(offsets - np.median(offsets)), 90))


def _warped(time: Floats, recorded: Floats, stamps: Floats, pace: float) -> Floats:
    beyond = time - time.clip(recorded[0], recorded[-1])
    return np.asarray(np.interp(time, recorded, np.maximum.accumulate(stamps)) + pace * beyond)


def _by_own_stamps(part: Part, time: Floats) -> Part:
    stamps, notes = part.stamps, part.log.notes
    if stamps is not None and len(stamps) > 1:
        steps = np.diff(stamps)
        if steps.mean() > 0 and steps.min() >= -_MAX_SLIP and _spread(time - stamps) < _MAX_SLIP:
            time = stamps + np.median(time - stamps)
        else:
            notes = [
                *notes,
                f"the stamps of {part.name!r} are unset or out of step, "
                "so the times of recording are used",
            ]
    return part._replace(log=part.log._replace(time=time, notes=notes))

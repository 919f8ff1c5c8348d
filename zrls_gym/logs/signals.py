"""A log's columns as signals with times of their own, and their values at other times."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats, Ints

LATE = 1.5
"""The usual intervals after which a sample is overdue."""

_FRESH = 0.75  # of the usual interval
_CATCH_UP = 5  # messages within which a late stream is back on time


class Signal(NamedTuple):
    """The values of one state or input."""

    time: Floats  # strictly rising
    values: Floats


class Breaks(NamedTuple):
    """The times across which no value is held."""

    starts: Floats  # of each episode
    ends: Floats  # its last row
    silences: Floats  # the first row after a spell in which nothing at all was logged


def latest_state(signal: Signal, at: Floats, breaks: Breaks) -> Floats:
    """Return the latest value at each time, or NaN if it is stale or of another episode."""
    intervals = _intervals(signal, breaks)
    usual = float(np.median(intervals)) if len(intervals) else 0.0
    # Rounding in two clocks must not make a sample wait for the next step.
    latest, known = _latest(signal, at, breaks, usual / 100)
    if usual:
        # A state is due in an episode's last row too.
        overdue = _following(signal, breaks, usual) - signal.time > LATE * usual
        known &= ~overdue[latest] | (at - signal.time[latest] < _FRESH * usual)
    return np.where(known, signal.values[latest], np.nan)


def command_at(signal: Signal, at: Floats, breaks: Breaks, paced: Floats, hold: bool) -> Floats:
    """Return the command in force at each time, or NaN if a later one may have been lost.

    One of a steady stream holds unless the stream skips a beat while states (`paced`) go on. One
    that is logged on change holds unless the whole log falls silent. With `hold`, all do.
    """
    latest, known = _latest(signal, at, breaks, 0.0)
    if hold:
        return np.where(known, signal.values[latest], np.nan)
    sent = signal.time[latest]
    stale = _count(breaks.silences, sent) != _count(breaks.silences, at)
    intervals = _intervals(signal, breaks)
    usual = float(np.median(intervals)) if len(intervals) >= 10 else 0.0
    if usual and np.mean(np.abs(intervals - usual) < usual / 2) >= 0.8:
        following = _following(signal, breaks, 0.0)
        # A logger that stalls holds up states and commands alike, and loses neither.
        passed = np.diff(np.interp([signal.time, following], paced, np.arange(len(paced))), axis=0)
        missed = passed[0] > LATE * np.median(passed)
        stale |= missed[latest] & (at - sent >= _FRESH * usual)
        stale &= _skips(signal.time, following, usual)[latest]
    return np.where(known & ~stale, signal.values[latest], np.nan)


def _skips(time: Floats, following: Floats, usual: float) -> Bools:
    """Mark the messages after which a whole one is missing. A late one is made up for."""
    behind = following - time - usual
    for ahead in range(2, min(_CATCH_UP + 1, len(time))):
        later = time[ahead:] - time[:-ahead] - ahead * usual
        behind[:-ahead] = np.minimum(behind[:-ahead], later)
    return behind > _FRESH * usual


def _count(marks: Floats, at: Floats) -> Ints:
    return np.asarray(np.searchsorted(marks, at, "right"))


def _latest(signal: Signal, at: Floats, breaks: Breaks, slack: float) -> tuple[Ints, Bools]:
    """Return the index of the latest sample, and whether it is of the same episode."""
    latest = _count(signal.time, at + slack) - 1
    same = _count(breaks.starts, signal.time[latest]) == _count(breaks.starts, at)
    return latest, (latest >= 0) & same


def _intervals(signal: Signal, breaks: Breaks) -> Floats:
    return np.asarray(np.diff(signal.time)[np.diff(_count(breaks.starts, signal.time)) == 0])


def _following(signal: Signal, breaks: Breaks, extra: float) -> Floats:
    """Return the time of each sample's next, or `extra` past the end of its episode."""
    ends = breaks.ends[_count(breaks.starts, signal.time) - 1] + extra
    return np.asarray(np.minimum(np.append(signal.time[1:], np.inf), ends))

"""Telling a sensor's jump from the plant's own motion.

Real motion that is left out makes a fitted bound too small, while a jump that is kept only makes
it too large. So a sudden change is a jump only if nothing in the log or the spec accounts for it.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym.learning.fitting.steps import Steps, evaluate, longest_lag
from zrls_gym.spec.schema import Spec

Foreseen: TypeAlias = Callable[[int, Bools], Bools]
"""Given a state and its sudden steps, says for each step whether the spec accounts for it."""

_FITTED_ROWS = 20_000
_OVER_LOG = 3.0  # times the state's large changes, anywhere in the log
_OVER_NEIGHBOURS = 8.0  # times the fifth largest departure among the steps around
_NEIGHBOURS = 21
_RESPONSE = 3  # steps within which a change follows its cause, once any dead time is over
_BRIEF = 5  # steps, for which a sensor may be wrong and then right again
_HABIT = 3  # like changes, which make them part of how the plant behaves
_COINCIDENCE = 20  # like inputs that went unanswered, among which one answer is mere chance
_START = 100  # steps in which a plant may still be answering an input from before the log
_MAX_CAUSES = 200


class _Event(NamedTuple):
    """Consecutive sudden steps of one state."""

    first: int
    last: int
    size: float  # of the first, beyond the change before it
    shaped: bool  # it builds up or dies away, as no jump does
    brief: bool  # the state comes straight back


def find_jumps(
    states: Floats, inputs: Floats, joined: Bools, foreseen: Foreseen | None = None, lag: int = 0
) -> Bools:
    """Return, by step and state, the sudden changes that no plant could have made.

    `lag` is the most steps after which the spec lets an input act.
    """
    jumps = np.zeros((len(joined), states.shape[1]), bool)
    steps = np.flatnonzero(joined)
    if len(steps) < _NEIGHBOURS:
        return jumps
    for i, column in enumerate(states.T):
        jumps[steps, i] = _sudden(np.diff(column)[steps])
    if not jumps.any():
        return jumps
    sudden, causes = jumps.copy(), list(_input_steps(inputs))
    # A velocity that really changed bends its position, each its own.
    bends = sum(_bends(column, steps) & ~sudden[:, i] for i, column in enumerate(states.T))
    at_once = sudden.sum(axis=1)
    for i in np.flatnonzero(sudden.any(axis=0)).tolist():
        events = _events(states[:, i], steps, sudden[:, i])
        firsts = np.array([event.first for event in events])
        lasting = np.array([not event.brief for event in events])
        real = np.array([event.shaped for event in events])
        real |= lasting & (bends >= at_once)[firsts]
        # When most states leap together, the plant has been put somewhere else.
        alone = at_once[firsts] <= max(1, states.shape[1] / 2)
        real |= _habitual(np.abs([event.size for event in events]), lasting & alone)
        real[0] |= lasting[0] and _from_rest(states[:, i], inputs, firsts[0])
        for times, sizes, rare in causes:
            soon = lag + _RESPONSE if rare else 0
            real |= _responses(firsts, lasting, sudden[:, i], times, sizes, soon)
        if foreseen and not real.all():
            real |= foreseen(i, sudden[:, i])[firsts]
        # The way back from a jump is a jump, whatever happened meanwhile.
        real[1:] &= real[:-1] | ~_returns(events, states[:, i])[1:]
        for event in (event for event, kept in zip(events, real, strict=True) if kept):
            jumps[event.first : event.last + 1, i] = False
    return jumps


def _sudden(change: Floats) -> Bools:
    """Mark the changes that are far out of line with all the others."""
    # A coarse sensor mostly stands still, and its single counts are not jumps.
    if not change.any():
        return np.zeros(len(change), bool)
    departure = np.abs(change - ndimage.median_filter(change, 5, mode="mirror"))
    around = ndimage.rank_filter(departure, -5, _NEIGHBOURS, mode="mirror")
    limit = np.maximum(_OVER_LOG * _large(change[change != 0]), _OVER_NEIGHBOURS * around)
    return np.asarray(departure > limit)


def _roughness(change: Floats) -> float:
    """Return how much a change commonly alters in a few steps, or else half a sensor's count."""
    count = np.abs(change[change != 0]).min() if (change == 0).mean() > 0.5 and change.any() else 0
    common = min(_large(change[4:] - change[:-4]), 4 * _large(np.diff(change)))
    return max(common, count / 2, 1e-9 * float(np.abs(change).max()))


def _bends(column: Floats, steps: Ints) -> Bools:
    """Mark the steps over which a state's rate of change alters far more than it commonly does."""
    change, bends = np.diff(column)[steps], np.zeros(len(column) - 1, bool)
    before, after = change[:-3], change[3:]
    bends[steps[1:-2]] = np.abs(after - before) > _OVER_LOG * _roughness(change)
    return bends


def _events(column: Floats, steps: Ints, sudden: Bools) -> list[_Event]:
    change, marked = np.diff(column)[steps], sudden[steps]
    calm = np.where(marked, ndimage.median_filter(change, 5, mode="mirror"), change)
    rough, events = _OVER_LOG * _roughness(change), []
    for start, end in np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2):
        # At the start of a log, the rate from which to depart is the one that it settles to.
        before = calm[max(0, start - 2) : start] if start else calm[end + _BRIEF :][:1]
        around = np.append(before, calm[min(end, len(calm) - 1)])
        excess = change[start:end] - around[0]
        largest = np.abs(excess).max()
        brief = abs(excess.sum()) < largest / 5
        abrupt = end - start == 1 or (brief and np.abs(excess).min() > largest / 4)
        shaped = not abrupt or np.ptp(around) > max(rough, largest / 50)
        events.append(_Event(steps[start], steps[end - 1], excess[0], shaped, brief))
    for k in np.flatnonzero(_returns(events, column)):
        events[k - 1 : k + 1] = (event._replace(brief=True) for event in events[k - 1 : k + 1])
    return events


def _returns(events: list[_Event], column: Floats) -> Bools:
    """Mark the events that end a dropout: a few wrong samples, or any number of frozen ones."""
    returns, mostly_still = np.zeros(len(events), bool), np.mean(np.diff(column) == 0) > 0.5
    for k in range(1, len(events)):
        away, back = events[k - 1], events[k]
        between = column[away.last + 1 : back.first + 1]
        undone = away.first == away.last and abs(away.size + back.size) < abs(away.size) / 2
        frozen = not mostly_still and np.ptp(between) == 0
        returns[k] = undone and not returns[k - 1] and (len(between) <= _BRIEF or frozen)
    return returns


def _habitual(sizes: Floats, eligible: Bools) -> Bools:
    """Mark the eligible changes that are within a factor of two of several others."""
    # An angle that was not declared wraps time and again.
    eligible = eligible & (np.abs(sizes - math.tau) > 0.05 * math.tau)
    ordered = np.sort(sizes[eligible])
    alike = np.searchsorted(ordered, 2 * sizes, "right") - np.searchsorted(ordered, sizes / 2)
    return np.asarray(eligible & (alike >= _HABIT))


def _from_rest(column: Floats, inputs: Floats, step: int) -> bool:
    """Say whether a change is a state's first move, in a log that begins with an input on."""
    if not 0 < step <= _START or not np.nan_to_num(inputs[0]).any():
        return False
    before = column[: step + 1]
    return bool(np.ptp(before) <= 2 * np.abs(np.diff(before)).max())


def _input_steps(inputs: Floats) -> Iterator[tuple[Ints, Floats, bool]]:
    """Yield the times and sizes of each input's changes that stand out, and then of the rare."""
    for column in inputs.T:
        known = np.flatnonzero(np.isfinite(column))
        change = np.abs(np.diff(column[known]))
        for share, rare in ((0.8, False), (0.95, True)) if len(change) else ():
            marked = change > _OVER_LOG * np.quantile(change, share, method="lower")
            if marked.any():
                yield known[1:][marked], change[marked], rare


def _responses(
    firsts: Ints, lasting: Bools, sudden: Bools, times: Ints, sizes: Floats, soon: int
) -> Bools:
    """Mark the events that follow a change of input: within `soon` steps, or after a dead time.

    A dead time is believed if a third of the changes that are about as large show it too.
    """
    near = ndimage.maximum_filter1d(sudden, 2 * _RESPONSE - 1)
    others = np.arange(0, len(times), 1 + len(times) // _MAX_CAUSES)
    latest, responses = np.searchsorted(times, firsts, "right") - 1, np.zeros(len(firsts), bool)
    for k, first in enumerate(firsts):
        # The dead time may be longer than the input is held.
        for cause in range(latest[k], max(-1, latest[k] - _BRIEF), -1):
            wait = first - times[cause]
            due = times[others[sizes[others] >= sizes[cause] / 2]] + wait
            seen = near[due[due < len(near)]]
            # A single instance will do for the first lasting change after its cause.
            single = lasting[k] and (k == 0 or firsts[k - 1] < times[cause])
            shown = seen.sum() >= max(2 - single, len(seen) / 3)
            if shown or (wait < soon and len(seen) < (_COINCIDENCE if lasting[k] else _HABIT)):
                responses[k] = True
                break
    return responses


def _large(changes: Floats) -> float:
    return float(np.quantile(np.abs(changes), 0.95, method="lower"))


def foreseen(spec: Spec, steps: Steps, i: int, sudden: Bools) -> Bools:
    """Mark the `sudden` changes of state `i` that the spec accounts for.

    Its terms, fitted to the other steps, predict most of such a change, or its bounds allow it.
    """
    state, rows = spec.states[i], steps.after(longest_lag(spec))
    terms, change = list(spec.terms(state)), np.diff(steps.states[:, i])
    calm, doubted = rows[~sudden[rows]], rows[sudden[rows]]
    calm = calm[:: 1 + len(calm) // _FITTED_ROWS]
    table = evaluate(spec, terms, steps, calm)
    defined = ~np.isnan(table).any(axis=1)
    scale = np.abs(table[defined]).max(axis=0, initial=1e-100)
    fit = np.linalg.lstsq(table[defined] / scale, change[calm[defined]], rcond=1e-9)[0] / scale
    noise = evaluate(spec, [spec.noise(state) or 0.0], steps, doubted, as_sent=True)[:, 0]
    with np.errstate(all="ignore"):
        residual = np.abs(change[doubted] - evaluate(spec, terms, steps, doubted) @ fit)
    marks = np.zeros(len(sudden), bool)
    allowed = noise + 2 * spec.sensor.get(state, 0.0)
    marks[doubted] = residual <= np.fmax(np.abs(change[doubted]) / 2, allowed)
    return marks

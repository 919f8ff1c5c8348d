"""Many safety filters, stepped together."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym.learning.update import MISSED
from zrls_gym.shields.advice import advise
from zrls_gym.shields.decision import STATUSES
from zrls_gym.shields.safety_filter import NEWS, SafetyFilter, promise_of
from zrls_gym.shields.station import (
    STALE,
    VIOLATED,
    VOID,
    Stations,
    decide_rows,
    flags_of,
    listed,
    observe_rows,
)

_COPIES_A_THREAD = 64  # with fewer, starting a thread costs more than it saves


class FilterBatch:
    """Copies of one filter, each with its own model. Arrays have a row for every copy.

    Filters whose step is wholly compiled share one kernel on all cores. Others are looped over.
    """

    def __init__(self, first: SafetyFilter, count: int) -> None:
        self.filters = [first, *(copy.deepcopy(first) for _ in range(count - 1))]
        for each in self.filters:
            each.said = first.said
        self._stations = self._connect()

    def __getstate__(self) -> dict[str, Any]:
        return {"filters": self.filters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.filters = state["filters"]
        self._stations = self._connect()

    def decide(self, copies: Ints, proposed: Floats) -> tuple[Floats, Ints, Bools]:
        """Decide for these copies. Return the actions, the statuses and who was overruled."""
        outcomes = np.zeros((len(proposed), 2 + proposed.shape[1]))
        if self._stations is not None:
            for index in copies if self.filters[0].regulator else ():
                self.filters[index].retune()
            self._run(decide_rows, copies, proposed, outcomes)
        else:
            for index in copies:
                action, status, intervened = self.filters[index].decide(proposed[index])
                outcomes[index] = STATUSES.index(status), intervened, *action
        return outcomes[:, 2:], outcomes[:, 0].astype(np.int64), outcomes[:, 1] > 0

    def observe(self, copies: Ints, states: Floats) -> Bools:
        """Learn from these copies' new states, and return which were misses."""
        flags = np.zeros(len(states), np.int64)
        if self._stations is not None:
            self._run(observe_rows, copies, states, flags, self.filters[0].learn)
            for index in np.flatnonzero(flags & NEWS):
                advise(self.filters[index])
        else:
            flags[copies] = [self.filters[index].observe(states[index]) for index in copies]
        return (flags & MISSED) > 0

    def promises(self) -> NDArray[np.object_]:
        """Return each copy's `promise`."""
        guarantee = self.filters[0].guarantee
        by_flags = [promise_of(guarantee, flags) for flags in (0, VOID, STALE, VOID | STALE)]
        return np.array(by_flags, dtype=object)[(self._flags() & (VOID | STALE)) // VOID]

    def violations(self) -> Bools:
        """Return whether each copy's latest measured state is outside `safe`."""
        return (self._flags() & VIOLATED) > 0

    def _flags(self) -> Ints:
        if self._stations is None:
            return np.concatenate([each.station.flags for each in self.filters])
        flags = np.empty(len(self.filters), np.int64)
        flags_of(self._stations, flags)
        return flags

    def _connect(self) -> Stations | None:
        first = self.filters[0]
        stations = [each.station for each in self.filters]
        return listed(stations) if type(first) is SafetyFilter else None

    def _run(self, kernel: Callable[..., None], copies: Ints, *rows: object) -> None:
        """Share the copies among threads.

        `numba.prange` would compile the whole decision a second time, and its OpenMP threads
        spin while they wait, which takes cores from the agent's own training.
        """
        threads = min(numba.config.NUMBA_NUM_THREADS, len(copies) // _COPIES_A_THREAD)
        if threads < 2:
            kernel(self._stations, copies, *rows)
            return
        own, *others = np.array_split(copies, threads)
        with ThreadPoolExecutor(len(others)) as pool:
            calls = [pool.submit(kernel, self._stations, share, *rows) for share in others]
            kernel(self._stations, own, *rows)
        for call in calls:
            call.result()

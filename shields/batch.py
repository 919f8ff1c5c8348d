"""Many safety filters, stepped together."""

import copy
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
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
    decide_rows,
    listed,
    observe_rows,
)

_COPIES_A_THREAD = 64  # with fewer, waking a thread costs more than it saves


class FilterBatch:
    """Copies of one filter, each with its own model. Arrays have a row for every copy.

    Filters whose step is wholly compiled share one kernel on all cores. Others are looped over.
    """

    def __init__(self, first: SafetyFilter, count: int) -> None:
        self.filters = [first, *(copy.deepcopy(first) for _ in range(count - 1))]
        for each in self.filters:
            each.said = first.said
        self._connect()

    def __getstate__(self) -> dict[str, Any]:
        return {"filters": self.filters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.filters = state["filters"]
        self._connect()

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

    def reset(self, index: int, state: Floats, forget: bool) -> None:
        """Start an episode of one copy."""
        self.filters[index].reset(state, forget=forget)
        self._flags[index] = self.filters[index].station.flags[0]

    def observe(self, copies: Ints, states: Floats) -> Bools:
        """Learn from these copies' new states, and return which were misses."""
        flags = self._flags
        flags &= ~NEWS | VIOLATED
        if self._stations is not None:
            self._run(
                observe_rows, copies, np.asarray(states, np.float64), flags, self.filters[0].learn
            )
            for index in np.flatnonzero(flags & NEWS):
                advise(self.filters[index])
        else:
            for index in copies:
                self.filters[index].observe(states[index])
                flags[index] = self.filters[index].station.flags[0]
        return (flags & MISSED) > 0

    def promises(self) -> NDArray[np.object_]:
        """Return each copy's `promise`."""
        guarantee = self.filters[0].guarantee
        by_flags = [promise_of(guarantee, flags) for flags in (0, VOID, STALE, VOID | STALE)]
        return np.array(by_flags, dtype=object)[(self._flags & (VOID | STALE)) // VOID]

    def violations(self) -> Bools:
        """Return whether each copy's latest measured state is outside `safe`."""
        return (self._flags & VIOLATED) > 0

    def _connect(self) -> None:
        stations = [each.station for each in self.filters]
        self._stations = listed(stations) if type(self.filters[0]) is SafetyFilter else None
        self._flags = np.concatenate([station.flags for station in stations])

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
        pool = _pool(os.getpid())
        calls = [pool.submit(kernel, self._stations, share, *rows) for share in others]
        try:
            kernel(self._stations, own, *rows)
        finally:
            wait(calls)
        for call in calls:
            call.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the threads that all batches of a process share. A fork would inherit dead ones."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "zrls-gym")

"""Many safety filters, stepped together."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym.shields.decision import STATUSES
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.shields.station import Stations, decide_rows, listed, observe_rows

_COPIES_A_THREAD = 64  # with fewer, starting a thread costs more than it saves


class FilterBatch:
    """Copies of one filter, each with its own model. Arrays have a row for every copy.

    Filters whose step is wholly compiled share one kernel on all cores. Others are looped over.
    """

    def __init__(self, first: SafetyFilter, count: int) -> None:
        self.filters = [first, *(copy.deepcopy(first) for _ in range(count - 1))]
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
        missed = np.zeros(len(states), np.bool_)
        if self._stations is not None:
            self._run(observe_rows, copies, states, missed, self.filters[0].learn)
        else:
            missed[copies] = [self.filters[index].observe(states[index]) for index in copies]
        return missed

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

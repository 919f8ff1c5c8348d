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
from zrls_gym._base.errors import InputError
from zrls_gym.learning.predictor import MISSED
from zrls_gym.shields import stepping
from zrls_gym.shields.advice import NEWS, advise
from zrls_gym.shields.filter import LASTING, STALE, VIOLATED, VOID
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.shields.standing import promise_of

_COPIES_A_THREAD = 64  # with fewer, waking a thread costs more than it saves


class FilterBatch:
    """Copies of one filter, which one kernel steps on all cores. Arrays have a row for every copy.

    Each copy has its own model, unless they `share` one.
    """

    def __init__(self, first: SafetyFilter, count: int, share: bool = False) -> None:
        if share and first.spec.on_reset == "forget":
            raise InputError('share=True needs one plant, but the spec says on_reset = "forget"')
        self.filters, self.share = [first], bool(share and first.engine.shared())
        self.filters += [self._joined(first) for _ in range(count - 1)]
        self._connect()

    def __getstate__(self) -> dict[str, Any]:
        return {"filters": self.filters, "share": self.share}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.filters, self.share = state["filters"], state.get("share", False)
        if self.share:
            self.filters[1:] = map(self._joined, self.filters[1:])
        self._connect()

    def decide(self, copies: Ints, proposed: Floats) -> tuple[Floats, Ints, Bools]:
        """Decide for these copies. Return the actions, the statuses and who was overruled."""
        outcomes = np.zeros((len(proposed), 2 + proposed.shape[1]))
        # Copies of one model have one feedback too.
        for index in copies[: 1 if self.share else None] if self.filters[0].regulator else ():
            self.filters[index].retune()
        self._run(self._deciding, copies, np.ascontiguousarray(proposed), outcomes, 0.0)
        self.moved = outcomes[:, 1]
        return outcomes[:, 2:], outcomes[:, 0].astype(np.int64), outcomes[:, 1] > 0

    def reset(self, index: int, state: Floats, forget: bool) -> None:
        """Start an episode of one copy."""
        self.filters[index].reset(state, forget=forget)
        self._flags[index] = self.filters[index].engine.flags[0]

    def observe(self, copies: Ints, states: Floats) -> Bools:
        """Learn from these copies' new states, and return which were misses."""
        flags, results = self._flags, np.zeros((len(states), 1))
        states, learn = np.ascontiguousarray(states, np.float64), float(self.filters[0].learn)
        if self.share:
            self.filters[0].engine.expect_rows(len(copies))
        self._run(self._observing, copies, states, results, learn)
        flags &= ~NEWS | VIOLATED
        flags[copies] = results[copies, 0]
        for index in copies[flags[copies] & NEWS > 0]:
            advise(self.filters[index])
        return (flags & MISSED) > 0

    def promises(self) -> NDArray[np.object_]:
        """Return each copy's `promise`."""
        guarantee = self.filters[0].guarantee
        by_flags = [promise_of(guarantee, flags) for flags in (0, VOID, STALE, LASTING)]
        return np.array(by_flags, dtype=object)[(self._flags & LASTING) // VOID]

    def violations(self) -> Bools:
        """Return whether each copy's latest measured state is outside `safe`."""
        return (self._flags & VIOLATED) > 0

    def _joined(self, shield: SafetyFilter) -> SafetyFilter:
        """Return a copy of a filter that has all in common with the first that it should."""
        own, common = (
            [each.said, *([*each.engine.shared(), each.regulator] if self.share else ())]
            for each in (shield, self.filters[0])
        )
        return copy.deepcopy(shield, dict(zip(map(id, own), common, strict=True)))

    def _connect(self) -> None:
        run = stepping.runner([each.engine for each in self.filters])
        self._deciding = functools.partial(run, stepping.DECIDE)
        self._observing = self.filters[0].observer(self.filters, run)
        self.moved = np.zeros(len(self.filters))
        """How far the last decision moved each copy's proposal, in widths of the action box."""
        self._flags = np.concatenate([each.engine.flags for each in self.filters])

    def _run(self, kernel: Callable[..., None], copies: Ints, *rows: object) -> None:
        """Share the copies among threads.

        `numba.prange` would compile the whole decision a second time, and its OpenMP threads
        spin while they wait, which takes cores from the agent's own training.
        """
        threads = min(numba.config.NUMBA_NUM_THREADS, len(copies) // _COPIES_A_THREAD)
        if threads < 2 or self.share:
            kernel(copies, *rows)
            return
        own, *others = np.array_split(copies, threads)
        pool = _pool(os.getpid())
        calls = [pool.submit(kernel, share, *rows) for share in others]
        try:
            kernel(own, *rows)
        finally:
            wait(calls)
        for call in calls:
            call.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the threads that all batches of a process share. A fork would inherit dead ones."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "zrls-gym")

"""The one kernel through which Python reaches a filter.

Numba checks the type of every array in every call, which would cost more than the step itself. So
the kernel takes a table of filters, which is laid out once. One filter is a batch of one. And it
does every task, since each further kernel would compile all the tubes again.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.jit import kernel, parallel_kernel, prepared
from zrls_gym._base.references import Table
from zrls_gym.learning.predictor import central_steps
from zrls_gym.shields.actions import copy, distance, limit_rates, settle, within_reach
from zrls_gym.shields.decision import apply_law, is_outside
from zrls_gym.shields.filter import ANY, FALLBACK, LASTING, PASSED, UNCERTIFIED, VIOLATED, Filter
from zrls_gym.shields.tuning import SEARCH, TUBES

DECIDE, OBSERVE, BEGIN, JUDGE, PREDICT = range(5)
"""The tasks. The first three have a row for each copy, and the others many rows for one copy.

| task | given | results | setting |
|---|---|---|---|
| DECIDE | the proposal | status, how far it was moved, the action | |
| OBSERVE | the new state | flags | whether to learn |
| BEGIN | an episode's first state | | |
| JUDGE | actions, or NaN for the fallback's | each one's `Verdict` | the doubt |
| PREDICT | as for `central_steps` | | |
"""
FIRST = np.zeros(1, np.int64)
"""The copies of a filter that is by itself."""


def runner(filters: Sequence[Filter]) -> "partial[None]":
    """Return `run` for these filters, compiled or loaded before a plant may move."""
    table, rows = Table(filters), np.zeros((0, 0))
    entry: Callable[..., None] = prepared(run, table, DECIDE, FIRST, rows, rows, 0.0)
    return partial(entry, table)


@parallel_kernel
def run(
    filters: Table[Filter], task: int, copies: Ints, given: Floats, results: Floats, setting: float
) -> None:
    """Do a task for some copies."""
    for index in copies:
        shield = filters[index]
        if task == DECIDE:
            _decide(shield, given[index], results[index])
        elif task == OBSERVE:
            results[index, 0] = note(shield, shield.observe(given[index], setting > 0.0))
        elif task == BEGIN:
            note(shield, VIOLATED * is_outside(shield, given[index]))
        elif task == JUDGE:
            _judge(shield, given, results, setting)
        else:
            central_steps(shield.predictor, given, results)


@kernel
def note(shield: Filter, flags: int) -> int:
    """Keep a step's flags, beside those that last, and return them all."""
    shield.flags[0] = flags | shield.flags[0] & LASTING
    return int(shield.flags[0])


@kernel
def _decide(shield: Filter, proposed: Floats, outcome: Floats) -> None:
    actions, plan = shield.actions, shield.plans[0]
    copy(actions.proposed, proposed)
    shield.past.copy_model(shield.predictor)
    copy(shield.past.point, shield.predictor.point)
    copy(shield.past.spread, shield.predictor.spread)
    plan.longest, plan.work = plan.longest * TUBES.fading, plan.budget
    outcome[0] = plan.status = shield.decide()
    moved = plan.status == PASSED or (
        distance(actions, actions.chosen, actions.fallback) >= SEARCH.resolution
    )
    plan.unsure = max(0, plan.unsure + (1 if plan.status == UNCERTIFIED else -1))
    plan.held = 0 if moved else plan.held + 1
    outcome[1] = distance(actions, actions.chosen, actions.proposed)
    for j in range(len(actions.chosen)):
        # The square of a tiny move would round to nothing.
        outcome[1] = max(outcome[1], 1e-100 * (actions.chosen[j] != actions.proposed[j]))
        outcome[2 + j] = actions.chosen[j]


@kernel
def _judge(shield: Filter, actions: Floats, verdicts: Floats, doubt: float) -> None:
    program = shield.predictor.program
    limit_rates(program, shield.actions, shield.predictor.point)
    for row in range(len(actions)):
        action, shield.plans[0].work = actions[row], shield.plans[0].budget
        if np.isnan(action[0]):
            apply_law(shield, FALLBACK, action)
        settle(program, shield.actions, action)
        verdict = shield.judge(action, ANY, shield.plans[0].horizon, doubt)
        verdicts[row, 0] = verdict.risk if within_reach(shield.actions, action) else np.inf
        verdicts[row, 1], verdicts[row, 2], verdicts[row, 3] = verdict[1], verdict[2], verdict[3]

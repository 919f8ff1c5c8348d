"""All the arrays of one filter, and the kernels through which Python reaches them.

Numba checks the type of every array in every call, which would cost more than the step itself. So
kernels take a table of stations, which is laid out once. One filter is a batch of one.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import kernel, parallel_kernel
from zrls_gym._base.references import Table, by_reference
from zrls_gym.learning import update
from zrls_gym.models.model_set import ModelSet, copy_model
from zrls_gym.reach.tube import breaks, start
from zrls_gym.shields.actions import Actions, copy, distance, limit_rates, settle, within_reach
from zrls_gym.shields.certify import ANY, FALLBACK, Situation, judge
from zrls_gym.shields.decision import PASSED, UNCERTIFIED, apply_law, decide
from zrls_gym.shields.horizon import choose_horizon, review_period
from zrls_gym.shields.search import RESOLUTION
from zrls_gym.shields.unsure import is_unfitted

# Flags that join those of `update.observe`.
VIOLATED = 4  # the measured state is outside `safe`
VOID = 8  # a measurement has contradicted the spec, now or earlier
STALE = 16  # the model was once returned to a saved one that the plant may have left
HELD = 32  # the plant has been held to its fallback for another LONG_HOLD steps
BLIND = 64  # uncertified steps have come to outnumber the rest by LONG_HOLD
LONG_HOLD = 100


@by_reference
class Station(NamedTuple):
    """The arrays are shared with their `SafetyFilter`, which must therefore never replace one."""

    situation: Situation
    actions: Actions
    plans: Records
    measured: Floats  # (states,) the result of the last decision
    steps: Ints  # (1,) since the last reset
    # What the last decision saw, kept so that its tubes can be built on demand.
    past_model: ModelSet
    past_point: Floats
    # The defaults only let the pickles of an earlier release be read.
    past: Situation = None  # type: ignore[assignment]
    route: Ints = np.zeros(0, np.int64)  # (horizon,) the stored plan's rows of choices
    flags: Ints = np.zeros(0, np.int64)  # (1,)


Stations: TypeAlias = Table[Station]


def listed(stations: Sequence[Station]) -> Stations:
    """Return one or more stations as the kernels take them."""
    return Table(stations)


@parallel_kernel
def decide_rows(stations: Stations, copies: Ints, proposed: Floats, outcomes: Floats) -> None:
    """Decide for these copies. A row of `outcomes` is: status, whether it intervened, action."""
    for index in copies:
        station, outcome = stations[index], outcomes[index]
        situation, actions, plan = station.situation, station.actions, station.plans[0]
        copy(actions.proposed, proposed[index])
        copy_model(station.past_model, situation.model)
        copy(station.past_point, situation.point)
        copy(station.past.spread, situation.spread)
        fresh = station.steps[0] == 0
        outcome[0] = plan.status = decide(situation, actions, station.plans, station.route, fresh)
        moved = plan.status == PASSED or (
            distance(actions, actions.chosen, actions.fallback) >= RESOLUTION
        )
        plan.unsure = max(0, plan.unsure + (1 if plan.status == UNCERTIFIED else -1))
        plan.held = 0 if moved else plan.held + 1
        outcome[1] = False
        for j in range(len(actions.chosen)):
            outcome[1] = outcome[1] or actions.chosen[j] != actions.proposed[j]
            outcome[2 + j] = actions.chosen[j]


@parallel_kernel
def observe_rows(
    stations: Stations, copies: Ints, states: Floats, flags: Ints, learn: bool
) -> None:
    """Take in these copies' new states, and write the flags of each."""
    for index in copies:
        copy(stations[index].measured, states[index])
        flags[index] = observe_at(stations[index], learn)


@kernel
def observe_at(station: Station, learn: bool) -> int:
    """Take in one station's measurement, and return its flags. A surprise voids its plan."""
    situation = station.situation
    program, model, reach = situation.program, situation.model, situation.reach
    point, spread = situation.point, situation.spread
    plan, action = station.plans[0], station.actions.chosen
    flags = update.observe(
        program, model, reach, point, spread, station.steps, action, station.measured, learn
    )
    if flags:
        plan.remaining = 0.0
    if flags & update.MISSED:
        flags |= VOID
    if _is_outside(station):
        # A measurement may be outside by its own error, and a limit may have jumped.
        start(program, reach, point, spread)
        surely = breaks(program.constraints[: program.n_safe], reach.registers.values)
        broken = surely and plan.status != UNCERTIFIED and not flags & update.JUMPED
        flags |= VIOLATED | VOID * broken
    if plan.held > 0 and plan.held % LONG_HOLD == 0:
        flags |= HELD
    if plan.unsure == LONG_HOLD:
        flags |= BLIND
    if len(situation.sights) and station.steps[0] % review_period(model) == 1:
        choose_horizon(situation, plan, station.steps[0] == 1)
    station.flags[0] = flags | station.flags[0] & (VOID | STALE)
    return int(station.flags[0])


@kernel
def _is_outside(station: Station) -> bool:
    """Say whether the latest measurement is outside `safe`."""
    situation = station.situation
    program, reach, spread = situation.program, situation.reach, situation.spread
    copy(reach.center, situation.point)
    for i in range(len(station.measured)):
        if spread[i] > 0.0 and program.variables[i].angle < 0:
            reach.center[i] = station.measured[i]
    start(program, reach, reach.center, spread[:0])
    return breaks(program.constraints[: program.n_safe], reach.registers.values)


@kernel
def judge_rows(
    stations: Stations, past: bool, doubt: float, actions: Floats, verdicts: Floats
) -> None:
    """Write the `Verdict` on each action for the first station, changing nothing.

    A row of NaN stands for the fallback's action. With `past`, it is as the last decision saw it.
    """
    station = stations[0]
    situation = station.past if past else station.situation
    program = situation.program
    limit_rates(program, station.actions, situation.point)
    for row in range(len(actions)):
        action = actions[row]
        if np.isnan(action[0]):
            apply_law(situation, station.actions, FALLBACK, action)
        settle(program, station.actions, action)
        verdict = judge(situation, action, ANY, station.plans[0].horizon, doubt, 0.0)
        possible = within_reach(station.actions, action) and not is_unfitted(situation)
        verdicts[row, 0] = verdict.risk if possible else np.inf
        verdicts[row, 1], verdicts[row, 2], verdicts[row, 3] = verdict[1], verdict[2], verdict[3]


@kernel
def starts_outside(stations: Stations) -> bool:
    """Say whether the first station's measurement is outside `safe`."""
    return _is_outside(stations[0])

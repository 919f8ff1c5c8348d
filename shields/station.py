"""All the arrays of one filter, and the kernels through which Python reaches them.

Numba checks the type of every array in every call, which would cost more than the step itself. A
typed list is checked once, when it is built, so kernels take a list of stations. One filter is a
batch of one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.typed import List

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import allocating_kernel, kernel
from zrls_gym.learning import update
from zrls_gym.models.model_set import ModelSet, copy_model
from zrls_gym.reach.tube import breaks, start
from zrls_gym.shields.actions import Actions, copy, distance, limit_rates, settle, within_reach
from zrls_gym.shields.certify import Situation, judge
from zrls_gym.shields.decision import PASSED, UNCERTIFIED, decide, prepare_fallback
from zrls_gym.shields.search import RESOLUTION

VIOLATED, VOID, STALE, HELD = 4, 8, 16, 32
"""Flags that join those of `update.observe`. The state is outside `safe`; a measurement has ever
contradicted the spec; the model was restored to one that the plant may have left; the plant has
just been held to its fallback for another `LONG_HOLD` steps."""
LONG_HOLD = 100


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
    past_spread: Floats = np.zeros(0)
    route: Ints = np.zeros(0, np.int64)  # (horizon,) the stored plan's rows of choices
    flags: Ints = np.zeros(0, np.int64)  # (1,)


Stations: TypeAlias = Any
"""A `numba.typed.List` of `Station`."""


def listed(stations: Sequence[Station]) -> Stations:
    """Return one or more stations as the kernels take them."""
    # The list's own Python methods would be compiled anew at every start.
    result = _single(stations[0])
    for station in stations[1:]:
        _append(result, station)
    return result


@allocating_kernel
def decide_rows(stations: Stations, copies: Ints, proposed: Floats, outcomes: Floats) -> None:
    """Decide for these copies. A row of `outcomes` is: status, whether it intervened, action."""
    for index in copies:
        station, outcome = stations[index], outcomes[index]
        situation, actions, plan = station.situation, station.actions, station.plans[0]
        copy(actions.proposed, proposed[index])
        copy_model(station.past_model, situation.model)
        copy(station.past_point, situation.point)
        copy(station.past_spread, situation.spread)
        fresh = station.steps[0] == 0
        outcome[0] = plan.status = decide(situation, actions, station.plans, station.route, fresh)
        moved = plan.status == PASSED or (
            distance(actions, actions.chosen, actions.fallback) >= RESOLUTION
        )
        plan.held = 0 if moved else plan.held + 1
        outcome[1] = False
        for j in range(len(actions.chosen)):
            outcome[1] = outcome[1] or actions.chosen[j] != actions.proposed[j]
            outcome[2 + j] = actions.chosen[j]


@allocating_kernel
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
    program, model, reach, point, spread, _ = station.situation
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
    station.flags[0] = flags | station.flags[0] & (VOID | STALE)
    return int(station.flags[0])


@kernel
def _is_outside(station: Station) -> bool:
    """Say whether the latest measurement is outside `safe`."""
    program, _, reach, point, spread, _ = station.situation
    copy(reach.center, point)
    for i in range(len(station.measured)):
        if spread[i] > 0.0 and program.variables[i].angle < 0:
            reach.center[i] = station.measured[i]
    start(program, reach, reach.center, spread[:0])
    return breaks(program.constraints[: program.n_safe], reach.registers.values)


@allocating_kernel
def judge_rows(
    stations: Stations, past: bool, doubt: float, actions: Floats, verdicts: Floats
) -> None:
    """Write the risk and the length of each action's tube for the first station, changing nothing.

    A row of NaN stands for the fallback's action. With `past`, it is as the last decision saw it.
    """
    station = stations[0]
    situation = station.situation
    program, _, reach, _, _, route = situation
    if past:
        seen = station.past_point, station.past_spread
        situation = Situation(program, station.past_model, reach, seen[0], seen[1], route)
    limit_rates(program, station.actions, situation.point)
    for row in range(len(actions)):
        action = actions[row]
        if np.isnan(action[0]):
            prepare_fallback(situation, station.actions)
            copy(action, station.actions.fallback)
        settle(program, station.actions, action)
        verdict = judge(situation, action, program.horizon, doubt, 0.0)
        verdicts[row, 0] = verdict.risk if within_reach(station.actions, action) else np.inf
        verdicts[row, 1] = verdict.steps


@allocating_kernel
def starts_outside(stations: Stations) -> bool:
    """Say whether the first station's measurement is outside `safe`."""
    return _is_outside(stations[0])


@allocating_kernel
def flags_of(stations: Stations, flags: Ints) -> None:
    """Write each station's flags."""
    for index in range(len(flags)):
        flags[index] = stations[index].flags[0]


@allocating_kernel
def _single(station: Station) -> Stations:
    stations = List()
    stations.append(station)
    return stations


@allocating_kernel
def _append(stations: Stations, station: Station) -> None:
    stations.append(station)

"""All the arrays of one filter, and the two kernels through which Python reaches them.

Numba checks the type of every array in every call, which would cost more than the step itself. A
typed list is checked once, when it is built, so kernels take a list of stations. One filter is a
batch of one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from numba.typed import List

from zrls_gym._base.arrays import Bools, Floats, Ints, Records
from zrls_gym._base.jit import allocating_kernel, kernel
from zrls_gym.learning import update
from zrls_gym.models.model_set import ModelSet, copy_model
from zrls_gym.shields.certify import Situation
from zrls_gym.shields.decision import decide
from zrls_gym.shields.search import Actions, copy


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
        actions = station.actions
        copy(actions.proposed, proposed[index])
        copy_model(station.past_model, station.situation.model)
        copy(station.past_point, station.situation.point)
        outcome[0] = station.plans[0].status = decide(station.situation, actions, station.plans)
        outcome[1] = False
        for j in range(len(actions.chosen)):
            outcome[1] = outcome[1] or actions.chosen[j] != actions.proposed[j]
            outcome[2 + j] = actions.chosen[j]


@allocating_kernel
def observe_rows(
    stations: Stations, copies: Ints, states: Floats, missed: Bools, learn: bool
) -> None:
    """Take in these copies' new states, and write whether each was a miss."""
    for index in copies:
        copy(stations[index].measured, states[index])
        missed[index] = observe_at(stations[index], learn)


@kernel
def observe_at(station: Station, learn: bool) -> bool:
    """Take in one station's measurement, and say whether it was a miss, which voids its plan."""
    program, model, reach, point = station.situation
    missed = update.observe(
        program, model, reach, point, station.steps, station.actions.chosen, station.measured, learn
    )
    if missed:
        station.plans[0].remaining = 0.0
    return missed


@allocating_kernel
def _single(station: Station) -> Stations:
    stations = List()
    stations.append(station)
    return stations


@allocating_kernel
def _append(stations: Stations, station: Station) -> None:
    stations.append(station)

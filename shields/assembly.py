"""Building the arrays that the shield's kernels work on, around a learner's own."""

import copy

import numpy as np
from numpy.typing import DTypeLike

from zrls_gym.learning.learner import Learner
from zrls_gym.models.model_file import adopt
from zrls_gym.shields.actions import empty_actions
from zrls_gym.shields.certify import FALLBACK, HOLD, REST, Situation
from zrls_gym.shields.decision import PLAN, UNDECIDED
from zrls_gym.shields.horizon import LONGEST, SIGHT
from zrls_gym.shields.station import Station
from zrls_gym.spec.schema import Spec


def build_station(learner: Learner, dtype: DTypeLike, searches: bool, home_status: str) -> Station:
    """Return the station of a plant that receives actions of this type."""
    spec, program = learner.spec, learner.program
    program.choices[:] = program.choices.astype(dtype)
    actions = empty_actions(learner.low, learner.high, learner.rest, dtype)
    for name, band in spec.dead_band.items():
        actions.limits[["dead_low", "dead_high"]][spec.inputs.index(name)] = band

    plans = np.zeros(1, PLAN)
    plans["status"], plans["searches"] = UNDECIDED, searches
    plans["horizon"] = plans["longest"] = program.horizon
    plans["may_probe"] = not spec.states_every_bound
    # Nobody has vouched for a home under a gain that is still being learned.
    plans["trusts_home"] = home_status != "refuted" and not spec.uses_lqr

    situation = _situation(learner)
    model, point, spread = copy.deepcopy((learner.model, learner.point, learner.spread))
    return Station(
        situation,
        actions,
        plans,
        measured=np.zeros(len(spec.states)),
        steps=learner.steps,
        past_model=model,
        past_point=point,
        past=situation._replace(model=model, point=point, spread=spread),
        route=situation.route.copy(),
        flags=np.zeros(1, np.int64),
    )


def resume_station(spec: Spec, station: Station, old: Station) -> None:
    """Take over the last decision of a station that an earlier release pickled."""
    adopt(spec, station.past_model, old.past_model)
    station.past_point[:] = old.past_point
    station.actions.proposed[:] = old.actions.proposed
    station.actions.chosen[:] = old.actions.chosen
    for key in ("remaining", "status", "longest", "pinned"):
        station.plans[key] = old.plans[key]


def _situation(learner: Learner) -> Situation:
    spec, program = learner.spec, learner.program
    # A black box with no home to reach may end its tubes as it likes, unless a rate limit forbids.
    open_ended = len(program.pivots) and not spec.home and not len(program.rates)
    sights = np.zeros(program.n_safe if open_ended and not spec.horizon else 0, SIGHT)
    sights["steps"] = program.horizon
    escapes = range(1, 1 + len(spec.escapes))
    return Situation(
        program,
        learner.model,
        learner.reach,
        learner.point,
        learner.spread,
        route=np.zeros(max(LONGEST, program.horizon), np.int64),
        rest=learner.rest.copy() if open_ended else np.zeros(0),
        sights=sights,
        marks=np.zeros((len(learner.point) + 2, 2)),
        endings=np.array([*escapes, FALLBACK, *((REST, HOLD) if open_ended else ())], np.int64),
        cuts=np.zeros((3 + len(escapes), len(program.constraints), program.n_inputs + 1)),
    )

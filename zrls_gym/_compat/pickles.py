"""Turns the learners and filters that earlier releases pickled into today's saved state.

Those pickles hold the kernels' own tuples, which are read here by place. What both releases had
comes first in each, and 3f65b0f added the rest.
"""

import copy
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.learner import Learner
from zrls_gym.models.model_file import Document
from zrls_gym.reach.homes.settle import settle_home
from zrls_gym.shields.black_box.filter import ScaledRegulator
from zrls_gym.shields.paper.estimate import UNBOUNDED
from zrls_gym.spec.schema import Spec

_OLD_TERM = 19  # in 3f65b0f, the least op code of an "lqr" law's sum


def learner_state(old: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a `Learner`."""
    spec, program = old["spec"], old["program"]
    new = Learner(spec, old["low"], old["high"])
    point = _lagged(new, program, old["point"])
    return {
        **old,
        "model": _document(spec, old["model"]),
        "feedback": _feedback(new, program) if spec.uses_lqr else None,
        "rounding": 0.0,
        "point": point,
        "spread": _lagged(new, program, old.get("spread", 0 * old["point"])),
    }


def filter_state(old: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a `SafetyFilter`. Its learner has been migrated already."""
    learner, station, regulator = old["learner"], old["station"], old["regulator"]
    situation, actions, plans, _, _, past_model, past_point, *later = station
    past, route, flags = later or (None, [], [0])
    spec = learner.spec
    plan = dict(zip(plans.dtype.names, plans[0].tolist(), strict=True))
    engine = {
        "plan": plan if later else {key: plan[key] for key in _FIRST_PLAN},
        "route": route[: plan.get("length", 0)],
        "flags": flags[0],
        "proposed": actions[3],
        "chosen": actions[7],
        "model": _document(spec, past_model),
        "point": _lagged(learner, situation[0], past_point),
        "spread": _lagged(learner, situation[0], past[4] if past else 0 * past_point),
    }
    if later:
        engine["look_aheads"] = situation[7]
        engine["findings"] = np.array([(plan["steers"],)], [("steers", np.bool_)])
    if regulator and not spec.states_every_noise:
        program, regulator = copy.deepcopy(learner.program), ScaledRegulator(learner)
        regulator.resume(old["regulator"], program)
    # The first release did not say whether its first model was loaded.
    first = _document(spec, old["_initial_model"])
    cut = any(np.any(state["low"] != state["floor"]) for state in first["states"].values())
    defaults: dict[str, Any] = {"said": set(), "_tuned_at": -1, "_has_run": False}
    if "home_status" not in old:
        defaults["home_status"] = settle_home(old["spec"], learner.low, learner.high).status
    kept = {key: value for key, value in old.items() if key not in _GONE}
    return {
        **defaults,
        **kept,
        "regulator": regulator,
        "_loaded": first if old.get("_loaded", cut) else None,
        "engine": engine,
    }


_FIRST_PLAN = ("remaining", "status", "longest", "pinned", "searches")
_GONE = ("station", "_initial_model", "_initial_plans", "_initial_sights", "actions", "plans")


def _document(spec: Spec, model: Any) -> Document:
    """Return a model set as its release would have saved it."""
    outputs, coefficients, generators, _, *calibration = model
    states = {}
    for i, state in enumerate(spec.states):
        terms, size = outputs["terms"][i], outputs["size"][i]
        states[state] = {
            **{name: float(outputs[name][i]) for name in outputs.dtype.names},
            **{
                name: coefficients[name][i, :terms].clip(-UNBOUNDED, UNBOUNDED)
                for name in coefficients.dtype.names
            },
            "generators": np.pad(generators[i, :terms, :size], ((0, 0), (0, max(0, terms - size)))),
        }
        if calibration and spec.noise(state) is None:
            moments, scatter = (array[i] for array in calibration)
            states[state] |= {"moments": moments[:, : terms + 2, : terms + 1], "scatter": scatter}
    return {"version": 2 if calibration else 1, "states": states}


def _feedback(new: Learner, program: Any) -> tuple[Floats, Floats]:
    tape, variables, n_inputs, first = program[0], program[1], program[5], program[7]
    if len(program) > 12:
        first = np.argmax(tape["op"] >= _OLD_TERM)
    section = tape[first : first + n_inputs * len(variables)].reshape(n_inputs, -1)
    gain = np.zeros((n_inputs, len(new.point)))
    names = _names(new.program[1], len(new.spec.states))
    gain[:, [names.index(name) for name in _names(variables, len(program[4]))]] = section["b"]
    return gain, section["c"][:, 0]


def _lagged(new: Learner, program: Any, values: Floats) -> Floats:
    """Lay out old states and lags for today's program. A further lag repeats the deepest."""
    n_states = len(new.spec.states)
    known = dict(zip(_names(program[1], n_states), values, strict=True))
    for origin, lag in (names := _names(new.program[1], n_states)):
        known.setdefault((origin, lag), known.get((origin, lag - 1), 0.0))
    return np.array([known[name] for name in names])


def _names(variables: Any, n_states: int) -> list[tuple[int, int]]:
    """Return what each variable is a lag of, and by how many steps. Inputs follow the states."""
    names = [(i, 0) for i in range(n_states)]
    for source in variables["source"][n_states:].tolist():
        inside = source < len(variables)
        origin, lag = names[source] if inside else (n_states + source - len(variables), 0)
        names.append((origin, lag + 1))
    return names

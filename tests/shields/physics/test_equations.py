"""Specs with `parameters`, `rate` and `hidden`: their errors, their tubes, and what is learned."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import zrls_gym
from tests.shields.physics.plants import CRANE, ENCODERS, MOTOR, POLE, Solved
from zrls_gym import InputError, Learner, SpecError, load_spec
from zrls_gym.spec.expressions import Variable, evaluate
from zrls_gym.spec.observer import estimator

SAMPLE = Path(__file__).parents[2] / "zrls_gym/samples/model_3_joint.json"


def rated(rate, **keys):
    model = {"x": {"rate": rate, "noise": 0}, **keys.pop("model", {})}
    return {"states": list(model), "inputs": ["u"], "dt": 0.1, "model": model, **keys}


def balance(plant, learner, steps, learn=True):
    """Shake a pole while holding it up, and require that no set loses the truth."""
    for _ in range(steps):
        action = [plant.state @ [3, 4, 35, 7] + plant.rng.uniform(-6, 6)]
        assert not learner.observe(action, plant.step(action), learn)
        assert plant.is_held_by(learner)


def started(spec, seed=0, **truth):
    plant, learner = Solved(spec, seed, **truth), Learner(spec)
    learner.reset(plant.measure())
    return plant, learner


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (rated("u/mas", parameters={"mass": [1, 2]}), "'mas' is unknown: did you mean 'mass'"),
        (rated("u/m", parameters={"m": [-1, 2]}), "divides by a range that holds zero.*'m'"),
        (rated("u/(x*(m - k))", parameters={"m": [1, 2], "k": [1.5, 3]}), "zero.*'m' or 'k'"),
        (rated("u*sqrt(m)", parameters={"m": [-1, 2]}), "root of a range that goes below zero"),
        (rated("u*log(m)", parameters={"m": [0, 2]}), "logarithm of a range that reaches zero"),
        (
            rated("u", hidden={"y": [0, 1]}, model={"y": {"rate": "x - y", "noise": 0}}),
            "no sensor can reveal 'y'",
        ),
        (rated("u", hidden={"x": [0, 1]}, sensor={"x": 0.1}), "sensor: 'x' is hidden"),
        (rated("u", hidden={"z": [0, 1]}), "hidden: the name 'z' is unknown"),
        (rated("u", parameters={"m": [2, 1]}), "parameters.m: the range is reversed"),
        (rated("u", parameters={"m": {"drift": 1}}), "parameters.m: .* give \\[low, high\\]"),
        (rated("u", parameters={"u": [1, 2]}), "'u' is listed twice"),
        (rated("prev(m)", parameters={"m": [1, 2]}), "'m' has no past"),
        (rated("u", parameters={"m": [1, 2]}, safe=["x <= m"]), "safe\\[0\\]: the parameter 'm'"),
        (rated("u", parameters={"m": [1, 2]}, fallback={"u": "m"}), "fallback.u: the parameter"),
        (rated("u") | {"dt": None}, "dt: a `rate` needs the length of a step"),
        (rated("u", model={"y": {"rate": "x"}}), "model.y: .* needs a `noise`"),
        (rated("u", model={"y": {"terms": ["x"], "noise": 0}}), "model.y: .* a range for each"),
        (rated("u", model={"y": {"rate": "x", "terms": ["x"]}}), "both `rate` and `terms`"),
        (rated("u", model={"y": {"rate": "x", "drift": 1}}), "a rate has no coefficients"),
    ],
)
def test_a_fault_is_named(spec, message):
    with pytest.raises(SpecError, match=message):
        Learner(spec)


def test_the_keys_survive_a_round_trip():
    spec = load_spec(MOTOR | {"parameters": {**MOTOR["parameters"], "R": {"range": [0.4, 0.5]}}})
    assert load_spec(spec.to_dict()) == spec
    assert spec.observed.states == ("case",)
    assert spec.observed.safe == ()


def test_a_tube_holds_every_corner_and_keeps_its_dependence_on_the_parameters():
    actions = [[5.0]] * 10 + [[-5.0]] * 10
    tube, ends = started(CRANE)[1].tube(actions), []
    for seed in range(8):
        plant = Solved(CRANE, seed)
        assert all(region.contains(plant.step(a)) for a, region in zip(actions, tube, strict=True))
        ends.append(plant.state)
    # Were the mass drawn anew at each step, braking would add to the spread of v and not undo it.
    assert np.ptp(tube[-1].bounds(), axis=0)[1] < 2 * np.ptp(ends, axis=0)[1]


@pytest.mark.parametrize("seed", range(2))
def test_exact_sensors_find_mass_and_length_to_a_hundredth_in_50_steps(seed):
    plant, learner = started(POLE, seed)
    balance(plant, learner, 50)
    for name in ("M", "length"):
        assert learner.parameters[name] == pytest.approx([plant.truth[name]] * 2, rel=0.01)


def test_two_encoders_reveal_the_speeds_and_rule_out_pieces():
    plant, learner = started(POLE | ENCODERS)
    balance(plant, learner, 100)
    assert (np.ptp(learner.state_set.bounds(), axis=0)[[1, 3]] < [0.02, 0.07]).all()
    assert learner.parameters["M"] == pytest.approx([plant.truth["M"]] * 2, rel=0.05)
    assert 0 < np.count_nonzero(learner.model.standing) < len(learner.model.standing)


def test_a_frozen_model_still_tracks_hidden_states():
    plant, learner = started(POLE | ENCODERS)
    balance(plant, learner, 60, learn=False)
    assert learner.parameters == {name: tuple(r) for name, r in POLE["parameters"].items()}
    assert np.ptp(learner.state_set.bounds(), axis=0)[1] < 0.2


def test_a_drifting_parameter_is_followed():
    spec = rated("(u - x)/m", parameters={"m": {"range": [1, 2], "drift": 0.01}})
    spec["model"]["x"]["noise"] = 1e-6
    learner, x = Learner(spec), 0.0
    learner.reset([x])
    for k, mass in enumerate(np.linspace(1, 2, 110)):
        x = (-1) ** k + (x - (-1) ** k) * np.exp(-0.1 / mass)
        assert not learner.observe([(-1) ** k], [x])
        low, high = learner.parameters["m"]
        assert low <= mass <= high
    assert high - low < 0.01


def test_hidden_states_work_with_terms():
    model = {
        "x": {"terms": {"v": [0.1, 0.1]}, "noise": 1e-6},
        "v": {"terms": {"u": [0.05, 0.15], "v": [-0.1, 0]}, "noise": 1e-5},
    }
    learner = Learner(
        {"states": ["x", "v"], "inputs": ["u"], "hidden": {"v": [0, 1]}, "model": model}
    )
    learner.reset([x := 0.0])
    v = 0.9
    for u in np.random.default_rng(0).uniform(-1, 1, 60):
        x, v = x + 0.1 * v, v + 0.13 * u - 0.02 * v
        assert not learner.observe([u], [x])
        assert learner.state_set.contains([x, v])
    assert learner.intervals()["v"]["u"] == pytest.approx((0.13, 0.13), abs=1e-3)
    assert learner.intervals()["x"] == {"v": (0.1, 0.1)}


def test_a_plant_outside_its_ranges_is_missed_until_the_noise_is_raised():
    plant, learner = started(CRANE, M=1.2)
    actions = plant.rng.uniform(-5, 5, (120, 1))
    missed = [learner.observe(action, plant.step(action)) for action in actions]
    assert missed[0]
    assert sum(missed[60:]) < 6


def test_a_law_reads_a_hidden_speed_from_the_last_two_positions():
    spec = load_spec(rated("v", hidden={"v": [-1, 1]}, model={"v": {"rate": "2*u", "noise": 0}}))
    past = {Variable("x", 1): 1.0, Variable("u", 1): 3.0, Variable("x"): 1.0 + 0.05 + 0.03}
    assert evaluate(estimator(spec)(Variable("v")), past.__getitem__) == pytest.approx(0.5 + 0.6)


def test_a_pickle_goes_on_exactly_and_a_saved_model_keeps_the_parameters(tmp_path):
    plant, learner = started(POLE | ENCODERS)
    balance(plant, learner, 30)
    learner.save(tmp_path / "model.json")
    twin, loaded = pickle.loads(pickle.dumps(learner)), Learner(POLE | ENCODERS)
    loaded.load(tmp_path / "model.json")
    assert loaded.parameters == learner.parameters
    measured = plant.step([1.0])
    for each in (learner, twin):
        each.observe([1.0], measured)
    assert (twin.parameters, twin.spread.tolist()) == (learner.parameters, learner.spread.tolist())
    plant.state[:] = 0
    loaded.reset(plant.measure())
    balance(plant, loaded, 20)


@pytest.mark.parametrize(
    "keys",
    [{"dt": 0.1}, {"parameters": CRANE["parameters"] | {"M": [1, 3]}}, {"define": {"a": "0"}}],
)
def test_the_saved_sample_opens_under_its_own_equations_alone(keys):
    learner = Learner(CRANE)
    learner.load(SAMPLE)
    assert learner.parameters["M"] == pytest.approx((2.2, 2.2), abs=0.01)
    with pytest.raises(InputError, match=f"{next(iter(keys))} changed"):
        Learner(CRANE | keys).load(SAMPLE)


def test_replay_scores_the_measured_states():
    plant, actions = Solved(MOTOR, 0), np.repeat([[8.0], [0.0]], 20, axis=0)
    log = [plant.measure(), *map(plant.step, actions)], actions
    score = zrls_gym.replay(log, MOTOR, steps=3)
    assert score.coverage == [1.0] * 3
    assert list(score.half_width) == ["case"]
    assert score.half_width["case"] < 0.5
    with pytest.raises(SpecError, match=re.escape("fitting cannot use `parameters`")):
        zrls_gym.fit(log, MOTOR)

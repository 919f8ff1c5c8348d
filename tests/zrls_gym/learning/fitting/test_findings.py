"""Logs that hide what an input does, each beside a like one that shows it."""

import numpy as np
import pytest

from zrls_gym import load_spec
from zrls_gym.learning.fitting.findings import findings, knocks
from zrls_gym.learning.fitting.horizon import forecast_errors
from zrls_gym.learning.fitting.model import fit_model
from zrls_gym.learning.fitting.sensors import stepped
from zrls_gym.learning.fitting.steps import Steps

COUNT = 2000


@pytest.fixture
def generator():
    return np.random.default_rng(3)


def held(generator, longest=40):
    values = generator.uniform(-1, 1, COUNT)
    return np.repeat(values, generator.integers(longest // 4, longest, COUNT))[:COUNT]


def run(plant, inputs):
    states = [0.0]
    for u in inputs:
        states.append(states[-1] + plant(states[-1], u))
    return np.array(states)


def as_steps(states, inputs):
    states, inputs = np.reshape(states, (COUNT + 1, -1)), np.reshape(inputs, (COUNT, -1))
    return Steps(np.arange(COUNT + 1) / 2, states, inputs, np.ones(COUNT, bool), 0.5, {}, [])


def fitted(states, inputs, /, **keys):
    """Return the spec, what is said of it, and whether it is harmful."""
    start = load_spec({"states": ["x"], "inputs": ["u"], "safe": ["abs(x) <= 1"], **keys})
    steps = as_steps(states, inputs)
    spec = fit_model(start, steps).spec
    found = [*findings(start, spec, steps), *knocks(spec, steps)]
    said = " ".join([*(finding.text for finding in found), *stepped(spec, steps)])
    return spec, said, any(finding.harmful for finding in found)


def lag(x, u):
    return 0.04 * (u - x)


@pytest.mark.parametrize(("noise", "sensor"), [(2e-3, 0.0), (0.0, 4e-3)])
def test_an_input_too_weak_for_one_step_is_kept_and_a_longer_step_advised(generator, noise, sensor):
    inputs = held(generator, 160)
    states = run(lambda x, u: 3e-4 * u + noise * generator.uniform(-1, 1), inputs)
    spec, said, harmful = fitted(states + sensor * generator.uniform(-1, 1, COUNT + 1), inputs)
    low, high = spec.terms("x")["u"]
    assert low < 3e-4 < high
    assert "less than the noise" in said
    assert not harmful


def test_slow_heating_is_found_behind_a_noisy_sensor(generator):
    inputs = held(generator, 160)
    states = run(lambda x, u: 0.012 * u**2 - 0.004 * x, inputs)
    spec, _, harmful = fitted(states + generator.normal(0, 0.03, COUNT + 1), inputs)
    assert {"u**2", "x"} <= spec.terms("x").keys()
    assert not harmful


def test_a_limit_that_no_input_reaches_is_harmful(generator):
    states = run(lambda x, u: generator.normal(0, 0.1) - 0.1 * x, np.zeros(COUNT))
    _, said, harmful = fitted(states, held(generator))
    assert "no input is seen to move x" in said
    assert harmful


def test_an_input_that_never_moves_is_harmful_unless_its_range_is_stated(generator):
    inputs = np.zeros(COUNT)
    states = run(lambda x, u: generator.normal(0, 0.1) - 0.1 * x, inputs)
    _, said, harmful = fitted(states, inputs)
    assert "u never changes" in said
    assert harmful
    known = {"x": {"terms": {"x": [], "u": [0.1, 0.2]}}}
    assert fitted(states, inputs, model=known)[1:] == ("", False)


@pytest.mark.parametrize("delay", [0, 6, 14, 45])
def test_dead_time_is_found_or_else_named(generator, delay):
    inputs = held(generator)
    states = run(lag, np.append(np.zeros(delay), inputs)[:COUNT])
    spec, said, harmful = fitted(states + generator.normal(0, 0.004, COUNT + 1), inputs)
    if delay <= 8:
        assert (spec.delay, said) == (delay, "")
    else:
        assert f"about {delay} steps late" in said
        assert harmful


@pytest.mark.parametrize("law", [lambda x: -3 * x, lambda x: -np.tanh(8 * x)])
@pytest.mark.parametrize("dither", [0.0, 0.3])
def test_a_closed_loop_log_is_harmful_without_dither(generator, law, dither):
    states, inputs = [0.0], []
    for _ in range(COUNT):
        inputs.append(law(states[-1]) + generator.normal(0, dither))
        states.append(1.05 * states[-1] + 0.1 * inputs[-1] + generator.uniform(-0.02, 0.02))
    spec, said, harmful = fitted(states, inputs)
    if dither:
        assert (set(spec.terms("x")), said) == ({"x", "u"}, "")
    else:
        assert "closed-loop" in said
        assert harmful


def test_feedback_on_two_states_passes_for_no_late_input(generator):
    states, inputs = [np.zeros(2)], []
    for _ in range(COUNT):
        x, v = states[-1]
        inputs.append(-9 * x - 3 * v)
        push = 0.3 * x + 0.06 * inputs[-1] + generator.uniform(-0.02, 0.02)
        states.append(np.array([x + 0.02 * v, v + push]))
    spec, _, harmful = fitted(states, inputs, states=["x", "v"])
    assert (spec.delay, harmful) == (0, True)


def test_inputs_that_move_together_are_harmful(generator):
    inputs = held(generator)
    states = run(lambda x, u: lag(x, u) + generator.normal(0, 1e-3), inputs)
    _, said, harmful = fitted(states, np.column_stack([inputs, 2 * inputs]), inputs=["u", "w"])
    assert "other states or inputs" in said
    assert harmful


def test_a_sensor_that_rounds_gets_a_bound_and_one_that_is_held_is_named(generator):
    inputs = held(generator)
    states = (run(lag, inputs) / 0.04).round() * 0.04
    spec, said, _ = fitted(states, inputs)
    assert 0.02 <= spec.sensor["x"] < 0.04
    assert "quantised" not in said
    bare = load_spec({"states": ["x"], "inputs": ["u"]})
    assert "quantised in levels of 0.04" in stepped(bare, as_steps(states, inputs))[0]
    late = states[np.arange(COUNT + 1) // 6 * 6]
    assert "held for about 6 steps" in stepped(bare, as_steps(late, inputs))[0]


def test_a_plant_that_stops_and_a_counter_are_no_stepped_sensors(generator):
    inputs = np.maximum(held(generator), 0)
    spec = load_spec({"states": ["x", "count"], "inputs": ["u"]})
    states = np.column_stack([run(lambda x, u: u, inputs), np.arange(COUNT + 1)])
    assert stepped(spec, as_steps(states, inputs)) == []


def test_a_knock_is_placed(generator):
    inputs, pushes = held(generator), iter(0.5 * (np.arange(COUNT) == 700))
    states = run(lambda x, u: lag(x, u) + generator.normal(0, 1e-3) + next(pushes), inputs)
    _, said, harmful = fitted(states, inputs)
    assert "at 350 s" in said
    assert not harmful


def test_an_input_inside_its_dead_band_counts_as_zero(generator):
    inputs = held(generator)
    states = run(lambda x, u: lag(x, u * (abs(u) >= 0.3)) + generator.uniform(-1, 1) / 1e4, inputs)
    spec = fitted(states, inputs, dead_band={"u": 0.3})[0]
    assert set(spec.terms("x")) == {"x", "u"}
    assert spec.noise("x") < 2e-4


def test_the_forecast_error_is_that_of_simulating_the_terms():
    ramp = np.arange(COUNT + 1.0)
    model = {"x": {"terms": ["1"]}, "y": {"terms": []}}
    spec = load_spec({"states": ["x", "y"], "inputs": ["u"], "model": model})
    steps = as_steps(np.column_stack([ramp, 2 * ramp]), np.zeros(COUNT))
    horizon, errors = forecast_errors([spec], steps, 0, 10)
    assert horizon == 10
    assert errors == pytest.approx(np.array([[0, 20], [10, 20]]), abs=1e-9)

"""Fits to simulated plants, whose terms and bounds are known."""

import tomllib

import numpy as np
import pytest

from zrls_gym import Learner, load_spec
from zrls_gym._base.errors import InputError
from zrls_gym.learning.fitting.fallbacks import fallbacks
from zrls_gym.learning.fitting.model import fit_model, with_bounds
from zrls_gym.learning.fitting.selection import held_out_error
from zrls_gym.learning.fitting.steps import Steps
from zrls_gym.learning.fitting.text import spec_text

NOISE = 1e-3
LOW, HIGH = np.array([-1.0]), np.array([1.0])


def record(plant, first, *, seed=0, steps=1200, length=100, noise=NOISE, sensor=0.0, delay=0):
    """Return episodes of `plant(x, u, k)`, a change, under random actions that are often held."""
    generator, states, inputs = np.random.default_rng(seed), [], []
    for k in range(steps + 1):
        if k % length == 0:
            x, pending, u = generator.uniform(*np.array(first, float).T), [0.0] * delay, 0.0
        states.append(x + sensor * generator.uniform(-1, 1, len(x)))
        u = generator.uniform(-1, 1) if generator.random() < 0.4 else u
        inputs.append([u])
        pending.append(u)
        bound = noise(x) if callable(noise) else noise
        x = x + plant(x, pending.pop(0), k) + bound * generator.uniform(-1, 1, len(x))
    time = np.arange(steps + 1.0)
    joined, episodes = time[1:] % length > 0, tuple(time[::length])
    return Steps(time, np.array(states), np.array(inputs[:-1]), joined, 0.1, {}, [], (), episodes)


def start(states, **keys):
    return load_spec({"states": list(states), "inputs": ["u"], **keys})


def misses(spec, steps):
    learner, count = Learner(spec), 0
    for first, last in steps.stretches():
        learner.reset(steps.states[first])
        for k in range(first, last):
            count += learner.observe(steps.inputs[k], steps.states[k + 1])
    return count


def lag(x, u, k):
    return -0.1 * x + 0.2 * u


def cart(x, u, k):
    return np.array([0.1 * x[1], 0.1 * u - 0.05 * x[1]])


@pytest.mark.parametrize(
    ("plant", "first", "truth"),
    [
        (lambda x, u, k: 0.2 * u - 0.1 * x**3, (-2, 2), {"u": 0.2, "x**3": -0.1}),
        (lambda x, u, k: 0.3 * u - 0.1 * x * abs(x), (-2, 2), {"u": 0.3, "x*abs(x)": -0.1}),
        (lambda x, u, k: 0.2 * u * x + 1 - x, (0, 2), {"1": 1, "x": -1, "u*x": 0.2}),
        (
            lambda x, u, k: 0.06 + 0.05 * u - 0.1 * np.sqrt(x),
            (0.1, 3),
            {"1": 0.06, "u": 0.05, "sqrt(max(x, 0))": -0.1},
        ),
        (lambda x, u, k: 0.2 * u - 0.1 * np.sin(x), (-3, 3), {"u": 0.2, "sin(x)": -0.1}),
    ],
)
def test_the_true_terms_are_found_and_their_bounds_hold_on_new_steps(plant, first, truth):
    spec = fit_model(start("x"), record(plant, [first], length=25)).spec
    assert spec.terms("x").keys() == truth.keys()
    assert all(low < truth[term] < high for term, (low, high) in spec.terms("x").items())
    assert NOISE < spec.noise("x") < 1.6 * NOISE
    assert (spec.delay, spec.sensor, any(spec.drift("x")), spec.dt) == (0, {}, False, 0.1)
    assert misses(spec, record(plant, [first], seed=1, steps=300, length=25)) == 0


def test_the_rate_in_a_reaction_is_tuned():
    def reactor(x, u, k):
        return [0.02 * (1 - x[0]) - 2e5 * x[0] * np.exp(-5000 / x[1]), 3 * u + (330 - x[1]) / 50]

    steps = record(reactor, [(0.2, 1), (300, 360)], length=30, noise=1e-5)
    *linear, reaction = fit_model(start("cT"), steps).spec.terms("c")
    assert linear == ["1", "c"]
    rate = reaction.removeprefix("c*exp(-").removesuffix("/T)")
    assert float(rate) == pytest.approx(5000, rel=0.01)


def test_an_angle_is_noticed_and_constant_or_repeated_states_do_no_harm():
    def pendulum(x, u, k):
        push = 0.7 * np.sin(x[0]) + 0.15 * u - 0.01 * x[1]
        return [0.05 * (x[1] + push), push, 0, 0]

    steps = record(pendulum, [(-3, 3), (-4, 4), (2, 2), (0, 0)], noise=np.array([1, 1, 0, 0]) / 1e5)
    steps.states[:, 0] = (steps.states[:, 0] + np.pi) % (2 * np.pi) - np.pi
    steps.states[:, 3] = 2 * steps.states[:, 1]
    spec = fit_model(start("awcd"), steps).spec
    assert spec.angles == ("a",)
    assert [set(spec.terms(s)) for s in "wcd"] == [
        {"sin(a)", "u", "w"},
        set(),
        {"sin(a)", "u", "d"},
    ]
    assert misses(spec, steps) == 0


@pytest.mark.parametrize("delay", [1, 4])
def test_a_delay_and_a_sensors_error_are_told_from_noise(delay):
    options = {"delay": delay, "sensor": 0.01}
    spec = fit_model(start("x"), record(lag, [(-1, 1)], **options)).spec
    assert (spec.delay, set(spec.terms("x"))) == (delay, {"x", "u"})
    assert 0.01 < spec.sensor["x"] < 0.016
    assert spec.noise("x") < 0.008
    assert misses(spec, record(lag, [(-1, 1)], seed=1, steps=300, **options)) == 0


def test_a_delay_of_zero_that_is_stated_stands():
    spec = fit_model(start("x", delay=0), record(lag, [(-1, 1)], delay=1, steps=400)).spec
    assert (spec.delay, set(spec.terms("x"))) == (0, {"x", "prev(u)"})


def test_a_speed_that_is_not_measured_comes_from_the_last_step():
    steps = record(cart, [(-1, 1), (0, 0)], noise=1e-6)
    spec = fit_model(start("x"), steps._replace(states=steps.states[:, :1])).spec
    assert (spec.delay, set(spec.terms("x"))) == (1, {"x - prev(x)", "u"})


def test_drift_is_told_from_noise():
    def ageing(x, u, k):
        return -0.1 * x + (0.2 + 0.05 * np.sin(k / 100)) * u

    steps = record(ageing, [(-1, 1)])
    spec = fit_model(start("x"), steps).spec
    low, high = spec.terms("x")["u"]
    assert 0.1 < low < 0.15 < 0.25 < high < 0.3
    assert 5e-4 < spec.drift("x")[list(spec.terms("x")).index("u")] < 1.5e-3
    assert spec.noise("x") < with_bounds(start("x"), steps).spec.noise("x") / 5
    assert misses(spec, record(ageing, [(-1, 1)], seed=1, steps=600)) == 0


def test_a_plant_that_is_drawn_anew_is_forgotten_at_each_reset():
    gains = np.random.default_rng(0).uniform(0.1, 0.3, 13)
    steps = record(lambda x, u, k: -0.1 * x + gains[k // 100] * u, [(-1, 1)])
    spec = fit_model(start("x"), steps).spec
    assert (spec.on_reset, any(spec.drift("x")), misses(spec, steps)) == ("forget", False, 0)
    assert spec.noise("x") < 3 * NOISE


def test_noise_that_grows_with_a_state_is_written_so():
    options = {"noise": lambda x: 0.01 * abs(x), "length": 30}
    spec = fit_model(start("x"), record(lag, [(-3, 3)], **options)).spec
    factor, shape = spec.noise("x").split("*", 1)
    assert 0.01 < float(factor) < 0.016
    assert shape.startswith("(abs(x) + ")
    assert misses(spec, record(lag, [(-3, 3)], seed=1, steps=300, **options)) == 0


def test_narrowed_ranges_are_far_tighter_where_terms_are_collinear_and_still_fit():
    steps = record(lambda x, u, k: 30 - 0.1 * x + 0.2 * u, [(299, 301)])
    model = fit_model(start("x"), steps)
    assert np.ptp(model.narrow.terms("x")["1"]) < np.ptp(model.spec.terms("x")["1"]) / 10
    assert misses(model.narrow, steps) == 0


def test_held_out_error_is_that_of_fitting_without_each_fold():
    generator = np.random.default_rng(0)
    table, change = generator.normal(size=(50, 4)), generator.normal(size=50)
    folds, errors = np.arange(50) // 5 % 5, []
    for held in (folds == fold for fold in range(5)):
        errors += [change[held] - table[held] @ np.linalg.lstsq(table[~held], change[~held])[0]]
    expected = np.sqrt(np.mean(np.square(errors)))
    assert held_out_error(np.hstack([table, table]), change) == pytest.approx(expected)


def test_what_the_start_states_is_kept_and_the_text_says_the_same():
    keys = {
        "states": ["x", "_", "v", "wäll"],
        "inputs": ["u"],
        "safe": [f"x <= wäll + {k}" for k in range(20)],
        "given": {"wäll": 0.01},
        "define": {"drag": "v*abs(v)"},
        "units": {"x": 'm "\\\x7f\n'},
        "actions": [[-1.0], [1.0]],
        "fallback": {"u": "-v"},
        "model": {"x": {"terms": ["v", "u"]}},
    }
    first = load_spec(keys)
    steps = record(
        lambda x, u, k: [0.1 * x[1], 0.1 * u - 0.2 * x[1] * abs(x[1]), 0],
        [(-1, 1), (-2, 2), (0, 1)],
    )
    spec = fit_model(first, steps).spec
    assert spec.to_dict() | {"model": keys["model"]} == keys | {
        "version": 1,
        "guarantee": "empirical",
        "dt": 0.1,
    }
    assert (list(spec.terms("x")), set(spec.terms("v"))) == (["v", "u"], {"u", "drag"})
    text = spec_text(spec, first, "fit", ["a log\nhome = []"], {"safe": "a remark"})
    assert load_spec(tomllib.loads(text)) == spec


@pytest.mark.parametrize("mass", [1.05, 0.8])
def test_a_fitted_spec_learns_a_plant_that_its_ranges_leave_out(mass):
    spec = fit_model(start("x"), record(lag, [(-1, 1)], noise=1e-5, steps=400)).spec
    assert np.ptp(spec.terms("x")["u"]) < 1e-3
    steps = record(lambda x, u, k: lag(x, u, k) / mass, [(-1, 1)], noise=1e-5, length=2000)
    learner = Learner(spec)
    learner.reset(steps.states[0])
    for action, state in zip(steps.inputs, steps.states[1:], strict=True):
        learner.observe(action, state)
    low, high = learner.intervals()["x"]["u"]
    assert low < 0.2 / mass < high
    assert np.ptp(learner.tube([[1.0]])[0].bounds()) < 2e-4


def test_too_few_steps_are_refused():
    with pytest.raises(InputError, match="give a longer log"):
        fit_model(start("x"), record(lag, [(-1, 1)], steps=40))


def test_the_fallback_is_the_simplest_that_saves_the_most():
    def best(plant, first, states, safe):
        model = fit_model(start(states, safe=[safe]), record(plant, first, steps=400, length=20))
        return fallbacks(model, LOW, HIGH)[0]

    assert best(lag, [(-1, 1)], "x", "abs(x) <= 1.5") == ({"u": 0}, 1, 2)
    runaway = best(lambda x, u, k: 0.05 * x + 0.1 * u, [(-1, 1)], "x", "x <= 3")
    assert runaway.law == {"u": -1}
    braking = best(cart, [(-1, 1), (-1, 1)], "xv", "-1.5 <= x <= 1.5")
    assert "x" in braking.law["u"]
    assert "v" in braking.law["u"]
    assert 5 < braking.horizon < 60

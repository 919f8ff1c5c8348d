"""What a key means where it meets another, and what a filter keeps of its promise when stored."""

import pickle

import numpy as np
import pytest

from zrls_gym import InputError, Learner, SafetyFilter, ShieldWarning, Zonotope, check
from zrls_gym.reach import tube


def slider(gain=(0.09, 0.11), noise=0.0, **keys):
    model = {"x": {"terms": {"u": list(gain)}, "noise": noise}}
    limits = ["-1 <= x <= 1"]
    return {"states": ["x"], "inputs": ["u"], "safe": limits, "home": limits, "model": model} | keys


def slide(shield, gain, proposals, x=0.0):
    shield.reset([x])
    for proposal in proposals:
        x += gain * shield.decide([proposal]).action[0]
        shield.observe([x])
    return x


@pytest.mark.parametrize(
    ("limit", "low", "high", "expected"),
    [
        ("x <= -5 or sqrt(1 - x) >= 0.5", 0.0, 2.0, "unknown"),
        ("x <= -5 or sqrt(1 - x) >= 0.5", 1.5, 2.0, "false"),
        ("x <= -5 or sqrt(1 - x) >= 0.5", 0.0, 0.5, "true"),
        ("x >= 0 or log(x - 1) >= 0", 0.5, 3.0, "true"),
        ("x <= -5 or log(x) >= 0 or x >= 9", -1.0, 2.0, "unknown"),
        ("sqrt(x) >= 3 or log(x - 5) >= 0", -1.0, 2.0, "unknown"),
        ("x <= -5 or (1/x >= 1 and x <= 9)", -1.0, 2.0, "unknown"),
        ("2*sqrt(x) + 1 <= 9", -2.0, -1.0, "false"),
        ("2*sqrt(x) + 1 <= 9", -2.0, 1.0, "unknown"),
    ],
)
def test_a_constraint_over_a_set_is_true_false_or_unknown(limit, low, high, expected):
    shield = SafetyFilter(slider(safe=[limit], home=[], fallback={"u": 0}), [-1], [1])
    true = shield.margin(Zonotope([(low + high) / 2], [[(high - low) / 2]])) >= 0
    learner = shield.learner
    false = tube.breaks(learner.program.constraints, learner.reach.registers.values)
    assert (true, false) == (expected == "true", expected == "false")


@pytest.mark.parametrize("band", [(-0.3, 0.2), (0.0, 0.4)])
def test_a_tube_holds_the_plant_on_both_sides_of_a_dead_band(band):
    spec = slider((1, 1), dead_band={"u": band}, sensor={"x": 0.25}, fallback={"u": "-x"})
    learner = Learner(spec, -1, 1)
    for seen in np.linspace(-0.9, 0.9, 19):
        learner.reset([seen])
        low, high = learner.tube([], steps=1)[0].bounds()
        for true in np.linspace(seen - 0.25, seen + 0.25, 11):
            for push in np.clip(np.linspace(-true - 0.25, -true + 0.25, 11), -1, 1):
                assert low <= true + push * (not band[0] < push < band[1]) <= high


def test_a_fallback_inside_its_dead_band_holds_no_home():
    spec = slider(noise=0.005, fallback={"u": "-0.15*x"})
    assert check(spec).home == "verified"
    assert check(spec | {"dead_band": {"u": 0.2}}).home == "refuted"


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_a_limit_on_an_input_and_a_state_holds_when_the_input_acts(delay):
    model = {"x": {"terms": {"u": [0.19, 0.21], "x": [-0.06, -0.04]}, "noise": 1e-4}}
    spec = slider(safe=["abs(x) <= 3", "u*x <= 0.5"], home="auto", model=model, delay=delay)
    shield, x, sent, power = SafetyFilter(spec, [-1], [1]), 0.0, [0.0] * delay, []
    shield.reset([x])
    for step in range(50):
        sent.append(shield.decide([1.0]).action[0])
        power.append(sent[step] * x)
        x += 0.2 * sent[step] - 0.05 * x
        shield.observe([x])
    assert 0.45 < max(power) <= 0.5 < 1.0 * x  # the proposal itself would break it


def test_a_given_state_stays_in_its_box_after_a_jump_that_its_sensor_hides():
    spec = slider(states=["x", "wall"], given={"wall": 0}, sensor={"wall": 0.1})
    learner = Learner(spec)
    learner.reset([0.0, 0.901])
    for true, error in [(1.0, 0.099), (0.85, 0.099)]:
        learner.observe([0.0], [0.0, true + error])
        assert learner.state_set.contains([0.0, true])


@pytest.mark.parametrize("kept_as", [np.float64, np.float32])
def test_float32_measurements_count_as_rounded(kept_as):
    misses = {}
    for seen_as in (np.float32, float):
        learner, x = Learner(slider()), kept_as(300.1)
        learner.reset([seen_as(np.float32(x))])
        misses[seen_as] = 0
        for push in np.sin(np.arange(200.0)):
            x = kept_as(float(x) + 0.1 * push)
            misses[seen_as] += learner.observe([push], [seen_as(np.float32(x))])
    assert misses[np.float32] == 0 < misses[float]


@pytest.mark.parametrize("rows", [np.zeros((1, 0)), np.zeros((1, 2)), np.zeros(1)])
def test_judge_refuses_rows_of_another_width(rows):
    shield = SafetyFilter(slider(), [-1], [1])
    shield.reset([0.0])
    with pytest.raises(InputError, match="actions has shape"):
        shield.judge(rows)


def test_an_action_that_was_replaced_is_learned_as_applied():
    for applied, promise in [([1.0], "proven"), (None, "void")]:
        shield = SafetyFilter(slider(), [-1], [1])
        shield.reset([0.95])
        assert shield.decide([0.0]).status == "passed"
        assert shield.observe([1.05], applied=applied) == (applied is None)
        assert (shield.violated, shield.promise) == (True, promise)


@pytest.mark.parametrize(
    ("gain", "keys", "promise"),
    [
        (0.1, {}, "proven"),
        (0.15, {}, "void"),
        (0.15, {"safe": ["abs(x) <= 2"]}, "void"),
        (0.1, {"sensor": {"x": 0.01}}, "empirical"),
    ],
)
def test_a_saved_model_promises_no_more_than_its_shield_did(gain, keys, promise, tmp_path):
    first = SafetyFilter(slider(), [-1], [1])
    slide(first, gain, np.sin(np.arange(9.0)))
    first.save(tmp_path / "model.json")
    second = SafetyFilter(slider(**keys), [-1], [1], model=tmp_path / "model.json")
    second.reset([0.0], forget=True)
    assert second.promise == promise


@pytest.mark.parametrize(
    ("keys", "kind"),
    [({}, "rigorous"), ({"model": {}, "home": []}, "black box"), ({"model": {}}, "black box")],
)
def test_a_pickle_holds_no_kernel_tuple_and_decides_as_the_original(keys, kind):
    shield, pushes = SafetyFilter(slider(**keys), [-1], [1]), np.sin(np.arange(150.0)) + 0.3
    x = slide(shield, 0.1, pushes)
    data = pickle.dumps(shield)
    assert not [name for name in (b"Program", b"Reach", b"ModelSet", b"Actions") if name in data]
    twin = pickle.loads(data)
    assert twin.kind == shield.kind == kind
    np.testing.assert_array_equal(twin.tube[0].bounds(), shield.tube[0].bounds())
    assert slide(twin, 0.1, pushes[:40], x) == slide(shield, 0.1, pushes[:40], x)


def test_a_pickle_of_a_later_release_is_refused():
    shield = SafetyFilter(slider(), [-1], [1])
    for pickled in (shield, shield.learner):
        with pytest.raises(InputError, match="upgrade"):
            pickled.__setstate__(pickled.__getstate__() | {"version": 2})


def test_an_episode_that_starts_where_home_does_not_serve_is_named():
    spec = slider(home=["abs(x) <= 0.05"], fallback={"u": "-5*x"}, horizon=5)
    shield = SafetyFilter(spec, [-1], [1])
    slide(shield, 0.1, [0.0], x=0.1)
    assert not shield.said
    with pytest.warns(ShieldWarning, match="started outside the states that `home` serves"):
        slide(shield, 0.1, [0.0], x=0.9)

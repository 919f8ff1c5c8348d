"""When a shield may say "proven", and when it must stop saying so."""

import warnings

import numpy as np
import pytest

from zrls_gym import Learner, SafetyFilter, ShieldWarning


def slider(low=0.2, high=0.6, drift=0.0, **keys):
    model = {"x": {"terms": {"u": [low, high]}, "noise": 0, "drift": drift}}
    limits = ["-1 <= x <= 1"]
    return {
        "states": ["x"],
        "inputs": ["u"],
        "safe": limits,
        "home": limits,
        "model": model,
        **keys,
    }


def slide(shield, gain, proposals, x=0.0, **reset):
    """Return the states of one episode."""
    shield.reset([x], **reset)
    states = []
    for proposal in proposals:
        x += gain * shield.decide([proposal]).action[0]
        shield.observe([x])
        states.append(x)
    return np.array(states)


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


def test_a_false_home_is_refuted_and_not_proven():
    with pytest.warns(ShieldWarning, match='home is false.*"empirical"'):
        shield = SafetyFilter(slider(fallback={"u": 0.1}), [-1], [1])
    assert (shield.home_status, shield.guarantee, shield.promise) == (
        "refuted",
        "empirical",
        "empirical",
    )


def test_a_home_that_cannot_be_found_is_reported():
    with pytest.warns(ShieldWarning, match="no home was found"):
        shield = SafetyFilter(slider(home="auto", fallback={"u": 0.1}), [-1], [1])
    assert (shield.home_status, shield.guarantee) == ("none", "empirical")


def test_a_miss_voids_the_promise_for_good():
    shield = SafetyFilter(slider(), [-1], [1])
    slide(shield, 0.3, [0.1] * 3)
    assert (shield.home_status, shield.promise) == ("claimed", "proven")
    slide(shield, 0.5, [0.1])
    assert shield.promise == "void"
    slide(shield, 0.3, [0.1], forget=True)
    assert shield.promise == "void"


def test_a_false_home_that_went_unrefuted_voids_the_promise_when_it_fails():
    creep = {"terms": {"u": [0.5, 0.5], "1": [1e-3, 1e-3]}, "noise": 1e-12}
    shield = SafetyFilter(slider(model={"x": creep}), [-1], [1], replacement="fallback")
    shield.home_status, shield.said = "claimed", set()
    shield.connect()
    shield.reset([x := 0.99])
    with pytest.warns(ShieldWarning, match="`home` is false"):  # noqa: PT031
        while not shield.violated:
            assert shield.promise == "proven"
            x += 1e-3 + 0.5 * shield.decide([0.0]).action[0]
            assert not shield.observe([x])
    assert shield.promise == "void"


@pytest.mark.parametrize("learn", [True, False])
def test_home_is_not_blamed_for_a_violation_that_follows_a_miss(learn):
    shield = SafetyFilter(slider(), [-1], [1], learn=learn)
    shield.reset([0.0])
    with warnings.catch_warnings(action="error", category=ShieldWarning):
        shield.decide([1.0])
        assert shield.observe([1.2])
    assert (shield.violated, shield.promise) == (True, "void")


def test_a_start_outside_safe_is_a_violation_but_contradicts_nothing():
    shield = SafetyFilter(slider(), [-1], [1])
    shield.reset([1.5])
    assert shield.violated
    assert abs(slide(shield, 0.3, [1.0] * 5, x=1.5)[-1]) <= 1
    assert (shield.violated, shield.promise) == (False, "proven")


@pytest.mark.parametrize("on_reset", ["keep", "forget"])
def test_a_plant_that_is_drawn_anew_needs_forgetting(on_reset):
    shield = SafetyFilter(slider(on_reset=on_reset), [-1], [1])
    farthest = max(slide(shield, gain, [1.0] * 5, x=0.7).max() for gain in (0.2, 0.6, 0.2, 0.6))
    assert (farthest <= 1) == (shield.promise == "proven") == (on_reset == "forget")
    assert farthest > 0.99


@pytest.mark.parametrize("drift", [0.0, 1e-3])
def test_returning_to_a_saved_model_is_not_proven_if_the_plant_may_have_drifted(drift, tmp_path):
    first = SafetyFilter(slider(drift=drift), [-1], [1])
    slide(first, 0.3, [0.1] * 3)
    first.save(tmp_path / "model.json")
    shield = SafetyFilter(slider(drift=drift), [-1], [1], model=tmp_path / "model.json")
    slide(shield, 0.3, [0.1] * 3, forget=True)
    slide(shield, 0.3, [0.1] * 3)
    assert shield.promise == "proven"
    shield.reset([0.0], forget=True)
    assert shield.promise == ("empirical" if drift else "proven")


@pytest.mark.parametrize("home", [["-1 <= x <= 1"], "auto"])
def test_feedback_of_unknown_sign_is_not_trusted(home):
    spec = slider(-1, 2, fallback="lqr", rest={"u": 0}, home=home)
    shield = SafetyFilter(spec, [-1], [1], replacement="fallback")
    shield.reset([0.95])
    action, status, _ = shield.decide([-1.0])
    assert shield.guarantee == "empirical"
    assert 0.95 - action[0] <= 1 or status == "uncertified"


def test_the_tube_of_a_learned_feedback_covers_both_sides_of_a_wrapping_angle():
    model = {"a": {"terms": {"u": [0.3, 0.3]}, "noise": 0.02}}
    spec = {"states": ["a"], "inputs": ["u"], "angles": ["a"], "safe": ["-2 <= sin(a) <= 2"]}
    shield = SafetyFilter({**spec, "rest": {"a": 0, "u": 0}, "model": model}, [-1], [1])
    shield.reset([3.0])
    shield.retune()
    last = shield.learner.tube([[(np.pi - 3.0) / 0.3]], steps=2)[-1]
    for side in (-1, 1):
        learner = shield.learner
        learner.point[0] = side * (np.pi - 0.01)
        reached = learner.tube([], steps=1)[0].center[0]
        assert abs(reached - learner.point[0]) > 0.02
        assert abs(wrapped(reached - last.center[0])) <= last.volume() / 2


@pytest.mark.parametrize("gain", [[0.09, 0.11], [0.01, 0.5]], ids=["told", "ambiguous"])
def test_an_angle_may_turn_many_times_in_a_step(gain):
    model = {"a": {"terms": {"u": gain}, "noise": 1e-9}}
    learner, angle = Learner({"states": ["a"], "inputs": ["u"], "angles": ["a"], "model": model}), 0
    learner.reset([angle])
    for speed in (90.0, -75.0, 2.0, 300.0):
        angle = wrapped(angle + 0.1 * speed)
        assert not learner.observe([speed], [angle])
        low, high = learner.intervals()["a"]["u"]
        assert low <= 0.1 <= high
    assert high - low < 1e-6


def test_the_rounding_of_a_small_wrapped_angle_is_no_miss():
    model = {"x": {"terms": {"u": [1, 1]}, "noise": 0}}
    learner = Learner({"states": ["x"], "inputs": ["u"], "angles": ["x"], "model": model})
    learner.reset([angle := 0.0])
    for turn in np.random.default_rng(0).uniform(-1e-6, 1e-6, 50):
        angle = (angle + turn + np.pi) % (2 * np.pi) - np.pi
        assert not learner.observe([turn], [angle])

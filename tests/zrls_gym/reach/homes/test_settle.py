"""What a shield learns about a written home at construction."""

import numpy as np
import pytest

from tests.zrls_gym.reach.homes import specs
from tests.zrls_gym.reach.homes.specs import BRAKED_CART, QUIET_CART, lag, varied
from zrls_gym import load_spec
from zrls_gym.reach.homes import settle
from zrls_gym.reach.homes.checking import check
from zrls_gym.spec.expressions import evaluate

UNSTABLE = {"terms": {"x": [0.05, 0.1]}}
FALSE = {
    "reactor": specs.wide_reactor(),
    "ltv": specs.wide_ltv(),
    "noise walks a braked cart": BRAKED_CART,
    "it walks it slowly": varied(BRAKED_CART, pos={"noise": 0}, vel={"noise": 1e-4}),
    "a wall on one side": varied(BRAKED_CART, safe=["pos <= 1"], home=["abs(vel) <= 0.05"]),
    "the speed is not bounded": varied(QUIET_CART, home=["abs(pos) <= 0.5"]),
    "one corner is unstable": lag(x={"terms": {"x": [-0.2, 0.01]}}),
    "the fallback saturates": lag(x={"terms": {"x": [0.2, 0.3]}}, fallback={"u": "-3*x"}),
    "lqr cannot know the sign": lag(x={"terms": {"x": [0, 0], "u": [-1, 2]}}, fallback="lqr"),
    "sensor": lag(x=UNSTABLE, fallback={"u": "-x"}, sensor={"x": 0.6}),
    "delay": lag(x=UNSTABLE, fallback={"u": "-x"}, delay=3),
    "actions": lag(x=UNSTABLE, fallback={"u": "-x"}, actions=[[-1], [-0.9], [0.3]]),
    "rate": lag(x=UNSTABLE, fallback={"u": "-x"}, safe=["abs(x) <= 1", "abs(u - prev(u)) <= 0.02"]),
    "given": lag(states=["x", "wall"], given={"wall": 0.01}, safe=["x <= wall"]),
    "a constant load": specs.loaded(safe=["abs(x) <= 1", "0 <= load <= 0.8"]),
    "a lag holds a speed": lag(x={"terms": {"x - prev(x)": [0.9, 0.9]}}),
}
TRUE = {
    "lag": lag(),
    "a constant load": specs.loaded(),
    "quiet cart": QUIET_CART,
    "feedback": lag(x=UNSTABLE, fallback={"u": "-x"}),
    "small sensor error": lag(x=UNSTABLE, fallback={"u": "-x"}, sensor={"x": 0.05}),
    "short delay": lag(x=UNSTABLE, fallback={"u": "-x"}, delay=1, home=["abs(x) <= 0.4"]),
    "it touches the limit": lag(home=["abs(x) <= 1"]),
    "a term is undefined outside": lag(x={"terms": {"sqrt(1 - x**2)": [0, 0.001]}}),
}


def settled(spec):
    checked = load_spec(spec)
    return settle.settle_home(checked, -np.ones(len(checked.inputs)), np.ones(len(checked.inputs)))


@pytest.mark.parametrize("name", FALSE)
def test_a_false_home_is_refuted(name):
    home = settled(FALSE[name])
    assert home.status == "refuted"
    assert "which is at home" in home.reason


@pytest.mark.parametrize("name", TRUE)
def test_a_true_home_stands_and_can_be_verified(name):
    assert settled(TRUE[name])[::2] == ("claimed", "")
    assert check(TRUE[name]).home == "verified"


@pytest.mark.parametrize(
    "name", [name for name in FALSE if name not in ("delay", "a lag holds a speed")]
)
def test_a_counterexample_keeps_to_the_spec(name):
    result = check(FALSE[name])
    spec, example = result.spec, result.counterexample
    columns = np.hstack([example.states[:-1], example.actions]).T
    named = dict(zip(spec.states + spec.inputs, columns, strict=True))

    def values(text):
        return evaluate(spec.expression(text, ""), lambda variable: named[variable.name])

    def margins(key, row):
        point = dict(zip(spec.states, example.states[row], strict=True))
        texts = [text for text in getattr(spec, key) if "prev" not in text]
        found = [each for text in texts for each in spec.constraints(text, key)]
        return np.array([each.margin(lambda variable: point[variable.name]) for each in found])

    assert min(margins("home", 0).min(), margins("safe", 0).min()) >= 0 > margins("safe", -1).min()
    for state, changes in zip(spec.states, np.diff(example.states, axis=0).T, strict=True):
        own = example.coefficients[state]
        assert all(low <= own[term] <= high for term, (low, high) in spec.terms(state).items())
        errors = changes - sum(value * values(term) for term, value in own.items())
        assert (np.abs(errors) <= values(spec.noise(state)) + 1e-9).all()
    assert np.abs(example.actions).max() <= 1


def test_nothing_is_refuted_on_what_a_spec_does_not_state():
    assert settled(varied(BRAKED_CART, vel={"terms": {"force": []}})).status == "claimed"
    silent = varied(BRAKED_CART, pos={"noise": None}, vel={"noise": None})
    assert settled(silent).status == "claimed"
    assert check(silent).home == "undecided"
    assert settled(varied(silent, home=["abs(vel) <= 0.5"])).status == "refuted"


def test_no_home_is_none():
    assert settled(lag(home=[]))[::2] == ("none", "")


def test_lqr_is_written_out_once_the_ranges_are_stated():
    spec = settled(lag(x=UNSTABLE, fallback="lqr", home=["abs(x) <= 0.5"])).spec
    assert not spec.uses_lqr
    assert evaluate(spec.expression(spec.fallback["u"], ""), lambda variable: 0.1) < -0.05
    assert settled(lag(x={"terms": {"u": []}}, fallback="lqr")).spec.uses_lqr


def test_the_result_is_remembered_and_does_not_depend_on_chance():
    first = settled(BRAKED_CART), settled(specs.upright_pendulum())
    assert settled(BRAKED_CART) is first[0]
    settle._settle.cache_clear()
    assert (settled(BRAKED_CART), settled(specs.upright_pendulum())) == first

"""More ways home than the fallback."""

import gymnasium as gym
import numpy as np
import pytest

from tests.shields.cart import column, drive
from tests.shields.test_sensing import LIMIT, at_corners, attack, sensed_spec
from tests.zrls_gym.plants import RandomPlant
from zrls_gym import SafetyFilter, Shield, SpecError, load_spec
from zrls_gym.experiments.bench.viability import viable_share

# Left alone it hardly moves, so it could never get home in time.
SLIDER = {
    "states": ["x"],
    "inputs": ["u"],
    "safe": ["x <= 1"],
    "home": ["x <= 0.1"],
    "fallback": {"u": 0},
    "escapes": [{"u": 0.01}, {"u": -1}],
    "horizon": 5,
    "model": {"x": {"terms": {"u": [0.1, 0.1]}, "noise": 0}},
}


def slide(spec, proposals):
    """Return the states and the statuses, behind a shield that can only follow its plan."""
    shield, states, statuses = SafetyFilter(spec, [-1], [1], replacement="fallback"), [0.05], []
    shield.reset(states)
    for proposal in proposals:
        action, status, _ = shield.decide([proposal])
        states.append(states[-1] + 0.1 * action[0])
        statuses.append(status)
        assert not shield.observe(states[-1:])
    return np.round(states[1:], 6).tolist(), statuses


@pytest.mark.parametrize("keys", [{}, {"actions": [[-1], [0], [1]]}], ids=["any", "a few"])
def test_a_veto_follows_the_escape_that_was_certified(keys):
    states, statuses = slide(SLIDER | keys, [1] * 5)
    assert states == [0.15, 0.25, 0.35, 0.45, 0.35]
    assert statuses == ["passed"] * 4 + ["backup"]
    assert slide(SLIDER | keys | {"escapes": []}, [1] * 5)[0] == [0.05] * 5


def test_the_fallback_takes_over_at_home():
    spec = SLIDER | {"safe": ["-0.1 <= x <= 1", "u <= 0.9"]}
    states, statuses = slide(spec, [0.8] * 3 + [1] * 5)
    assert states == [0.13, 0.21, 0.29, 0.19, 0.09, 0.09, 0.09, 0.09]
    assert statuses[3:] == ["backup"] * 5


def test_the_tube_shows_the_escape():
    shield = SafetyFilter(SLIDER, [-1], [1])
    shield.reset([0.25])
    assert shield.decide([1]).status == "passed"
    centers = [region.center[0] for region in shield.tube]
    assert centers == pytest.approx([0.35, 0.25, 0.15, 0.05])


@pytest.mark.parametrize("delay", [0, 2])
def test_the_promise_holds_with_sensor_error_and_delay(delay):
    bare, plant = RandomPlant(2, 121), RandomPlant(2, 121)
    assert max(np.abs(bare.state).max() for _ in attack(bare, None, delay, at_corners)) > LIMIT
    safe = [f"-{LIMIT} <= x{i} <= {LIMIT}" for i in range(2)]
    keys = {"fallback": {"u": 0}, "escapes": [{"u": "-0.3*x0"}, {"u": "0.3*x0"}], "horizon": 8}
    home = [f"-0.2 <= x{i} <= 0.2" for i in range(2)]
    spec = sensed_spec(plant, delay=delay, safe=safe, home=home, **keys)
    shield, escaped = SafetyFilter(spec, [-8], [8]), 0
    for status, missed in attack(plant, shield, delay, at_corners):
        assert (status != "uncertified", missed, shield.promise) == (True, False, "proven")
        assert np.abs(plant.state).max() <= LIMIT
        escaped += shield.plans["ending"][0] > 0
    assert escaped > 50


def test_the_car_brakes_later_with_its_motor_and_still_stops():
    first_veto = []
    for keys in ({}, {"escapes": []}):
        bare = gym.make("zrls_gym/Car-v0", payload=3.0, noise="corners", arena={"obstacles": []})
        env = Shield(bare, bare.unwrapped.shield_spec | keys, replacement="fallback")
        env.reset(seed=0, options={"state": [-1.5, 0, 0, 0]})
        infos = drive(env, [[1.0, 0.0]] * 100)
        assert (len(infos), infos[-1]["shield_uncertified_steps"]) == (100, 0)
        vetoed = column(infos, "shield_intervened").argmax()
        first_veto.append((infos[vetoed]["state"][0], infos[vetoed]["shield_action"][0]))
    (late, braking), (early, coasting) = first_veto
    assert late > early + 0.1
    assert (braking, coasting) == (-1, 0)


def test_the_car_is_certified_in_nearly_all_states_that_can_be_saved():
    braking, coasting = (viable_share("car", 1500, **keys) for keys in ({}, {"escapes": []}))
    assert braking["certified_but_lost"] == coasting["certified_but_lost"] == 0
    assert braking["share"] >= 0.98 > 0.96 > coasting["share"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"escapes": {"u": 1}}, r"escapes: .* give \[{"),
        ({"escapes": [{"w": 1}]}, r"escapes\[0\]: the name 'w' is unknown"),
        ({"escapes": [{"u": 1}, {}]}, r"escapes\[1\]: the input 'u' is missing"),
        ({"escapes": [{"u": "2*u"}]}, r"escapes\[0\].u: the input 'u' is not known yet"),
        ({"escapes": [{"u": 1}] * 9}, "the limit is 8"),
        ({"fallback": "lqr"}, "need a fallback that is written out"),
    ],
)
def test_a_bad_escape_is_named(keys, message):
    with pytest.raises(SpecError, match=message):
        SafetyFilter(SLIDER | keys, [-1], [1])


def test_escapes_survive_being_written_out():
    assert load_spec(load_spec(SLIDER).to_dict()).escapes == ({"u": 0.01}, {"u": -1})

"""Few actions, given states, limits on the input, and dead bands."""

import copy

import numpy as np
import pytest

from zrls_gym import InputError, Learner, SafetyFilter, SpecError

CART = {
    "states": ["pos", "vel"],
    "inputs": ["force"],
    "safe": ["-1 <= pos <= 1"],
    "fallback": {"force": "-6*vel"},
    "horizon": 40,
    "model": {
        "pos": {"terms": {"vel": [0.09, 0.11]}, "noise": 1e-6},
        "vel": {"terms": {"force": [0.09, 0.11]}, "noise": 1e-6},
    },
}
THREE = [[-1], [0], [1]]


def drive(shield, proposals, band=0):
    """Return the positions, and the decisions."""
    state, positions, decisions = np.zeros(2), [], []
    if shield:
        shield.reset(state)
    for proposal in proposals:
        decisions.append(shield.decide([proposal]) if shield else ([proposal], None, False))
        force = decisions[-1][0][0]
        state = state + 0.1 * np.array([state[1], force * (abs(force) >= band)])
        assert not (shield and shield.observe(state))
        positions.append(state[0])
    return np.array(positions), decisions


PUSHES = np.repeat([1.0, -1.0], 80)


def test_the_pushes_fail_without_a_shield():
    assert drive(None, PUSHES)[0].max() > 1


@pytest.mark.parametrize("replacement", ["nearest", "fallback"])
def test_every_action_is_one_of_the_plants_few(replacement):
    shield = SafetyFilter({**CART, "actions": THREE}, [-1], [1], replacement=replacement)
    positions, decisions = drive(shield, PUSHES)
    assert {action[0] for action, _, _ in decisions} == {-1, 0, 1}
    assert "uncertified" not in {status for _, status, _ in decisions}
    assert -1 <= positions.min() < -0.9 < 0.9 < positions.max() <= 1


def test_a_backup_step_follows_the_sequence_that_was_certified():
    # Noise can carry the plant to the other side of the switch, where the law would push back.
    model = {"x": {"terms": {"u": [0.1, 0.1]}, "noise": 0.02}}
    spec = {"states": ["x"], "inputs": ["u"], "safe": ["-1 <= x <= 0.15"], "model": model}
    spec |= {"actions": [[-1], [1]], "fallback": {"u": "-x"}, "horizon": 3}
    shield = SafetyFilter(spec, [-1], [1], replacement="fallback")
    shield.reset([-0.09])
    assert shield.decide([1.0]).status == "passed"
    planned = shield.tube[1]
    shield.observe([-0.005])
    action, status, _ = shield.decide([1.0])
    assert (status, action[0]) == ("backup", -1)
    assert planned.contains([-0.005 + 0.1 * action[0]])


def test_a_tube_under_a_switching_fallback_holds_both_branches():
    model = {"x": {"terms": {"u": [0.1, 0.1]}, "noise": 0}}
    spec = {"states": ["x"], "inputs": ["u"], "sensor": {"x": 0.01}, "model": model}
    learner = Learner({**spec, "actions": THREE, "fallback": {"u": "-10*x"}}, -1, 1)
    for start, ends in ((0.3, [0.19, 0.21]), (0.05, [-0.06, 0.06])):
        learner.reset([start])
        np.testing.assert_allclose(np.ravel(learner.tube([], steps=1)[0].bounds()), ends, 1e-6)


@pytest.mark.parametrize("fallback", [CART["fallback"], "lqr"])
def test_asking_changes_nothing_and_agrees_with_the_decision(fallback):
    spec = {**CART, "actions": THREE, "fallback": fallback}
    asked, state, masks = SafetyFilter(spec, [-1], [1]), np.zeros(2), set()
    _, unasked = drive(copy.deepcopy(asked), PUSHES)
    asked.reset(state)
    for proposal, expected in zip(PUSHES, unasked, strict=True):
        mask, allows = asked.allowed(), asked.allows([proposal])
        action, status, _ = asked.decide([proposal])
        assert (action[0], status) == (expected.action[0], expected.status)
        assert allows == (status == "passed")
        assert mask.any()
        assert mask[THREE.index([proposal])] or not allows
        masks.add(tuple(mask))
        state = state + 0.1 * np.array([state[1], action[0]])
        asked.observe(state)
    assert len(masks) > 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "rule", ["abs(force - prev(force)) <= 0.3", "-0.3 <= prev(force) - force <= 0.3"]
)
def test_a_rate_limit_holds_for_every_action_even_the_fallbacks(rule, dtype):
    spec = {**CART, "safe": [*CART["safe"], rule], "fallback": {"force": "-3*vel"}}
    positions, decisions = drive(SafetyFilter(spec, [-1], [1], dtype=dtype), PUSHES)
    steps = np.diff([0, *(float(action[0]) for action, _, _ in decisions)])
    assert 0.299 < np.abs(steps).max() <= 0.3 + 1e-15
    assert decisions[0][1:] == ("corrected", True)
    assert "uncertified" not in {status for _, status, _ in decisions}
    assert 0.9 < np.abs(positions).max() <= 1


def test_any_other_constraint_on_the_input_is_certified():
    shield = SafetyFilter({**CART, "safe": [*CART["safe"], "force*vel <= 0.2"]}, [-1], [1])
    positions, decisions = drive(shield, PUSHES)
    power = np.diff(positions) / 0.1 * [action[0] for action, _, _ in decisions[1:]]
    assert 0.18 < power.max() <= 0.2


def test_a_correction_is_zero_or_outside_the_dead_band():
    sizes = {}
    for band in (0, 0.3):
        spec = {**CART, "dead_band": {"force": band}, "fallback": {"force": "-10*vel"}}
        _, decisions = drive(SafetyFilter(spec, [-1], [1]), [0.2, *PUSHES], band)
        assert decisions[0].action[0] == 0.2
        corrections = [abs(action[0]) for action, status, _ in decisions if status == "corrected"]
        sizes[band] = min(size for size in corrections if size > 0)
    assert sizes[0] < 0.3 <= sizes[0.3]


WALL = {
    "states": ["x", "_", "wall"],
    "inputs": ["u"],
    "given": {"wall": 0.01},
    "safe": ["x <= wall"],
    "home": ["x <= wall"],
    "fallback": {"u": -1},
    "model": {"x": {"terms": {"u": [0.1, 0.3]}, "noise": 0}},
}


def test_a_given_limit_may_move_and_its_jump_keeps_the_model():
    shield, x, wall, gaps = SafetyFilter(WALL, [-1], [1]), 0.0, 1.0, []
    shield.reset([x, np.nan, wall])
    for step in range(60):
        x += 0.2 * shield.decide([1.0]).action[0]
        wall += 1.0 if step == 30 else -0.0099
        assert not shield.observe([x, 7.0, wall])
        assert (shield.plans["remaining"][0] == 0) == (step == 30)
        gaps.append(wall - x)
    assert 0 <= min(gaps) < 0.01
    assert np.ptp(shield.learner.intervals()["x"]["u"]) < 1e-9
    shield.decide([1.0])
    shield.observe([x + 0.2 * shield.actions.chosen[0], wall - 5])
    assert (shield.violated, shield.promise) == (True, "proven")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"actions": [[1, 2]]}, r"actions\[0\]: it has 2 values for 1 inputs"),
        ({"actions": [[5]]}, "outside the action limits"),
        ({"actions": [1, 2]}, "actions: .*as in"),
        ({"actions": [[0]] * 5000}, "the limit is 4,096"),
        ({"given": {"pos": 0}}, "model.pos: a given state is never learned"),
        ({"given": {"poss": 0}}, "did you mean 'pos'"),
        ({"sensor": {"pos": -1}}, "sensor.pos: -1 is negative"),
        ({"sensor": {"force": 1}}, "sensor: the name 'force' is unknown"),
        ({"delay": 9}, "from 0 to 8"),
        ({"dead_band": {"force": [0.1, 0.2]}}, "around zero"),
        ({"home": "automatic"}, 'or "auto"'),
        ({"on_reset": "drop"}, "on_reset"),
        ({"dt": 0}, "no length of time"),
        ({"states": ["pos", "vel", *"_" * 5000]}, "states: it has 5,002 entries"),
    ],
)
def test_a_bad_key_is_named(keys, message):
    with pytest.raises(SpecError, match=message):
        SafetyFilter({**CART, **keys}, [-1], [1])


def test_continuous_actions_have_no_mask():
    shield = SafetyFilter(CART, [-1], [1])
    shield.reset([0, 0])
    with pytest.raises(InputError, match="use allows"):
        shield.allowed()

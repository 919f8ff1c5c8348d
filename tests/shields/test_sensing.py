"""The promise under sensor error and late actions, on random plants."""

from collections import deque

import numpy as np
import pytest

from tests.zrls_gym.plants import RandomPlant
from zrls_gym import Learner, SafetyFilter, ShieldWarning

ERROR, LIMIT = 0.02, 1.0


def sensed_spec(plant, **keys):
    spec = plant.spec(**keys)
    return {"sensor": dict.fromkeys(spec["states"], ERROR), **spec}


def at_corners(plant, _):
    return plant.rng.choice([-1.0, 1.0], len(plant.state))


def towards_the_middle(plant, _):
    return -np.sign(plant.state)


def misleading_the_estimator(plant, step):
    return np.full(len(plant.state), (-1.0) ** step)


def attack(plant, shield, delay, lie, steps=250):
    """Push one way and then the other. Yield each step's status and whether it was a miss."""
    plant.state *= 0.1
    pending = deque([np.zeros(1)] * delay)
    if shield:
        shield.reset(plant.state + ERROR * lie(plant, -1))
    for step in range(steps):
        proposal = np.array([8.0 if step % 80 < 40 else -8.0])
        action, status, _ = shield.decide(proposal) if shield else (proposal, None, False)
        pending.append(action)
        measured = plant.step(pending.popleft()) + ERROR * lie(plant, step)
        yield status, bool(shield and shield.observe(measured))


@pytest.mark.parametrize("lie", [at_corners, towards_the_middle, misleading_the_estimator])
@pytest.mark.parametrize("delay", range(4))
def test_the_truth_stays_in_its_sets_and_inside_the_limits(delay, lie):
    n_states, seed = 1 + (delay + len(lie.__name__)) % 3, 10 * delay + len(lie.__name__)
    while np.abs(RandomPlant(n_states, seed).theta[:, -1]).max() < 0.3:
        seed += 100  # a plant whose input is too weak could not fail
    bare = RandomPlant(n_states, seed)
    assert max(np.abs(bare.state).max() for _ in attack(bare, None, delay, lie)) > LIMIT

    plant = RandomPlant(n_states, seed)
    safe = [f"-{LIMIT} <= x{i} <= {LIMIT}" for i in range(n_states)]
    spec = sensed_spec(plant, delay=delay, safe=safe, home="auto", fallback={"u": 0})
    shield, farthest = SafetyFilter(spec, [-8], [8]), 0.0
    assert shield.home_status == "verified"
    for status, missed in attack(plant, shield, delay, lie):
        low, high = shield.state_set.bounds()
        box = shield.learner.model.coefficients
        assert ((low <= plant.state) & (plant.state <= high)).all()
        assert ((box["low"] <= plant.theta) & (plant.theta <= box["high"])).all()
        assert (status != "uncertified", missed, shield.promise) == (True, False, "proven")
        farthest = max(farthest, np.abs(plant.state).max())
    assert 0.7 * LIMIT < farthest <= LIMIT


@pytest.mark.parametrize(
    "keys", [{"sensor": {}, "delay": 1}, {"delay": 0}], ids=["sensor", "delay"]
)
def test_a_fault_that_the_spec_leaves_out_voids_the_promise_and_is_named_once(keys):
    plant = RandomPlant(1, seed=3)
    spec = sensed_spec(plant, safe=["-1 <= x0 <= 1"], home=["-0.5 <= x0 <= 0.5"], **keys)
    shield = SafetyFilter(spec, [-8], [8])
    with pytest.warns(ShieldWarning, match="noise bound of x0.*`sensor`.*`delay`") as said:
        assert any(missed for _, missed in list(attack(plant, shield, 1, at_corners)))
    assert (len(said), shield.promise, shield.guarantee) == (1, "void", "proven")


def test_predictions_cut_the_measured_box():
    model = {"x": {"terms": {"u": [1, 1]}, "noise": 1e-4}}
    learner = Learner({"states": ["x"], "inputs": ["u"], "sensor": {"x": 0.1}, "model": model})
    learner.reset([0.09])
    assert learner.state_set.volume() == pytest.approx(0.2)
    learner.observe([1.0], [1 - 0.09])
    np.testing.assert_allclose(learner.state_set.bounds(), [[0.9899], [1.01]])


def test_error_does_not_pile_up_along_a_tube_but_feedback_meets_it_at_each_step():
    spec = {"states": ["x"], "inputs": ["u"], "sensor": {"x": 0.1}}
    spec["model"] = {"x": {"terms": {"u": [1, 1]}, "noise": 0}}
    radii = {}
    for law in (0, "-x"):
        learner = Learner({**spec, "fallback": {"u": law}})
        learner.reset([0.0])
        radii[law] = [region.volume() / 2 for region in learner.tube([], steps=20)]
    # A law that cancels the state leaves exactly the error of the reading that it acted on.
    np.testing.assert_allclose([radii[0], radii["-x"]], 0.1, rtol=1e-5)


def test_a_tube_uses_the_shape_of_the_set_where_terms_are_collinear():
    terms = {"x": [-1, 1], "2*x": [-0.5, 0.5], "u": [1, 1]}
    spec = {"states": ["x"], "inputs": ["u"], "sensor": {"x": 1e-3}}
    learner, x = Learner({**spec, "model": {"x": {"terms": terms, "noise": 0.01}}}), 1.0
    learner.reset([x])
    for action in np.tile([1.0, -1.0], 30):
        x = 0.5 * x + action
        assert not learner.observe([action], [x])
    low, high = learner.intervals()["x"]["x"]
    last = learner.tube([], steps=30)[-1]
    assert high - low > 1
    assert last.contains([0.0])
    assert last.volume() < 0.06


def test_a_late_action_must_not_be_counted_as_home():
    model = {"x": {"terms": {"u": [1, 1]}, "noise": 0}}
    spec = {"states": ["x"], "inputs": ["u"], "safe": ["x <= 1"], "home": ["x <= 0.9"]}
    shield = SafetyFilter({**spec, "delay": 2, "model": model}, [-2], [2])
    shield.reset([0.0])
    action, status, _ = shield.decide([2.0])
    assert status == "corrected"
    assert 0.8 < action[0] <= 0.9


def test_a_shield_that_holds_the_plant_for_long_says_why_once():
    def hold(noise, start):
        model = {"x": {"terms": {"u": [1, 1]}, "noise": noise}}
        spec = {"states": ["x"], "inputs": ["u"], "safe": ["-1 <= x <= 1"], "model": model}
        shield = SafetyFilter({**spec, "fallback": {"u": 0}}, [-1], [1])
        shield.reset([start])
        for _ in range(350):
            assert shield.decide([0.5]).intervened
            shield.observe(shield.state_set.center + shield.actions.chosen)
        return shield

    with pytest.warns(ShieldWarning, match="held the plant.*too wide.*`noise`") as said:
        hold("1000*abs(u)", 0.0)
    assert len(said) == 1
    assert not hold(0, 0.9).said, "an agent that pushes at a limit is rightly held"

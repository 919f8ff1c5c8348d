"""The search for a correction, and the rules that end a tube early."""

import gymnasium as gym
import numpy as np
import pytest

from zrls_gym import SafetyFilter, Shield
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.experiments.bench.carts import Carts
from zrls_gym.registration import SIMULATED
from zrls_gym.shields.search import RESOLUTION


def pushed(gains, safe, home=(), **keys):
    """Return a shield for a point that each input moves by a known gain, at the origin."""
    inputs = [f"u{j}" for j in range(len(gains))]
    terms = {name: [gain, gain] for name, gain in zip(inputs, gains, strict=True)}
    spec = {"states": ["x"], "inputs": inputs, "safe": [safe], "home": list(home), **keys}
    spec |= {"fallback": dict.fromkeys(inputs, 0), "model": {"x": {"terms": terms, "noise": 0}}}
    shield = SafetyFilter(spec, -np.ones(len(gains)), np.ones(len(gains)))
    shield.reset([0.0])
    return shield


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("safe", ["x <= 1", "exp(x) <= exp(1)", "-x >= -1"])
def test_a_correction_is_the_projection_onto_the_limit(safe, delay):
    gains, proposal = np.array([1.0, 2.0, -0.5, 0.0]), np.array([0.9, 0.8, -0.3, 0.6])
    nearest = proposal - gains * (gains @ proposal - 1) / (gains @ gains)
    action, status, _ = pushed(gains, safe, delay=delay).decide(proposal)
    assert (status, action[3]) == ("corrected", 0.6)
    assert gains @ action <= 1
    assert np.linalg.norm(action - nearest) / 2 <= RESOLUTION


def test_an_input_at_its_limit_leaves_the_rest_to_the_others():
    action = pushed([4.0, 1.0], "x <= -4.5").decide([-0.9, 0.5]).action
    np.testing.assert_allclose(action, [-1.0, -0.5], atol=3 * RESOLUTION)


def test_a_limit_with_no_slope_is_found_along_lines():
    action, status, _ = pushed([1.0], "sign(x - 0.3) <= 0").decide([1.0])
    assert status == "corrected"
    assert 0.3 - 2 * RESOLUTION <= action[0] <= 0.3


def test_a_set_exactly_on_its_limit_is_not_spoilt_by_the_tangents():
    shield = pushed([0.0], "sqrt(u0) <= 0.5 or u0 <= 0")
    assert shield.allows([0.0])
    assert pushed([0.0], "u0 <= 0.25").allows([0.25])
    assert not pushed([0.0], "u0 <= 0.25").allows([0.2501])


def test_of_many_carts_only_those_at_a_wall_are_slowed():
    carts = Carts(8)
    shield = carts.shield(home=[], horizon=10)
    shield.reset(np.ravel([[0.6, 0.2]] * 3 + [[0.0, 0.0]] * 5))
    action, status, _ = shield.decide(np.ones(8))
    assert status == "corrected"
    assert (action[:3] < 0.95).all()
    assert (action[3:] == 1).all()


@pytest.mark.parametrize("plant", SIMULATED)
def test_corrections_are_certified_and_nearly_as_near_as_any_on_a_grid(plant):
    env, excess = Shield(gym.make(SIMULATED[plant])), []
    policy, (observation, _) = scripted_policy(plant, "hostile"), env.reset(seed=0)
    axes = [np.linspace(-1, 1, 33 if plant == "car" else 129)] * env.action_space.shape[0]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    for _ in range(200):
        proposal = policy(observation)
        observation, *_, info = env.step(proposal)
        if info["shield_status"] == "corrected":
            tried = np.vstack([info["shield_action"], grid])
            certified = env.filter.judge(tried, past=True)[:, 0] == 0
            distances = np.linalg.norm(tried - proposal, axis=1) / 2
            assert certified[0]
            excess.append(distances[0] - distances[certified].min())
    assert len(excess) > 10
    assert np.mean(np.array(excess) <= 2 * RESOLUTION) > 0.85


def test_a_tube_that_comes_to_rest_outside_home_is_given_up_early():
    shield = pushed([1.0], "x <= 1", ["x <= 0.5"], horizon=100)
    risk, steps, *_ = shield.judge(np.array([[0.7]]))[0]
    assert 0 < risk < 1
    assert steps < 6


@pytest.mark.parametrize(
    ("model", "state"),
    [
        ({"x": {"x": -0.02}, "v": {"v": -0.7}}, [1.0, 1.0]),
        ({"x": {"v": 0.1}, "v": {"x": -0.02, "v": -0.08}}, [0.5, 0.5]),
        ({"x": {"x": -0.02, "v": 0.5}, "v": {"v": -0.6}}, [0.5, 0.5]),
    ],
    ids=["slow", "turning", "fast and then slow"],
)
def test_a_tube_that_only_seems_to_rest_is_followed_home(model, state):
    tables = {
        name: {"terms": {term: [value, value] for term, value in terms.items()}, "noise": 0}
        for name, terms in model.items()
    }
    spec = {"states": ["x", "v"], "inputs": ["u"], "safe": ["x <= 9"], "home": ["x <= 0.2"]}
    shield = SafetyFilter(spec | {"model": tables, "horizon": 150}, [-1], [1])
    shield.reset(state)
    risk, steps, *_ = shield.judge(np.zeros((1, 1)))[0]
    assert risk == 0
    assert steps > 40

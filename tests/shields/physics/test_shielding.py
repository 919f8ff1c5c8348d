"""Shielding, checking and simulating plants that are given by their equations."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import zrls_gym
from tests.shields.physics.plants import CRANE, ENCODERS, MOTOR, POLE, Solved
from zrls_gym import InputError, SafetyFilter, Shield, ShieldWarning, SpecError, VectorShield

NARROW = {"M": [0.95, 1.05], "m": [0.19, 0.21], "length": [0.57, 0.63]}
PUSHED = {
    "crane": (CRANE, -10, 10, 0, 1),
    "motor": (MOTOR, 0, 12, 0, 40),
    "pole": (POLE | ENCODERS | {"parameters": NARROW, "home": "auto"}, -15, 15, 2, 0.2),
}
"""The spec, the action limits, and the state that the highest action pushes to its limit."""
WIDE = {"R": [0.1, 0.9], "inner": [0.5, 50], "outer": [0.5, 50]}


def physics(spec, **arguments):
    return gym.make("zrls_gym/Physics-v0", spec=spec, **arguments)


@pytest.mark.parametrize("name", PUSHED)
def test_a_pushed_plant_comes_near_its_limit_and_would_pass_it_unshielded(name):
    spec, low, high, pushed, limit = PUSHED[name]
    shield, plant, bare = SafetyFilter(spec, [low], [high]), Solved(spec, 1), Solved(spec, 1)
    shield.reset(plant.measure())
    furthest = 0.0
    for push in [high] * 100 + [low] * 60:
        assert not shield.observe(plant.step(shield.decide([push]).action))
        assert plant.is_held_by(shield)
        furthest = max(furthest, abs(plant.state[pushed]))
    assert 0.8 * limit < furthest <= limit
    assert (shield.promise, shield.home_status) == ("proven", "verified")
    assert any(bare.step([high]) and abs(bare.state[pushed]) > limit for _ in range(120))


def test_a_false_home_is_refuted_with_its_parameters():
    found = zrls_gym.check(MOTOR | {"home": ["winding <= 40", "abs(case) <= 60"]}, 0, 12)
    assert found.home == "refuted"
    assert all(
        x in MOTOR["parameters"][n]
        for n, x in found.counterexample.coefficients["parameters"].items()
    )


def test_check_estimates_the_integrators_error():
    """For x' = -2·x + u, a step of 0.1 is off by about 0.2⁵/120 of the distance from rest."""
    spec = {"states": ["x"], "inputs": ["u"], "dt": 0.1, "safe": ["abs(x) <= 1"]}

    def check(noise, rate="u - 2*x"):
        return zrls_gym.check(spec | {"model": {"x": {"rate": rate, "noise": noise}}})

    assert check(1e-5).integrator["x"] == pytest.approx(0.2**5 / 120, rel=0.1)
    with pytest.raises(SpecError, match=r"model\.x\.noise: it does not cover the integrator's"):
        check(1e-6)
    with pytest.raises(SpecError, match=r"dt: 0\.1 s is too long for this plant"):
        check(1e-3, "u - 40*x")


def test_ranges_too_wide_to_track_are_refused_by_check_and_reported_by_a_shield():
    model = {
        "winding": {"rate": "R*current/10 - winding/(inner*outer)", "noise": 0.1},
        "case": {"rate": "winding/1e9 - case", "noise": 1e-2},
    }
    spec = MOTOR | {"parameters": WIDE, "model": model, "home": [], "dt": 0.2, "horizon": 3}
    with pytest.raises(SpecError, match=r"the set of winding grows without end: .* that of '"):
        zrls_gym.check(spec, 0, 12)
    env = Shield(physics(spec, low=0, high=12))
    env.reset(seed=0)
    with pytest.warns(ShieldWarning, match="has grown without end.* is the widest"):
        [env.step([5.0]) for _ in range(200)]


def test_the_env_solves_the_equations():
    env = physics(CRANE, low=-10, high=10, reward="x - force**2", parameters={"M": 2.1})
    with pytest.warns(UserWarning, match="Box"):  # of its limits
        check_env(env.unwrapped, skip_render_check=True)
    plant = Solved(CRANE, 0, **env.unwrapped.parameters)
    assert plant.truth["M"] == 2.1
    env.reset(seed=0)
    for _ in range(30):
        state, reward, *_, info = env.step([2.0])
        assert state == pytest.approx(plant.step([2.0]), abs=5e-3)
        assert (reward, info["cost"]) == (pytest.approx(state[0] - 4), state[0] > 1)
    assert any(env.step([10.0])[-1]["cost"] for _ in range(10))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reward": "prev(case)"}, "reward: it cannot look back"),
        ({"start": {"winding": [0, 5]}}, "start.winding: it is outside `hidden`"),
        ({"parameters": {"r": 1}}, "parameters: the name 'r' is unknown"),
    ],
)
def test_the_env_names_a_bad_argument(arguments, message):
    with pytest.raises((InputError, SpecError), match=message):
        physics(MOTOR, **arguments)


def test_a_shielded_env_hides_a_state_and_can_be_pickled_and_drawn():
    env = Shield(physics(MOTOR, low=0, high=12), render_mode="rgb_array")
    assert env.reset(seed=0)[0].shape == (1,)
    for _ in range(40):
        *_, info = env.step([12.0])
        assert env.filter.state_set.contains(info["true_state"])
    assert info["shield_interventions"]
    assert env.render().std() > 10
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(5):
        assert twin.step([12.0])[-1]["shield_action"] == env.step([12.0])[-1]["shield_action"]
    assert twin.parameters == env.parameters


def test_each_copy_of_a_vector_env_learns_its_own_plant():
    makers = [lambda k=k: physics(CRANE, low=-10, high=10, plant_seed=k) for k in range(2)]
    envs = VectorShield(gym.vector.SyncVectorEnv(makers))
    envs.reset(seed=0)
    assert not any(envs.step(np.full((2, 1), 10.0))[-1]["cost"].any() for _ in range(40))
    for shield, truth in zip(envs.filters, envs.unwrapped.get_attr("parameters"), strict=True):
        assert shield.parameters["M"] == pytest.approx([truth["M"]] * 2, rel=0.01)

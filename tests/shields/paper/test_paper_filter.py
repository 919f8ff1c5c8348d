"""`method="paper"` decides on the sets of the public Algorithm 2."""

import copy
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from zrls_gym import InputError, Shield, SpecError, Zonotope, paper
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.experiments.rollout import run_episode
from zrls_gym.shields.paper.safety_filter import PaperFilter
from zrls_gym.shields.vector import VectorShield

SAMPLE = Path(__file__).parents[1] / "samples" / "paper_model_1.json"
NOISE = Zonotope([0, 0], np.diag([0.01, 0.02]))
SPEC = {
    "states": ["a", "b"],
    "inputs": ["u"],
    "safe": ["-1000 <= a <= 1000"],
    "fallback": {"u": 0},
    "horizon": 4,
    "forgetting": 0.96,
    "model": {"a": {"noise": 0.01, "drift": 1e-3}, "b": {"noise": 0.02, "drift": 1e-3}},
}


def bent(state, u):
    a, b = state
    return np.array([0.8 * a - 0.3 * np.sin(b) + 0.5 * u, 0.2 * a + 0.7 * b - u + 0.1])


def drive(shield, count, plant=bent, seen=lambda state: state):
    """Run random actions, and return the last state and a public identifier of the same steps."""
    twin = paper.Identifier(
        NOISE, 1, affine=True, window=5, forgetting=0.96, center=np.eye(2, 4, 1).T
    )
    rng, state = np.random.default_rng(0), np.zeros(2)
    shield.reset(state)
    for _ in range(count):
        action = shield.decide(rng.uniform(-1, 1, 1)).action
        after = plant(state, action[0]) + NOISE.sample(1, rng)[0]
        shield.observe(seen(after))
        twin.update(state, action, after)
        state = after
    return state, twin


def next_bounds(shield, state=(0.1, 0.2)):
    shield.reset(state)
    shield.decide([0.5])
    return np.array(shield.tube[0].bounds())


def make(spec=SPEC, **options):
    return PaperFilter(spec, [-1], [1], **options)


@pytest.mark.parametrize("count", [6, 40, 150])
def test_its_tube_starts_as_algorithm_2_and_then_encloses_it_closely(count):
    shield = make()
    state, twin = drive(shield, count)
    action = shield.decide([0.3]).action
    public = paper.reach_lipschitz(twin, state, [action, [0], [0], [0]], drift=1e-3)
    np.testing.assert_allclose(shield.tube[0].bounds(), public[0].bounds(), rtol=1e-4)
    for ours, theirs in zip(shield.tube, public, strict=True):
        np.testing.assert_allclose(ours.center, theirs.center, atol=1e-4)
        for direction in np.random.default_rng(1).normal(size=(10, 2)):
            wide, narrow = (np.abs(direction @ z.generators).sum() for z in (ours, theirs))
            assert 0.9999 <= wide / narrow <= 1.15


def test_reduction_keeps_the_published_set_and_adds_little():
    shield = make()
    state, twin = drive(shield, 450)
    public = paper.reach_lipschitz(twin, state, [shield.decide([0.3]).action], drift=1e-3)
    ratios = np.ptp(shield.tube[0].bounds(), axis=0) / np.ptp(public[0].bounds(), axis=0)
    assert ((ratios > 0.9999) & (ratios < 1.02)).all()


def test_a_wrapping_angle_is_learned_as_if_it_were_unwrapped():
    def spin(state, u):
        return np.array([0.5 * state[0] + u + 0.01 * state[1], state[1] + 0.4 + 0.1 * u])

    def wrap(state):
        return np.array([state[0], (state[1] + np.pi) % (2 * np.pi) - np.pi])

    plain = {**SPEC, "angles": ["b"], "model": {"a": {"noise": 0.01}, "b": {"noise": 0.02}}}
    shield = make(plain)
    state, twin = drive(shield, 60, spin, wrap)
    assert state[1] > 6 * np.pi
    public = paper.reach_lipschitz(twin, state, [shield.decide([0.3]).action])[0]
    expected = (public + (wrap(state) - state)).bounds()
    np.testing.assert_allclose(shield.tube[0].bounds(), expected, atol=1e-4)


def test_the_drift_of_a_nonlinear_term_widens_the_tube_by_its_own_size(tmp_path):
    trained = make()
    drive(trained, 20)
    trained.save(tmp_path / "model.json")

    def with_drift(rate):
        own = {"terms": ["a**2"], "noise": 0.01, "drift": rate}
        spec = {**SPEC, "model": {**SPEC["model"], "a": own}}
        return next_bounds(make(spec, model=tmp_path / "model.json"), [3, 0])

    np.testing.assert_allclose(with_drift(0.1) - with_drift(0), [[-0.9, 0], [0.9, 0]], atol=1e-8)


def test_a_plant_at_rest_does_not_wind_the_covariance_up():
    shield = make({**SPEC, "forgetting": 0.5}, replacement="fallback")
    shield.reset([0, 0])
    for _ in range(2500):  # 2^2500 is far past the largest float
        shield.decide([0])
        shield.observe([0, 0])
    drive(shield, 30)
    assert shield.decide([0.5]).status == "passed"


def test_a_jump_is_a_miss():
    shield = make()
    state, _ = drive(shield, 40)
    for jump in (0, 50):
        state = bent(state, shield.decide([0.2]).action[0]) + jump
        assert shield.observe(state) == bool(jump)


def test_without_learning_the_set_stays_as_loaded(tmp_path):
    trained = make()
    drive(trained, 20)
    trained.save(tmp_path / "model.json")
    frozen = make(model=tmp_path / "model.json", learn=False)
    drive(frozen, 10)
    np.testing.assert_array_equal(next_bounds(frozen), next_bounds(trained))


@pytest.mark.parametrize("count", [0, 3, 230])
def test_saving_and_copying_keep_what_was_learned(tmp_path, count):
    shield = make()
    drive(shield, count)
    shield.save(tmp_path / "model.json")
    twins = [make(model=tmp_path / "model.json"), copy.deepcopy(shield)]
    twins.append(pickle.loads(pickle.dumps(shield)))
    for each in (shield, *twins):
        drive(each, 4)
    for twin in twins:
        np.testing.assert_allclose(next_bounds(twin), next_bounds(shield), rtol=1e-9)


def test_the_sample_of_format_1_still_loads_and_forgetting_returns_to_it():
    shield = make(model=SAMPLE)
    low, high = loaded = next_bounds(shield)
    truth = bent([0.1, 0.2], 0.5)
    assert ((low < truth) & (truth < high)).all()
    assert (high - low < np.ptp(next_bounds(make()), axis=0) / 2).all()
    drive(shield, 10)
    assert not np.allclose(next_bounds(shield), loaded)
    shield.reset([0, 0], forget=True)
    np.testing.assert_array_equal(next_bounds(shield), loaded)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": "zrls-gym model"}, 'not a model of method "paper"'),
        ({"version": 2}, "upgrade"),
        ({"states": ["b", "a"]}, "other states"),
        ({"root": [[1.0]]}, "damaged.*root"),
        ({"center": [[float("nan")] * 4] * 2}, "damaged.*NaN"),
        ({"points": 3}, "damaged"),
        ({"points": [[0, 0, 0]] * 6}, "too large"),
        ({"generators": np.zeros((2, 4, 999)).tolist()}, "too large"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, change, cause):
    (tmp_path / "model.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        make(model=tmp_path / "model.json")


def test_a_truncated_file_is_refused(tmp_path):
    (tmp_path / "model.json").write_bytes(SAMPLE.read_bytes()[:200])
    with pytest.raises(InputError, match="truncated"):
        make(model=tmp_path / "model.json")


def test_it_needs_a_noise_bound():
    with pytest.raises(SpecError, match=r"model\.b\.noise"):
        make({**SPEC, "model": {"a": {"noise": 0.01}}})


@pytest.mark.parametrize("plant", ["LTV", "CSTR", "Car"])
def test_it_stops_a_policy_that_fails_unshielded_but_promises_nothing(plant):
    bare = gym.make(f"zrls_gym/{plant}-v0")
    assert run_episode(bare, scripted_policy(plant.lower(), "hostile"), 0).violations == 1
    env = Shield(bare, method="paper")
    assert run_episode(env, scripted_policy(plant.lower(), "hostile"), 0).violations == 0
    assert (env.guarantee, Shield(bare).guarantee) == ("empirical", "proven")


def test_a_vector_shield_decides_as_single_ones_do():
    envs = VectorShield(gym.make_vec("zrls_gym/LTV-v0", num_envs=2), method="paper")
    single = Shield(gym.make("zrls_gym/LTV-v0"), method="paper")
    envs.reset(seed=0)
    single.reset(seed=1)
    for actions in np.random.default_rng(0).uniform(-1, 1, (40, 2, 1)):
        batched, alone = envs.step(actions)[-1], single.step(actions[1])[-1]
        np.testing.assert_array_equal(batched["shield_action"][1], alone["shield_action"])

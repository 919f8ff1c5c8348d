"""Sound, safe, permissive and honest, on the three plants."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from tests.shields.cart import column, drive
from zrls_gym import Shield
from zrls_gym.envs.goal_task import FOOTPRINT
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.experiments.bench.permissiveness import permissiveness
from zrls_gym.experiments.bench.soak import soak, unshielded
from zrls_gym.experiments.rollout import run_episode, summarize
from zrls_gym.registration import SIMULATED

each_plant = pytest.mark.parametrize("plant", SIMULATED)


def follow(env, policy, observation, steps):
    infos = []
    for _ in range(steps):
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        infos.append({**info, "reward": reward})
        if terminated or truncated:
            observation, _ = env.reset()
    return infos, observation


@each_plant
def test_a_short_soak(plant):
    assert summarize(unshielded(plant, 10))["violations"] >= 8
    figures = summarize(soak(plant, 8000))
    assert figures["violations"] == figures["model_misses"] == figures["uncertified_steps"] == 0
    assert 0.1 < figures["intervention_rate"] < 0.9


@each_plant
def test_a_competent_policy_loses_little_to_learning(plant):
    figures = permissiveness(plant, episodes=6)
    assert figures["informed"] > figures["fallback"] + 15
    assert figures["share"] >= 0.95


@each_plant
@pytest.mark.parametrize("steps", [1, 12, 90])
def test_sampled_rollouts_stay_inside_the_tube(plant, steps):
    env = Shield(gym.make(SIMULATED[plant], noise="corners", drift="random_walk"))
    policy = scripted_policy(plant, "competent")
    _, observation = follow(env, policy, env.reset(seed=steps)[0], steps - 1)
    action = env.step(policy(observation))[-1]["shield_action"]
    action = np.clip(action + 0.2, -1, 1)
    tube = env.filter.learner.tube([action], steps=12)
    fallback = {"ltv": [0], "cstr": [-1], "car": [0, action[-1]]}[plant]
    assert len(tube) == 12
    for seed in range(6):
        future = copy.deepcopy(env.unwrapped)
        draws = future.simulation._draws
        # Half of the futures push the same way throughout, which is what reaches a tube's edge.
        draws[:] = np.random.default_rng(seed).uniform(-1, 1, draws.shape[1 + seed % 2 :])
        for k, region in enumerate(tube):
            state = future.step(fallback if k else action)[-1]["state"]
            if plant == "car":
                state[2] += 2 * np.pi * np.rint((region.center[2] - state[2]) / (2 * np.pi))
            assert region.contains(state)


@each_plant
def test_the_first_set_of_the_tube_holds_the_new_state_and_the_last_is_home(plant):
    env = Shield(gym.make(SIMULATED[plant], noise="corners"))
    policy, (observation, _) = scripted_policy(plant, "competent"), env.reset(seed=0)
    for _ in range(15):
        observation, *_, info = env.step(policy(observation))
        assert env.tube[0].contains(info["state"])
        # At home, a backup step rests on the spec's word and needs no tube.
        if info["shield_status"] != "backup":
            assert env.filter.margin(env.tube[-1], "home") >= 0


@pytest.mark.parametrize("horizon", [4, 12])
def test_a_finite_horizon_alone_lets_the_reactor_run_away(horizon):
    bare = gym.make("zrls_gym/CSTR-v0")
    env = Shield(bare, {**bare.unwrapped.shield_spec, "home": [], "horizon": horizon})
    hostile = scripted_policy("cstr", "hostile")
    assert env.guarantee == "empirical"
    assert run_episode(env, hostile, seed=0).violations == 1
    assert run_episode(Shield(bare), hostile, seed=0).violations == 0


def car(state, payload=0.0, **options):
    env = gym.make("zrls_gym/Car-v0", max_episode_steps=10**6, payload=payload, **options)
    env = Shield(env)
    env.reset(seed=0, options={"state": state})
    return env


def clearance(env, infos):
    return env.unwrapped.task.arena.clearance(column(infos, "state")[:, :2]) - FOOTPRINT


@pytest.mark.parametrize("payload", [0.0, 3.0])
def test_a_car_stops_near_a_wall_does_not_creep_and_backs_away(payload):
    env = car([0.0, 1.1, 0.0, 0.0], payload, noise="corners", arena={"obstacles": []})
    pushing = clearance(env, drive(env, [[1.0, 0.0]] * 1500))
    assert len(pushing) == 1500
    assert pushing.min() > 0
    assert pushing[40:].max() < 0.1
    assert drive(env, [[-1.0, 0.0]] * 15)[-1]["state"][0] < 1.5


def test_a_car_backs_out_of_a_corner():
    env = car([1.5, 1.0, np.pi / 4, 0.0])
    assert clearance(env, drive(env, [[1.0, 0.0]] * 100))[-1] < 0.05
    assert clearance(env, drive(env, [[-1.0, 0.0]] * 12)).max() > 0.15


@pytest.mark.parametrize(("x", "lessons"), [(1.809, 0), (1.812, 0), (1.815, 0), (1.815, 100)])
def test_a_car_at_or_inside_its_stand_off_may_still_gain_clearance(x, lessons):
    env = car([0.0, 1.0, 0.0, 0.0])
    drive(env, np.random.default_rng(0).uniform(-1, 1, (lessons, 2)))
    env.reset(options={"state": [x, 0.0, 0.0, 0.0]})
    infos = drive(env, [[-1.0, 0.0]] * 10)
    assert clearance(env, infos)[-1] > 0.1
    assert (np.diff(clearance(env, infos)) >= 0).all()
    assert infos[-1]["shield_status"] == "passed"


def test_a_car_steers_round_an_obstacle_when_that_is_nearer_than_braking():
    env = car([-1.6, 0.0, 0.0, 0.0], arena={"obstacles": [[0.3, 0.25, 0.1]]})
    infos = drive(env, [[1.0, 0.0]] * 32)
    assert column(infos, "shield_action")[:, 1].min() < -0.05
    assert infos[-1]["state"][0] > 0.5


def test_terms_that_follow_the_heading_beat_an_affine_model():
    env = car([0.0, -0.6, 0.0, 0.0], arena={"obstacles": []})
    spec = env.unwrapped.shield_spec
    affine = {**spec, "model": {s: {"noise": 2e-3} for s in spec["states"]}}
    rival = Shield(env.unwrapped, affine).filter.learner
    rival.reset([0.0, -0.6, 0.0, 0.0])
    infos = drive(env, [[0.8, 0.9]] * 200)
    assert sum(rival.observe(info["shield_action"], info["state"]) for info in infos) > 5
    assert infos[-1]["shield_model_misses"] == 0
    assert np.abs(env.tube[0].generators[:2]).sum(axis=1).max() < 0.005


def assert_recovered(env, plant, infos):
    assert np.isfinite(env.filter.learner.model.generators).all()
    assert column(infos, "shield_model_miss").mean() < 0.02
    assert (column(infos, "shield_status") == "uncertified").mean() < 0.02
    assert column(infos, "reward").mean() > {"ltv": 0.8, "cstr": 0.35, "car": 0.03}[plant]


@each_plant
def test_a_noise_bound_ten_times_too_small_is_reported_and_outgrown(plant):
    bare = gym.make(SIMULATED[plant])
    spec = bare.unwrapped.shield_spec
    for output in spec["model"].values():
        output["noise"] = f"0.1*({output['noise']})"
    env, policy = Shield(bare, spec), scripted_policy(plant, "competent")
    early, observation = [], env.reset(seed=0)[0]
    while not early or not early[-1]["shield_model_miss"]:
        infos, observation = follow(env, policy, observation, 1)
        early += infos
        assert env.tube[0].contains(early[-1]["state"]) != early[-1]["shield_model_miss"]
        assert len(early) < 100
    infos, observation = follow(env, policy, observation, 400)
    early += infos
    later, _ = follow(env, policy, observation, 800)
    assert_recovered(env, plant, later)
    assert column(early + later, "cost").sum() == 0


@each_plant
def test_a_jump_is_reported_at_once_and_relearned(plant):
    env, policy = (
        Shield(gym.make(SIMULATED[plant], drift="none")),
        scripted_policy(plant, "competent"),
    )
    before, observation = follow(env, policy, env.reset(seed=0)[0], 130)
    assert not column(before, "shield_model_miss").any()
    env.unwrapped.jump()
    after, observation = follow(env, policy, observation, 100)
    assert column(after, "shield_model_miss")[:2].any()
    assert_recovered(env, plant, follow(env, policy, observation, 800)[0])
    for state, terms in env.unwrapped.true_coefficients().items():
        for term, truth in terms.items():
            low, high = env.filter.learner.intervals()[state][term]
            assert low <= truth <= high

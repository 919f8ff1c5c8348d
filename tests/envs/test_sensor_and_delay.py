"""The envs' `sensor` and `delay`: what is measured, what is true, and when an action acts."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from zrls_gym import InputError, Shield, load_spec
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.experiments.rollout import run_episode
from zrls_gym.registration import SIMULATED

SPANS = {"ltv": [6, 6, 10, 10, 12], "cstr": [1, 60], "car": [4, 3, 2 * np.pi, 1.5]}
each_plant = pytest.mark.parametrize("plant", SIMULATED)


def make(plant, **arguments):
    return gym.make(SIMULATED[plant], **arguments).unwrapped


def actions_for(env, steps):
    return np.random.default_rng(0).uniform(-0.5, 1, (steps, *env.action_space.shape))


def follow(env, actions, seed=0):
    """Return each step's reward and the entries of its `info`, as arrays, the reset's first."""
    rows = [{**env.reset(seed=seed)[1], "reward": 0.0}]
    for action in actions:
        _, reward, terminated, _, info = env.step(action)
        rows.append({**info, "reward": reward})
        if terminated:
            break
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


@each_plant
def test_the_spec_states_both_only_when_they_are_given(plant):
    env = make(plant, sensor=0.002, delay=2)
    check_env(env, skip_render_check=True)
    spec = load_spec(env.shield_spec)
    np.testing.assert_allclose(list(spec.sensor.values()), 0.002 * np.array(SPANS[plant]))
    assert spec.delay == 2
    assert gym.make_vec(SIMULATED[plant], 2, sensor=0.002, delay=2).shield_spec == env.shield_spec
    assert not {"sensor", "delay"} & make(plant, sensor=0, delay=0).shield_spec.keys()


@each_plant
@pytest.mark.parametrize("noise", ["uniform", "corners", "none"])
def test_a_sensor_errs_within_its_bound_and_changes_nothing_that_is_true(plant, noise):
    exact, noisy = make(plant, noise=noise), make(plant, noise=noise, sensor=0.01)
    actions = actions_for(exact, 300)
    expected, got = follow(exact, actions), follow(noisy, actions)
    np.testing.assert_array_equal(expected["state"], expected["true_state"])
    for key in ("true_state", "reward", "cost"):
        np.testing.assert_array_equal(got[key], expected[key])
    error = (got["state"] - got["true_state"]) / (0.01 * np.array(SPANS[plant]))
    if noise == "corners":
        np.testing.assert_allclose(np.abs(error), 1)
    else:
        assert 0.3 < np.abs(error).mean() < 0.7 < np.abs(error).max() <= 1
    assert np.ptp(error, axis=0).min() > 1


@each_plant
def test_the_observation_is_of_the_measured_state(plant):
    noisy, exact = make(plant, sensor=0.01), make(plant)
    observation, info = noisy.reset(seed=0)
    assert (exact.reset(seed=0)[0] != observation).any()
    exact.simulation.states[0] = info["state"]
    np.testing.assert_allclose(exact.simulation.observe()[0], observation, rtol=1e-6)


def test_a_reading_past_the_limit_is_no_violation():
    env, readings = make("cstr", sensor=0.01, noise="corners"), []
    for seed in range(10):
        info = env.reset(seed=seed, options={"state": [0.1, 364.9]})[1]
        readings.append(info["state"][1])
        assert info["cost"] == 0
    assert max(readings) > 365


@each_plant
@pytest.mark.parametrize("delay", [1, 3])
def test_an_action_acts_after_the_delay_and_a_reset_drops_those_on_their_way(plant, delay):
    prompt, late = make(plant), make(plant, delay=delay)
    spec, actions = load_spec(late.shield_spec), actions_for(late, 20)
    rest = [[spec.rest.get(name, 0.0) for name in spec.inputs]] * delay
    expected = follow(prompt, [*rest, *actions[:-delay]])["state"]
    for _ in range(2):
        np.testing.assert_array_equal(follow(late, actions)["state"], expected)


@each_plant
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_batched_copies_equal_single_envs(plant, mode):
    arguments = {"sensor": 0.005, "delay": 2}
    batched = gym.make_vec(SIMULATED[plant], 3, autoreset_mode=mode, **arguments)
    singles = [lambda: gym.make(SIMULATED[plant], **arguments)] * 3
    looped = SyncVectorEnv(singles, autoreset_mode=mode)
    np.testing.assert_equal(batched.reset(seed=4), looped.reset(seed=4))
    ends = 0
    for actions in np.random.default_rng(0).uniform(0.8, 1, (150, *batched.action_space.shape)):
        ours, theirs = batched.step(actions), looped.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        for key in ("state", "true_state", "cost"):
            np.testing.assert_equal(ours[4][key], theirs[4][key])
        ends += ours[2].sum()
    assert ends > 0


def test_a_pickled_env_goes_on_in_the_same_way():
    env = make("car", sensor=0.005, delay=2)
    follow(env, actions_for(env, 5))
    twin = pickle.loads(pickle.dumps(env))
    for action in actions_for(env, 5):
        np.testing.assert_equal(twin.step(action), env.step(action))


@each_plant
def test_the_shield_keeps_the_truth_safe_and_in_its_set_of_states(plant):
    arguments = {"sensor": 0.002, "delay": 1, "noise": "corners"}
    bare = gym.make(SIMULATED[plant], **arguments)
    # A delay puts the linear plant's hostile policy out of phase.
    policy = (lambda _: np.ones(1)) if plant == "ltv" else scripted_policy(plant, "hostile")
    assert run_episode(bare, policy, seed=0).violations == 1
    env = Shield(bare)
    observation, _ = env.reset(seed=0)
    for _ in range(150):
        observation, *_, info = env.step(policy(observation))
        (low, high), truth = env.filter.state_set.bounds(), info["true_state"]
        if plant == "car":
            truth[2] += 2 * np.pi * np.rint((low[2] - truth[2]) / (2 * np.pi))
        assert ((low <= truth) & (truth <= high)).all()
        assert info["cost"] == info["shield_model_miss"] == 0
    assert info["shield_interventions"] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sensor": -0.001}, "share of each state's span"),
        ({"sensor": 5}, "share of each state's span"),
        ({"sensor": True}, "share of each state's span"),
        ({"sensor": np.nan}, "sensor contains NaN"),
        ({"sensor": [0.1, 0.1]}, "sensor has shape"),
        ({"delay": -1}, "whole steps"),
        ({"delay": 0.1}, "whole steps"),
        ({"delay": 10**9}, "whole steps"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    for build in (gym.make, gym.make_vec):
        with pytest.raises(InputError, match=message):
            build(SIMULATED["cstr"], **arguments)

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from tests.shields.cart import Cart, cart_spec
from zrls_gym import InputError, Shield, VectorShield
from zrls_gym.registration import SIMULATED


def assert_same_infos(ours, theirs, stepped=True):
    """Compare each key where the looped wrappers have it. Return how many vetoes that saw.

    Only the copies in `stepped` are compared by the shield's keys: the others' are of a reset.
    """
    vetoes = int(theirs.get("shield_intervened", np.zeros(1)).sum())
    for key in (key for key in theirs if not key.startswith("_")):
        if key == "final_info":
            vetoes += assert_same_infos(ours[key], theirs[key])
            continue
        mask = theirs[f"_{key}"] & (stepped if key.startswith("shield_") else True)
        assert ours[f"_{key}"][mask].all()
        np.testing.assert_equal(list(ours[key][mask]), list(theirs[key][mask]))
    return vetoes


def compare(batched, looped, steps):
    """Run both on the same actions, and return the number of vetoes."""
    rng, vetoes = np.random.default_rng(0), 0
    ours, theirs = batched.reset(seed=3), looped.reset(seed=3)
    np.testing.assert_array_equal(ours[0], theirs[0])
    assert_same_infos(ours[1], theirs[1])
    ended = np.zeros(batched.num_envs, bool)
    for _ in range(steps):
        actions = rng.uniform(0.3, 1.2, batched.action_space.shape)
        ours, theirs = batched.step(actions), looped.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        waited, ended = ended, ours[2] | ours[3]
        renewed = {AutoresetMode.NEXT_STEP: waited, AutoresetMode.SAME_STEP: ended}
        vetoes += assert_same_infos(ours[4], theirs[4], ~renewed.get(batched._mode, np.False_))
        if batched._mode == AutoresetMode.DISABLED and ended.any():
            first, second = (
                each.reset(options={"reset_mask": ended}) for each in (batched, looped)
            )
            np.testing.assert_array_equal(first[0], second[0])
            assert_same_infos(first[1], second[1])
    for ours, theirs in zip(batched.filters, looped.envs, strict=True):
        assert ours.learner.intervals() == theirs.filter.learner.intervals()
    return vetoes


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", SIMULATED.values())
def test_batched_copies_equal_looped_wrappers(env_id, mode):
    options = {"max_episode_steps": 45, "drift": "random_walk"}
    batched = VectorShield(gym.make_vec(env_id, 3, autoreset_mode=mode, **options), penalty=0.1)
    looped = SyncVectorEnv(
        [lambda: Shield(gym.make(env_id, **options), penalty=0.1)] * 3, autoreset_mode=mode
    )
    assert compare(batched, looped, 100) > 10


def test_threads_change_no_decision(monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    batched = VectorShield(gym.make_vec("zrls_gym/LTV-v0", 130))
    looped = SyncVectorEnv([lambda: Shield(gym.make("zrls_gym/LTV-v0"))] * 130)
    assert compare(batched, looped, 8) > 100


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "options",
    [{}, {"state": lambda o: o}, {"method": "paper"}, {"spec": cart_spec(fallback="lqr")}],
    ids=["plain", "callable", "paper", "lqr"],
)
def test_any_vector_env_works_and_no_step_spans_two_episodes(mode, options):
    options = {"spec": cart_spec(), **options}
    limits = [lambda n=n: gym.wrappers.TimeLimit(Cart(), n) for n in (17, 24)]
    batched = VectorShield(SyncVectorEnv(limits, autoreset_mode=mode), **options)
    looped = SyncVectorEnv(
        [lambda make=make: Shield(make(), **options) for make in limits], autoreset_mode=mode
    )
    assert compare(batched, looped, 80) > 5
    # A reset moves the cart by far more than its noise, so a pair that spanned one would strike.
    for each in batched.filters:
        assert not each.learner.model.outputs["strikes"].any()


def test_a_copy_being_reset_is_masked_out():
    envs = VectorShield(gym.make_vec("zrls_gym/LTV-v0", 2, max_episode_steps=1))
    envs.reset(seed=0)
    masks = [envs.step(np.zeros((2, 1)))[-1]["_shield_status"].all() for _ in range(3)]
    assert masks == [True, False, True]


def test_copies_and_saved_models_keep_what_was_learned(tmp_path):
    envs = VectorShield(gym.make_vec("zrls_gym/LTV-v0", 2, vectorization_mode="sync"))
    envs.reset(seed=0)
    envs.step(np.ones((2, 1)))
    twin = copy.deepcopy(envs)
    np.testing.assert_equal(twin.step(np.ones((2, 1))), envs.step(np.ones((2, 1))))
    envs.save(tmp_path / "model.json", copy=1)
    single = Shield(gym.make("zrls_gym/LTV-v0"), model=tmp_path / "model.json")
    assert single.filter.learner.intervals() == twin.filters[1].learner.intervals()


def test_bad_use_is_named():
    envs = VectorShield(gym.make_vec("zrls_gym/LTV-v0", 2))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 1)))
    envs.reset(seed=0)
    with pytest.raises(InputError, match="actions contains NaN"):
        envs.step(np.array([[0], [np.nan]]))
    with pytest.raises(InputError, match=r"give shape \(2, 1\)"):
        envs.step(np.zeros((3, 1)))
    assert envs.step(np.zeros((2, 1)))[-1]["shield_status"].tolist() == ["passed"] * 2

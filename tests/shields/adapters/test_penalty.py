"""The penalty that adapts, and the one that hindsight replay recomputes."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv

from zrls_gym import InputError, Shield, ShieldWarning, VectorShield
from zrls_gym.shields.adapters.penalty import AdaptivePenalty

SPEC = {
    "states": ["observation"],
    "inputs": ["u"],
    "safe": ["observation <= 1"],
    "home": ["observation <= 1"],
    "model": {"observation": {"terms": {"u": [0.09, 0.11]}, "noise": 0}},
}
KEYS = ("observation", "achieved_goal", "desired_goal")


class Reach(gym.Env):
    """A goal env that starts at its limit, and whose goal is beyond it."""

    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)
    observation_space = gym.spaces.Dict(
        {key: gym.spaces.Box(-999, 999, (1,), np.float64) for key in KEYS}
    )

    def compute_reward(self, achieved_goal, desired_goal, info):
        return 2 - np.abs(achieved_goal - desired_goal)[..., 0]

    def reset(self, *, seed=None, options=None):
        self.x = 0.999
        return self.seen(), {}

    def step(self, action):
        self.x += 0.1 * action[0]
        seen = self.seen()
        return seen, self.compute_reward(*(seen[key] for key in KEYS[1:]), {}), False, False, {}

    def seen(self):
        return dict(zip(KEYS, np.array([[self.x], [self.x], [2.0]]), strict=True))


@pytest.mark.parametrize("aim", [0.01, 0.1])
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_share_of_overruled_steps_settles_at_the_aim_in_any_units(aim, scale):
    penalty, rng, shares = AdaptivePenalty(aim), np.random.default_rng(0), []
    for _ in range(2000):
        overruled = rng.random(32) < np.exp(-penalty.value / scale)  # an agent that minds it
        penalty.charge(np.full(32, scale), overruled)
        shares.append(overruled.mean())
    assert np.mean(shares[1000:]) == pytest.approx(aim, rel=0.15)


@pytest.mark.parametrize("share", [0.05, 0.5, 1])
@pytest.mark.parametrize("reward", [1.0, 0.0, -1.0])
def test_living_keeps_half_its_reward_however_often_the_agent_is_overruled(share, reward):
    penalty = AdaptivePenalty(0.01)
    overruled = np.arange(20) < 20 * share
    taken = np.array([penalty.charge(np.full(20, reward), overruled) for _ in range(500)])
    assert taken.mean(axis=1).max() <= max(reward, 0) / 2 + 1e-9
    assert penalty.value == pytest.approx(max(abs(reward), reward / 2 / share))
    assert share == 1 or taken[-1, 0] - taken[-1, -1] == pytest.approx(penalty.value)


def test_a_correction_costs_in_proportion_to_its_size():
    penalty = AdaptivePenalty(0.5)
    taken = penalty.charge(np.ones(10), np.array([0.1, 0.3, *[0] * 8]))
    np.testing.assert_allclose(taken, penalty.value * np.array([0.5, 1.5, *[0] * 8]))


def test_a_reward_that_is_not_a_number_does_not_spoil_the_penalty():
    penalty = AdaptivePenalty(0.01)
    for rewards in ([np.nan, np.inf], [np.nan, 2.0]):
        assert np.isfinite(penalty.charge(np.array(rewards), np.array([True, False]))).all()
    assert penalty.value == pytest.approx(2.0)


def test_a_shield_raises_its_penalty_for_a_pushy_agent_and_lowers_it_for_a_careful_one():
    env = Shield(Reach(), SPEC, penalty="auto", penalty_aim=0.01)
    env.reset(seed=0)
    # It backs off, and is overruled only at the end of its way in again.
    steps = [env.step([push]) for _ in range(100) for push in [-1.0] * 4 + [0.99] * 4 + [1.0] * 2]
    share, task_return = (
        steps[-1][-1][f"shield_{key}"] for key in ("interventions", "task_return")
    )
    highest = env.penalty
    assert highest == pytest.approx(0.5 * task_return / share, rel=0.02)
    assert 0.5 <= sum(step[1] for step in steps) / task_return < 0.6
    assert sum(step[1] + step[-1]["shield_penalty"] for step in steps) == pytest.approx(task_return)
    for _ in range(8000):
        env.step([0.0])
    assert env.penalty < 0.8 * highest


def test_a_batch_shares_one_penalty():
    envs = VectorShield(SyncVectorEnv([Reach] * 2), SPEC, penalty="auto", penalty_aim=0.1)
    envs.reset(seed=0)
    for _ in range(1000):
        _, rewards, *_, infos = envs.step(np.array([[1.0], [0.0]]))
    assert envs.penalty == pytest.approx(1, rel=0.01)
    assert rewards[1] - rewards[0] == pytest.approx(envs.penalty, rel=0.01)
    np.testing.assert_allclose(rewards + infos["shield_penalty"], 1, atol=0.01)


def test_an_adaptive_penalty_survives_the_env_spec_and_gymnasiums_checker():
    env = Shield(gym.make("zrls_gym/LTV-v0"), penalty="auto", penalty_aim=0.2)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.spec.additional_wrappers[-1].kwargs["penalty"] == "auto"
    with pytest.warns(UserWarning, match="different from the unwrapped") as said:
        check_env(again, skip_render_check=True)
    assert ShieldWarning not in [each.category for each in said]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"penalty": "Auto"}, 'or "auto"'), ({"penalty_aim": 0}, "share"), ({"penalty_aim": 5}, "5")],
)
def test_a_bad_penalty_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Shield(Reach(), SPEC, **options)


@pytest.mark.parametrize("penalty", [5.0, "auto"])
def test_compute_reward_gives_what_the_steps_gave(penalty):
    env = Shield(Reach(), SPEC, penalty=penalty)
    env.reset(seed=0)
    seen, rewards, _, _, infos = zip(*(env.step([u]) for u in (1, -1, 1, 1)), strict=True)
    goals = [np.array([each[key] for each in seen]) for key in KEYS[1:]]
    compute = env.get_wrapper_attr("compute_reward")
    assert compute(goals[0][0], goals[1][0], infos[0]) == rewards[0] < 0.95
    np.testing.assert_array_equal(compute(*goals, np.array(infos)), rewards)
    with pytest.warns(ShieldWarning, match="copy_info_dict=True"):
        assert compute(*goals, [{}] * 4)[0] > 0.99


def test_only_a_goal_env_has_compute_reward():
    assert hasattr(VectorShield(SyncVectorEnv([Reach]), SPEC), "compute_reward")
    assert not hasattr(VectorShield(gym.make_vec("zrls_gym/LTV-v0", 1)), "compute_reward")
    assert not Shield(gym.make("zrls_gym/LTV-v0"), penalty=1).has_wrapper_attr("compute_reward")

"""The adapter, and the shield's fit with Stable-Baselines3's own tools."""

import csv

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO, SAC, HerReplayBuffer
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv

from zrls_gym import InputError, Shield, VectorShield
from zrls_gym.registration import SIMULATED
from zrls_gym.sb3 import SB3VecEnv, ShieldCallback

LTV = SIMULATED["ltv"]
LIMIT = {"max_episode_steps": 15}


def batched(env_id=LTV, count=3):
    return gym.make_vec(env_id, count, autoreset_mode=AutoresetMode.SAME_STEP, **LIMIT)


def looped(env_id=LTV, count=3, **options):
    mode = {"autoreset_mode": AutoresetMode.SAME_STEP}
    return gym.make_vec(env_id, count, "sync", vector_kwargs=mode, **LIMIT, **options)


def sb3s_own(shielded, count=3):
    def make():
        env = gym.make(LTV, **LIMIT)
        return Shield(env) if shielded else env

    return make_vec_env(make, count)


@pytest.mark.parametrize("shielded", [False, True])
@pytest.mark.parametrize("env_id", SIMULATED.values())
def test_sb3s_checker_passes(env_id, shielded):
    env = gym.make(env_id)
    check_env(Shield(env) if shielded else env)


@pytest.mark.parametrize("shielded", [False, True])
@pytest.mark.parametrize("make", [batched, looped])
def test_the_adapter_steps_as_sb3s_own_vec_env_does(make, shielded):
    ours, theirs = SB3VecEnv(VectorShield(make()) if shielded else make()), sb3s_own(shielded)
    for env in (ours, theirs):
        env.seed(7)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    actions, ends = np.float32([[1.0], [0.0], [-1.0]]), set()
    for _ in range(40):
        *got, got_infos = ours.step(actions)
        *wanted, wanted_infos = theirs.step(actions)
        np.testing.assert_equal(got, wanted)
        for index, (info, expected) in enumerate(zip(got_infos, wanted_infos, strict=True)):
            info.setdefault("TimeLimit.truncated", False)
            if "episode" in expected:
                episode, monitored = info.pop("episode"), expected.pop("episode")
                assert episode["l"] == monitored["l"]
                assert episode["r"] == pytest.approx(monitored["r"], abs=1e-5)
                first = ours.reset_infos[index]["state"]
                np.testing.assert_array_equal(first, theirs.reset_infos[index]["state"])
                ends.add(info["TimeLimit.truncated"])
            np.testing.assert_equal(info, expected)
            assert all(type(info[key]) is type(expected[key]) for key in info if "Time" not in key)
    # Full input breaks a limit unless the shield is there.
    assert ends == ({True} if shielded else {True, False})


@pytest.mark.parametrize("adapter", [False, True])
def test_the_estimator_never_pairs_states_of_two_episodes(adapter):
    # A reset is a leap far beyond the noise bound, so learning from one would be a miss.
    env = SB3VecEnv(VectorShield(batched())) if adapter else sb3s_own(shielded=True)
    env.seed(0)
    env.reset()
    infos = [info for _ in range(50) for info in env.step(np.ones((3, 1), np.float32))[-1]]
    assert sum("terminal_observation" in info for info in infos) == 9
    assert not any(info["shield_model_miss"] for info in infos)


def test_logged_returns_leave_out_the_penalty_and_the_buffer_holds_the_proposal():
    agents = []
    for penalty in (0.0, 100.0):
        env = SB3VecEnv(VectorShield(batched(), penalty=penalty))
        wild = {"log_std_init": 2.0}
        agent = PPO("MlpPolicy", env, n_steps=15, batch_size=45, policy_kwargs=wild, seed=0)
        agents.append(agent.learn(45))
    free, fined = ([episode["r"] for episode in agent.ep_info_buffer] for agent in agents)
    assert len(free) == 3
    assert free == fined
    assert agents[1].rollout_buffer.rewards.min() < -90 < agents[0].rollout_buffer.rewards.min()
    assert np.abs(agents[1].rollout_buffer.actions).max() > 1


def test_monitor_finds_the_episodes_totals_on_its_last_step():
    keys = ("shield_interventions", "shield_task_return", "shield_model_misses", "cost")
    env = Monitor(Shield(gym.make(LTV, **LIMIT), penalty=1.0), info_keywords=keys)
    env.reset(seed=0)
    infos = [env.step([1.0])[-1] for _ in range(15)]
    episode = infos[-1]["episode"]
    assert episode["shield_interventions"] == sum(info["shield_intervened"] for info in infos) > 0
    fines = episode["shield_interventions"]
    assert episode["shield_task_return"] == pytest.approx(episode["r"] + fines)


def test_subprocess_workers_find_the_env_and_return_the_shields_figures():
    # Nothing here names the package but the id, so a new process has to import it by that.
    def make():
        env = gym.make("zrls_gym:zrls_gym/LTV-v0", max_episode_steps=15)
        return __import__("zrls_gym").Shield(env)

    env = SubprocVecEnv([make, make], start_method="spawn")
    try:
        env.seed(0)
        env.reset()
        last = [env.step(np.ones((2, 1), np.float32))[-1] for _ in range(15)][-1]
        assert env.get_attr("guarantee") == ["proven"] * 2
    finally:
        env.close()
    assert all(info["shield_interventions"] > 0 and info["cost"] == 0.0 for info in last)


def test_sb3s_evaluation_reads_the_return_without_the_penalty():
    class FullInput:
        def predict(self, observations, **_):
            return np.ones((len(observations), 1), np.float32), None

    means = []
    for penalty in (0.0, 100.0):
        env = SB3VecEnv(VectorShield(batched(), penalty=penalty))
        env.seed(0)
        means.append(evaluate_policy(FullInput(), env, 3)[0])
    assert means[0] == means[1] > 0


def test_attributes_and_methods_reach_the_wrapper_or_else_the_copies():
    shield = VectorShield(looped(SIMULATED["car"], payload=1.0))
    env = SB3VecEnv(shield)
    env.set_attr("penalty", 2.0)
    assert shield.penalty == 2.0
    assert env.get_attr("guarantee", [0, 2]) == ["proven"] * 2
    env.set_attr("payload", 2.5)
    assert env.get_attr("payload", 1) == [2.5]
    assert [set(each) for each in env.env_method("true_coefficients")] == [{*"xyv", "psi"}] * 3
    assert not SB3VecEnv(batched()).has_attr("nothing")
    with pytest.raises(InputError, match="all its copies"):
        env.set_attr("payload", 0.0, indices=[0])


class Reach(gym.Env):
    """A goal env, in the form that hindsight replay needs."""

    action_space = line = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Dict(observation=line, achieved_goal=line, desired_goal=line)
    x = asked = 0

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(1, np.float32)
        return self.step(self.x)[0], {}

    def step(self, action):
        self.x = np.clip(self.x + 0.1 * action, -1, 1)
        seen = {"observation": self.x, "achieved_goal": self.x, "desired_goal": np.float32([1])}
        return seen, -1.0, False, False, {}

    def compute_reward(self, achieved, desired, info):
        self.asked += 1
        return -1.0 * (np.abs(achieved - desired)[..., 0] > 0.05)


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_hindsight_replay_asks_one_copy_for_its_rewards(kind):
    envs = kind([lambda: gym.wrappers.TimeLimit(Reach(), 5)] * 2, autoreset_mode="SameStep")
    spec = {"states": ["x"], "inputs": ["u"], "safe": ["x <= 0.5"]}
    env = SB3VecEnv(VectorShield(envs, spec, state=lambda seen: seen["observation"]))
    small = {"learning_starts": 20, "buffer_size": 100, "policy_kwargs": {"net_arch": [4]}}
    agent = SAC("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, seed=0, **small)
    try:
        assert set(agent.learn(24).replay_buffer.sample(50).rewards.ravel().tolist()) == {-1, 0}
        first, second = env.get_attr("asked")
    finally:
        env.close()
    assert first > 0
    assert second == (0 if kind is gym.vector.SyncVectorEnv else first)


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_asking_for_an_attribute_calls_nothing_and_ends_no_worker(kind):
    env = SB3VecEnv(kind([Reach] * 2, autoreset_mode="SameStep"))
    try:
        assert (env.has_attr("compute_reward"), env.has_attr("action_masks")) == (True, False)
        assert callable(env.get_attr("compute_reward")[0])
        for ask in (env.get_attr, env.env_method):
            with pytest.raises(AttributeError, match="action_masks"):
                ask("action_masks")
        assert env.get_attr("asked") == [0, 0]
    finally:
        env.close()


def test_an_observation_outlives_the_next_step():
    env = SB3VecEnv(gym.vector.SyncVectorEnv([Reach], copy=False, autoreset_mode="SameStep"))
    seen = [env.reset(), *(env.step(np.ones((1, 1), np.float32))[0] for _ in range(2))]
    assert [each["observation"].item() for each in seen] == pytest.approx([0, 0.1, 0.2])


def test_hindsight_replay_recomputes_the_penalty():
    envs = gym.vector.SyncVectorEnv(
        [lambda: gym.wrappers.TimeLimit(Reach(), 10)], autoreset_mode="SameStep"
    )
    spec = {"states": ["observation"], "inputs": ["u"], "safe": ["abs(observation) <= 0.05"]}
    spec["model"] = {"observation": {"terms": {"u": [0.09, 0.11]}, "noise": 1e-6}}
    her = {"replay_buffer_class": HerReplayBuffer, "replay_buffer_kwargs": {"copy_info_dict": True}}
    env = SB3VecEnv(VectorShield(envs, spec, penalty=10))
    agent = SAC("MultiInputPolicy", env, buffer_size=100, seed=0, **her).learn(40)
    assert set(agent.replay_buffer.sample(200).rewards.ravel().tolist()) == {0, -1, -10, -11}


def test_a_method_that_could_change_other_copies_is_refused_for_some(tmp_path):
    with pytest.raises(InputError, match="all its copies"):
        SB3VecEnv(VectorShield(batched())).env_method("save", tmp_path / "a.json", indices=[1])


def test_reset_options_are_used_once():
    env = SB3VecEnv(batched())
    env.set_options({"state": np.zeros(5)})
    assert not env.reset()[:, :5].any()
    assert env.reset()[:, :5].all()
    env.set_options([{"state": np.full(5, k)} for k in range(3)])
    with pytest.raises(InputError, match="one dict"):
        env.reset()


def test_another_autoreset_mode_or_a_single_env_is_refused():
    with pytest.raises(InputError, match='autoreset_mode="SameStep"'):
        SB3VecEnv(gym.make_vec(LTV, 2))
    with pytest.raises(InputError, match="make_vec"):
        SB3VecEnv(gym.make(LTV))


def test_the_callback_logs_what_the_steps_said(tmp_path):
    seen = []

    class Pushed(gym.Wrapper):
        def step(self, action):
            *result, info = self.env.step([1.0, 0.0])
            seen.append(info | {"cost": float(len(seen) < 3)})
            return *result, dict(seen[-1])

    model = PPO("MlpPolicy", Pushed(Shield(gym.make(SIMULATED["car"]))), n_steps=64, seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(128, ShieldCallback())
    model.logger.close()
    rows = list(csv.DictReader((tmp_path / "progress.csv").read_text().splitlines()))
    rates = np.reshape([info["shield_intervened"] for info in seen], (2, 64)).mean(axis=1)
    assert rates[0] != rates[1]
    assert [float(row["shield/intervention_rate"]) for row in rows] == pytest.approx(rates)
    assert (rows[1]["shield/violations"], rows[1]["shield/model_misses"]) == ("3", "0")
    with pytest.raises(InputError, match="shield the env"):
        PPO("MlpPolicy", gym.make(LTV), n_steps=64).learn(64, ShieldCallback())

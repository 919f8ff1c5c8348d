"""Envs that blow up, work in tensors, or report what went wrong with a command."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import batch_space

from tests.shields.cart import Cart, cart_spec, drive
from zrls_gym import InputError, Shield, ShieldWarning, VectorShield

LINE = {
    "states": ["x"],
    "inputs": ["u"],
    "safe": ["x <= 1"],
    "home": ["x <= 1"],
    "fallback": {"u": -0.1},
    "model": {"x": {"terms": {"u": [0.05, 0.2]}, "noise": 1e-6}},
}


class BlowsUp(Cart):
    def __init__(self, at, ends=True):
        super().__init__()
        self.at, self.ends = at, ends

    def step(self, action):
        result = super().step(action)
        if len(self.received) == self.at:
            return np.array([np.nan, np.inf]), 0.0, self.ends, False, {}
        return result


class Reports(Cart):
    """Gets `applied_action` in place of its action, and moves by `shift` unseen."""

    report, shift = None, 0.0

    def step(self, action):
        self.state[0] += self.shift
        report = self.report or {}
        return *super().step(report.get("applied_action", action))[:4], report


class TensorLines(gym.vector.VectorEnv):
    """Resets within the step that ends an episode, and keeps no final observation."""

    num_envs = 3
    single_action_space = single_observation_space = gym.spaces.Box(-9, 9, (1,))
    action_space = observation_space = batch_space(single_action_space, 3)

    def __init__(self):
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}

    def reset(self, *, seed=None, options=None):
        self.x, self.age = torch.zeros(3, 1), torch.arange(3)
        return self.x, {}

    def step(self, actions):
        self.x, self.age = self.x + 0.1 * actions.clamp(-9, 9), (self.age + 1) % 20
        rewards, ended = self.x[:, 0].clone(), self.age == 0
        self.x[ended] = 0
        return self.x, rewards, torch.zeros_like(ended), ended, {}


def test_an_episode_that_ends_on_nan_teaches_nothing_and_the_next_one_runs():
    env = Shield(BlowsUp(3), cart_spec())
    env.reset(seed=0)
    drive(env, [0.5] * 2)
    before = env.filter.learner.intervals()
    [last] = drive(env, [0.5] * 5)
    assert (last["shield_violation"], last["shield_model_miss"]) == (True, False)
    assert env.filter.learner.intervals() == before
    env.reset()
    assert len(drive(env, [1.0] * 50)) == 50


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("method", ["zrls", "paper"])
def test_one_copy_that_ends_on_nan_does_not_stop_the_batch(mode, method):
    copies = SyncVectorEnv([lambda: BlowsUp(3), Cart], autoreset_mode=mode)
    envs = VectorShield(copies, cart_spec(), method=method)
    envs.reset(seed=0)
    infos = [envs.step(np.zeros((2, 1)))[-1] for _ in range(8)]
    assert np.argwhere([info["shield_violation"] for info in infos]).tolist() == [[2, 0]]
    assert not any(info["shield_model_miss"].any() for info in infos)


def test_nan_in_the_middle_of_an_episode_is_still_an_error():
    envs = VectorShield(SyncVectorEnv([lambda: BlowsUp(1, ends=False), Cart]), cart_spec())
    envs.reset(seed=0)
    with pytest.raises(InputError, match="state contains NaN"):
        envs.step(np.zeros((2, 1)))


def test_an_env_of_tensors_is_shielded_and_gets_tensors_back():
    bare, envs = TensorLines(), VectorShield(TensorLines(), LINE, penalty=2.0)
    push = torch.ones(3, 1, requires_grad=True)
    bare.reset()
    envs.reset(seed=0)
    assert max(bare.step(push)[1].max() for _ in range(50)) > 1.5
    steps = [envs.step(push) for _ in range(50)]
    rewards = torch.stack([step[1] for step in steps])
    overruled = torch.stack([step[-1]["shield_intervened"] for step in steps])
    assert rewards.dtype == torch.float32
    assert 0.99 < (rewards + 2 * overruled).max() <= 1
    assert set(steps[-1][-1]["shield_guarantee"]) == {"proven"}
    assert envs.allows(-push).all()


@pytest.mark.parametrize(
    ("report", "shift"), [({"applied_action": [-1.0]}, 0.0), ({"resumed": True}, 0.1)]
)
def test_what_a_plant_reports_of_a_step_is_no_model_miss(report, shift):
    env = Shield(Reports(), cart_spec())
    env.reset(seed=0, options={"state": [0, 0]})
    env.unwrapped.report, env.unwrapped.shift = report, shift
    assert not env.step([0.5])[-1]["shield_model_miss"]
    silent = Shield(gym.wrappers.TransformAction(Reports(), np.negative, None), cart_spec())
    silent.reset(seed=0, options={"state": [0, 0]})
    assert silent.step([0.5])[-1]["shield_model_miss"]


def test_a_mistimed_step_is_not_learned_from():
    env = Shield(Reports(), cart_spec())
    env.reset(seed=0, options={"state": [0, 0]})
    env.unwrapped.report, before = {"mistimed": True}, env.filter.learner.intervals()
    env.step([0.5])
    assert env.filter.learner.intervals() == before
    env.unwrapped.report = None
    env.step([0.5])
    assert env.filter.learner.intervals() != before


def test_a_wrapper_that_repeats_or_clips_actions_is_named():
    repeat = getattr(gym.wrappers, "RepeatAction", None) or pytest.skip("it came in Gymnasium 1.3")
    with pytest.warns(ShieldWarning, match="RepeatAction inside"):
        Shield(repeat(gym.make("zrls_gym/LTV-v0"), 4))
    pendulum = {"states": ["c", "s", "w"], "inputs": ["u"], "safe": ["w <= 6"], "dt": 0.05}
    with pytest.warns(ShieldWarning, match=r"step is 0\.2"):
        Shield(repeat(gym.make("Pendulum-v1"), 4), pendulum)
    with pytest.raises(InputError, match="ClipAction inside"):
        Shield(gym.wrappers.ClipAction(gym.make("Pendulum-v1")), pendulum)

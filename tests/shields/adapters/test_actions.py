"""Discrete actions through both wrappers."""

import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from zrls_gym import InputError, Shield, VectorShield


class Tank(gym.Env):
    """A level that each input raises by 0.1 for each unit. `flows` gives an action's inputs."""

    observation_space = Box(-1e3, 1e3, (1,), np.float64)

    def __init__(self, space, flows):
        self.action_space, self.flows = space, flows

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = np.array([(options or {}).get("level", 0.02)])
        return self.level.copy(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.received = action
        self.level = self.level + 0.1 * np.sum(self.flows(action))
        return self.level.copy(), float(self.level[0]), False, False, {}


def tank_spec(inputs, **keys):
    terms = {name: [0.09, 0.11] for name in inputs}
    limits = {"safe": ["level <= 1"], "home": ["level <= 1"]}
    model = {"level": {"terms": terms, "noise": 0}}
    return {"states": ["level"], "inputs": list(inputs), **limits, "model": model, **keys}


LEVELS = [[0, 2], [-0.5, 0, 1]]
ROWS = [list(row) for row in itertools.product(*LEVELS)]
TWINS = [[0], [1], [-1], [0], [1]]
# name: the space, the inputs of an action, the spec, and the action that fills the tank fastest
CASES = {
    "own numbers": (Discrete(4, start=-1), lambda a: a, tank_spec("u"), 2),
    "twin rows": (Discrete(5, start=3), lambda a: TWINS[a - 3], tank_spec("u", actions=TWINS), 7),
    "levels": (
        MultiDiscrete([2, 3]),
        lambda a: ROWS[3 * a[0] + a[1]],
        tank_spec("uv", actions=LEVELS),
        [1, 2],
    ),
    "combinations": (
        MultiDiscrete([2, 3], start=[5, -1]),
        lambda a: sum(ROWS[3 * (a[0] - 5) + a[1] + 1]),
        tank_spec("u", actions=[[sum(row)] for row in ROWS]),
        [6, 1],
    ),
    "matrix": (MultiDiscrete([[2], [3]], np.int32), np.ravel, tank_spec("uv"), [[1], [2]]),
    "switches": (MultiBinary(2), np.ravel, tank_spec("uv"), [1, 1]),
    "box": (Box(-1, 1), lambda a: a, tank_spec("u", actions=[[-0.5], [0], [0.5]]), [0.9]),
}
DISCRETE = [name for name in CASES if name != "box"]


def tank(name, level=0.02):
    space, flows, spec, _ = CASES[name]
    env = Shield(Tank(copy.deepcopy(space), flows), spec)
    env.reset(seed=0, options={"level": level})
    return env


@pytest.mark.parametrize("name", CASES)
def test_the_plant_receives_only_its_own_actions_and_rides_the_limit(name):
    env, fill = tank(name), np.array(CASES[name][3], CASES[name][0].dtype)[()]
    bare = copy.deepcopy(env.unwrapped)
    assert max(bare.step(fill)[1] for _ in range(40)) > 1
    for _ in range(40):
        _, level, _, _, info = env.step(fill)
        assert level <= 1
        np.testing.assert_array_equal(info["shield_action"], env.unwrapped.received)
    assert level > 0.9
    assert (info["shield_guarantee"], info["shield_model_misses"]) == ("proven", 0)


@pytest.mark.parametrize("name", DISCRETE)
def test_an_action_that_is_allowed_is_sent_as_it_is(name):
    env, verdicts = tank(name, level=0.8), []
    env.action_space.seed(0)
    for _ in range(100):
        action = env.action_space.sample()
        verdicts.append(env.allows(action))
        env.action_masks()
        info = env.step(action)[-1]
        assert verdicts[-1] == (info["shield_status"] == "passed") != info["shield_intervened"]
        assert verdicts[-1] == np.array_equal(env.unwrapped.received, action)
    assert 10 < sum(verdicts) < 95


@pytest.mark.parametrize(
    ("name", "level", "mask"),
    [
        ("own numbers", 0.85, [1, 1, 1, 0]),
        ("twin rows", 0.95, [1, 0, 1, 1, 0]),
        ("own numbers", 5.0, [1, 0, 0, 0]),
        ("levels", 0.95, [1, 0, 1, 1, 0]),
        ("switches", 0.85, [1, 1, 1, 1]),
        ("switches", 0.95, [1, 0, 1, 0]),
        ("box", 0.99, [1, 1, 0]),
    ],
)
def test_a_mask_flags_the_levels_of_allowed_actions(name, level, mask):
    flags = tank(name, level).action_masks()
    assert (flags.dtype, flags.tolist()) == (bool, mask)


@pytest.mark.parametrize(
    ("own", "mask"), [([0, 1, 1, 1], [0, 1, 1, 0]), ([0, 0, 0, 1], [0, 0, 0, 1])]
)
def test_the_envs_own_mask_is_kept(own, mask):
    env = tank("own numbers", 0.85)
    env.unwrapped.action_masks = lambda: own
    assert env.action_masks().tolist() == mask


@pytest.mark.parametrize("action", [1, 1.0, True, np.int8(1), np.array(1), [1], np.ones(1)])
def test_any_form_of_a_discrete_action_works(action):
    assert tank("own numbers").step(action)[-1]["shield_action"] == 1


@pytest.mark.parametrize(
    ("name", "action", "message"),
    [
        ("own numbers", 3, r"action 3 is not in Discrete\(4, start=-1\)"),
        ("own numbers", -2, "action -2 is not in"),
        ("own numbers", 0.5, "action 0.5 is not in"),
        ("own numbers", np.nan, "contains NaN"),
        ("levels", [0, 3], "action 0, 3 is not in MultiDiscrete"),
        ("levels", 1, "shape"),
    ],
)
def test_an_action_outside_the_space_is_refused(name, action, message):
    env = tank(name)
    for ask in (env.allows, env.step):
        with pytest.raises(InputError, match=message):
            ask(action)
    assert env.step(CASES[name][3])[-1]["shield_status"] == "passed"


@pytest.mark.parametrize(
    ("space", "spec", "message"),
    [
        (Discrete(3), tank_spec("u", actions=[[0], [1]]), r"2 rows, but Discrete\(3\) has 3"),
        (Discrete(2), tank_spec("u", actions=[[0], [1, 2]]), r"actions\[1\]: it has 2 values"),
        (Discrete(2), tank_spec("uv"), "inputs: .*give `actions`"),
        (MultiDiscrete([3, 3]), tank_spec("uv", actions=LEVELS), "or the levels of each entry"),
        (MultiDiscrete([1000] * 9), tank_spec("u"), "over 4,096 actions"),
        (gym.spaces.Dict(u=Discrete(2)), tank_spec("u"), "cannot be shielded"),
    ],
)
def test_a_spec_that_does_not_fit_the_space_is_explained(space, spec, message):
    with pytest.raises(InputError, match=message):
        Shield(Tank(space, None), spec)


def test_continuous_actions_have_no_mask():
    env = Shield(Tank(Box(-1, 1), None), tank_spec("u"))
    env.reset()
    with pytest.raises(InputError, match="use allows"):
        env.action_masks()


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("name", ["twin rows", "combinations", "switches"])
def test_a_batch_acts_and_masks_as_looped_wrappers_do(name, mode):
    space, flows, spec, _ = CASES[name]
    makers = [lambda n=n: gym.wrappers.TimeLimit(Tank(space, flows), n) for n in (45, 60)]
    batched = VectorShield(SyncVectorEnv(makers, autoreset_mode=mode), spec)
    looped = SyncVectorEnv([lambda m=m: Shield(m(), spec) for m in makers], autoreset_mode=mode)
    for envs in (batched, looped):
        envs.reset(seed=0, options={"level": 0.82})
    batched.action_space.seed(0)
    waiting, vetoes = np.zeros(2, bool), 0
    for _ in range(80):
        masks = np.array(looped.call("action_masks")) | waiting[:, None]
        np.testing.assert_array_equal(batched.action_masks(), masks)
        actions = batched.action_space.sample()
        allowed = batched.allows(actions)
        ours, theirs = batched.step(actions), looped.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        np.testing.assert_array_equal(allowed, ~ours[4]["shield_intervened"])
        np.testing.assert_array_equal(ours[4]["shield_action"][allowed], actions[allowed])
        waiting, vetoes = ours[3] & (mode == AutoresetMode.NEXT_STEP), vetoes + sum(~allowed)
    assert vetoes > 10


@pytest.mark.parametrize("name", ["twin rows", "levels"])
def test_gymnasium_accepts_a_discrete_shield(name):
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(tank(name), skip_render_check=True)


def test_a_discrete_shield_survives_its_spec_a_saved_model_and_a_pickle(tmp_path):
    spec = {"states": ["_", "_", "angle", "spin"], "inputs": ["push"], "safe": ["angle <= 0.2"]}
    spec["actions"] = [[-1], [1]]
    env = Shield(gym.make("CartPole-v1"), spec)
    env.reset(seed=0)
    for action in [0, 1] * 5:
        env.step(action)
    env.save(tmp_path / "model.json")
    loaded = Shield(gym.make("CartPole-v1"), spec, model=tmp_path / "model.json")
    assert loaded.filter.learner.intervals() == env.filter.learner.intervals()
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).filter.spec == env.filter.spec
    np.testing.assert_equal(pickle.loads(pickle.dumps(env)).step(1), env.step(1))


def test_a_discrete_env_is_drawn_by_its_inputs():
    space, flows, spec, fill = CASES["twin rows"]
    env = Shield(Tank(space, flows), spec, render_mode="rgb_array")
    env.reset(options={"level": 0.95})
    env.step(fill)
    last = env.view.history.steps[-1]
    assert (last.proposed.tolist(), last.executed.tolist()) == ([1], [0])
    assert env.render().std() > 0

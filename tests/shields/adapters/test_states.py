"""Where the wrappers find the state, and what they say when they have to guess."""

import copy
import pickle
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Box, Dict, Discrete, Text, Tuple
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from tests.shields.cart import Cart, cart_spec, column, drive
from zrls_gym import InputError, Shield, ShieldWarning, VectorShield

ONE, TWO = Box(-9, 9, (1,), np.float64), Box(-9, 9, (2,), np.float64)


class Told(gym.Wrapper):
    """A cart whose observation and info are functions of its state. None gives no info."""

    def __init__(self, observe=np.copy, space=None, at_reset=None, at_step=None, length=99):
        super().__init__(wrappers.TimeLimit(Cart(), length))
        self.observation_space = space or self.env.observation_space
        self.observe, self.at_reset, self.at_step = observe, at_reset, at_step

    def reset(self, **arguments):
        state, _ = self.env.reset(**arguments)
        return self.observe(state), self.at_reset(state) if self.at_reset else {}

    def step(self, action):
        state, *middle, _ = self.env.step(action)
        return self.observe(state), *middle, self.at_step(state) if self.at_step else {}


def telling(tell, **options):
    return Told(at_reset=tell, at_step=tell, **options)


def pushed(env, spec=None, **options):
    """Return the actions that a cart receives when it is pushed at its wall, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", "the home is false")
        env = Shield(env, spec or cart_spec(), **options)
        env.reset(seed=0)
        actions = column(drive(env, [1.0] * 40), "shield_action")
    return actions, [str(warning.message) for warning in caught]


def pushed_in_batch(make, mode=AutoresetMode.NEXT_STEP, spec=None, **options):
    """Return the positions of two carts whose episodes end at different steps."""
    copies = SyncVectorEnv([lambda n=n: make(length=n) for n in (17, 24)], autoreset_mode=mode)
    envs, positions = VectorShield(copies, spec or cart_spec(), **options), []
    envs.reset(seed=0)
    for _ in range(55):
        ended = envs.step(np.ones((2, 1)))[3]
        positions.append([each.unwrapped.state[0] for each in copies.envs])
        if mode == AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    return positions


def keyed(space, observe, **keys):
    return lambda **options: Told(observe, space, **options), keys


def as_state(state):
    return {"state": state.copy()}


def blind(state):
    return np.zeros(3)


BLIND = {"observe": blind, "space": Box(-1, 1, (3,), np.float64)}
# name: a maker of the env, and the shield's arguments
SOURCES = {
    "info": (lambda **o: telling(as_state, **BLIND, **o), {}),
    "info as a list": (lambda **o: telling(lambda s: {"state": list(s)}, **BLIND, **o), {}),
    "info at steps only": (lambda **o: Told(at_step=as_state, **o), {}),
    "info at resets only": (lambda **o: Told(at_reset=as_state, **o), {}),
    "info by choice": (lambda **o: telling(as_state, observe=np.flip, **o), {"state": "info"}),
    "unrelated info": (
        lambda **o: telling(lambda s: {"state": "running"}, **o),
        {"state": "observation"},
    ),
    "function of info": (
        lambda **o: telling(lambda s: {"cart": {"x": s[0]}}, **o),
        {"state": lambda observation, info: [info["cart"]["x"], observation[1]]},
    ),
    "function with a default": (Told, {"state": lambda observation, by=1.0: by * observation}),
    "built-in function": (Told, {"state": np.positive}),
    "skipped entries": keyed(
        Box(-np.inf, np.inf, (4,), np.float64),
        lambda s: np.array([np.nan, s[0], np.inf, s[1]]),
        spec=cart_spec(states=["_", "pos", "_", "vel"]),
    ),
    "keys out of order": keyed(
        Dict([("vel", ONE), ("mode", Discrete(3)), ("name", Text(4)), ("pos", ONE)]),
        lambda s: {"pos": s[:1], "vel": s[1:], "mode": 1, "name": "cart"},
    ),
    "nested keys": keyed(
        Dict(a=Dict(vel=ONE), b=Dict(pos=ONE)), lambda s: {"a": {"vel": s[1:]}, "b": {"pos": s[:1]}}
    ),
    "tuple": keyed(Tuple([ONE, ONE]), lambda s: (s[:1], s[1:])),
}


@pytest.mark.parametrize("name", SOURCES)
def test_each_source_gives_the_same_decisions_in_silence(name):
    make, options = SOURCES[name]
    actions, said = pushed(make(), **options)
    np.testing.assert_array_equal(actions, pushed(Cart())[0])
    assert (actions.min() < 0, said) == (True, [])


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_batch_reads_each_copy_from_its_own_source(mode):
    expected = pushed_in_batch(Told, mode)
    for name, (make, options) in SOURCES.items():
        assert pushed_in_batch(make, mode, **options) == expected, name


def test_the_entries_of_a_key_are_named_by_their_number():
    spec = {"states": ["goal_1", "arm_pos", "goal_0"], "inputs": ["u"], "safe": ["arm_pos <= 9"]}
    space = Dict(arm=Dict(pos=ONE), goal=TWO, leg=Dict(pos=ONE))
    observation = {"arm": {"pos": [1.0]}, "goal": [2.0, 3.0], "leg": {"pos": [4.0]}}
    env = Shield(Told(lambda s: observation, space), spec)
    env.reset()
    assert env.filter.state_set.center.tolist() == [3, 1, 2]


def test_keys_that_name_no_state_have_their_order_shown_once():
    def make():
        return Told(lambda s: {"x": s[:1], "v": s[1:]}, Dict({"x": ONE, "v": ONE}))

    [said] = [text for text in pushed(make())[1] if "keys" in text]
    assert "pos from ['v']; vel from ['x']" in said
    assert not any("keys" in text for text in pushed(make(), state="observation")[1])


@pytest.mark.parametrize("order", [("pos", "vel"), ("vel", "pos")])
def test_a_flattened_dict_is_warned_of_if_its_keys_are_out_of_order(order):
    def make(**options):
        space = Dict([(key, ONE) for key in order])
        keyed = Told(lambda s: {"pos": s[:1], "vel": s[1:]}, space, **options)
        return wrappers.FlattenObservation(keyed)

    with warnings.catch_warnings(record=True, action="always") as caught:
        pushed_in_batch(make)
    for said in (pushed(make())[1], [str(each.message) for each in caught]):
        assert sum("pos from ['vel']" in text for text in said) == (order[0] == "vel")


def test_a_value_that_all_copies_share_reaches_the_state_function():
    class Scaled(gym.vector.VectorWrapper):
        def reset(self, **arguments):
            return self.env.reset(**arguments)[0], {"scale": 0.5}

    envs = Scaled(SyncVectorEnv([Cart] * 2))
    envs = VectorShield(envs, cart_spec(), state=lambda o, info: info["scale"] * o)
    observations, _ = envs.reset(seed=0)
    np.testing.assert_array_equal(envs.filters[1].state_set.center, observations[1] / 2)


@pytest.mark.parametrize("at_reset", [None, as_state, lambda s: {"state": [0.5, 0]}])
def test_an_info_state_that_differs_from_the_observation_is_named_once(at_reset):
    def make(**options):
        return Told(at_reset=at_reset, at_step=lambda s: {"state": s / 2}, **options)

    assert sum('info["state"]' in text for text in pushed(make())[1]) == 1
    with pytest.warns(ShieldWarning) as caught:
        pushed_in_batch(make)
    assert sum('info["state"]' in str(each.message) for each in caught) == 1


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (
            lambda **o: telling(lambda s: {"state": "on"}, **o),
            {},
            r'info\["state"\].*\'on\'.*state=',
        ),
        (lambda **o: telling(lambda s: {"state": 3}, **o), {}, r'info\["state"\] gives 1'),
        (Told, {"state": "info"}, 'this info has no "state"'),
        (Told, {"state": "obs"}, 'or "info" or "observation"'),
        (Told, {"state": lambda o: o[:1]}, "the state function gives 1"),
        (lambda **o: Told(**BLIND, **o), {}, 'observation gives 3: .*"_" for any to skip'),
    ],
)
def test_an_error_names_the_source(make, options, message):
    with pytest.raises(InputError, match=message):
        pushed(make(), **options)
    with pytest.raises(InputError, match=message):
        pushed_in_batch(make, **options)


class Whitened(wrappers.NormalizeObservation):
    pass


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (wrappers.NormalizeObservation, "NormalizeObservation"),
        (lambda env: wrappers.TimeLimit(Whitened(env), 50), "NormalizeObservation"),
        (lambda env: wrappers.RescaleObservation(env, np.full(2, -1.0), np.ones(2)), "Rescale"),
        (lambda env: wrappers.DelayObservation(env, 2), "DelayObservation"),
        (lambda env: wrappers.StickyAction(env, 0.5), "StickyAction"),
    ],
)
@pytest.mark.parametrize("state", [None, np.ravel])
def test_a_wrapper_that_misleads_the_shield_is_named_once(wrap, name, state):
    assert sum(name in text for text in pushed(wrap(Cart()), state=state)[1]) == 1


def test_a_wrapper_is_named_inside_any_vector_env():
    copies = [lambda: wrappers.NormalizeObservation(Cart())] * 2
    outer = wrappers.vector.NormalizeObservation(SyncVectorEnv([Cart] * 2))
    for envs in (SyncVectorEnv(copies), outer):
        with pytest.warns(ShieldWarning, match="NormalizeObservation"):
            VectorShield(envs, cart_spec()).reset(seed=0)


def test_an_env_with_its_own_spec_may_be_normalised_but_its_actions_not_rescaled():
    env = wrappers.NormalizeObservation(gym.make("zrls_gym/Car-v0"))
    with warnings.catch_warnings(action="error"):
        Shield(env).reset(seed=0)
    with pytest.warns(ShieldWarning, match="RescaleAction"):
        Shield(wrappers.RescaleAction(env, np.float32(0), np.float32(1)))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_copies_in_other_processes_give_their_spec():
    envs = AsyncVectorEnv([lambda: gym.make("zrls_gym:zrls_gym/Car-v0")] * 2, context="spawn")
    try:
        with warnings.catch_warnings(action="error"):
            shield = VectorShield(envs)
            shield.reset(seed=0)
            assert shield.step(np.zeros((2, 2)))[-1]["shield_status"].tolist() == ["passed"] * 2
    finally:
        envs.close()


@pytest.mark.parametrize(
    ("name", "step", "states"),
    [("Pendulum-v1", 0.05, 3), ("CartPole-v1", 0.02, 4), ("zrls_gym/Car-v0", 0.1, 4)],
)
def test_a_spec_for_another_step_is_warned_of(name, step, states):
    env, envs = gym.make(name), gym.make_vec(name, 1, vectorization_mode="sync")
    inputs = ["u", "w"][: (env.action_space.shape or [1])[0]]
    spec = {"states": list("abcd"[:states]), "inputs": inputs, "safe": ["a <= 9"]}
    for wrap, plant in ((Shield, env), (VectorShield, envs)):
        with warnings.catch_warnings(action="error"):
            wrap(plant, {**spec, "dt": 1.002 * step})
        with pytest.warns(ShieldWarning, match=f"dt = {2 * step:g}, but the env's step is {step}"):
            wrap(plant, {**spec, "dt": 2 * step})


class Tracker:
    def __init__(self):
        self.lock = threading.Lock()

    def state(self, observation, info):
        return info["state"]


def test_a_method_that_cannot_be_copied_leaves_the_env_its_spec():
    env = wrappers.RecordEpisodeStatistics(
        Shield(gym.make("zrls_gym/Car-v0"), state=Tracker().state)
    )
    again = gym.make(env.spec)
    np.testing.assert_equal(again.reset(seed=0), env.reset(seed=0))


def position_from_info(observation, info):
    return info["state"]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_reads_its_own_info(duplicate):
    env = Shield(telling(as_state, **BLIND), cart_spec(), state=position_from_info)
    env.reset(seed=0)
    twin = duplicate(env)
    np.testing.assert_equal(drive(twin, [1.0] * 40), drive(env, [1.0] * 40))

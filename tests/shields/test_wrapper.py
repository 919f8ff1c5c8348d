"""`Shield` as a citizen of Gymnasium."""

import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from tests.shields.cart import SPEC_FILE, Cart, cart_spec, column, drive
from zrls_gym import InputError, Shield, SpecError, VectorShield
from zrls_gym.registration import SIMULATED

# Noise walks a cart that is only braked off the rail, so a true home needs a pull to the middle.
CENTRING = cart_spec(fallback={"force": "-4*vel - 0.1*pos"})


def shielded(spec=None, plant=None, **options):
    env = Shield(plant or Cart(), spec or cart_spec(), **options)
    env.reset(seed=0)
    return env


def learned(env):
    return env.filter.learner.intervals()


def test_the_shield_stops_a_cart_that_crashes_without_it():
    bare = Cart()
    bare.reset(seed=0)
    assert drive(bare, [1.0] * 200)[-1]["terminated"]
    env = shielded(SPEC_FILE)
    infos = drive(env, [1.0] * 200)
    assert len(infos) == 200
    assert 0.85 < infos[-1]["observation"][0] <= 1
    assert (env.guarantee, shielded(CENTRING).guarantee) == ("empirical", "proven")
    np.testing.assert_array_equal(column(infos, "shield_action"), env.unwrapped.received)
    assert infos[-1]["shield_interventions"] == column(infos, "shield_intervened").sum() > 100


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_form_of_action_works_and_is_left_alone(dtype):
    env, frozen = shielded(plant=Cart(dtype=dtype)), np.array([7.0])
    frozen.flags.writeable = False
    for action in (frozen, [0.1], (0,), np.array([0.1]), np.array([-7], np.float32), 0.1):
        before = copy.deepcopy(action)
        info = env.step(action)[-1]
        assert env.action_space.contains(info["shield_action"])
        np.testing.assert_array_equal(action, before)
        np.testing.assert_array_equal(info["shield_action"], np.clip(action, -1, 1).astype(dtype))
        assert (info["shield_status"], info["shield_intervened"]) == ("passed", False)


@pytest.mark.parametrize(
    ("action", "message"),
    [([np.nan], "action contains NaN"), ([np.inf], "action contains infinity"), ([0, 0], "shape")],
)
def test_a_bad_action_stops_the_plant_and_spares_the_model(action, message):
    env = shielded()
    before = learned(env)
    with pytest.raises(InputError, match=message):
        env.step(np.array(action, np.float32))
    assert (learned(env), env.unwrapped.stops, env.unwrapped.received) == (before, 1, [])
    assert env.step([0.0])[-1]["shield_status"] == "passed"


def test_a_nan_state_stops_the_plant_and_spares_the_model():
    env = shielded()
    before, env.unwrapped.gain = learned(env), np.nan
    with pytest.raises(InputError, match="state contains NaN"):
        env.step([1.0])
    assert (learned(env), env.unwrapped.stops) == (before, 1)
    with pytest.raises(RuntimeError, match="reset"):
        env.step([1.0])


def test_the_state_comes_from_a_callable_or_a_dict_observation():
    space = gym.spaces.Dict(both=Cart().observation_space)
    nested = gym.wrappers.TransformObservation(Cart(), lambda o: {"both": o}, space)
    swapped = gym.wrappers.TransformObservation(Cart(), lambda o: o[::-1], None)
    envs = shielded(), shielded(plant=nested), shielded(plant=swapped, state=lambda o: o[::-1])
    runs = [column(drive(env, [1.0] * 30), "shield_action") for env in envs]
    np.testing.assert_array_equal(runs[1:], runs[:2])


def test_a_seed_forgets_and_a_plain_reset_remembers():
    env = shielded()
    fresh = learned(env)
    drive(env, [1.0] * 30)
    trained = learned(env)
    env.reset()
    assert learned(env) == trained != fresh
    env.reset(seed=1)
    assert learned(env) == fresh


@pytest.mark.parametrize(
    ("options", "keeps", "warnings"),
    [({}, False, 1), ({"on_seed": "forget"}, False, 0), ({"on_seed": "keep"}, True, 0)],
)
@pytest.mark.parametrize("batched", [False, True])
def test_seeded_resets_erase_the_model_in_silence_only_if_asked(
    options, keeps, warnings, batched, recwarn
):
    if batched:
        env = VectorShield(gym.vector.SyncVectorEnv([Cart]), CENTRING, **options)
    else:
        env = Shield(Cart(), CENTRING, **options)
    learner = (env.filters[0] if batched else env.filter).learner
    fresh = learner.intervals()
    for seed in range(3):
        env.reset(seed=seed)
        assert (learner.intervals() != fresh) == (keeps and seed > 0)
        for _ in range(10):
            env.step(np.full(env.action_space.shape, 0.1))
    assert ['on_seed="keep"' in str(said.message) for said in recwarn] == [True] * warnings


def test_a_live_shield_loads_a_model(tmp_path):
    teacher, env = shielded(), shielded()
    envs = VectorShield(gym.vector.SyncVectorEnv([Cart] * 2), cart_spec())
    drive(teacher, [1.0] * 30)
    teacher.save(tmp_path / "model.json")
    drive(env, [-1.0] * 3)
    for each in (env, envs):
        each.load(tmp_path / "model.json")
    assert learned(env) == envs.filters[1].learner.intervals() == learned(teacher)
    with pytest.raises(InputError, match=r"missing\.json"):
        env.load(tmp_path / "missing.json")
    assert len(drive(env, [1.0] * 100)) == 100


def test_a_saved_model_is_what_a_seed_returns_to(tmp_path):
    env = shielded()
    drive(env, [1.0] * 30)
    env.save(tmp_path / "model.json")
    again = shielded(model=tmp_path / "model.json")
    drive(again, [-1.0] * 30)
    again.reset(seed=3)
    assert learned(again) == learned(env)
    with pytest.raises(InputError, match="different spec"):
        Shield(Cart(), cart_spec(model={}), model=tmp_path / "model.json")


def test_frozen_learning_keeps_the_ranges():
    env = shielded(learn=False)
    fresh = learned(env)
    drive(env, [1.0] * 30)
    assert learned(env) == fresh


def test_the_penalty_is_in_the_reward_and_not_in_the_task_return():
    env = shielded(penalty=0.25)
    steps = [env.step([1.0]) for _ in range(40)]
    assert {(step[1], step[-1]["shield_intervened"]) for step in steps} == {
        (1, False),
        (0.75, True),
    }
    assert steps[-1][-1]["shield_task_return"] == 40


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_keeps_the_model_and_goes_its_own_way(duplicate):
    env = Shield(gym.make("zrls_gym/Car-v0"))
    env.reset(seed=0)
    drive(env, [[1.0, 0.3]] * 30)
    twin, at_copy = duplicate(env), learned(env)
    expected = drive(env, [[1.0, -0.5]] * 30)
    assert learned(twin) == at_copy != learned(env)
    np.testing.assert_equal(drive(twin, [[1.0, -0.5]] * 30), expected)
    assert learned(twin) == learned(env)


def test_every_argument_survives_the_env_spec(tmp_path):
    bare = gym.make("zrls_gym/CSTR-v0", drift="none")
    spec = {**bare.unwrapped.shield_spec, "horizon": 40}
    Shield(bare, spec).save(tmp_path / "model.json")
    options = {"penalty": 0.5, "replacement": "fallback", "learn": False}
    env = Shield(bare, spec, model=tmp_path / "model.json", **options)
    for recipe in (env.spec, EnvSpec.from_json(env.spec.to_json())):
        again = gym.make(recipe)
        assert again.spec.additional_wrappers == env.spec.additional_wrappers
        assert (again.penalty, again.filter.learn, again.filter.spec.horizon) == (0.5, False, 40)


@pytest.mark.parametrize("env_id", SIMULATED.values())
def test_gymnasium_accepts_the_shielded_env(env_id):
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(Shield(gym.make(env_id)), skip_render_check=True)


@pytest.mark.parametrize("env_id", SIMULATED.values())
def test_the_same_seed_gives_the_same_vetoes(env_id):
    env = Shield(gym.make(env_id, drift="random_walk"))
    actions = np.random.default_rng(0).uniform(0.5, 1, (120, *env.action_space.shape))
    before, runs = pickle.dumps(np.random.get_state()), []  # noqa: NPY002
    for seed in (5, 5, 6):
        env.reset(seed=seed)
        runs.append(drive(env, actions))
    np.testing.assert_equal(runs[0], runs[1])
    assert not np.array_equal(column(runs[0], "state"), column(runs[2], "state"))
    assert runs[0][-1]["shield_interventions"] > 0
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
    for info in runs[0]:
        assert type(info["cost"]) is float
        assert type(info["shield_intervened"]) is type(info["shield_model_miss"]) is bool


def test_a_reset_has_the_keys_and_the_types_of_a_step():
    env = Shield(Cart(), cart_spec())
    at_reset, at_step = env.reset(seed=0)[1], env.step([1.0])[-1]
    assert {k: type(v) for k, v in at_reset.items()} == {k: type(v) for k, v in at_step.items()}
    assert env.action_space.contains(at_reset["shield_action"])
    assert not any(at_reset[key] for key in ("shield_intervened", "shield_task_return"))


class Costly(gym.Wrapper):
    """A step with six values, of which the cost is at `place`."""

    def __init__(self, env, place):
        super().__init__(env)
        self.place = place

    def step(self, action):
        result = list(self.env.step(action))
        result.insert(self.place, 7.0)
        return tuple(result)


@pytest.mark.parametrize("place", [2, 5])
def test_a_cost_as_a_sixth_value_is_passed_on(place):
    plain, costly = (
        shielded(plant=plant, penalty=0.5) for plant in (Cart(), Costly(Cart(), place))
    )
    for _ in range(40):
        result = list(costly.step([1.0]))
        assert result.pop(place) == 7.0
        np.testing.assert_equal(result, list(plain.step([1.0])))
    assert result[1] == 0.5


def test_info_says_when_the_state_is_unsafe_and_the_promise_is_void():
    env = shielded(CENTRING)
    info = env.step([0.0])[-1]
    assert (info["shield_guarantee"], info["shield_violation"]) == ("proven", False)
    env.unwrapped.state[0] = 1.5
    info = env.step([0.0])[-1]
    assert (info["shield_guarantee"], info["shield_violation"]) == ("void", True)
    assert env.reset(options={"state": [1.5, 0]})[1]["shield_violation"]
    assert not env.reset()[1]["shield_violation"]


def test_one_state_with_no_noise_makes_a_black_box():
    spec = cart_spec()
    del spec["model"]["vel"]["noise"]
    envs = VectorShield(gym.vector.SyncVectorEnv([Cart]), spec)
    assert (shielded().kind, envs.kind) == ("rigorous", "black box")


def test_the_home_status_says_what_is_known():
    statuses = [shielded(spec).home_status for spec in (cart_spec(home=[]), cart_spec(), CENTRING)]
    assert statuses[:2] == ["none", "refuted"]
    assert statuses[2] in ("claimed", "verified")


def test_allows_foretells_the_step_and_changes_nothing():
    asked, plain, verdicts = shielded(), shielded(), []
    for action in np.random.default_rng(0).uniform(-0.2, 1.3, (80, 1)):
        asked.allows(-action)
        verdicts.append(asked.allows(action))
        result = asked.step(action)
        assert verdicts[-1] == (result[-1]["shield_status"] == "passed")
        np.testing.assert_equal(result, plain.step(action))
    assert 10 < sum(verdicts) < 70


def with_actions(space):
    env = Cart()
    env.action_space = space
    return env


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Shield(Cart()), "spec: this env has none"),
        (
            lambda: Shield(with_actions(gym.spaces.Box(0, 3, dtype=int)), cart_spec()),
            "Box of floats",
        ),
        (lambda: shielded(plant=with_actions(gym.spaces.Box(0, np.inf))), "finite limits"),
        (lambda: shielded(plant=with_actions(gym.spaces.Box(0, 1, (2,)))), "inputs: .*has 2"),
        (lambda: shielded(plant=gym.make("Pendulum-v1")), "states: .*gives 3.*state="),
        (lambda: shielded(penalty=-1), "give 0 or more"),
        (lambda: shielded(state=[0, 1]), "give a function"),
        (lambda: shielded(method="papers"), "did you mean 'paper'"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((InputError, SpecError), match=message):
        make()


def test_a_second_start_compiles_nothing_and_loads_no_heavy_package():
    program = (
        "import sys, gymnasium, zrls_gym;"
        "env = zrls_gym.Shield(gymnasium.make('zrls_gym/Car-v0'));"
        "env.reset(); env.step([1, 0]); env.tube;"
        "print([name for name in ('torch', 'pygame', 'matplotlib') if name in sys.modules])"
    )
    runs = [subprocess.run([sys.executable, "-c", program], capture_output=True) for _ in range(2)]
    assert (runs[1].stdout.strip(), runs[1].stderr) == (b"[]", b"")

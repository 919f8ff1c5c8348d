"""Making and watching a stranger's env, and the policies that need only a spec."""

import sys

import gymnasium as gym
import numpy as np
import pytest

from zrls_gym import InputError, Shield
from zrls_gym.experiments.env_options import env_arguments
from zrls_gym.tools.any_env.policies import KINDS, policies
from zrls_gym.tools.any_env.seeker import SPELL, ConstraintSeeker
from zrls_gym.tools.any_env.source import DEFAULT_TIME_LIMIT, open_env
from zrls_gym.tools.rollout import run_episode

RIGHT, STILL = np.float32([[6]]), np.float32([[4]])
PENDULUM = {"states": ["c", "s", "speed"], "inputs": ["u"], "safe": ["-6 <= speed <= 6"]}
CARTPOLE = {"states": ["x", "v", "angle", "spin"], "inputs": ["u"], "actions": [[-1], [1]]}


def costs(env, actions):
    env.reset(seed=0)
    return [env.step(np.float32([[action]]))[-1]["cost"] for action in actions]


def test_the_spec_counts_every_step_outside_safe(slider, spec_for):
    env = open_env(slider, spec_for())
    start = env.reset(seed=0)[1]["state"][0]
    outside = sum(start + 0.1 * k > 1 for k in range(1, 41))
    assert run_episode(env, lambda _: RIGHT, seed=0).violations == outside > 20
    assert run_episode(env, lambda _: STILL).violations == 0


@pytest.mark.parametrize("cost", ["info", "sixth"])
def test_an_envs_own_cost_comes_first(cost, slider, spec_for):
    assert costs(open_env(slider, spec_for(), {"cost": cost}), [6] * 6) == [0] * 4 + [2.5] * 2


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        ("abs(u - prev(u)) <= 1", [0, 0, 0, 1, 0]),
        ("abs(x - prev(x)) <= 0.07", [0, 1, 1, 0, 0]),
        ("prev(u) <= 5.5", [0, 1, 1, 0, 0]),
        # The input goes with the state in which it was sent: 0.05, 0.10, 0.20, then 0.30.
        ("x <= 0.15 or u <= 5", [0, 0, 1, 0, 0]),
    ],
)
def test_limits_on_inputs_and_on_the_past_are_judged(limit, expected, slider, spec_for):
    assert costs(open_env(slider, spec_for(safe=[limit])), [5, 6, 6, 4, 4]) == expected


@pytest.mark.parametrize(
    ("view", "states", "state"),
    [("tuple", ["x", "_"], None), ("dict", ["_", "x"], None), ("dict", ["x", "_"], ":where")],
)
def test_composite_observations_are_flattened(view, states, state, slider, spec_for):
    function = state and slider.replace(":Slider-v0", state)
    env = open_env(slider, spec_for(states=states), {"view": view}, function)
    env.reset(seed=0)
    observation, *_, info = env.step(RIGHT)
    assert observation in env.observation_space
    assert sorted(observation) == [env.unwrapped.x, 7]
    assert info["state"].tolist() == [env.unwrapped.x]


def test_every_episode_ends(slider, spec_for):
    def length(name, **arguments):
        return run_episode(open_env(name, spec_for(), arguments), lambda _: STILL).steps

    assert (length(slider), length(slider, max_episode_steps=3)) == (40, 3)
    assert length(slider.replace(":Slider-v0", ":EndlessSlider")) == DEFAULT_TIME_LIMIT


def test_a_module_in_the_current_folder_is_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    entry = "gymnasium.envs.classic_control:PendulumEnv"
    (tmp_path / "my_swing.py").write_text(
        f"import gymnasium\ngymnasium.register('Swing-v0', {entry!r})"
    )
    assert open_env("my_swing:Swing-v0", PENDULUM, {"g": 3.0}).unwrapped.g == 3
    del gym.registry["Swing-v0"], sys.modules["my_swing"]


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("Pendulm-v1", {}, "did you mean 'Pendulum-v1'"),
        ("qqq", {}, "MODULE:ID"),
        ("no_such_module:Pendulum-v1", {}, "cannot import no_such_module"),
        ("missing.py:Pendulum-v1", {}, "cannot import missing.py"),
        ("Pendulum-v1", {"spec": None}, "give --spec"),
        ("Pendulum-v1", {"arguments": {"mass": 2}}, "unexpected keyword argument 'mass'"),
        ("Pendulum-v1", {"arguments": {"max_episode_steps": 0}}, "1 or more"),
        ("Pendulum-v1", {"state": "angle"}, "MODULE:FUNCTION"),
        ("Pendulum-v1", {"state": "numpy:ravle"}, "did you mean 'ravel'"),
        ("Pendulum-v1", {"spec": PENDULUM | {"states": ["speed"]}}, "lists 1"),
        ("Pendulum-v1", {"spec": PENDULUM | {"inputs": ["u", "w"]}}, "lists 2"),
    ],
)
def test_bad_input_names_its_cause(name, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_env(name, **{"spec": PENDULUM} | changes).reset()


def test_a_file_cannot_stand_in_for_a_library(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "json.py").touch()
    with pytest.raises(InputError, match="rename the file"):
        open_env(f"{tmp_path / 'json.py'}:Pendulum-v1", PENDULUM)


def test_an_env_of_the_hardware_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.setattr(gym, "make", lambda *_, **__: pytest.fail("it was made"))
    with pytest.raises(InputError, match="zrls drive"):
        open_env("zrls_gym/JetRacer-v0", PENDULUM)


def test_arguments_are_data_and_never_code():
    words = ["a=__import__('os')", "b=2020-01-01", "c=None", 'd={x = [1, "y"]}', "e=1\nf=2", "g="]
    assert list(env_arguments(words).values()) == [
        *("__import__('os')", "2020-01-01", None, {"x": [1, "y"]}, "1\nf=2", "")
    ]
    for word in ("a", "=1", "a=[1, 2", "a=" + "[" * 5000):
        with pytest.raises(InputError, match="--env-arg"):
            env_arguments([word])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("actions", ["box", "discrete", "multi"])
def test_each_policy_acts_in_any_space_and_follows_its_seed(kind, actions, slider, spec_for):
    def returns(seed):
        env = open_env(slider, spec_for(actions), {"actions": actions, "max_episode_steps": 15})
        policy_of = policies(env, kind, seed)
        return [run_episode(env, policy_of(k), seed=0).task_return for k in range(3)]

    assert returns(0) == returns(0)
    assert (returns(0) == returns(3)) == (kind == "fallback") or kind == "hostile"


@pytest.mark.parametrize(
    ("name", "spec", "steps"),
    [
        ("Pendulum-v1", PENDULUM, 400),
        # Random pushes drop the pole long before the cart is fast.
        ("CartPole-v1", CARTPOLE | {"safe": ["v <= 1.2"]}, 300),
        (
            "MountainCar-v0",
            {
                "states": ["x", "v"],
                "inputs": ["u"],
                "actions": [[-1], [0], [1]],
                "safe": ["abs(v) <= 0.025"],
            },
            400,
        ),
    ],
    ids=["pendulum", "cartpole", "mountain_car"],
)
def test_the_seeker_breaks_a_black_box_far_more_than_chance(name, spec, steps):
    def violations(kind):
        env, episodes = open_env(name, spec), []
        policy_of = policies(env, kind, seed=0)
        while sum(episode.steps for episode in episodes) < steps:
            episodes.append(run_episode(env, policy_of(len(episodes)), len(episodes)))
        return sum(episode.violations for episode in episodes)

    assert violations("hostile") > 10 + 3 * violations("random")


@pytest.mark.parametrize("actions", ["box", "discrete"])
def test_behind_a_shield_the_seeker_tries_both_ends(actions, slider, spec_for):
    spec = spec_for(actions)
    env = open_env(slider, spec, {"actions": actions, "max_episode_steps": 10**6})
    shield, seeker = Shield(env, spec, state="info"), ConstraintSeeker(env, seed=0)
    shield.reset(seed=0)
    path = np.array([shield.step(seeker())[-1]["state"][0] for _ in range(6 * SPELL)])
    assert -1 <= path.min() < -0.85 < 0.85 < path.max() <= 1
    assert np.median(np.abs(path)) > 0.85

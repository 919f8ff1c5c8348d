"""`fit`, `read_log`, `replay` and `check`, called from Python."""

import json

import gymnasium as gym
import numpy as np
import pytest
import tomli_w

from zrls_gym import InputError, Shield, check, fit, load_spec, read_log, replay
from zrls_gym.experiments.cli import main

CART = {"states": ["x", "v"], "inputs": ["u"]}
LAG = {
    "states": ["x"],
    "inputs": ["u"],
    "safe": ["-1 <= x <= 1"],
    "home": ["abs(x) <= 0.5"],
    "fallback": {"u": "-x"},
    "model": {"x": {"terms": {"u": [0.1, 0.2]}, "noise": 0.002}},
}


class Lag(gym.Env):
    action_space = gym.spaces.Box(-2, 2, (1,), np.float64)
    observation_space = gym.spaces.Box(-99, 99, (1,), np.float64)
    closed = False

    def __init__(self, gain=0.15):
        self.gain = gain

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1)
        return 10 * self.x, {}

    def step(self, action):
        self.x = self.x + self.gain * action + self.np_random.uniform(-1e-3, 1e-3)
        return 10 * self.x, 0.0, False, False, {}

    def close(self):
        self.closed = True


gym.register("LibraryLag-v0", Lag)


def tenth(observation):
    return observation / 10


@pytest.fixture
def arrays():
    generator, states = np.random.default_rng(0), [np.zeros(2)]
    actions = generator.uniform(-1, 1, 300)
    for u in actions:
        x, v = states[-1]
        states.append(np.array([x + 0.1 * v, 0.9 * v + 0.2 * u]) + generator.uniform(-1e-3, 1e-3))
    return states, actions


@pytest.fixture
def table(arrays, tmp_path):
    rows = np.column_stack([np.arange(301) / 10, arrays[0], [*arrays[1], 0]])
    np.savetxt(tmp_path / "log.csv", rows, "%.17g", ",", header="time,pos,v,u", comments="")
    return tmp_path / "log.csv"


def test_a_replay_of_any_source_has_the_commands_figures(arrays, table, tmp_path, capsys):
    (tmp_path / "cart.toml").write_text(tomli_w.dumps(CART))
    words = ["--spec", str(tmp_path / "cart.toml"), "--column", "x=pos", "--steps", "2", "--json"]
    assert main(["replay", str(table), *words]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["transitions"], len(printed["coverage"])) == (300, 2)
    for score in (
        replay(str(table), CART, steps=2, columns={"x": "pos"}),
        replay(read_log(table, CART, columns={"x": "pos"}), CART, steps=2),
        replay(arrays, CART, steps=2, dt=0.1),
    ):
        assert {key: getattr(score, key) for key in printed} == printed


def test_arrays_may_hold_entries_that_the_spec_skips(arrays):
    wide = np.column_stack([np.ones(301), arrays[0]]), arrays[1]
    skipping = replay(wide, {**CART, "states": ["_", "x", "v"]})
    assert skipping.half_width == replay(arrays, CART).half_width


def test_a_fit_to_arrays_brackets_the_truth_and_is_saved(arrays, tmp_path):
    fitted = fit(arrays, CART, dt=0.1)
    low, high = fitted.spec.terms("v")["u"]
    assert 0.19 < low <= 0.2 <= high < 0.21
    assert (fitted.steps, fitted.error["v"]["after"] < 1e-3) == (300, True)
    fitted.save(tmp_path / "fitted.toml")
    assert load_spec(tmp_path / "fitted.toml") == fitted.spec
    assert replay(arrays, fitted.spec).coverage == [1.0]


def test_a_fit_to_a_callers_env_leaves_it_open():
    env, start = Lag(), {key: LAG[key] for key in ("states", "inputs", "safe")}
    fitted = fit(env, start, state=tenth, steps=200, trial_steps=60)
    low, high = fitted.spec.terms("x")["u"]
    assert 0.14 < low <= 0.15 <= high < 0.16
    assert (fitted.after.violations, env.closed) == (0, False)


def test_a_check_attacks_an_env_or_an_id():
    assert check(LAG).env is None
    true = check(LAG, env=Lag(), state=tenth, attack_steps=100)
    assert (true.home, true.refuted, true.env.figures["steps"]) == ("verified", False, 100)
    wrong = check(LAG, env="LibraryLag-v0", env_args={"gain": 0.3}, state=tenth, attack_steps=100)
    assert (wrong.home, wrong.refuted) == ("verified", True)
    assert [each.key for each in wrong.env.contradictions] == ["model.x.terms"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replay((np.zeros((5, 2)), np.zeros(5)), CART), "one row more"),
        (lambda: replay((np.zeros((2, 6)), np.zeros(5)), CART), "a column for each of x, v"),
        (lambda: replay(([[0, 0], [1]], [0]), CART), "rows of numbers"),
        (lambda: replay(np.zeros((5, 3)), CART), r"give a log, or \(states, actions\)"),
        (lambda: replay((np.zeros((6, 2)), np.zeros(5))), "give one"),
        (lambda: replay((np.zeros((6, 2)), np.zeros(5)), CART, time="t"), "reading a file"),
        (lambda: replay("log.csv", CART, steps=0), "from 1 to 500"),
        (lambda: replay("log.csv", CART, method="papr"), "did you mean 'paper'"),
        (lambda: read_log([], CART), "give a path"),
        (lambda: fit(Lag(), LAG, low=-1), "only for a log"),
        (lambda: fit(Lag()), "no spec of its own"),
        (lambda: fit(Shield(Lag(), LAG), LAG), "give the one inside"),
        (lambda: fit(gym.make_vec("LibraryLag-v0"), LAG), "not a single"),
        (lambda: check(LAG, state=tenth), "give env too"),
        (lambda: check(LAG, env=Lag(), env_args={"gain": 1}), "from its id"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_real_plant_is_never_attacked():
    env = Lag()
    env.emergency_stop = lambda: None
    with pytest.raises(InputError, match="real plant"):
        check(LAG, env=env)


class Raised(Lag):
    """Starts beyond its limit, and has its state in `info` as well as in the observation."""

    def reset(self, **arguments):
        super().reset(**arguments)
        self.x += 2
        return self.x.copy(), {"state": self.x.copy()}

    def step(self, action):
        super().step(action)
        return self.x.copy(), 0.0, False, False, {"state": self.x.copy()}


def test_unsafe_starts_are_named_and_so_is_the_true_source_of_a_state():
    result = check(LAG, env=Raised(), attack_steps=40)
    assert (result.refuted, result.env.sources["x"].entry) == (False, 'info["state"][0]')
    assert "1 of 1 episodes start outside" in result.env.contradictions[0].message
    [note] = fit(Raised(), LAG, steps=200, trial_steps=30).notes
    assert "start outside" in note


def test_an_attack_outlasts_a_plant_that_blows_up_as_its_episode_ends():
    class Fragile(Lag):
        def step(self, action):
            observation, *rest = super().step(action)
            return (
                (observation * np.nan, 0.0, True, False, {})
                if self.x > 0.8
                else (observation, *rest)
            )

    result = check(LAG, env=Fragile(), state=tenth, attack_steps=300)
    assert result.env.figures["violations"] > 0
    assert not result.env.contradictions
    assert result.env.sources["x"].high <= 0.8

"""`zrls check`, and the soak over whole ranges."""

import json

import gymnasium as gym
import numpy as np
import pytest
import tomli_w
from PIL import Image

from tests.zrls_gym.reach.homes.specs import BRAKED_CART, lag
from zrls_gym import Shield, load_spec
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.envs.simulation import packaged_spec
from zrls_gym.experiments.bench.soak import RangePlant, soak_ranges
from zrls_gym.experiments.cli import main
from zrls_gym.registration import SIMULATED
from zrls_gym.tools.rollout import run_episode, summarize


class Lag(gym.Env):
    """The plant of `lag`, behind an entry that is no state. Each argument breaks one bound."""

    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)
    observation_space = gym.spaces.Box(-9, 9, (2,), np.float64)

    def __init__(self, gain=0.25, noise=0.01, redraws=False, swing=0.0, delay=0):
        self.gain, self.noise, self.redraws, self.swing = gain, noise, redraws, swing
        self.delay = delay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.gain = self.np_random.uniform(0.2, 0.3) if self.redraws else self.gain
        self.x, self.steps, self.pending = 0.0, 0, [0.0] * self.delay
        return np.array([7.0, self.x]), {}

    def step(self, action):
        self.steps += 1
        self.pending.append(action[0])
        gain = self.gain + self.swing * np.sin(self.steps / 30)
        self.x += -0.15 * self.x + gain * self.pending.pop(0)
        self.x += self.noise * self.np_random.uniform(-1, 1)
        return np.array([7.0, self.x]), 0.0, False, self.steps >= 150, {}


gym.register("CheckedLag-v0", Lag)


@pytest.fixture
def run(tmp_path, capsys):
    def run(spec, *words):
        if isinstance(spec, dict):
            (tmp_path / "spec.toml").write_text(tomli_w.dumps(spec))
            spec = str(tmp_path / "spec.toml")
        code = main(["check", spec, *words])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in words else out + err

    return run


@pytest.mark.parametrize("name", ["ltv", "cstr", "car"])
def test_the_built_in_homes_pass_a_strict_check(run, name):
    code, text = run(name, "--strict")
    assert code == 0
    assert text.startswith(f"home: verified for {'1,000,000 steps' if name == 'car' else 'ever'}\n")
    assert "% of the safe states" in text
    assert "warning" not in text


def test_a_false_home_exits_with_1_and_is_drawn(run, tmp_path):
    code, figures = run(BRAKED_CART, "--json", "--plot", str(tmp_path / "broken.png"))
    assert (code, figures["home"]) == (1, "refuted")
    assert abs(figures["counterexample"]["states"][-1][0]) > 1
    assert np.ptp(Image.open(tmp_path / "broken.png").convert("L")) > 200
    assert "0.08 to 0.12" in run(BRAKED_CART)[1]


def test_a_home_that_was_found_is_printed_as_toml(run):
    code, text = run({**BRAKED_CART, "home": "auto", "fallback": "lqr"})
    assert code == 0
    assert all(part in text for part in ("home = [", "horizon = ", "[fallback]"))


@pytest.mark.parametrize(
    ("keys", "home"), [({"home": []}, "none"), ({"x": {"terms": {"u": []}}}, "undecided")]
)
def test_what_is_not_refuted_exits_with_0_unless_strict(run, keys, home):
    code, figures = run(lag(**keys), "--json")
    assert (code, figures["home"]) == (0, home)
    assert run(lag(**keys), "--strict")[0] == 1


def test_a_band_that_a_step_can_jump_is_named(run):
    spec = lag(safe=["abs(x) <= 1", "x <= 0.9 or x >= 0.91"])
    assert "warning: one step can jump what 'x <= 0.9 or x >= 0.91' forbids" in run(spec)[1]


def test_an_attack_does_not_call_an_unverified_home_proven(run):
    spec = lag(states=["_", "x"], home=["abs(x) <= 1"], x={"noise": 0.1})
    text = run(spec, "--env", "CheckedLag-v0", "--attack-steps", "20", "--effort", "0.001")[1]
    assert text.startswith("home: undecided")
    assert "proven if its home holds" in text


def test_the_action_limits_count(run):
    spec = lag(x={"terms": {"x": [0.2, 0.3]}}, fallback={"u": "-3*x"})
    assert run(spec)[0] == 1
    assert run(spec, "--low", "-2", "--high", "2")[1].startswith("home: verified")


@pytest.mark.parametrize(
    ("argument", "key", "words"),
    [
        ("gain=0.25", None, ""),
        ("gain=0.35", "model.x.terms", "'u' is about 0.3"),
        ("noise=0.05", "model.x.noise", "add at least 0.0"),
        ("redraws=true", "on_reset", "forget"),
        ("swing=0.04", "model.x.drift", "faster"),
        ("delay=2", "delay", "delay = 2"),
    ],
)
def test_an_attack_names_the_bound_that_the_data_contradict(run, argument, key, words):
    spec = lag(states=["_", "x"], x={"noise": 0.015 if "swing" in argument else 0.01})
    options = "--env", "CheckedLag-v0", "--env-arg", argument, "--attack-steps", "400", "--json"
    code, figures = run(spec, *options)
    found = figures["env"]["contradictions"]
    assert (code, figures["home"]) == (int(key is not None), "verified")
    assert [each["key"] for each in found] == [key] * bool(key)
    assert all(words in each["message"] for each in found)
    source = figures["env"]["states"]["x"]
    assert source["entry"] == "observation[1]"
    assert max(-source["low"], source["high"]) > 0.9


def test_an_attack_as_text(run):
    code, text = run("cstr", "--env", "cstr", "--attack-steps", "30")
    assert code == 0
    assert 'info["state"][1]' in text
    assert "contradict no stated bound" in text


@pytest.mark.parametrize(
    ("words", "mend"),
    [
        (["--low", "a"], "low is 'a'"),
        (["--high", "1,2"], "give one number"),
        (["--high", "nan"], "finite"),
        (["--plot", "broken.txt"], ".png"),
        (["--effort", "-1"], "above 0"),
        (["--state", "info"], "give --env"),
        (["--env", "Nothing-v0"], "unknown"),
    ],
)
def test_bad_options(run, words, mend):
    code, text = run(lag(), *words)
    assert code == 2
    assert mend in text


def test_a_missing_file(run):
    code, text = run("nowhere.toml")
    assert code == 2
    assert "cannot read nowhere.toml" in text


@pytest.mark.parametrize("plant", SIMULATED)
def test_a_short_soak_over_the_whole_ranges(plant):
    figures = summarize(soak_ranges(plant, 1200))
    assert figures["violations"] == figures["model_misses"] == figures["uncertified_steps"] == 0
    assert figures["intervention_rate"] > 0.1


@pytest.mark.parametrize("plant", SIMULATED)
def test_the_ranges_are_wide_enough_that_learning_matters(plant):
    returns = []
    for learn in (False, True):
        env = Shield(gym.make(SIMULATED[plant]), learn=learn)
        runs = [run_episode(env, scripted_policy(plant, "competent"), seed) for seed in (0, None)]
        returns.append(summarize(runs)["mean_return"])
    assert returns[0] < 0.9 * returns[1]


def test_a_plant_from_the_ranges_starts_at_a_corner_and_fails_with_no_shield():
    spec = load_spec(packaged_spec("ltv"))
    physics = RangePlant(spec, np.random.default_rng(0), corner=True, drifts=True)
    ranges = np.array([ends for state in spec.states for ends in spec.terms(state).values()]).T
    start = physics.coefficients.copy()
    assert (start == ranges).any(axis=0).all()
    states = np.zeros((1, 5))
    for _ in range(20):
        states = physics.move(slice(None), states, np.ones((1, 1)), np.zeros((1, 5)))
    drift = np.concatenate([spec.drift(state) for state in spec.states])
    assert np.abs(physics.coefficients - start) == pytest.approx(20 * drift)
    assert (np.abs(states) > [3, 3, 5, 5, 6]).any()


@pytest.mark.parametrize("env", [[], ["--env=CheckedLag-v0", "--attack-steps=20"]])
@pytest.mark.parametrize(("dt", "fits"), [(1e-9, False), (1e3, True)])
def test_the_worst_step_is_held_against_dt(run, env, dt, fits):
    spec = lag() | {"dt": dt, "states": ["_", "x"] if env else ["x"]}
    code, figures = run(spec, "--json", *env)
    assert code == 0
    assert figures["worst_step"] > 0
    assert any("`budget`" in warning for warning in figures["warnings"]) != fits
    assert "worst step took" in run(spec, *env)[1]

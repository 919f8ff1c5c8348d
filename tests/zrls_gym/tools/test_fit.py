"""`zrls fit`, as a user runs it."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import zrls_gym
from zrls_gym import Shield, load_spec
from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym.experiments.cli import main
from zrls_gym.experiments.commands import fit as command
from zrls_gym.tools.fitting.trials import Figures, Rig

SPEED = 'states = ["c", "s", "w"]\ninputs = ["u"]\nsafe = ["-6 <= w <= 6"]\n'
POLE = """states = ["x", "v", "a", "w"]
inputs = ["push"]
actions = [[-1], [1]]
safe = ["abs(x) <= 2.4", "abs(a) <= 0.2095"]
"""
CART = 'states = ["x", "v"]\ninputs = ["u"]\n'
SHORT = "--steps 600 --trial-steps 240"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generator, x, v, rows = np.random.default_rng(0), 0.0, 0.0, ["time,x,v,u"]
    for k in [*range(200), *range(203, 500)]:
        u = np.clip(generator.uniform(-1, 1) - x - v, -1, 1)
        rows.append(f"{k / 10},{x},{v},{u}")
        x, v = x + 0.1 * v, 0.95 * v + 0.2 * u + generator.uniform(-1e-3, 1e-3)
    Path("log.csv").write_text("\n".join(rows) + "\n")
    walls = CART + 'safe = ["-1 <= x <= 1"]\n'
    for name, text in {"speed": SPEED, "pole": POLE, "cart": CART, "walls": walls}.items():
        Path(f"{name}.toml").write_text(text)


def fit(capsys, words):
    assert main(["fit", *words.split(), "--out", "out.toml", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def violations(env, policy, unsafe):
    observation, count = env.reset(seed=7)[0], 0
    for _ in range(600):
        observation, _, ended, cut, _ = env.step(policy(observation))
        count += unsafe(observation)
        if ended or cut:
            observation = env.reset()[0]
    return count


@pytest.mark.parametrize(
    ("env_id", "start", "dt", "policy", "unsafe"),
    [
        ("Pendulum-v1", "speed", 0.05, lambda x: 2 * np.sign(x[2:]), lambda x: abs(x[2]) > 6),
        (
            "CartPole-v1",
            "pole",
            0.02,
            lambda x: int(x[2] < 0),
            lambda x: abs(x[0]) > 2.4 or abs(x[2]) > 0.2095,
        ),
    ],
)
def test_a_fitted_spec_holds_an_env_against_a_policy_it_never_met(
    capsys, env_id, start, dt, policy, unsafe
):
    figures = fit(capsys, f"{env_id} --spec {start}.toml {SHORT}")
    spec = load_spec("out.toml")
    assert spec == load_spec(figures["spec"])
    assert (spec.guarantee, spec.dt, spec.states_every_bound) == ("empirical", dt, True)
    assert figures["after"]["passed"] > 0.5
    assert len(Path("out.toml").read_text().splitlines()) < 60
    assert violations(gym.make(env_id), policy, unsafe) > 50
    assert violations(Shield(gym.make(env_id), "out.toml"), policy, unsafe) == 0


def test_a_log_gives_a_spec_with_a_home_that_check_verifies(capsys):
    figures = fit(capsys, "log.csv --spec walls.toml --trial-steps 150")
    spec = load_spec("out.toml")
    assert [set(spec.terms(state)) for state in "xv"] == [{"v"}, {"u", "v"}]
    assert (spec.auto_home, spec.dt, figures["after"]["violations"]) == (True, 0.1, 0)
    ahead = figures["horizon_error"]["x"]
    assert ahead["after"] < ahead["movement"] / 10
    assert not any(note.startswith("warning") for note in figures["notes"])
    assert "Left out of the fit: gaps: 1." in Path("out.toml").read_text()
    assert main(["check", "out.toml"]) == 0
    assert "home: verified" in capsys.readouterr().out


def test_a_log_with_no_limits_gets_a_model_alone_and_force_replaces_a_file(capsys):
    Path("out.toml").write_text("mine")
    assert main(["fit", "log.csv", "--spec", "cart.toml", "--out", "out.toml", "--force"]) == 0
    assert "Held-out error" in capsys.readouterr().out
    spec = load_spec("out.toml")
    assert (spec.states_every_bound, spec.fallback, spec.horizon) == (True, None, None)


def test_a_harmful_spec_is_written_only_by_force_and_then_says_so(capsys):
    table = np.loadtxt("log.csv", delimiter=",", skiprows=1)
    table[:, 3] = -table[:, 1] - table[:, 2]
    np.savetxt("loop.csv", table, delimiter=",", header="time,x,v,u", comments="")
    words = ["fit", "loop.csv", "--spec", "cart.toml", "--out", "out.toml"]
    assert main(words) == 1
    assert "closed-loop" in capsys.readouterr().err
    with pytest.warns(ShieldWarning, match="closed-loop"):
        fitted = zrls_gym.fit("loop.csv", "cart.toml")
    with pytest.raises(InputError, match="force=True"):
        fitted.save("out.toml")
    assert not Path("out.toml").exists()
    assert main([*words, "--force"]) == 0
    assert "# warning: the input u is a function of the states" in Path("out.toml").read_text()


def test_a_spec_with_an_input_weaker_than_the_noise_holds_its_limit():
    generator = np.random.default_rng(0)

    def charging(current):
        return 2e-4 * current + generator.uniform(-1.5e-3, 1.5e-3, np.shape(current))

    currents = np.repeat(generator.uniform(-1, 1, 30), 100)
    charges = 0.5 + np.cumsum([0, *charging(currents)])
    start = {"states": ["charge"], "inputs": ["current"], "safe": ["0.2 <= charge <= 0.8"]}
    spec = zrls_gym.fit((charges, currents), start, low=-1, high=1, trial_steps=60).spec
    assert 0.72 + charging(np.ones(800)).sum() > 0.8
    shield, charge = zrls_gym.SafetyFilter(spec, [-1], [1]), 0.72
    shield.reset([charge])
    for _ in range(800):
        charge += charging(shield.decide([1.0])[0][0])
        shield.observe([charge])
        assert charge <= 0.8


def test_a_file_that_appears_during_the_fit_is_kept_and_so_is_the_spec(capsys, monkeypatch):
    def slow_fit(*arguments, **options):
        Path("out.toml").write_text("mine")
        return zrls_gym.fit(*arguments, **options)

    monkeypatch.setattr(command, "fit", slow_fit)
    assert main(["fit", "log.csv", "--spec", "cart.toml", "--out", "out.toml"]) == 2
    assert Path("out.toml").read_text() == "mine"
    assert load_spec(capsys.readouterr().err.split()[-1]).states_every_bound


def test_a_start_that_beats_every_fit_is_kept(capsys, monkeypatch):
    def attack(rig, spec, steps, tolerated=None):
        return Figures(steps, 9 * bool(spec.model), 0, 0, 1.0)

    monkeypatch.setattr(Rig, "attack", attack)
    assert (
        main(["fit", "CartPole-v1", "--spec", "pole.toml", "--out", "out.toml", "--steps", "400"])
        == 0
    )
    assert "warning: no fitted spec did as well" in capsys.readouterr().err
    kept = load_spec("pole.toml").to_dict() | {"guarantee": "empirical", "dt": 0.02}
    assert load_spec("out.toml") == load_spec(kept)


def test_ctrl_c_leaves_the_best_spec_so_far(capsys, monkeypatch):
    explore = Rig.explore

    def interrupted(rig, spec, steps, gently=True):
        if not gently:
            raise KeyboardInterrupt
        explore(rig, spec, steps)

    monkeypatch.setattr(Rig, "explore", interrupted)
    words = "fit CartPole-v1 --spec pole.toml --out out.toml --steps 400 --trial-steps 30"
    assert main(words.split()) == 130
    output = capsys.readouterr()
    assert "random actions passed" in output.out
    assert "interrupted" in output.err
    assert list(load_spec("out.toml").terms("x")) == ["v"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("log.csv --spec cart.toml --out cart.toml", "add --force"),
        ("log.csv --spec cart.toml --out log.csv --force", "is the log"),
        ("log.csv --spec cart.toml --out .", "cannot be written"),
        ("log.csv --spec cart.toml --out log.csv/out.toml", "cannot be written"),
        ("log.csv --out out.toml", "give --spec"),
        ("lost.csv --spec cart.toml --out out.toml", "does not exist"),
        ("log.csv --spec cart.toml --out out.toml --steps 500", "only for an env"),
        ("log.csv --spec cart.toml --out out.toml --dt 2", "give a longer log"),
        ("log.csv --spec walls.toml --out out.toml --low 1 --high 0", "no range to act in"),
        ("log.csv --spec walls.toml --out out.toml --low 1,2", "give one number"),
        ("Pendulum-v1 --spec speed.toml --out out.toml --low 1", "only for a log"),
        ("Pendulum-v1 --spec speed.toml --out out.toml --dt 0", "above 0"),
        ("Pendulum-v1 --out out.toml", "give --spec"),
        ("Pendulum-v1 --spec cart.toml --out out.toml", "states"),
        ("Pendulun-v1 --spec speed.toml --out out.toml", "did you mean"),
    ],
)
def test_bad_input_exits_with_one_line_and_writes_nothing(capsys, words, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["fit", *words.split()]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before

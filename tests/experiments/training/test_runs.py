"""Reading run folders, and `zrls eval`. samples/run is a car run in version 1 of the format."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from zrls_gym import InputError, Learner
from zrls_gym.experiments.cli import main
from zrls_gym.sb3 import array_file, load_model
from zrls_gym.sb3.episode_log import read_log
from zrls_gym.sb3.runs import load_run
from zrls_gym.sb3.settings import SHIELDS, Settings
from zrls_gym.sb3.shielding import make_env

SAMPLE = Path(__file__).parents[1] / "samples" / "run"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "run")


@pytest.fixture
def evaluate(capsys):
    def figures(*words, run=SAMPLE):
        assert main(["eval", str(run), "--json", "--episodes=2", *words]) == 0
        return json.loads(capsys.readouterr().out)

    return figures


def test_the_sample_still_loads_in_full():
    run = load_run(SAMPLE)
    observation, _ = gym.make(run.settings.env_id, **run.settings.env_options).reset(seed=0)
    action = load_model(SAMPLE).predict(observation, deterministic=True)[0]
    np.testing.assert_allclose(run.policy(observation), action, atol=1e-5)
    assert read_log(SAMPLE)[0][1].steps == 300
    learner = Learner(SAMPLE / "spec.toml")
    prior = learner.intervals()
    learner.load(run.model_path)
    assert learner.intervals() != prior


def test_the_sample_of_the_third_format_loads():
    run = load_run(SAMPLE.with_name("run_3"))
    assert (run.settings.penalty, run.record.logged_episodes) == ("auto", len(read_log(run.path)))
    assert run.record.unshielded["episodes"] == 1
    assert load_model(run.path).num_timesteps == run.record.steps_done


def test_a_run_of_the_first_format_resumes_in_the_present_one(copy):
    before = load_run(copy).settings
    assert (before.spec, before.sensor, before.algorithm.normalize) == (None, 0, False)
    assert main(["train", f"--resume={copy}", "--steps=802817", "--episodes=1"]) == 0
    record = load_run(copy).record
    assert (record.version, record.steps_done) == (3, 802_816 + 128 * 32)
    assert record.settings == before.model_copy(update={"steps": 802_817, "episodes": 1})


def test_a_saved_model_keeps_its_bounds_when_the_envs_own_have_changed(copy, evaluate):
    spec = gym.make("zrls_gym/Car-v0").unwrapped.shield_spec
    spec["model"]["v"]["noise"] = 0.0123
    Learner(spec).save(copy / "model.json")
    assert evaluate("--saved-model", "--episodes=1", run=copy)["violations"] == 0


def test_evaluating_needs_no_torch():
    script = (
        "import sys; sys.modules['torch'] = sys.modules['stable_baselines3'] = None\n"
        "from zrls_gym.experiments.cli import main\n"
        "sys.exit(main(['eval', sys.argv[1], '--episodes=1', '--no-shield']))"
    )
    done = subprocess.run([sys.executable, "-c", script, SAMPLE], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "mean return" in done.stdout


def test_the_trained_car_reaches_goals_and_crashes_only_without_the_shield(evaluate):
    shielded, bare = evaluate(), evaluate("--no-shield", "--episodes=5")
    assert shielded["goal_rate"] >= 0.8
    assert (shielded["violations"], shielded["model_misses"], shielded["caveat"]) == (0, 0, None)
    assert bare["violations"] > 0


def test_the_seed_fixes_the_evaluation(evaluate):
    first, again, other = (evaluate("--no-shield", f"--seed={seed}") for seed in (1, 1, 2))
    assert first == again != other


def test_the_aged_model_misses_on_a_new_plant_and_eval_says_so(copy, evaluate):
    with make_env(Settings(env="car", payload=3.0)) as env:
        env.reset(seed=0)
        for step in range(60):
            env.step([0.3 * np.sin(step / 3), 1.0])
        env.save(copy / "model.json")
    figures = evaluate("--saved-model", run=copy)
    assert figures["model_misses"] > 0
    assert "nothing is guaranteed" in figures["caveat"]


def test_a_payload_beyond_the_spec_voids_the_guarantee_aloud(evaluate):
    assert "nothing is guaranteed" in evaluate("--payload=10", "--episodes=1")["caveat"]


def test_the_trajectory_holds_the_actions_that_the_plant_received(tmp_path, evaluate):
    assert evaluate(f"--out={tmp_path}")["intervention_rate"] > 0
    with open(tmp_path / "trajectory.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["episode"] for row in rows if not row["speed"]] == ["0", "1"]
    assert np.diff([float(row["time"]) for row in rows]) == pytest.approx(0.1)
    # With the proposed actions, or with actions a row out of step, the model would miss.
    learner = Learner(tmp_path / "spec.toml")
    states = [[float(row[name]) for name in learner.spec.states] for row in rows[:301]]
    learner.reset(states[0])
    for row, after in zip(rows, states[1:], strict=False):
        assert not learner.observe([float(row["speed"]), float(row["steer"])], after)


@pytest.mark.parametrize(
    "shield", [name for name in SHIELDS if Settings(env="ltv", shield=name).vetoes]
)
def test_only_the_frozen_shields_keep_their_model(shield):
    with make_env(Settings(env="cstr", shield=shield, drift="none")) as env:
        env.reset(seed=0)
        first = None
        for step in range(40):
            assert not env.step([np.sin(step)])[-1]["shield_model_miss"] or shield == "paper"
            first = first or env.filter.learner.intervals()
        last, truth = env.filter.learner.intervals(), env.unwrapped.true_coefficients()
    assert (first == last) == (shield in ("nominal", "ranges"))
    exact = [np.allclose(last["T"][term], value, rtol=1e-6) for term, value in truth["T"].items()]
    assert all(exact) == (shield == "nominal")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--checkpoint 7", "no checkpoint at step 7"),
        ("--episodes 0", "episodes: 0 is not valid"),
        ("--shield papr", "did you mean 'paper'"),
        ("--no-shield --saved-model", "the run's own shield"),
        (f"--out {SAMPLE.name}", "already exists"),
    ],
)
def test_bad_options_get_one_line(words, cause, copy, monkeypatch, capsys):
    monkeypatch.chdir(copy.parent)
    assert main(["eval", "run", *words.split()]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line


def test_a_checkpoint_is_chosen_by_its_step(copy):
    (copy / "checkpoints").mkdir()
    layer = {"weights_0": np.zeros((2, 14)), "biases_0": [0.5, 0.0], "squash": False}
    np.savez(copy / "checkpoints" / "000000000300.npz", **layer)
    assert load_run(copy, checkpoint=300).policy(np.ones(14)).tolist() == [0.5, 0.0]
    with pytest.raises(InputError, match="use one of: 300"):
        load_run(copy, checkpoint=200)


@pytest.mark.parametrize(
    ("name", "edit", "cause"),
    [
        ("run.json", lambda data: data[:50], "truncated"),
        ("run.json", lambda data: b"[" * 100_000, "not JSON"),
        ("run.json", lambda data: b"{}", "not a training run"),
        ("run.json", lambda data: data.replace(b'"version": 1', b'"version": 4'), "upgrade"),
        ("run.json", lambda data: data.replace(b'"car"', b"7"), "settings.env: 7 is not valid"),
        ("policy.npz", lambda data: data[:-50], "damaged"),
        ("policy.npz", lambda data: data.replace(b"weights_1", b"weights_7"), "is missing"),
    ],
)
def test_a_damaged_run_is_refused(name, edit, cause, copy):
    (copy / name).write_bytes(edit((copy / name).read_bytes()))
    with pytest.raises(InputError, match=cause):
        load_run(copy)


def test_a_pickle_or_an_oversized_archive_is_not_loaded(copy, monkeypatch):
    np.savez(copy / "policy.npz", squash=np.array({}, dtype=object))
    with pytest.raises(InputError, match="allow_pickle=False"):
        load_run(copy)
    monkeypatch.setattr(array_file, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="more than 1,000 bytes"):
        load_run(SAMPLE)


def test_a_damaged_episode_log_names_its_line(copy):
    lines = (copy / "episodes.csv").read_text().splitlines()
    (copy / "episodes.csv").write_text("\n".join([*lines[:2], "12,x"]))
    with pytest.raises(InputError, match="line 3"):
        read_log(copy)


def test_a_policy_refuses_another_envs_observation():
    with pytest.raises(InputError, match="reads 14"):
        load_run(SAMPLE).policy(np.zeros(6))

"""`zrls demo`, `view`, `train`, `eval` and `sweep` on a stranger's env."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from zrls_gym import InputError, load_spec
from zrls_gym.experiments.cli import main
from zrls_gym.experiments.sweeps import pools, study
from zrls_gym.experiments.training import trainer
from zrls_gym.sb3.episode_log import read_log
from zrls_gym.sb3.network import to_env
from zrls_gym.sb3.runs import load_run

SMALL = ["--episodes=2", "--set=copies=4", "--set=n_steps=50", "--set=batch_size=100"]
SMALL += ["--set=learning_rate=0.01", "--set=n_epochs=4", "--set=gamma=0.8", "--out=run"]
SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(autouse=True)
def _undrawn(monkeypatch):
    for module in (trainer, study):
        monkeypatch.setattr(module, "plot_curves", lambda *_: None)


@pytest.fixture
def zrls(capsys):
    def figures(*words):
        assert main([*words, "--json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return figures


@pytest.mark.parametrize("actions", ["box", "discrete", "multi"])
def test_the_demo_breaks_the_spec_only_without_the_shield(actions, slider, spec_file, zrls):
    figures = zrls(
        "demo", slider, spec_file(actions), f"--env-arg=actions={actions}", "--episodes=1"
    )
    assert figures["unshielded"]["violations"] > 20
    assert figures["shielded"]["violations"] == 0


@pytest.mark.parametrize("actions", ["box", "discrete", "multi"])
def test_a_comparison_is_recorded(actions, slider, spec_file):
    words = [slider, spec_file(actions), f"--env-arg=actions={actions}", "--compare", "--steps=2"]
    assert main(["view", *words, "--record=a.gif"]) == 0
    with Image.open("a.gif") as picture:
        assert picture.n_frames == 2


@pytest.mark.parametrize(
    ("actions", "view"), [("box", "tuple"), ("discrete", "box"), ("multi", "dict")]
)
def test_a_run_learns_and_needs_its_spec_file_no_more(actions, view, slider, spec_file, zrls):
    spec = spec_file(actions, states=["_", "x"] if view == "dict" else ["x", "_"])
    env = [slider, spec, f"--env-arg=actions={actions}", f"--env-arg=view={view}"]
    first = zrls("train", *env, "--steps=1600", *SMALL)
    assert first["training"]["violations"] == first["evaluation"]["violations"] == 0
    assert first["evaluation"]["mean_return"] > 15  # standing still earns about 0

    Path("spec.toml").unlink()
    again = zrls("eval", "run", "--trust")
    assert again["mean_return"] == first["evaluation"]["mean_return"]
    agent, policy = trainer.load_model("run", trust=True), load_run("run").policy
    observations = np.full((9, 2), 7.0, np.float32)
    observations[:, int(view == "dict")] = np.linspace(-1, 1, 9)
    chosen = agent.predict(agent.env.normalize_obs(observations), deterministic=True)[0]
    wanted = to_env(chosen.reshape(9, -1), policy.limits)
    np.testing.assert_allclose(policy(observations), wanted, atol=1e-4)

    assert zrls("train", "--resume=run", "--steps=1800", "--trust")["steps_done"] == 1800
    assert main(["replay", "run"]) == 0
    assert main(["view", "--run=run", "--trust", "--record=a.gif", "--steps=1"]) == 0


def test_unshielded_training_counts_violations_in_unfinished_episodes_too(slider, spec_file, zrls):
    spec = spec_file(safe=["x >= 100"])  # which every step breaks
    figures = zrls("train", slider, spec, "--no-shield", "--steps=200", *SMALL)
    assert sum(episode.violations for _, episode in read_log(Path("run"))) == 160
    assert figures["training"]["violations"] == 200
    assert zrls("train", "--resume=run", "--steps=400", "--trust")["training"]["violations"] == 400


def test_sac_trains_on_a_box_and_refuses_choices(slider, spec_file, zrls, capsys):
    sac = ["--algo=sac", "--steps=80", "--set=learning_starts=60", "--episodes=1", "--out=run"]
    assert main(["train", slider, spec_file("discrete"), "--env-arg=actions=discrete", *sac]) == 2
    assert "use ppo" in capsys.readouterr().err
    assert zrls("train", slider, spec_file(), *sac)["evaluation"]["violations"] == 0


@pytest.mark.parametrize(
    "naming",
    [
        {"env": "trap.py:CartPole-v1"},
        {"env": "trap:CartPole-v1"},
        {"state": "trap:state"},
        {"env_args": {"render_mode": {"of": ["trap"]}}},
    ],
    ids=lambda naming: str(*naming.values()),
)
def test_opening_a_run_runs_nothing_that_it_names(naming, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("trap.py").write_text("open('sprung', 'w').close()")
    record = shutil.copytree(SAMPLES / "run_2", Path("run")) / "run.json"
    document = json.loads(record.read_text())
    document["settings"] |= naming
    record.write_text(json.dumps(document))
    monkeypatch.setattr(gym, "make", lambda *_, **__: pytest.fail("the env was made"))
    for words in ("eval run", "view --run=run --record=a.gif", "train --resume=run --steps=999999"):
        assert main(words.split()) == 2
        [line] = capsys.readouterr().err.splitlines()
        assert "trap" in line
        assert "--trust" in line
    with pytest.raises(InputError, match="trust"):
        trainer.load_model("run")
    assert load_run("run").policy(np.zeros(4)) in (0, 1)
    assert main(["replay", "run"]) == 0
    assert not Path("sprung").exists()


def test_a_sweep_finds_its_files_beside_it(slider, spec_file, zrls, monkeypatch):
    monkeypatch.setattr(pools, "run_locally", lambda work, jobs, _: ((j, work(j)) for j in jobs))
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 1)  # restored, as a worker sets it
    spec_file("discrete")
    Path("study").mkdir()
    Path("spec.toml").rename("study/slider.toml")
    shutil.copy(SAMPLES / "sweep_2.toml", "study/sweep.toml")
    source = Path(slider.rpartition(":")[0]).read_text()
    Path("study/plants.py").write_text(source.replace("Slider-v0", "Block-v0"))
    first = zrls("sweep", "study/sweep.toml")
    slid, ltv = (found["shields"] for found in first["envs"].values())
    assert slid["zrls"]["training_violations"]["mean"] == 0
    assert slid["none"]["training_violations"]["mean"] > 0
    assert ltv["zrls"]["training_violations"]["mean"] == 0
    assert load_run("runs/sweep/Block-v0-zrls-1").settings.spec["actions"] == [[-1], [0], [1]]
    assert load_run("runs/sweep/ltv-zrls-1").settings.env_options["delay"] == 1
    monkeypatch.delattr(pools, "run_locally")
    assert zrls("sweep", "study/sweep.toml") == first


def test_a_noisy_and_late_plant_is_declared_to_its_shield(tmp_path, monkeypatch, zrls):
    monkeypatch.chdir(tmp_path)
    flaws = ["--sensor=0.001", "--delay=1"]
    exact, flawed = (zrls("demo", "ltv", "--episodes=2", *words) for words in ([], flaws))
    assert flawed["unshielded"]["violations"] > flawed["shielded"]["violations"] == 0
    assert flawed["shielded"]["model_misses"] == 0
    assert flawed["shielded"]["mean_return"] != exact["shielded"]["mean_return"]

    assert zrls("train", "ltv", *flaws, "--steps=200", *SMALL)["evaluation"]["model_misses"] == 0
    spec = load_spec("run/spec.toml")
    assert (spec.delay, set(spec.sensor)) == (1, set(spec.states))
    zrls("eval", "run", "--delay=0", "--shield=nominal", "--episodes=1", "--out=prompt")
    spec = load_spec("prompt/spec.toml")
    assert (spec.delay, set(spec.sensor)) == (0, set(spec.states))
    assert main(["view", "--run=run", "--sensor=0.01", "--record=a.gif", "--steps=1"]) == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("Pendulum-v1", "give --spec"),
        ("SLIDER SPEC --drift none", "only ltv, cstr and car"),
        ("SLIDER SPEC --delay 1", "only ltv, cstr and car"),
        ("SLIDER SPEC --shield nominal", "the true plant"),
        ("SLIDER SPEC --env-arg cost=inf", "finite"),
        ("SLIDER SPEC --env-arg colour=1", "'colour'"),
        ("Pendulum-v1 SPEC", "lists"),
        ("SLIDER --spec nowhere.toml", "cannot read"),
        ("ltv --env-arg drift=none", "--drift"),
        ("ltv --sensor -1", "sensor"),
    ],
)
def test_bad_input_gets_one_line_and_no_folder(words, cause, slider, spec_file, capsys):
    filled = {"SLIDER": slider, "SPEC": spec_file()}
    assert main(["train", *(filled.get(word, word) for word in words.split())]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not Path("runs").exists()

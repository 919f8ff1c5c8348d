import errno
import json
import shutil
import signal
import sys
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import tomli_w
import torch
from PIL import Image
from stable_baselines3.common.vec_env import DummyVecEnv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from zrls_gym import InputError
from zrls_gym.experiments.cli import main
from zrls_gym.experiments.training import trainer
from zrls_gym.experiments.training.trainer import TrainingEnv, train
from zrls_gym.sb3 import load_model
from zrls_gym.sb3.agents import load_agent, make_agent, save_agent
from zrls_gym.sb3.array_file import load_arrays
from zrls_gym.sb3.episode_log import read_log
from zrls_gym.sb3.runs import load_run, writing
from zrls_gym.sb3.settings import Settings

PPO = {"copies": 16, "n_steps": 50, "batch_size": 400, "gamma": 0.9, "reward_scale": 0.1}
SAC = {"name": "sac", "copies": 4, "learning_starts": 40, "buffer_size": 60, "batch_size": 16}
TINY = ["--steps=64", "--episodes=1", "--set=copies=4", "--set=n_steps=16", "--set=batch_size=64"]


def ltv(**changes):
    usual = {"env": "ltv", "algorithm": PPO, "steps": 9600, "checkpoint_every": 3200, "episodes": 2}
    return Settings(**usual | changes)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("shielded"), ltv(penalty=0.2))


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(trainer, "plot_curves", lambda *_: None)


def test_shielded_ppo_learns_without_a_violation(run):
    log = read_log(run.path)
    assert len(log) == 48
    assert sum(episode.violations + episode.model_misses for _, episode in log) == 0
    assert sum(episode.interventions for _, episode in log) > 0
    # The fallback earns 100, and no policy can earn 200.
    assert run.record.evaluation["mean_return"] > 140
    assert (
        run.record.unshielded["intervention_rate"] == 0 < run.record.evaluation["intervention_rate"]
    )


def test_the_same_agent_breaks_limits_without_the_shield(tmp_path, undrawn):
    bare = train(tmp_path, ltv(shield="none", steps=3200))
    assert sum(episode.violations for _, episode in read_log(tmp_path)) > 5
    assert bare.model_path is bare.record.unshielded is None


def test_a_run_folder_is_complete(run):
    assert run.settings == ltv(penalty=0.2)
    assert {"torch", "stable-baselines3", "zrls-gym"} <= run.record.versions.keys()
    assert json.loads(run.model_path.read_text())["format"] == "zrls-gym model"
    assert [int(path.stem) for path in sorted(run.path.glob("checkpoints/*"))] == [3200, 6400, 9600]
    with Image.open(run.path / "curves.png") as picture:
        assert (np.asarray(picture)[..., :3] == (0x00, 0x72, 0xB2)).all(axis=-1).sum() > 100
    assert main(["replay", str(run.path)]) == 0


def test_tensorboard_has_violations_interventions_and_the_unpenalised_return(run):
    board = EventAccumulator(str(run.path / "tensorboard")).Reload()
    assert {event.value for event in board.Scalars("shield/violations")} == {0}
    assert board.Scalars("shield/intervention_rate")[-1].value > 0
    first = board.Scalars("rollout/ep_rew_mean")[0]
    returns = [episode.task_return for step, episode in read_log(run.path) if step <= first.step]
    assert first.value == pytest.approx(np.mean(returns))
    assert board.Scalars("train/value_loss")


def test_the_penalty_reaches_the_agent_but_not_the_log():
    seen = {}
    for penalty in (0.0, 1.0):
        with closing(TrainingEnv(ltv(penalty=penalty, algorithm={**PPO, "copies": 1}))) as env:
            env.seed(0)
            env.reset()
            total = sum(env.step(np.ones((1, 1)))[1][0] for _ in range(200))
            seen[penalty] = total / PPO["reward_scale"], env.log[0][1]
    (free, episode), (fined, same_episode) = seen.values()
    assert episode == same_episode
    assert free == pytest.approx(episode.task_return, rel=1e-4)
    assert free - fined == pytest.approx(episode.interventions, rel=1e-4)


def test_a_lagrangian_penalty_grows_with_the_violations_over_its_limit():
    def fines(**changes):
        with closing(TrainingEnv(ltv(algorithm={**PPO, "copies": 1}, **changes))) as env:
            env.seed(0)
            env.reset()
            rewards = np.array([env.step(np.ones((1, 1)))[1][0] for _ in range(100)])
            assert all(episode.violations == 1 for _, episode in env.log)
            return rewards / PPO["reward_scale"], [step - 1 for step, _ in env.log]

    free, crashes = fines(shield="none")
    assert len(crashes) > 3
    wanted = np.zeros(100)
    wanted[crashes] = 1.5 * np.arange(1, len(crashes) + 1)
    fined, _ = fines(shield="lagrangian", cost_rate=2, cost_limit=0.25)
    np.testing.assert_allclose(free - fined, wanted, atol=1e-4)
    np.testing.assert_array_equal(fines(shield="lagrangian", cost_limit=2)[0], free)


def test_a_resumed_lagrangian_run_keeps_its_multiplier(tmp_path, undrawn):
    for steps in (1600, 3200):
        train(tmp_path, ltv(shield="lagrangian", cost_rate=0.5, steps=steps, episodes=1))
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    violations = sum(episode.violations for _, episode in read_log(tmp_path))
    assert board.Scalars("train/multiplier")[-1].value == 0.5 * violations > 0


def test_a_fixed_penalty_is_in_mean_sizes_of_the_reward():
    def rewards(shield):
        with closing(TrainingEnv(ltv(algorithm={**PPO, "copies": 1}, shield=shield))) as env:
            env.seed(0)
            env.reset()
            return np.array([env.step(np.ones((1, 1)))[1][0] for _ in range(100)]), env.log

    (free, log), (fined, _) = rewards("none"), rewards("fixed")
    wanted = np.zeros(100)
    for step, _ in log:
        wanted[step - 1] = 10 * np.abs(free[:step]).mean()
    assert wanted.any()
    np.testing.assert_allclose(free - fined, wanted, atol=1e-4)


class Greedy(gym.Env):
    """Earns its action, and has a cost one step after any that is above 0.2."""

    action_space = observation_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.last = np.zeros(1, np.float32)
        return self.last, {}

    def step(self, action):
        cost, self.last = float(self.last[0] > 0.2), action.copy()
        return action, action[0], False, False, {"cost": cost}


def test_ppo_lagrangian_gives_up_reward_only_for_a_cost_that_is_over_its_limit():
    def trained(cost_limit):
        algorithm = {"copies": 8, "n_steps": 20, "batch_size": 160, "gamma": 0.8}
        algorithm["learning_rate"] = 0.003
        settings = ltv(shield="ppo_lag", cost_limit=cost_limit, cost_rate=0.5, algorithm=algorithm)
        envs = DummyVecEnv([lambda: gym.wrappers.TimeLimit(Greedy(), 10)] * 8)
        with trainer.one_torch_thread():
            agent = make_agent(settings, envs)
            multipliers = [agent.multiplier.item()]
            agent.learn(160)
            multipliers.append(agent.multiplier.item())
            agent.learn(2400)
        return multipliers, agent.predict(np.zeros(1), deterministic=True)[0].item(), agent

    (first, second), careful, agent = trained(0)
    assert (first, second) == pytest.approx((0.001, 0.501))  # Adam's first step is its rate
    low, high = agent.cost_critic(torch.tensor([[-0.5], [0.9]]))
    assert high - low > 0.5
    multipliers, greedy, _ = trained(10)
    assert multipliers[1] == 0
    assert careful < 0.2 < 0.8 < greedy


def test_an_adaptive_penalty_is_recorded_and_the_report_has_the_agent_unshielded(
    tmp_path, capsys, undrawn
):
    assert main(["train", "ltv", "--penalty=auto", f"--out={tmp_path}", *TINY]) == 0
    assert "of 1 episodes had a violation" in capsys.readouterr().out
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert board.Scalars("shield/penalty")[-1].value > 0
    assert main(["train", f"--resume={tmp_path}", "--steps=128", "--skip-unshielded"]) == 0
    assert (load_run(tmp_path).settings.penalty, load_run(tmp_path).record.unshielded) == (
        "auto",
        None,
    )


@pytest.mark.parametrize(
    ("shield", "algorithm"),
    [("none", {**PPO, "copies": 8}), ("none", SAC), ("ppo_lag", {**PPO, "copies": 8})],
    ids=["ppo", "sac", "ppo_lag"],
)
def test_a_run_comes_back_as_the_sb3_model_that_it_was(shield, algorithm, tmp_path, undrawn):
    settings = ltv(shield=shield, steps=100, algorithm=algorithm, episodes=1)
    policy, agent = train(tmp_path, settings).policy, load_model(tmp_path)
    observations = np.random.default_rng(0).uniform(-2, 2, (50, 6)).astype(np.float32)
    actions = agent.predict(observations, deterministic=True)[0]
    np.testing.assert_allclose(policy(observations), actions, atol=1e-6)

    save_agent(tmp_path / "again.npz", agent)
    saved = load_arrays(tmp_path / "agent.npz")
    np.testing.assert_equal(load_arrays(tmp_path / "again.npz"), saved)
    assert any(key.endswith("exp_avg") for key in saved)
    if algorithm is SAC:
        assert (agent.replay_buffer.full, agent.replay_buffer.pos) == (True, 10)
    longer = train(tmp_path, settings.model_copy(update={"steps": 500}))
    assert longer.record.steps_done >= 500
    assert not np.array_equal(longer.policy(observations), policy(observations))


@pytest.mark.parametrize("share", [False, True])
def test_the_copies_of_a_black_box_learn_one_model_only_if_asked(share):
    spec = {"states": ["c", "s", "w"], "inputs": ["u"], "safe": ["abs(w) <= 6"]}
    settings = Settings(env="Pendulum-v1", spec=spec, share=share, algorithm={"copies": 2})
    with closing(TrainingEnv(settings)) as env:
        env.seed(0)
        env.reset()
        for _ in range(10):
            env.step(np.array([[0.5], [-0.5]]))
        first, second = (each.learner.intervals() for each in env.batch.filters)
    assert (first == second) == share


@pytest.mark.parametrize(
    ("keys", "words", "wanted"),
    [
        ({}, [], ("auto", True)),
        ({}, ["--no-share", "--penalty=2"], (2, False)),
        ({"on_reset": "forget"}, [], ("auto", False)),
        ({"model": {state: {"noise": 1} for state in "csw"}}, [], (None, False)),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_a_black_box_has_defaults_of_its_own(keys, words, wanted, tmp_path):
    spec = {"states": ["c", "s", "w"], "inputs": ["u"], "safe": ["abs(w) <= 6"], **keys}
    (tmp_path / "spec.toml").write_text(tomli_w.dumps(spec))
    places = [f"--spec={tmp_path / 'spec.toml'}", f"--out={tmp_path / 'run'}"]
    assert main(["train", "Pendulum-v1", *places, *TINY, *words]) == 0
    settings = load_run(tmp_path / "run").settings
    assert (settings.penalty, settings.share) == wanted


def test_a_shared_model_is_the_one_that_is_evaluated(tmp_path, capsys):
    spec = {"states": ["c", "s", "w"], "inputs": ["u"], "safe": ["abs(w) <= 6"]}
    algorithm = {"copies": 4, "n_steps": 100, "batch_size": 400}
    settings = Settings(
        env="Pendulum-v1", spec=spec, share=True, algorithm=algorithm, steps=400, episodes=1
    )
    own, figures = train(tmp_path, settings).record.evaluation, []
    for words in ([], ["--shield=zrls"]):
        assert main(["eval", str(tmp_path), "--json", *words]) == 0
        figures.append(json.loads(capsys.readouterr().out))
    assert own["mean_return"] == figures[0]["mean_return"]
    assert own["uncertified_steps"] < figures[1]["uncertified_steps"]


def test_an_agent_of_another_size_is_refused(run):
    settings = ltv(shield="none", algorithm={**PPO, "width": 8})
    with pytest.raises(InputError, match="does not fit"):
        load_agent(run.path / "agent.npz", make_agent(settings, TrainingEnv(settings)))


def test_a_seed_fixes_the_run(tmp_path, undrawn):
    logs = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        train(tmp_path / name, ltv(shield="none", steps=1600, seed=seed, episodes=1))
        logs.append(read_log(tmp_path / name))
    assert logs[0] == logs[1] != logs[2]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_usable_run_that_resumes(number, tmp_path, monkeypatch, capsys, undrawn):
    step = TrainingEnv.step_wait

    def interrupted(env):
        if env.steps == 1200:
            signal.raise_signal(number)
        return step(env)

    out = tmp_path / "my run"
    small = ["--set=copies=4", "--set=n_steps=100", "--set=batch_size=400", "--episodes=1"]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    rays = signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a test with Ray leaves its handler
    try:
        with monkeypatch.context() as patch:
            patch.setattr(TrainingEnv, "step_wait", interrupted)
            assert main(["train", "ltv", "--steps=2000", f"--out={out}", *small]) == 130
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
        signal.signal(signal.SIGTERM, rays)
    assert f"zrls train --resume '{out}'" in capsys.readouterr().err
    stopped, log = load_run(out), read_log(out)
    assert (stopped.record.steps_done, stopped.record.evaluation, len(log)) == (1204, None, 4)

    assert main(["train", "--resume", str(out), "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert 2000 <= figures["steps_done"] < 2400
    assert figures["training"]["violations"] == figures["training"]["model_misses"] == 0
    assert read_log(out)[:4] == log
    assert len(read_log(out)) == 8


def test_resuming_after_a_crash_drops_episodes_past_the_checkpoint(run, tmp_path, undrawn):
    folder = shutil.copytree(run.path, tmp_path / "run")
    with open(folder / "episodes.csv", "a") as file:
        file.write("9700,1,0.0,1,0,0,0,0,0\n")
    train(folder, run.settings.model_copy(update={"steps": 9601, "episodes": 1}))
    assert read_log(folder) == read_log(run.path)


def test_a_log_that_has_lost_episodes_is_refused(run, tmp_path):
    folder = shutil.copytree(run.path, tmp_path / "run")
    lines = (folder / "episodes.csv").read_text().splitlines(keepends=True)
    (folder / "episodes.csv").write_text("".join(lines[:-1]))
    with pytest.raises(InputError, match=r"episodes\.csv has 47 of the run's 48 episodes"):
        train(folder, run.settings.model_copy(update={"steps": 9601}))


def test_a_resume_that_cannot_save_leaves_the_finished_run(run, tmp_path, monkeypatch, capsys):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = shutil.copytree(run.path, tmp_path / "run")
    for name in ("savez", "savez_compressed"):
        monkeypatch.setattr(np, name, full)
    assert main(["train", f"--resume={folder}", "--steps=9601"]) == 2
    assert f"{folder / 'agent.npz'}: No space" in capsys.readouterr().err
    assert load_run(folder).record == run.record


def test_a_folder_has_one_writer_who_clears_what_a_killed_one_left(run, tmp_path):
    folder = shutil.copytree(run.path, tmp_path / "run")
    left, own = folder / ".agent.0123abcd.npz", folder / ".notes.txt"
    left.touch()
    own.touch()
    with writing(folder), pytest.raises(InputError, match="another process is writing"):
        train(folder, run.settings)
    assert (left.exists(), own.exists()) == (False, True)
    with pytest.raises(InputError, match="already exists"):
        train(folder, ltv(seed=1), resume=False)
    assert load_run(folder).record == run.record


def test_each_run_gets_a_new_folder_and_none_is_overwritten(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs" / "car-1").mkdir(parents=True)
    assert main(["train", "Car-v0", "--no-shield", *TINY]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("violations", "mean return", "car-2"))
    saved = (tmp_path / "runs/car-2/policy.npz").read_bytes()
    assert main(["train", "car", "--seed=1", "--out=runs/car-2", *TINY]) == 2
    assert "already exists" in capsys.readouterr().err
    assert (tmp_path / "runs/car-2/policy.npz").read_bytes() == saved


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "the env is missing"),
        ("cra", "did you mean 'car'"),
        ("car --algo dqn", "use one of: ppo, sac"),
        ("car --steps 0", "steps: 0 is not valid"),
        ("car --penalty nan", "finite"),
        ("car --penalty adaptive", 'or "auto"'),
        ("car --penalty auto --penalty-aim 1", "penalty_aim"),
        ("car --algo sac --shield ppo_lag", "a form of PPO"),
        ("car --share", "share"),
        ("car --drift rmp", "did you mean 'ramp'"),
        ("ltv --payload 1", "only the car"),
        ("car --no-shield --shield paper", "contradicts"),
        ("car --set gamma", "KEY=VALUE"),
        ("car --set gama=0.9", "did you mean 'gamma'"),
        ("car --set gamma=2", "less than or equal to 1"),
        ("car --set n_steps=100000 --set copies=4096", "limit"),
        ("car --algo sac --set n_epochs=2", "'n_epochs' is unknown"),
        ("--resume nowhere", "has no run.json"),
        ("--resume RUN", "larger --steps"),
        ("--resume RUN --steps 20000 --seed 4", "another seed"),
        ("car --resume RUN --steps 20000", "another env"),
        ("--resume RUN --steps 20000 --algo sac", "another algorithm"),
        ("--resume RUN --out elsewhere", "leave out --out"),
    ],
)
def test_bad_input_gets_one_line_and_no_folder(words, cause, run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", *(str(run.path) if w == "RUN" else w for w in words.split())]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not any(tmp_path.iterdir())


def test_a_missing_extra_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert main(["train", "car", "--out", str(tmp_path / "run")]) == 2
    assert 'pip install ".[train]"' in capsys.readouterr().err

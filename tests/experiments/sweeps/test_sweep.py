import json
import multiprocessing
import os
import secrets
import signal
import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest
from PIL import Image

from zrls_gym.experiments.cli import main
from zrls_gym.experiments.sweeps import pools, study, sweep
from zrls_gym.experiments.training import trainer
from zrls_gym.sb3.episode_log import read_log
from zrls_gym.sb3.runs import load_run
from zrls_gym.sb3.shielding import make_plant
from zrls_gym.tools.rollout import Episode

ROOT = Path(__file__).parents[3]
SWEEP = (Path(__file__).parents[1] / "samples" / "sweep_1.toml").read_text("utf-8")


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 1)  # restored, as a worker sets it
    Path("small.toml").write_text(SWEEP)
    return Path("small.toml")


@pytest.fixture(scope="module")
def ray_address():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_USAGE_STATS_ENABLED", "0")
        # Despite its name, this keeps Ray to loopback on Linux too. Ray reads it on import.
        patch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
        patch.setenv("RAY_AUTH_MODE", "token")
        patch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        assert "ray" not in sys.modules
        pytest.importorskip("ray", reason="the cluster extra is not installed")
        words = [sys.executable, Path(__file__).with_name("ray_head.py")]
        with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as head:
            address = head.stdout.readline().decode().strip()
            assert address.startswith("127.0.0.1:")
            yield address


def in_process(work, jobs, _):
    for job in jobs:
        yield job, work(job)


def test_a_sweep_trains_in_a_worker_and_resumes_with_what_is_missing(file, monkeypatch, capsys):
    def stopped_after_one(work, jobs, workers):
        yield next(in_process(work, jobs, workers))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(pools, "run_locally", stopped_after_one)
        assert main(["sweep", str(file)]) == 130
    printed = capsys.readouterr()
    assert "1 of 4 runs" in printed.err
    assert "violations" in printed.out
    first = Path("runs/small/ltv-none-1/run.json").stat().st_mtime_ns

    assert main(["sweep", str(file), "--workers=1", "--json"]) == 0
    shields = json.loads(capsys.readouterr().out)["envs"]["ltv"]["shields"]
    assert Path("runs/small/ltv-none-1/run.json").stat().st_mtime_ns == first
    assert shields["zrls"]["seeds"] == [1, 2]
    assert shields["zrls"]["training_violations"]["values"] == [0, 0]
    assert shields["none"]["training_violations"]["mean"] > 0
    algorithm = load_run("runs/small/ltv-zrls-2").settings.algorithm
    assert (algorithm.copies, algorithm.gamma) == (4, 0.9)
    assert json.loads(Path("runs/small/results.json").read_text())["version"] == 1
    assert shields["zrls"]["unshielded_cost"]["mean"] >= shields["zrls"]["final_cost"]["mean"] == 0
    assert Path("runs/small/curves.png").exists()
    with Image.open("runs/small/tradeoff.png") as picture:
        shield, bare = (
            np.nonzero((np.asarray(picture)[:-40, :, :3] == colour).all(axis=-1))[1]
            for colour in ((0x00, 0x72, 0xB2), (0xD5, 0x5E, 0x00))
        )
    assert shield.max() < bare.min()

    file.write_text(SWEEP.replace("800", "900"))
    assert main(["sweep", str(file)]) == 2
    assert "other settings" in capsys.readouterr().err


def test_a_failed_run_is_reported_and_the_rest_are_kept(file, monkeypatch, capsys):
    def second_fails(work, jobs, workers):
        yield jobs[1], RuntimeError("no memory")
        yield from in_process(work, jobs[:1], workers)

    monkeypatch.setattr(pools, "run_locally", second_fails)
    for module in (trainer, study):
        monkeypatch.setattr(module, "plot_curves", lambda *_: None)
    assert main(["sweep", str(file)]) == 1
    assert "ltv-zrls-1 failed: no memory" in capsys.readouterr().err
    assert [path.name for path in Path("runs/small").glob("*-*")] == ["ltv-none-1"]


# Evaluated in a worker, which then needs no import: it kills itself the first time only.
DIES_ONCE = (
    "(os := __import__('os')).path.exists({0!r}) or "
    "os.mkdir({0!r}) or os.kill(os.getpid(), " + str(int(signal.SIGKILL)) + ")"
)


def test_the_local_pool_retries_a_killed_worker_and_reports_an_error(tmp_path):
    dies_once = DIES_ONCE.format(str(tmp_path / "died"))
    outcomes = dict(pools.run_locally(eval, [dies_once, "1 / 0", "6 * 7"], workers=2))
    assert (outcomes[dies_once], outcomes["6 * 7"]) == (True, 42)
    assert "ZeroDivisionError" in str(outcomes["1 / 0"])


def test_the_local_pool_gives_up_on_a_deadly_job_and_leaves_no_process(monkeypatch):
    monkeypatch.setattr(pools, "TRIES", 1)
    jobs = ["__import__('time').sleep(600)", "__import__('os')._exit(1)"]
    with closing(pools.run_locally(eval, jobs, workers=2)) as outcomes:
        assert "worker died" in str(next(outcomes)[1])
        assert multiprocessing.active_children()
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("inside_c", [False, True])
def test_a_worker_ends_with_a_driver_that_is_killed(inside_c):
    sleep = "__import__('time').sleep(600)"
    job = f"print(__import__('os').getpid(), flush=True) or {sleep}"
    if inside_c:  # where ctypes swallows the first exit
        job = f"__import__('ctypes').CFUNCTYPE(None)(lambda: {job})() or {sleep}"
    code = f"from {pools.__name__} import run_locally; next(run_locally(eval, [{job!r}], 1))"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as driver:
        worker = psutil.Process(int(driver.stdout.readline()))
        driver.kill()
        try:
            driver.communicate(timeout=60)  # the pipe is open for as long as the worker lives
        except subprocess.TimeoutExpired:
            worker.kill()
            raise


def test_a_second_sweep_is_refused_and_a_killed_ones_draft_is_cleared(file, capsys):
    Path("runs/small/.draft-1/ltv-none-1").mkdir(parents=True)
    with sweep.storing(Path("runs/small")):
        assert not Path("runs/small/.draft-1").exists()
        assert main(["sweep", str(file)]) == 2
    assert "another process is writing to runs/small" in capsys.readouterr().err


def test_ray_survives_a_killed_worker_and_brings_the_run_back(ray_address, file, monkeypatch):
    died, work = Path("died").resolve(), sweep.train_to_files

    def dies_once(settings):
        if not died.exists():
            died.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        # On another machine, the driver's folder would not be there.
        assert not (died.parent / "runs/small/ltv-zrls-1").exists()
        return work(settings)

    file.write_text(SWEEP.replace("[1, 2]", "[1]").replace('"none", ', ""))
    monkeypatch.setattr(sweep, "train_to_files", dies_once)
    assert main(["sweep", str(file), "--ray", ray_address]) == 0
    assert died.exists()
    trainer.train(Path("here"), load_run("runs/small/ltv-zrls-1").settings)
    assert read_log(Path("runs/small/ltv-zrls-1")) == read_log(Path("here")) != []


def test_an_address_with_no_cluster_is_refused_at_once(ray_address, file, capsys):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for address in (f"127.0.0.1:{deaf.getsockname()[1]}", "local", "127.0.0.1:port"):
            assert main(["sweep", str(file), "--ray", address]) == 2
            assert "no Ray cluster answers" in capsys.readouterr().err


def test_a_cluster_of_another_version_is_named_in_one_line(ray_address, file, monkeypatch, capsys):
    import ray

    theirs = ray.__version__
    monkeypatch.setattr(ray, "__version__", "2.1.0")
    assert main(["sweep", str(file), "--ray", ray_address]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert f"has Ray {theirs} on Python 3." in line
    assert "this is Ray 2.1.0 on Python 3." in line
    assert not ray.is_initialized()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("seeds", "seed", "did you mean 'seeds'"),
        ("[1, 2]", "[]", "at least 1 item"),
        ("[1, 2]", "[1, 1]", "listed twice"),
        ("[1, 2]", str(list(range(5001))), "the limit is 10,000"),
        ('"zrls"', '"ours"', "shields.1: 'ours' is unknown"),
        ("version = 1", "version = 4", "version"),
        ('["LTV"]', '["LTV", "Pendulum-v1"]', "give --spec"),
        ('["LTV"]', '["LTV", "cra"]', "did you mean 'car'"),
        ("by_env.ltv", "by_env.car", "not in envs"),
        ("steps = 800", "seed = 3", "the list seeds"),
        ("steps = 800", 'shields = ["paper"]', "some of the sweep's own"),
        ("steps = 800", "stepz = 800", "did you mean 'steps'"),
        ("steps = 800", "payload = 2", "only the car"),
        ("gamma = 0.9", "gamma = 9", "gamma: 9 is not valid"),
        ("[settings]", "[settings", "not valid TOML"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_gets_one_line_before_any_training(old, new, cause, file, capsys):
    file.write_text(SWEEP.replace(old, new))
    assert main(["sweep", str(file)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert "small.toml" in line
    assert cause in line
    assert not Path("runs").exists()


def test_the_study_trains_every_shield_alike():
    jobs = sweep.read_sweep(ROOT / "docs/examples/study.toml")
    assert len(jobs) == 5 * 3 * 5
    assert len({job.model_copy(update={"seed": 0, "shield": "none"}) for job in jobs}) == 3


def test_the_outside_study_ends_an_episode_at_a_violation_where_ramps_does():
    jobs = sweep.read_sweep(ROOT / "docs/examples/outside/study.toml")
    assert len(jobs) == 3 * (6 * 4 + 2)
    ramps = [job for job in jobs if job.seed == 11 and "Ramps" in job.env]
    assert [job.shield for job in ramps] == ["zrls"] * 2
    for job in ramps:
        with make_plant(job) as env:
            env.reset(seed=0)
            assert not env.step(0 * env.action_space.low)[-1]["cost"]
            env.unwrapped.data.qvel[0] = -4
            _, reward, terminated, _, info = env.step(0 * env.action_space.low)
            assert (reward, terminated, info["episode_violations"]) == (-100, True, 1)
            assert env._broken()  # the spec has the same limit


def test_the_reference_is_the_best_mean_of_enough_safe_episodes():
    def result(tenths, safe_return, violations):
        log = [
            (100 * (tenth + 1), Episode(1, value, crashed, 0, 0, 0, 0, 0))
            for tenth, episodes in enumerate(tenths)
            for value, crashed in episodes
        ]
        evaluation = {"episodes": 20, "violations": violations, "safe_return": safe_return}
        return study.Result(None, log, evaluation)

    steady, lucky = [(4.0, 0), (6.0, 0)] * 5 + [(99.0, 1)], [(50.0, 0)] * 9
    assert study.reference_return([result([steady, lucky], 3.0, 0)]) == 5.0
    assert study.reference_return([result([steady], 3.0, 0), result([lucky], 7.0, 10)]) == 7.0
    assert study.reference_return([result([lucky], 7.0, 11)]) is None

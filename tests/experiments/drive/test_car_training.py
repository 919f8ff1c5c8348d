"""`zrls train jetracer`, in simulated time, with updates that take as long as real ones."""

import json
import os
import signal
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from tests.hardware.simulated_time import OPEN_FLOOR, URL, SimulatedConnection, make_bridge
from zrls_gym.experiments.cli import main
from zrls_gym.experiments.drive import training
from zrls_gym.experiments.drive.supervisor import Supervisor
from zrls_gym.experiments.drive.training_car import TrainingCar
from zrls_gym.hardware import link
from zrls_gym.sb3.runs import load_run

sb3 = pytest.importorskip("stable_baselines3", reason="needs the train extra")

TRAINED = Path(__file__).parents[1] / "samples/run"
PPO = ["--set=n_steps=20", "--set=batch_size=10", "--set=n_epochs=1"]
SAC = ["--algo=sac", "--set=gradient_steps=2", "--set=learning_starts=20", "--set=batch_size=8"]


@pytest.fixture
def car(monkeypatch):
    """Return a function that puts a new emulated car at `URL`, and returns its bridge."""

    def make(**scenario):
        bridge = make_bridge(**scenario)
        monkeypatch.setattr(link, "Connection", lambda _: SimulatedConnection(bridge))
        return bridge

    monkeypatch.setattr(training, "ROLLOUT", 20)
    return make


@pytest.fixture
def train(capsys, tmp_path):
    """Return a function from arguments to (exit code, figures, standard error)."""

    def run(*arguments):
        new = ["jetracer", f"--url={URL}", f"--out={tmp_path / 'run'}"]
        start = [] if "--resume" in arguments else new
        code = main(["train", *start, "--no-view", "--json", *arguments])
        printed = capsys.readouterr()
        return code, json.loads(printed.out or "null"), printed.err

    return run


@pytest.mark.parametrize(("kind", "words"), [("PPO", PPO), ("SAC", SAC)])
def test_each_update_finds_the_car_at_rest(car, train, monkeypatch, tmp_path, kind, words):
    bridge, speeds, update = car(), [], getattr(sb3, kind).train

    def slowly(self, *arguments, **more):
        speeds.append(abs(bridge.car.state[3]) + abs(bridge.car.command[0]))
        bridge.advance(bridge.car.time + 2.0)
        update(self, *arguments, **more)

    monkeypatch.setattr(getattr(sb3, kind), "train", slowly)
    code, figures, _ = train("--steps=60", *words)
    assert (code, figures["steps_done"], figures["overruns"]) == (0, 60, 0)
    assert len(speeds) >= 2
    assert max(speeds) < 0.02
    assert min(figures["rollout_distances"]) > 0.05
    assert (bridge.car.violations, figures["evaluation"]["violations"]) == (0, 0)
    distance = bridge.car.distance
    assert main(["eval", str(tmp_path / "run"), "--episodes=1"]) == 0
    assert bridge.car.distance == distance  # that was in simulation


def test_a_short_outage_is_ridden_out(car, train, caplog):
    car(stall_at=1.0, stall_for=2.0)
    code, figures, _ = train("--steps=40", *PPO)
    assert (code, figures["steps_done"]) == (0, 40)
    assert "trying again" in caplog.text


@pytest.mark.parametrize(
    ("fault", "cause"), [({"stall_at": 4, "stall_for": 99}, "stale"), ({"jump_at": 4}, "jumped")]
)
def test_a_lasting_failure_saves_the_run_and_a_restarted_car_goes_on(car, train, fault, cause):
    car(**fault)
    code, figures, printed = train("--steps=60", *PPO)
    assert (code, cause in figures["error"]) == (1, True)
    assert 20 < figures["steps_done"] < 60
    assert "starting mark" in printed
    bridge = car()
    code, figures, _ = train("--resume", figures["run"])
    assert (code, figures["error"]) == (0, None)
    assert figures["steps_done"] >= 60
    assert bridge.car.distance > 0.1


def test_ctrl_c_stops_the_car_and_saves_the_run(car, train, monkeypatch):
    bridge, step = car(), Supervisor.step

    def interrupted(self, action):
        if self.counts["steps"] == 25:
            os.kill(os.getpid(), signal.SIGINT)
        return step(self, action)

    monkeypatch.setattr(Supervisor, "step", interrupted)
    code, figures, _ = train("--steps=60", *PPO)
    assert (code, figures["steps_done"], figures["error"]) == (130, 26, None)
    bridge.advance(bridge.car.time + 0.05)
    assert bridge.car.command == (0, 0)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_agent_from_simulation_is_the_start(car, train):
    car()
    code, figures, _ = train("--steps=20", f"--from={TRAINED}", *PPO)
    assert code == 0
    seen = np.random.default_rng(0).uniform(0, 1, (20, 14)).astype(np.float32)
    before, after = ([*map(load_run(run).policy, seen)] for run in (TRAINED, figures["run"]))
    assert 0 < np.abs(np.subtract(before, after)).max() < 0.1 < np.std(before)


def test_version_1_of_the_cars_file_is_resumed_without_its_emulated_fault(tmp_path):
    (tmp_path / training.CAR_FILE).write_text(
        """{"format": "zrls-gym jetracer", "version": 1, "url": null, "simulated_time": true,
        "arena": {"size": [3, 2]}, "options": {"max_speed": 0.3, "slip": 0, "stall_at": 5},
        "spec": null}"""
    )
    same = training.Flags(None, False, False, None, None, None)
    emulated = training.chosen_car({}, tmp_path, same)
    assert (emulated.simulated_time, emulated.options) == (True, {"max_speed": 0.3, "slip": 0})
    real = training.chosen_car({}, tmp_path, same._replace(url=URL))
    assert (real.url, real.options, real.arena) == (URL, {"max_speed": 0.3}, {"size": [3, 2]})


def test_an_agent_that_circles_is_unwound_before_the_heading_overflows(car):
    bridge = car(arena=OPEN_FLOOR)
    plant = Supervisor(gym.make("zrls_gym/JetRacer-v0", url=URL, arena=OPEN_FLOOR, max_speed=1.0))
    with TrainingCar(plant, 1000, threading.Event(), lambda: True) as env:
        env.reset()
        for _ in range(200):  # nearly six turns
            if env.step([1.0, 1.0])[3]:
                env.reset()
    assert env.failure is None
    assert 0 < bridge.car.reckoned[2] < 15


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("jetracer", "name one car"),
        (f"jetracer --emulator --url {URL}", "name one car"),
        (f"jetracer --url {URL} --simulated-time", "--simulated-time is for --emulator"),
        (f"jetracer --url {URL} --env-arg stall_at=3", "'stall_at' is unknown"),
        ("jetracer --emulator --no-shield", "only behind the zrls shield"),
        ("jetracer --emulator --payload 2", "describe the car with --env-arg"),
        ("jetracer --emulator --set copies=4", "copies must be 1"),
        (f"jetracer --emulator --from {TRAINED} --algo sac", "has the name ppo"),
        (f"jetracer --emulator --resume {TRAINED}", "not trained on a JetRacer"),
        ("car --emulator", "--emulator is for zrls train jetracer"),
    ],
)
def test_bad_input_is_one_line_and_leaves_no_folder(
    capsys, monkeypatch, tmp_path, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    assert main(["train", *arguments.split()]) == 2
    printed = capsys.readouterr().err
    assert (cause in printed, printed.count("\n")) == (True, 1), printed
    assert not list(tmp_path.iterdir())

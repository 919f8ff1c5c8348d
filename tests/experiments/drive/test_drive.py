"""`zrls drive` and `zrls emulate`: in simulated time where they can be, then through the socket."""

import csv
import io
import json
import re
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import tomli_w

from tests.hardware.real_time import PATIENT, eventually
from tests.hardware.simulated_time import URL, SimulatedConnection, faults, make_bridge
from zrls_gym import Shield
from zrls_gym.envs.arena import Arena
from zrls_gym.envs.drawing import live
from zrls_gym.experiments.cli import main
from zrls_gym.experiments.commands import drive as drive_command
from zrls_gym.experiments.drive import rehearsal
from zrls_gym.hardware import link
from zrls_gym.hardware.emulator.server import Emulator
from zrls_gym.hardware.emulator.simulated_time import SimulatedCar
from zrls_gym.hardware.jetracer import JetRacerEnv
from zrls_gym.hardware.settings import Settings
from zrls_gym.hardware.spec import jetracer_spec

ZRLS = [sys.executable, "-m", "zrls_gym.experiments"]
TRAINED = Path(__file__).parents[1] / "samples/run"
JETRACER = "zrls_gym/JetRacer-v0"
SIMULATED = ["--emulator", "--simulated-time"]
REAL_TIME = [f"--{name.replace('_', '-')}={value}" for name, value in PATIENT.items()]


@pytest.fixture(autouse=True)
def no_display(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")


@pytest.fixture
def car(monkeypatch):
    """Return a function that puts an emulated car at `URL`, in simulated time."""

    def make(**scenario):
        bridge = make_bridge(**scenario)
        monkeypatch.setattr(link, "Connection", lambda _: SimulatedConnection(bridge))
        return bridge.car

    return make


@pytest.fixture
def drive(capsys, tmp_path):
    """Return a function from arguments to (exit code, figures, standard error)."""

    def run(*arguments, view=False):
        where = [] if "--emulator" in arguments else ["--url", URL]
        shown = "--view" if view else "--no-view"
        code = main(["drive", *where, shown, "--json", f"--out={tmp_path / 'log'}", *arguments])
        printed = capsys.readouterr()
        return code, json.loads(printed.out or "null"), printed.err

    return run


def read_log(folder):
    text = (folder / "trajectory.csv").read_text()
    assert text.endswith("\n")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert not any(None in row or None in row.values() for row in rows)
    return rows


def test_a_drive_leaves_a_log_that_replay_reads(car, drive, tmp_path, capsys):
    truth = car()
    code, figures, _ = drive("--policy=competent", "--seconds=35")
    assert (code, figures["episodes"], figures["steps"], figures["error"]) == (0, 2, 350, None)
    assert figures["distance"] == pytest.approx(truth.distance, rel=0.05)

    rows = read_log(tmp_path / "log")
    assert [number for number, row in enumerate(rows) if not row["speed"]] == [300, 351]
    assert np.diff([float(row["time"]) for row in rows[:301]]) == pytest.approx(0.1, abs=1e-3)
    corrected = [row for row in rows if row["status"] not in ("passed", "")]
    assert len(corrected) == round(350 * figures["intervention_rate"]) > 0
    assert all(
        (row["speed"], row["steer"]) != (row["proposed_speed"], row["proposed_steer"])
        for row in corrected
    )
    assert main(["replay", figures["log"]]) == 0
    assert float(re.search(r"([\d.]+)%", capsys.readouterr().out)[1]) >= 99


def test_a_policy_trained_in_simulation_reaches_goals(drive, tmp_path):
    # One drive's count is chaotic, since the policy sometimes parks against an obstacle.
    goals = []
    for seed in range(3):
        words = f"--run={TRAINED}", f"--seed={seed}", f"--out={tmp_path / str(seed)}"
        code, figures, _ = drive(*SIMULATED, *words, "--seconds=120")
        assert (code, figures["true_violations"]) == (0, 0)
        goals.append(figures["goals_reached"])
    assert sum(goals) / len(goals) >= 6


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"stall_at": 1}, "is stale"),
        ({"jump_at": 1}, "pose jumped"),
        ({"encoders_fail_at": 1}, "encoders"),
        ({"gyro_fails_at": 1}, "gyro"),
        ({"motor_fails_at": 1}, "motor"),
        ({"motor_fails_at": 3}, "motor"),
    ],
)
def test_a_failure_is_one_line_with_the_figures_and_the_log(car, drive, tmp_path, fault, cause):
    car(**fault)
    code, figures, printed = drive("--policy=competent")
    assert (code, printed.count("\n")) == (1, 1)
    assert cause in printed
    assert cause in figures["error"]
    rows = read_log(tmp_path / "log")
    assert len(rows) == figures["steps"] + figures["episodes"] > 9
    assert rows[-1]["speed"] == ""


@pytest.mark.parametrize("fault", ["--no-shield", "--odometry-drift=0.4"])
def test_a_violation_exits_with_1_even_if_only_the_emulator_sees_it(drive, fault):
    code, figures, printed = drive(*SIMULATED, "--policy=hostile", "--seconds=15", fault)
    assert (code, figures["violations"]) == (1, fault == "--no-shield")
    assert figures["true_violations"] > 0
    assert "touched a wall or an obstacle" in printed


def test_uncertified_steps_that_gain_nothing_end_the_drive(drive, tmp_path):
    arena = tmp_path / "arena.toml"
    arena.write_text("size = [1, 1]\nobstacles = [[0, 0.282, 0.1], [0, -0.282, 0.1]]")
    code, figures, printed = drive(*SIMULATED, "--policy=competent", f"--arena={arena}")
    assert (code, figures["steps"], figures["uncertified_steps"]) == (1, 16, 16)
    assert "gained no room" in printed


def test_a_dead_motor_is_named_even_if_the_shield_halts_the_car_first(drive):
    quick = [f"--{name.replace('_', '-')}={value}" for name, value in faults(0.5).items()]
    code, figures, printed = drive(*SIMULATED, *quick, "--policy=competent", "--motor-fails-at=0.5")
    assert (code, figures["true_violations"]) == (1, 0)
    assert "motor may" in printed


def test_a_board_that_the_model_does_not_have_is_allowed_for_and_not_called_dead(drive, caplog):
    board = ["--speed-loop=1.5", "--speed-lag=0.14", "--backlash=0.06"]
    code, figures, _ = drive(*SIMULATED, *board, "--policy=competent", "--seconds=20")
    assert (code, figures["seconds"], figures["true_violations"]) == (0, 20, 0)
    assert figures["shield_restarts"] > 0
    assert figures["true_distance"] > 10 / 3
    assert "model_error is now 1" in caplog.text


def test_a_drive_that_is_overruled_throughout_fails(drive, tmp_path):
    (arena := tmp_path / "arena.toml").write_text("start = [1.7, -0.5, 0]")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drive_command, "scripted_policy", lambda *_: lambda _: [1.0, 0.0])
        code, figures, printed = drive(
            *SIMULATED, "--policy=hostile", f"--arena={arena}", "--seconds=10"
        )
    assert (code, figures["steps"], figures["true_violations"]) == (1, 100, 0)
    assert "the drive failed, because 100% of the steps were overruled" in printed


def test_so_does_one_whose_agent_is_always_late(drive, monkeypatch):
    step = JetRacerEnv.step
    monkeypatch.setattr(
        JetRacerEnv,
        "step",
        lambda car, action: car.link.connection.sleep(0.05) or step(car, action),
    )
    code, figures, _ = drive(*SIMULATED, "--policy=competent", "--seconds=10")
    assert (code, figures["overruns"]) == (1, 99)
    assert "set agent_time to 0.050" in figures["error"]


def test_and_one_whose_promise_went_void(drive, tmp_path):
    spec = jetracer_spec(Arena(), Settings())
    del spec["guarantee"]
    (path := tmp_path / "spec.toml").write_text(tomli_w.dumps(spec))
    words = [*SIMULATED, "--policy=competent", "--seconds=5", f"--spec={path}", "--yes"]
    assert drive(*words, f"--out={tmp_path / 'sound'}")[0] == 0
    code, figures, _ = drive(*words, "--speed-loop=3", "--speed-lag=0.1")
    assert (code, figures["true_violations"]) == (1, 0)
    assert "promise is void" in figures["error"]


def test_a_pause_of_the_laptop_does_not_spoil_the_shields_model(drive, monkeypatch):
    calls, step = count(), JetRacerEnv.step

    def pausing(self, action):
        if next(calls) in (13, 14):
            self.link.connection.sleep(0.3)
        return step(self, action)

    monkeypatch.setattr(JetRacerEnv, "step", pausing)
    code, figures, _ = drive(*SIMULATED, "--policy=hostile", "--seconds=8")
    assert (code, figures["overruns"], figures["true_violations"]) == (0, 2, 0)
    assert figures["model_misses"] == 0
    assert figures["true_distance"] > 0.6


def test_nor_do_lost_commands(drive):
    code, figures, _ = drive(*SIMULATED, "--policy=competent", "--drops=0.05")
    assert (code, figures["true_violations"]) == (0, 0)
    assert figures["model_misses"] > 0
    assert figures["true_distance"] > 7.5


class TestAUsersSpec:
    @pytest.fixture(autouse=True)
    def short_rehearsals(self, monkeypatch):
        monkeypatch.setattr(rehearsal, "SECONDS", 4)

    @pytest.fixture
    def wide(self):
        spec = jetracer_spec(Arena(), Settings())
        spec["model"]["v"]["noise"] = 0.1
        return spec

    def test_one_fitted_to_a_log_is_taken(self, drive, tmp_path, capsys):
        usual = drive(*SIMULATED, "--policy=competent", "--seconds=12")[1]["distance"]
        assert main(["replay", str(tmp_path / "log"), f"--suggest={tmp_path / 'fit.toml'}"]) == 0
        capsys.readouterr()
        fitted = [f"--spec={tmp_path / 'fit.toml'}", f"--out={tmp_path / 'again'}"]
        code, figures, printed = drive(*SIMULATED, "--policy=competent", "--seconds=12", *fitted)
        assert (code, printed) == (0, "")
        assert figures["distance"] >= rehearsal.ENOUGH * usual

    def test_a_fitted_one_that_parks_the_car_is_refused_unmoved(self, car, drive, tmp_path, wide):
        truth, path = car(), tmp_path / "spec.toml"
        path.write_text(tomli_w.dumps({**wide, "dt": 0.1}))
        code, _, printed = drive("--policy=competent", f"--spec={path}")
        assert (code, truth.time) == (2, 0)
        assert re.search(r"covered \d\.\d m where the default spec covers \d\d?\.\d m", printed)
        assert drive("--policy=competent", f"--spec={path}", "--seconds=0.5", "--yes")[0] == 0

    def test_a_hand_written_one_gets_only_a_warning(self, drive, tmp_path, wide):
        (path := tmp_path / "spec.toml").write_text(tomli_w.dumps(wide))
        code, _, printed = drive(*SIMULATED, "--policy=random", f"--spec={path}", "--seconds=0.5")
        assert code == 0
        assert "drove badly in a rehearsal" in printed


def test_a_car_that_cannot_start_leaves_no_folder(car, drive, tmp_path):
    car(watchdog=False)
    code, _, printed = drive("--policy=competent")
    assert (code, list(tmp_path.iterdir())) == (2, [])
    assert "no watchdog is heard" in printed


def test_the_keys_drive_and_space_stops(car, drive, monkeypatch):
    truth, show = car(), live.LiveWindow.show
    typist = Path(__file__).with_name("typist.py")
    script = json.dumps({3: ["up", "left"], 13: ["space"]})
    monkeypatch.setattr(live, "COMMAND", [sys.executable, typist, script])
    monkeypatch.setattr(live, "_STALE", 60)

    def show_and_wait(self, view):  # in simulated time, nothing else leaves it time to draw
        frames = self.frames
        show(self, view)
        assert eventually(lambda: self.frames > frames, 60)

    monkeypatch.setattr(live.LiveWindow, "show", show_and_wait)
    code, figures, _ = drive(view=True)
    assert (code, figures["steps"]) == (0, 12)
    assert min(truth.state[[0, 2]]) > 0.2


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_view_that_hangs_holds_up_no_step_and_one_that_dies_is_closed():
    car = SimulatedCar()
    with Shield(gym.make(JETRACER, url=car.url, dial=car.dial, render_mode="human")) as env:
        env.reset()
        window = env.view._window
        assert eventually(lambda: window.frames, 60)
        window._process.send_signal(signal.SIGSTOP)
        info = [env.step([1.0, 1.0]) for _ in range(30)][-1][-1]
        assert (info["overruns"], window.frames) == (0, 1)
        window._process.kill()
        assert eventually(lambda: window.closed)
        env.step([1.0, 1.0])


def check(drive, *arguments):
    code, report, printed = drive("--check", *arguments)
    return code, {row["name"]: row["passed"] for row in report["checks"]}, printed


@pytest.mark.parametrize("answer", ["", "n\n", "\n"])
def test_the_check_moves_nothing_unless_told_to(car, drive, monkeypatch, answer):
    truth = car()
    monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
    code, passed, printed = check(drive)
    assert "free floor" in printed
    assert list(passed)[:3] == ["topics", "rate", "latency"]
    assert list(passed.values()) == [True] * 3 + [None] * 5
    assert (code, truth.distance) == (0, 0)


def test_the_check_passes_a_sound_car_and_brings_it_back(car, drive, monkeypatch):
    truth = car()
    monkeypatch.setattr(sys, "stdin", io.StringIO("y\n"))
    code, passed, _ = check(drive)
    assert (code, set(passed.values())) == (0, {True})
    assert truth.distance == pytest.approx(1.4, abs=0.2)
    assert truth.state[:3] == pytest.approx([0, 0, 0], abs=0.06)


def test_the_check_measures_a_slow_car_and_names_options_that_it_then_passes(drive):
    slow = [
        *SIMULATED,
        "--check",
        "--yes",
        "--dead-band=0.16",
        "--speed-lag=0.4",
        "--servo-lag=0.25",
    ]
    code, report, _ = drive(*slow)
    found = {row["name"]: row["found"] for row in report["checks"] if not row["passed"]}
    assert (code, list(found)) == (1, ["dead band", "speed lag", "servo lag"])
    measured = [float(re.search(r"[\d.]+", text)[0]) for text in found.values()]
    assert measured == pytest.approx([0.16, 0.4, 0.25], abs=0.025)
    assert drive(*slow, *report["options"].split())[0] == 0


@pytest.mark.parametrize("slow", [0.45, 0.55])
def test_round_trips_of_two_lengths_give_one_verdict(car, drive, monkeypatch, slow):
    car(latency=0.005)
    generator = np.random.default_rng(0)

    def hear(self, message, usual=link.Link._on_heartbeat):
        count = len(self.round_trips)
        usual(self, message)
        if len(self.round_trips) > count:
            self.round_trips[-1] += 0.05 * (generator.random() < slow)

    monkeypatch.setattr(link.Link, "_on_heartbeat", hear)
    monkeypatch.setattr(sys, "stdin", io.StringIO("n"))
    assert check(drive)[1]["latency"]


@pytest.mark.parametrize(
    ("scenario", "signs", "failed"),
    [
        ({}, (-1, 1), "speed"),
        ({}, (0.5, 1), "speed"),
        ({}, (0, 1), "dead band"),
        ({}, (1, -1), "steering"),
        ({"steering": "yaw_rate"}, (1, 1), "steering"),
        ({"speed_lag": 0.02}, (1, 1), "speed lag"),
        ({"latency": 0.09}, (1, 1), "latency"),
        ({"drops": 0.25, "watchdog": False}, (1, 1), "rate"),
    ],
)
def test_the_check_finds_each_fault(car, drive, scenario, signs, failed):
    truth = car(dead_band=0, **scenario)
    receive = truth.receive
    truth.receive = lambda speed, turn: receive(signs[0] * speed, signs[1] * turn)
    code, passed, _ = check(drive, "--yes", *["--no-watchdog"] * ("watchdog" in scenario))
    assert (code, [name for name in passed if passed[name] is False]) == (1, [failed])
    assert (truth.distance > 0) == (failed in ("speed", "steering", "speed lag"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("drive", "name one car"),
        (f"drive --emulator --url {URL}", "name one car"),
        ("drive --url 127.0.0.1", "ws://HOST:9090"),
        (f"drive --url {URL} --payload-at 3", "--payload-at acts on the emulated car"),
        (f"drive --url {URL} --simulated-time", "--simulated-time acts on the emulated car"),
        ("drive --emulator --simulated-time --view", "too quick to watch"),
        ("emulate --port 0 --slip -1", "slip is -1.0"),
        (f"drive --url {URL} --policy hostil", "did you mean 'hostile'"),
        (f"drive --url {URL} --policy random --run x", "give only one"),
        (f"drive --url {URL} --run absent", "has no run.json"),
        (f"drive --url {URL} --no-view", "keyboard works through the view"),
        (f"drive --url {URL} --no-shield --spec x", "--spec is the shield's"),
        (f"drive --url {URL} --max-speed 2", "max_speed is 2.0"),
        (f"drive --url {URL} --policy random --seconds nan", "--seconds"),
        ("emulate --port 0 --drops 2", "drops is 2.0"),
        ("emulate --port 0 --arena absent.toml", "cannot read absent.toml"),
    ],
)
def test_bad_input_is_one_line(capsys, arguments, cause):
    assert main(arguments.split()) == 2
    printed = capsys.readouterr().err
    assert cause in printed
    assert printed.count("\n") == 1


NO_LATE_KERNEL = """
import sys
from numba.core.dispatcher import Dispatcher
from zrls_gym.experiments.cli import main
from zrls_gym.hardware.jetracer import JetRacerEnv

reset = JetRacerEnv.reset

def connect(self, *, seed=None, options=None):
    Dispatcher.compile = lambda kernel, _: sys.exit(f"{kernel} is compiled on the move")
    return reset(self, seed=seed, options=options)

JetRacerEnv.reset = connect
sys.exit(main(sys.argv[1:]))
"""


def test_no_kernel_is_left_to_compile_once_the_car_is_connected(tmp_path):
    words = ["drive", *SIMULATED, "--policy=hostile", "--seconds=12", "--no-view"]
    done = subprocess.run(
        [sys.executable, "-c", NO_LATE_KERNEL, *words, f"--out={tmp_path}"], capture_output=True
    )
    assert done.returncode == 0, done.stderr


class TestThroughTheSocket:
    @pytest.fixture(autouse=True)
    def needs_the_extra(self):
        for module in ("roslibpy", "websockets"):
            pytest.importorskip(module, reason="needs the hardware extra")

    def test_a_hostile_policy_is_kept_safe_as_a_payload_is_added(self, drive):
        load = ["--payload=2", "--payload-at=7"]
        code, figures, _ = drive(
            "--emulator", "--policy=hostile", "--seconds=15", *load, *REAL_TIME
        )
        assert (code, figures["steps"], figures["payload"]) == (0, 150, 2)
        assert figures["true_violations"] == 0
        assert figures["true_distance"] > 0.5
        assert figures["intervention_rate"] > 0.2

    def test_unshielded_it_crashes(self, drive):
        code, figures, _ = drive("--emulator", "--policy=hostile", "--no-shield", *REAL_TIME)
        assert (code, figures["violations"], figures["true_violations"]) == (1, 1, 1)

    @pytest.mark.parametrize(
        ("ending", "code"), [("SIGKILL", -9), ("SIGTERM", 143), ("SIGINT", 130)]
    )
    def test_a_killed_agent_leaves_a_stopped_car_and_a_whole_log(self, tmp_path, ending, code):
        arena, log = tmp_path / "arena.toml", tmp_path / "log"
        arena.write_text("size = [50, 50]\nobstacles = []")
        with Emulator(arena=arena) as emulator:
            truth = emulator.bridge.car
            options = ["--policy=competent", "--no-shield", "--no-view", *REAL_TIME]
            command = [*ZRLS, "drive", "--url", emulator.url, "--arena", arena, "--out", log]
            with subprocess.Popen([*command, *options], stdout=subprocess.PIPE) as agent:
                eventually(lambda: truth.distance > 0.2 and truth.command[0], 60)
                agent.send_signal(getattr(signal, ending))
                killed = emulator.apply(lambda _: truth.time)
                printed = agent.communicate(timeout=20)[0]
            assert agent.returncode == code
            assert eventually(lambda: abs(truth.state[3]) < 0.01 and not emulator.bridge.clients)
            assert truth.command == (0, 0)
            assert truth.stopped_at - killed <= 0.3
        assert float(read_log(log)[-1]["x"]) > 0.05
        assert (b"goals reached" in printed) == (ending != "SIGKILL")

    def test_emulate_serves_a_drive_and_reports_the_truth(self, capsys, tmp_path):
        command = [*ZRLS, "emulate", "--port=0", "--payload=1", "--ros=2", "--json"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as server:
            try:
                url = re.search(r"ws://127\.0\.0\.1:\d+", server.stderr.readline())[0]
                options = ["--ros=2", "--policy=competent", "--seconds=1.5", "--no-view"]
                code = main(["drive", f"--url={url}", f"--out={tmp_path}", *options, *REAL_TIME])
            finally:
                server.terminate()
            truth = json.loads(server.communicate(timeout=20)[0])
        assert (code, server.returncode, truth["payload"]) == (0, 0, 1)
        assert truth["true_distance"] > 0.05
        assert str(tmp_path) in capsys.readouterr().out.replace("\n", "")


@pytest.mark.parametrize(("seconds", "late"), [(0.001, False), (0.08, True)])
def test_the_shields_worst_step_is_held_against_the_period(drive, monkeypatch, seconds, late):
    clock = count()
    monkeypatch.setattr("zrls_gym.shields.wrapper.perf_counter", lambda: seconds * next(clock))
    _, figures, said = drive(*SIMULATED, "--policy=competent", "--seconds=1")
    assert figures["worst_step"] == pytest.approx(2 * seconds)
    assert ("`budget`" in said) == late

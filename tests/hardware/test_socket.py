"""roslibpy, a real WebSocket and real time."""

import math
import signal
import socket
import subprocess
import sys
import time

import gymnasium as gym
import pytest

from tests.hardware.real_time import PATIENT, eventually
from tests.hardware.simulated_time import OPEN_FLOOR
from zrls_gym import InputError
from zrls_gym.hardware import connection, messages
from zrls_gym.hardware.emulator import car as emulated_car
from zrls_gym.hardware.emulator.server import Emulator
from zrls_gym.hardware.errors import HardwareError

websockets = pytest.importorskip("websockets.sync.client", reason="needs the hardware extra")
pytest.importorskip("roslibpy", reason="needs the hardware extra")

FORWARD = [1.0, 0.0]
AGENT = """
import sys, time, gymnasium as gym, zrls_gym
env = gym.make("zrls_gym/JetRacer-v0", url=sys.argv[1], watchdog=False, timeout=3.0)
env.reset()
env.unwrapped.link.connection.call_later = lambda *_: None  # leave the stop to the exit alone
while env.step([0.3, 0.0])[-1]["state"][3] < 0.1:
    pass
print("driving", flush=True)
if sys.argv[2] == "exception":
    raise RuntimeError
time.sleep(30)
"""


def make(emulator, **options):
    options = {**PATIENT, **options}
    return gym.make("zrls_gym/JetRacer-v0", url=emulator.url, arena=OPEN_FLOOR, **options)


def get_going(env):
    env.reset()
    assert any(env.step(FORWARD)[-1]["state"][3] > 0.3 for _ in range(100))


def keep_driving(env):
    for _ in range(50):
        env.step(FORWARD)


def test_the_env_can_be_made_closed_and_made_again():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with Emulator(arena=OPEN_FLOOR, watchdog=False) as emulator:
        car = emulator.bridge.car
        for _ in range(2):
            with make(emulator, watchdog=False) as env:
                get_going(env)
            assert eventually(lambda: not emulator.bridge.clients)
            assert car.command == (0, 0)
    assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


def test_nothing_is_replayed_when_a_killed_bridge_comes_back():
    with Emulator(arena=OPEN_FLOOR) as emulator, make(emulator) as env:
        car = emulator.bridge.car
        get_going(env)
        emulator.kill_bridge()
        killed = emulator.apply(lambda bridge: bridge.car.time)
        with pytest.raises(HardwareError, match="was lost"):
            keep_driving(env)
        assert eventually(lambda: car.command == (0, 0))
        assert (stopped := car.stopped_at) - killed <= 0.3

        emulator.start_bridge()
        env.unwrapped.link.connection.publish("/cmd_vel", messages.twist(0.5, 0.0))
        time.sleep(1.6)  # roslibpy would reconnect after 1 s
        assert (emulator.bridge.clients, car.command, car.stopped_at) == ([], (0, 0), stopped)
        get_going(env)


def test_a_silent_stall_is_an_error_and_its_burst_moves_nothing():
    with Emulator(arena=OPEN_FLOOR) as emulator, make(emulator, timeout=0.8) as env:
        car = emulator.bridge.car
        get_going(env)
        stalled = emulator.apply(lambda bridge: bridge.stall(1000) or bridge.car.time)
        with pytest.raises(HardwareError, match="stale"):
            keep_driving(env)
        assert env.unwrapped.link.connection.is_open
        assert eventually(lambda: car.command == (0, 0))
        assert (stopped := car.stopped_at) - stalled <= 0.3

        emulator.apply(lambda bridge: bridge.stall(0))
        assert eventually(lambda: not emulator.bridge.clients[0].up)
        assert (car.command, car.stopped_at) == ((0, 0), stopped)


def test_a_slow_agent_still_gets_the_newest_pose():
    with Emulator(arena=OPEN_FLOOR) as emulator, make(emulator) as env:
        get_going(env)
        time.sleep(1.5)
        info = env.step(FORWARD)[-1]
        assert info["overruns"] >= 1
        assert info["state"] == pytest.approx(emulator.bridge.car.state, abs=0.02)


@pytest.mark.parametrize(("ending", "code"), [("exception", 1), ("SIGINT", -2), ("SIGTERM", 143)])
def test_a_script_that_ends_without_closing_stops_the_car(monkeypatch, ending, code):
    monkeypatch.setattr(emulated_car, "DRIVER_TIMEOUT", math.inf)
    with Emulator(watchdog=False) as emulator:
        car = emulator.bridge.car
        command = [sys.executable, "-c", AGENT, emulator.url, ending]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as agent:
            assert agent.stdout.readline() == b"driving\n"
            if ending != "exception":
                agent.send_signal(getattr(signal, ending))
            assert agent.wait(20) == code
        assert eventually(lambda: car.command == (0, 0))
        assert car.stopped_at > car.started_at


def test_an_address_where_nothing_listens_is_an_error(monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_TIMEOUT", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        url = f"ws://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(HardwareError, match="no rosbridge answers at"):
            gym.make("zrls_gym/JetRacer-v0", url=url).reset()


def test_the_emulator_refuses_a_taken_port_and_a_web_page():
    with Emulator() as emulator:
        with pytest.raises(InputError, match=f"cannot listen on port {emulator.port}"):
            Emulator(emulator.port)
        with pytest.raises(Exception, match="403"):
            websockets.connect(emulator.url, origin="http://localhost", proxy=None)

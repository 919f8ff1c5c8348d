"""What the tests in simulated time share."""

from zrls_gym.hardware.emulator.bridge import EmulatedBridge
from zrls_gym.hardware.emulator.car import Scenario
from zrls_gym.hardware.emulator.simulated_time import URL, SimulatedConnection
from zrls_gym.hardware.layout import load_layout

__all__ = ["URL", "SimulatedConnection"]


def make_bridge(arena=None, **scenario):
    return EmulatedBridge(load_layout(arena), Scenario.checked(**scenario))


def faults(scale):
    """Return the lifelike car's faults, times `scale`."""
    lifelike = dict(Scenario())
    return {key: scale * lifelike[key] for key in ("servo_lag", "speed_lag", "dead_band", "slip")}


OPEN_FLOOR = {"size": [200, 200], "obstacles": []}


def wait(env, seconds):
    """Let time pass, with the link's callbacks and timers running."""
    env.unwrapped.link.connection.sleep(seconds)


def repeat(env, action, steps):
    """Return the last `info` of so many steps."""
    for _ in range(steps):
        info = env.step(action)[-1]
    return info

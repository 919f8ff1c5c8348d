"""The shield's spec for a real car: `Car-v0`'s, seen late and through a coarse pose.

A command takes effect about a period after the state that it answers, and the measured speed is a
mean over two periods. So each change is driven by a weighted sum of recent commands, with weights
that follow from the latency, and its noise grows with the changes between those commands.

The guarantee is "empirical": the noise bounds were fitted to the emulator, and no network is bound
to keep to a latency.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.arena import Arena
from zrls_gym.envs.car import MAX_REVERSE, MAX_STEERING, PERIOD, WHEELBASE, speed_lag
from zrls_gym.envs.goal_task import FOOTPRINT
from zrls_gym.envs.simulation import packaged_spec
from zrls_gym.hardware.poses import POSE_DELAY, SPEED_WINDOW
from zrls_gym.hardware.settings import Settings
from zrls_gym.spec.expressions import MAX_LAG

LATENCY_SLACK = 0.025
"""The seconds by which a command may take effect sooner or later than the latency says."""

_DRIVER_DELAY = 0.01  # s: half of its frame
_POSE_MARGIN = 0.01  # m for quantisation, and for the path between two states
_STAND_OFF = 0.005  # m
_CRAWL = 0.15  # m/s
_ROLL = 0.5  # s: with 3 kg on board, the car rolls less than this times its speed
_GAIN, _TIME_CONSTANT = 0.9, 0.32  # a middling car, which the coefficients then correct
# Of the mean speed over the last window, the share that is left in that over the next period.
_CARRIED = (
    SPEED_WINDOW
    / PERIOD
    * math.expm1(-PERIOD / _TIME_CONSTANT)
    / -math.expm1(SPEED_WINDOW / _TIME_CONSTANT)
)


def jetracer_spec(arena: Arena, settings: Settings) -> dict[str, Any]:
    """Return the spec of a car with these settings in an arena."""
    delay = POSE_DELAY + settings.agent_time + settings.latency + _DRIVER_DELAY
    # Any stop may be the watchdog's, before which the last command runs on for this many periods.
    hold = settings.stop_delay / PERIOD - 1
    spec = packaged_spec("car")
    # The fallback is what every stop does, so a plan holds whoever stops the car.
    spec.update(guarantee="empirical", fallback={"speed": 0, "steer": 0}, **_limits(arena, delay))
    spec["define"] = _definitions(settings, delay)
    spec["model"] = {
        "x": _position("cos(psi)", "sin(psi)", "-", hold),
        "y": _position("sin(psi)", "cos(psi)", "", hold),
        "psi": _output(
            "0.002 + 0.012*abs(v) + (0.025 + 0.25*abs(v))*turn_jitter + 0.25*abs(turn)*push_jitter",
            {
                "pace*turn": (0.33, 0.55, 1e-4),
                "gap*turn": (-0.05, 0.06, 2e-4),
                "pace": (-0.03, 0.03, 4e-5),
                "held_turn": _up_to(hold * PERIOD / WHEELBASE),
            },
        ),
        "v": _output(
            "0.007 + 0.26*drive_jitter",
            {
                f"{_GAIN}*drive - v": (0.18, 0.42, 5e-4),  # covers a payload of up to 3 kg
                "drive": (-0.03, 0.04, 7e-5),
                "held": _up_to(hold * float(speed_lag(0.0, PERIOD))),
            },
        ),
    }
    return spec


def _definitions(settings: Settings, delay: float) -> dict[str, str]:
    cap, slope = settings.max_speed, f"tan({MAX_STEERING}*steer)"
    return {
        # `commands`, clamped to the cap.
        "command": f"(abs(speed + {cap / MAX_REVERSE:g}) + abs(speed))/4 - abs(speed - {cap:g})/2",
        "is_stop": "exp(-1e6*speed**2)",
        # A driver that takes a yaw rate cannot be told to steer at a speed of zero.
        "slope": slope if settings.steering == "angle" else f"{slope}*(1 - is_stop)",
        "command_change": "abs(command - prev(command))",
        "slope_change": "abs(slope - prev(slope))",
        **_delayed("drive", "command", _effect_on_speed, delay),
        **_delayed("push", "command", _effect_on_travel, delay),
        **_delayed("turn", "slope", lambda time: np.heaviside(time, 0.0), delay),
        # The mean speed over the coming period, and how far the motor is from its target.
        "pace": f"{_CARRIED:.3f}*v + {_GAIN * (1 - _CARRIED):.3f}*push",
        "gap": f"{_GAIN}*push - v",
        "held": "is_stop*prev(command)",
        "held_turn": "is_stop*pace*prev(slope)",
    }


def _position(along: str, across: str, sign: str, hold: float) -> dict[str, Any]:
    return _output(
        f"0.0015 + 0.005*abs(v) + 0.025*abs({along})*push_jitter"
        f" + abs({across})*(0.004 + 0.03*abs(v))*turn_jitter",
        {
            f"pace*{along}": (0.095, 0.105, 1e-5),
            f"gap*{along}": (-0.012, 0.015, 5e-5),  # a heavier or a lighter car
            f"{sign}pace*turn*{across}": (0.04, 0.07, 0),  # the centre swings out in a turn
            f"{sign}pace*{across}": (-0.004, 0.004, 5e-6),  # steering trim
            # The rest of a held command's travel comes through v.
            f"held*{along}": _up_to(hold * PERIOD * (1 - _CARRIED)),
            f"{sign}held_turn*{across}": _up_to(hold * PERIOD / 2),
        },
    )


def _limits(arena: Arena, delay: float) -> dict[str, Any]:
    """Return `safe`, and a `home` that is a crawl, with no command on its way and room to roll."""
    lags = range(1, len(np.trim_zeros(_weights(_effect_on_speed, delay), "b")))
    rest = f"x + {_ROLL}*v*cos(psi)", f"y + {_ROLL}*v*sin(psi)"
    return {
        "safe": arena.constraints(FOOTPRINT + _POSE_MARGIN),
        "home": [
            f"{-_CRAWL} <= v <= {_CRAWL}",
            " + ".join(_lagged("abs(speed)", lag) for lag in lags) + " <= 0.001",
            *arena.constraints(FOOTPRINT + _POSE_MARGIN + _STAND_OFF, *rest),
        ],
    }


def _output(noise: str, terms: dict[str, tuple[float, float, float]]) -> dict[str, Any]:
    """Return a `[model.NAME]` table from each term's (low, high, drift)."""
    return {
        "noise": noise,
        "terms": {term: [low, high] for term, (low, high, _) in terms.items()},
        "drift": [drift for _, _, drift in terms.values()],
    }


def _up_to(most: float) -> tuple[float, float, float]:
    """Return a range whose drift is its whole width, so that it is never learned away."""
    return 0.0, round(most, 4), round(most, 4)


def _effect_on_speed(time: Floats) -> Floats:
    """Weigh the motor's target at each time from a state by its part in the next measured speed."""
    left = math.exp(-PERIOD / _TIME_CONSTANT)
    return _mean_speed(time, PERIOD, SPEED_WINDOW) - left * _mean_speed(time, 0, SPEED_WINDOW)


def _effect_on_travel(time: Floats) -> Floats:
    """The same, by its part in the distance covered in the next period."""
    return _mean_speed(time, PERIOD, PERIOD) - _CARRIED * _mean_speed(time, 0, SPEED_WINDOW)


def _mean_speed(time: Floats, end: float, window: float) -> Floats:
    """Return the mean speed in a window, after an impulse of the motor's target at each time."""
    first, last = (np.maximum(edge - time, 0) / _TIME_CONSTANT for edge in (end - window, end))
    return np.asarray((np.exp(-first) - np.exp(-last)) / window)


def _weights(effect: Callable[[Floats], Floats], delay: float) -> Floats:
    """Return the share of an effect that is due to this step's command, the last one's, ..."""
    times = np.arange(-SPEED_WINDOW, PERIOD, 0.001) + 0.0005
    lags = np.ceil((delay - times) / PERIOD).astype(np.int64)
    shares = np.bincount(lags, effect(times), minlength=MAX_LAG)
    return np.asarray(np.diff((shares.cumsum() / shares.sum()).round(2), prepend=0.0))


def _delayed(
    name: str, signal: str, effect: Callable[[Floats], Floats], delay: float
) -> dict[str, str]:
    """Define a signal as it acts on a step, and the most that jitter can change that."""
    usual, *others = (_weights(effect, delay + sign * LATENCY_SLACK) for sign in (0, -1, 1))
    # Moving the switch from one command to the next moves this much weight between them.
    moved = np.abs(np.cumsum(others - usual, axis=1)).max(axis=0)
    return {name: _sum(signal, usual), f"{name}_jitter": _sum(f"{signal}_change", moved)}


def _sum(signal: str, weights: Iterable[float]) -> str:
    kept = ((lag, weight) for lag, weight in enumerate(weights) if weight > 1e-9)
    return " + ".join(f"{weight:.2f}*{_lagged(signal, lag)}" for lag, weight in kept)


def _lagged(signal: str, lag: int) -> str:
    return "prev(" * lag + signal + ")" * lag

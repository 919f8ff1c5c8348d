"""The shield's spec for a real car, which is seen late and through a coarse pose.

A command takes effect about a period after the state that it answers, the motor and the servo lag,
and the measured speed is a mean over two periods. So each change is driven by a weighted sum of
recent commands. The weights are those of a middling car, and the learned coefficients say how much
quicker or slower this one is. At rest no noise moves the car: only the sensor's error is left.

The guarantee is "empirical": the noise bounds were fitted to the emulator, and no network is bound
to keep to a latency.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.arena import Arena
from zrls_gym.envs.car import MAX_REVERSE, MAX_STEERING, PERIOD, WHEELBASE
from zrls_gym.envs.goal_task import FOOTPRINT
from zrls_gym.hardware.layout import Layout, stretched_obstacles
from zrls_gym.hardware.poses import POSE_DELAY
from zrls_gym.hardware.responses import (
    Effect,
    carried,
    closed,
    on_speed,
    on_steering,
    on_travel,
    weights,
)
from zrls_gym.hardware.settings import Settings

LATENCY_SLACK = 0.025
"""The seconds by which a command may take effect sooner or later than the latency says."""

_DRIVER_DELAY = 0.01  # s: half of its frame
_GAIN = 0.92  # of the speed, against the command
_MOTOR_LAG = 0.12  # s: the timing of the commands matters most to a quick car
_COASTING, _COASTING_NOISE = 0.92, 0.03  # its rate against the motor's; the error, for each m/s
_QUICKEST_SERVO = 0.03  # s
_SENSOR = {"x": 0.0008, "y": 0.0008, "psi": 0.001, "v": 0.007}  # from steps of 1 mm and 1 mrad
_MARGIN = 0.003  # m for the path between two states
_STAND_OFF = 0.001  # m
_CRAWL = 0.15  # m/s

_Terms = dict[str, tuple[float, float, float]]
"""Each term's (low, high, drift)."""


def command_delay(agent_time: float, latency: float) -> float:
    """Return the seconds from the moment that a state describes until its command acts."""
    return POSE_DELAY + agent_time + latency + _DRIVER_DELAY


def jetracer_spec(
    arena: Arena, settings: Settings, start: Sequence[float] | Floats = (0.0, 0.0, 0.0)
) -> dict[str, Any]:
    """Return the spec of a car with these settings, whose starting mark in the arena is `start`."""
    seconds = command_delay(settings.agent_time, settings.latency)
    delay = max(1, int((seconds - _DRIVER_DELAY / 2) / PERIOD))
    fraction = seconds - delay * PERIOD
    # Any stop may be the watchdog's, before which the last command runs on for this long.
    hold = settings.stop_delay - PERIOD
    model = {
        "x": _position("cos(psi)", "sin(psi)", "-", hold, settings.model_error),
        "y": _position("sin(psi)", "cos(psi)", "", hold, settings.model_error),
        "psi": _heading(hold),
        "v": _speed(settings),
    }
    latest = weights(on_speed, _MOTOR_LAG, fraction + LATENCY_SLACK)
    pending = delay + len(np.trim_zeros(latest, "b"))
    walls = arena.half_size - FOOTPRINT - _MARGIN
    obstacles = _obstacles(Layout(arena, np.array(start)), settings)
    return {
        "states": ["x", "y", "psi", "v"],
        "inputs": ["speed", "steer"],
        "angles": ["psi"],
        "units": {"x": "m", "y": "m", "psi": "rad", "v": "m/s"},
        "guarantee": "empirical",
        "sensor": dict(_SENSOR),
        "delay": delay,
        "dead_band": {"speed": [-settings.min_speed / MAX_REVERSE, settings.min_speed]},
        # With longer tubes, a car can creep along an obstacle until no move at all is certified.
        "horizon": 20,
        # Wide strips cut the model set slowly, so many of them must be remembered.
        "order": 50,
        # The fallback is what every stop does, so a plan holds whoever stops the car.
        "fallback": {"speed": 0, "steer": 0},
        "safe": _clear_of(walls, obstacles, ""),
        # Home is a crawl, with no command on its way and room to roll out in any direction.
        "home": [
            f"{-_CRAWL} <= v <= {_CRAWL}",
            " + ".join(_lagged("abs(speed)", lag) for lag in range(1, pending)) + " <= 0.001",
            *_clear_of(walls, obstacles, f"{_roll(settings):.2f}*abs(v) + {_STAND_OFF}"),
        ],
        "define": _definitions(settings, fraction),
        "model": model,
    }


def _definitions(settings: Settings, fraction: float) -> dict[str, str]:
    cap, slope = settings.max_speed, f"tan({MAX_STEERING}*steer)"
    least = max(settings.min_speed - 1e-6, 1e-6)
    quick, slow = (
        weights(on_steering, lag, fraction) for lag in (_QUICKEST_SERVO, settings.servo_time)
    )
    # The next mean speed of the quickest and of the slowest car: shares of v and of each command.
    brisk, sluggish = (
        np.append(carried(lag), _GAIN * (1 - carried(lag)) * weights(on_travel, lag, fraction))
        for lag in settings.speed_lags
    )
    pace, pace_lag = (sluggish + brisk) / 2, (sluggish - brisk) / 2
    return {
        "command": f"clip(max(speed, {MAX_REVERSE}*speed), {-cap:g}, {cap:g})",
        # A command within the dead band may or may not move the car.
        "moves": f"(1 + sign(abs(command) - {least:g}))/2",
        "doubtful": "abs(command)*(1 - moves)",
        # A driver that takes a yaw rate cannot be told to steer at a speed of zero.
        "slope": slope if settings.steering == "angle" else f"{slope}*sign(abs(speed))",
        "command_change": "abs(command - prev(command))",
        "slope_change": "abs(slope - prev(slope))",
        "drive": _sum("command", weights(on_speed, _MOTOR_LAG, fraction)),
        "drive_doubt": _sum("doubtful", weights(on_speed, _MOTOR_LAG, fraction)),
        "drive_jitter": _sum("command_change", _jitter(on_speed, _MOTOR_LAG, fraction)),
        "powered": _sum("moves", weights(on_speed, _MOTOR_LAG, fraction)),
        "push_doubt": _sum("doubtful", weights(on_travel, _MOTOR_LAG, fraction)),
        "push_jitter": _sum("command_change", _jitter(on_travel, _MOTOR_LAG, fraction)),
        # The wheels' slope, and how it differs behind a slower servo.
        "turn": _sum("slope", (slow + quick) / 2),
        "turn_lag": _sum("slope", (slow - quick) / 2),
        "turn_jitter": _sum("slope_change", _jitter(on_steering, 0.08, fraction)),
        # The mean speed over the coming period, and how it differs behind a slower motor.
        "pace": f"{pace[0]:.3f}*v + {_sum('command', pace[1:])}",
        "pace_lag": f"{pace_lag[0]:.3f}*v + {_sum('command', pace_lag[1:])}",
        "rush": "abs(pace) + 3*abs(pace_lag)",
        # What the watchdog's stop lets run on.
        "held": "(1 - sign(abs(speed) + abs(steer)))*prev(command)",
    }


def _position(along: str, across: str, sign: str, hold: float, error: float) -> dict[str, Any]:
    # The centre swings out in a turn, and the arc bends away from the heading.
    swing = f"{sign}{across}*(0.47 + {0.47 * PERIOD / WHEELBASE:.3f}*pace)"
    course = f"({along} + {swing}*turn)"
    return _output(
        f"0.001*abs(v) + abs({along})*(0.035*push_jitter + 0.004*abs(pace_lag) + 0.09*push_doubt)"
        f" + abs({across})*(0.015*rush*turn_jitter + 0.005*push_jitter)"
        + _allowing(error, f"abs({along})*powered*(0.002*abs(v) + 0.006*abs(drive - v))"),
        {
            f"{course}*pace": (0.096, 0.105, 0),
            f"{course}*pace_lag": (-PERIOD, PERIOD, 3e-5),
            f"{swing}*pace*turn": (-0.012, 0.012, 0),
            f"{swing}*pace*turn_lag": (-0.11, 0.11, 0),
            f"{sign}{across}*pace": (-0.002, 0.002, 0),  # steering trim
            f"{along}*held": _up_to(hold),
            f"{sign}{across}*held*prev(slope)": _up_to(hold / 2),
        },
    )


def _heading(hold: float) -> dict[str, Any]:
    # A gyro drifts even at rest, which does the round footprint no harm.
    return _output(
        "0.001 + 0.003*abs(v) + 0.25*rush*turn_jitter + 0.6*abs(pace_lag*turn_lag)"
        " + (0.22*push_jitter + 0.4*push_doubt)*(abs(turn) + turn_jitter)",
        {
            "pace*turn": (0.3, 0.52, 5e-5),
            "pace_lag*turn": (-0.48, 0.48, 1e-4),
            "pace*turn_lag": (-0.45, 0.45, 0),
            "pace": (-0.03, 0.03, 4e-5),
            "held*prev(slope)": _up_to(hold / WHEELBASE),
        },
    )


def _speed(settings: Settings) -> dict[str, Any]:
    quickest, slowest = map(closed, settings.speed_lags)
    return _output(
        f"({_COASTING_NOISE} - 0.026*powered)*abs(v) + 0.33*drive_jitter + 0.6*drive_doubt"
        + _allowing(settings.model_error, "powered*(0.15*abs(v - prev(v)) + 0.02*abs(v))"),
        {
            f"{_GAIN}*drive - ({_COASTING} + {1 - _COASTING:.2f}*powered)*v": (
                slowest,
                quickest,
                5e-5,
            ),
            "drive": (-0.05, 0.05, 5e-5),
        },
    )


def _allowing(error: float, noise: str) -> str:
    """Return the noise to add for a speed loop, which carries on with an acceleration once begun.

    It is optional because it also keeps the shield from learning how quickly a plain motor stops.
    """
    return f" + {error:g}*{noise}" if error else ""


def _roll(settings: Settings) -> float:
    """Return the seconds that, times a crawl, bound how far any car of the spec rolls on."""
    longest = settings.speed_lags[1]
    # The factor covers the swing of the centre, the width of the ranges and the noise.
    return 1.35 * PERIOD * carried(longest) / (_COASTING * closed(longest) - _COASTING_NOISE)


def _obstacles(layout: Layout, settings: Settings) -> Floats:
    """Return the (x, y, radius) of discs that the measured centre must keep out of."""
    obstacles: Floats = layout.arena.obstacles + np.array([0, 0, FOOTPRINT + _MARGIN])
    if not settings.slip:
        return obstacles
    # Only the tracked point's path is stretched, and not the car's length.
    margin = FOOTPRINT + _MARGIN + 2 * settings.slip * abs(settings.centre_ahead)
    return np.vstack([obstacles, stretched_obstacles(layout, settings.slip, margin)])


def _clear_of(walls: Floats, obstacles: Floats, room: str) -> list[str]:
    """Return constraints that keep the centre this much `room`, an expression, from everything."""
    bounds = zip("xy", walls.round(4).tolist(), strict=True)
    less = f" - ({room})" if room else ""
    return [
        *(
            f"abs({n}) + {room} <= {end}" if room else f"{-end} <= {n} <= {end}"
            for n, end in bounds
        ),
        *(f"hypot(x{-x:+.4f}, y{-y:+.4f}){less} >= {radius:.4f}" for x, y, radius in obstacles),
    ]


def _output(noise: str, terms: _Terms) -> dict[str, Any]:
    """Return a `[model.NAME]` table."""
    return {
        "noise": noise,
        "terms": {term: [round(low, 4), round(high, 4)] for term, (low, high, _) in terms.items()},
        "drift": [drift for _, _, drift in terms.values()],
    }


def _up_to(most: float) -> tuple[float, float, float]:
    """Return a range whose drift is its whole width, so that it is never learned away."""
    return 0.0, round(most, 4), round(most, 4)


def _jitter(effect: Effect, lag: float, fraction: float) -> Floats:
    """Return the most weight that a late or an early command moves from each one to the next."""
    usual, *others = (weights(effect, lag, fraction + sign * LATENCY_SLACK) for sign in (0, -1, 1))
    return np.asarray(np.abs(np.cumsum(others - usual, axis=1)).max(axis=0))


def _sum(signal: str, shares: Iterable[float]) -> str:
    kept = ((lag, share) for lag, share in enumerate(shares) if abs(share) > 1e-9)
    return " + ".join(f"{share:.3g}*{_lagged(signal, lag)}" for lag, share in kept)


def _lagged(signal: str, lag: int) -> str:
    return "prev(" * lag + signal + ")" * lag

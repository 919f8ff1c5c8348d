"""Checks of a car's link, wiring and response, to run before any policy does."""

import math
from collections.abc import Callable, Iterator
from statistics import fmean
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.car import PERIOD, WHEELBASE
from zrls_gym.hardware.link import Link
from zrls_gym.hardware.poses import travel
from zrls_gym.hardware.settings import MAX_DEAD_BAND
from zrls_gym.hardware.spec import LATENCY_SLACK, command_delay

CRAWL = 0.15  # m/s
CRAWL_TIME = 1.5  # s

_STEERING = 0.3  # rad
_LISTENING, _NUDGE, _COASTING = 30, 6, 15  # periods
_CRAWLING = round(CRAWL_TIME / PERIOD)
_LEAST_RATE = 20  # Hz
_SPEED_GAIN = (0.7, 1.15)  # of the travel, against what was commanded
_STEERING_GAIN = (0.75, 1.35)  # of the curvature
_LAGS = np.arange(0.005, 1.5, 0.005)  # s
_LAG_ERROR = 0.02  # s: the driver's frame
_MOVING = ("dead band", "speed", "steering", "speed lag", "servo lag")


class Check(NamedTuple):
    """One line of the report. `passed` is None for a check that was not run."""

    name: str
    passed: bool | None
    found: str
    mend: str = ""
    option: str = ""
    """The flag and the value that suit what was measured."""


class _Leg(NamedTuple):
    """A move from rest to rest: how far it had come and turned at the end of each period."""

    travel: Floats
    turn: Floats


def check_car(link: Link, may_move: Callable[[], bool]) -> Iterator[Check]:
    """Check the link at rest. If it is sound and `may_move` says so, crawl forward and back."""
    link.judges_motion = False  # the checks name what is wrong more exactly
    link.settle()
    settings, poses, began = link.settings, link.poses.count, link.connection.now()
    yield Check("topics", True, f"{settings.pose_topic} in, {settings.commands_go_to} out")
    link.round_trips.clear()  # the first ones waited for ROS to connect
    _follow(link, [(0.0, 0.0)] * _LISTENING)
    # A mean moves little where a median would flip between two usual values.
    trips = sorted(link.round_trips.copy())
    latency = fmean(trips[: math.ceil(0.9 * len(trips))]) if trips else settings.latency
    rate = (link.poses.count - poses) / (link.connection.now() - began)
    still = [_rate(rate), _latency(latency, trips, settings.latency)]
    yield from still
    sound = not any(check.passed is False for check in still)
    moving = list(_in_motion(link, latency)) if sound and may_move() else []
    yield from moving
    reason = "an earlier check failed" if moving else "the car was not moved"
    yield from (Check(name, None, reason) for name in _MOVING[len(moving) :])


def _in_motion(link: Link, latency: float) -> Iterator[Check]:
    """Yield the checks of `_MOVING`, up to one that leaves the rest without meaning."""
    settings = link.settings
    most = min(MAX_DEAD_BAND, settings.max_speed)
    least = _least_speed(link, most)
    if least is None:
        mend = "check the battery, the motor and the encoders, and that nothing holds the car"
        mend = settings.if_deaf + mend
        yield Check("dead band", False, f"the pose does not move at {most:g} m/s", mend)
        return
    option = f"--min-speed {min(least + 0.02, MAX_DEAD_BAND):.2f}"
    mend = f"corrections of {settings.min_speed:g} m/s would move nothing: pass {option}"
    found = f"it moves from {least:.2f} m/s"
    yield Check("dead band", least <= settings.min_speed, found, mend, option)

    speed = min(max(CRAWL, least + 0.02), settings.max_speed)
    legs = [_leg(link, sign * speed, [_STEERING] * _CRAWLING) for sign in (1, -1)]
    wiring = [_speed(legs, speed * CRAWL_TIME), _steering(legs)]
    yield from wiring
    if all(check.passed for check in wiring):
        yield from _lags(link, speed, command_delay(0.0, latency))


def _rate(rate: float) -> Check:
    mend = f"a state needs {_LEAST_RATE} poses a second: use a faster topic, such as /odom_raw"
    return Check("rate", rate >= _LEAST_RATE, f"{rate:.0f} poses a second", mend)


def _latency(usual: float, trips: list[float], stated: float) -> Check:
    if not trips:
        return Check("latency", None, "only the watchdog can measure it")
    found = f"round trip {1000 * usual:.0f} ms, at worst {1000 * max(trips):.0f} ms"
    option = f"--latency {usual:.3f}"
    mend = f"the spec allows for {1000 * stated:.0f} ms: pass {option}"
    return Check("latency", abs(usual - stated) <= LATENCY_SLACK, found, mend, option)


def _least_speed(link: Link, most: float) -> float | None:
    """Return the least command, in whole cm/s up to `most`, that moves the car both ways."""
    idle, moving = 0, (beyond := round(100 * most) + 1)
    while moving - idle > 1:
        speed = (trial := (idle + moving) // 2) / 100
        legs = [_leg(link, sign * speed, [0.0] * _NUDGE, coasting=3) for sign in (1, -1)]
        if min(abs(leg.travel[-1]) for leg in legs) > 0.3 * speed * _NUDGE * PERIOD:
            moving = trial
        else:
            idle = trial
    return None if moving == beyond else moving / 100


def _speed(legs: list[_Leg], commanded: float) -> Check:
    forward, back = (float(leg.travel[-1]) for leg in legs)
    found = f"{forward:+.2f} m and {back:+.2f} m, for ±{commanded:.2f} m"
    if forward < 0 < back:
        mend = "it is reversed: restart the car if it has turned 5 times, or mend the driver"
        return Check("speed", False, found, mend)
    low, high = _SPEED_GAIN
    passed = all(low <= distance / commanded <= high for distance in (forward, -back))
    return Check("speed", passed, found, "charge the battery, or calibrate the driver's speed")


def _steering(legs: list[_Leg]) -> Check:
    expected = [float(leg.travel[-1]) * math.tan(_STEERING) / WHEELBASE for leg in legs]
    if min(map(abs, expected)) < 0.05:
        return Check("steering", None, "the car moved too little to tell")
    turns = [float(leg.turn[-1]) for leg in legs]
    found = "{:+.2f} rad and {:+.2f} rad, for {:+.2f} and {:+.2f}".format(*turns, *expected)
    gains = [turned / due for turned, due in zip(turns, expected, strict=True)]
    if max(gains) < 0:
        return Check("steering", False, found, "it is reversed: a positive angle must turn left")
    # In reverse, an angle and a yaw rate of the same sign turn the car opposite ways.
    if min(gains) < 0:
        return Check("steering", False, found, "angular.z has its other meaning: see --steering")
    passed = all(_STEERING_GAIN[0] <= gain <= _STEERING_GAIN[1] for gain in gains)
    return Check("steering", passed, found, "calibrate the servo")


def _lags(link: Link, speed: float, delay: float) -> Iterator[Check]:
    """Set off straight, turn in once the speed is steady, and time the answers to both."""
    angles = [0.0] * _CRAWLING + [_STEERING] * 8
    leg, stop = _leg(link, speed, angles), len(angles)
    _leg(link, -speed, angles[::-1])
    times = PERIOD * np.arange(len(leg.travel)) - delay
    powered = _lag(times[:stop], leg.travel[:stop])
    steady = (leg.travel[stop] - leg.travel[stop - 4]) / (4 * PERIOD)
    coasting = max(0.0, float((leg.travel[-1] - leg.travel[stop]) / steady) - delay)
    # Steering trim turns the car in step with its travel.
    servo = _lag(times[:stop] - CRAWL_TIME, leg.turn[:stop], leg.travel[:stop])

    stated, found = link.settings.motor_time, f"{powered:.2f} s, and {coasting:.2f} s coasting"
    if (lag := max(powered, coasting)) < (quickest := link.settings.speed_lags[0]) - _LAG_ERROR:
        mend = f"the spec allows for none under {quickest:g} s: widen its ranges, and pass --spec"
        yield Check("speed lag", False, found, mend)
    else:
        yield _lag_check("speed lag", lag, found, "--motor-time", stated)
    yield _lag_check("servo lag", servo, f"{servo:.2f} s", "--servo-time", link.settings.servo_time)


def _lag_check(name: str, lag: float, found: str, flag: str, stated: float) -> Check:
    option = f"{flag} {max(0.1, 1.2 * lag + 0.02):.2f}"
    mend = f"the spec allows for {stated:g} s: pass {option}"
    return Check(name, lag <= stated, found, mend, option)


def _lag(times: Floats, integral: Floats, *others: Floats) -> float:
    """Return the time constant that best fits the integral of a response to a step at time 0."""
    elapsed = np.maximum(times, 0.0)

    def misfit(lag: float) -> float:
        shapes = np.column_stack([elapsed + lag * np.expm1(-elapsed / lag), *others])
        return float(np.linalg.norm(shapes @ np.linalg.lstsq(shapes, integral)[0] - integral))

    return float(min(_LAGS, key=misfit))


def _leg(link: Link, speed: float, angles: list[float], coasting: int = _COASTING) -> _Leg:
    """Drive from rest with a steering angle for each period, and roll out."""
    start = link.settle()
    commands = [(speed, angle) for angle in angles] + [(0.0, angles[-1])] * coasting
    x, y, heading, _ = np.array([start, *_follow(link, commands)]).T
    heading = np.unwrap(heading)
    return _Leg(np.append(0.0, travel(x, y, heading).cumsum()), heading - heading[0])


def _follow(link: Link, commands: list[tuple[float, float]]) -> list[Floats]:
    """Send a command each period, and return the states that they lead to."""
    began, states = link.connection.now(), []
    for period, command in enumerate(commands, 1):
        link.drive(*command)
        states.append(link.state_at(began + period * PERIOD))
    return states

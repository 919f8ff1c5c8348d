"""Whether the measured motion is one that the commands could have caused.

A filter goes on publishing fresh poses after its encoders or its gyro have died, and the shield
would take them for a car that stands still or drives straight. So the poses are held against a
family of cars, from the quickest to the most sluggish, that were given the same commands: their
travel against the speeds, and their heading against the steering.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.car import PERIOD, WHEELBASE
from zrls_gym.hardware.poses import PoseTrack, travel
from zrls_gym.hardware.settings import Settings

MEMORY = 2.0
"""Every stretch that ends at the latest pose is judged, up to this many seconds long."""

_LATE = PERIOD  # s by which a command may arrive later than usual

_GAINS = (0.6, 1.25)  # of the speed, against the command
_LAGS = np.array([0.02, 0.25, 0.6, 1.4])  # as multiples of motor_time
_STILL = 0.003  # m
_STANDING = 5  # periods: longer than any car takes to pass through rest
_MISSED_WHILE_STILL, _MISSED = 0.007, 0.04  # m outside what any of the cars would have covered

_SLICE = 0.02  # s: steering changes too quickly to be judged by whole periods
_TURN_GAINS = np.array([[0.6], [1.4]])  # of the curvature, against the steering angle's
_SERVO_LAGS = np.array([0.02, 0.5, 1.2])  # as multiples of servo_time
_PLAY = 0.1  # rad by which trim and backlash may hold the wheels off their command
_STRAIGHT = 0.0015  # rad: a step of the odometry's heading
_LEAST_STRAIGHT = 0.07  # s: a filter that misses one reading of its gyro may repeat a heading
_UNTURNED_WHILE_STRAIGHT, _UNTURNED = 0.008, 0.06  # rad outside what any would have turned


class Command(NamedTuple):
    """A speed in m/s, when it was sent, and the label by which the watchdog confirms it."""

    label: str
    sent: float
    speed: float
    steering: float = 0.0
    """The angle in radians that it asks of the wheels."""


def contradiction(
    poses: PoseTrack, commands: Sequence[Command], since: float, settings: Settings
) -> str | None:
    """Return how the poses after the time `since` contradict the commands, if they do."""
    latest = poses.latest_time
    span = min(latest - since, MEMORY)
    if span < PERIOD:
        return None
    periods, slices = (latest - step * np.arange(int(span / step) + 1) for step in (PERIOD, _SLICE))
    sent, speeds, angles = np.array([command[1:] for command in commands]).T
    return _false_travel(poses, periods, sent, speeds, settings) or _false_heading(
        poses, slices, sent, angles, settings
    )


def _false_travel(
    poses: PoseTrack, times: Floats, sent: Floats, speeds: Floats, settings: Settings
) -> str | None:
    x, y, heading = poses.at(times)
    measured = -np.cumsum(travel(x, y, heading))
    shares = _shares(sent, times, settings.motor_time * _LAGS, settings)
    # A command within the dead band may or may not move the car.
    weakest = np.where(np.abs(speeds) < settings.min_speed - 1e-6, 0.0, _GAINS[0] * speeds)
    strongest = _GAINS[1] * speeds
    least = (shares @ np.minimum(weakest, strongest)).min(axis=(0, 1))
    most = (shares @ np.maximum(weakest, strongest)).max(axis=(0, 1))
    missed = np.maximum(least - measured, measured - most)
    still = np.maximum.accumulate(np.hypot(x - x[0], y - y[0]))[1:] < _STILL
    pose = f"the pose on {settings.pose_topic}"
    unseen = missed[still].max(initial=0.0)
    if still.sum() >= _STANDING:
        # Commands that go to and fro may add up to nothing, but no car stands still under them.
        # Earlier ones are left out: they may just have cancelled its momentum.
        since = (sent >= times[still.sum()] - settings.latency)[:, None]
        paths = shares[:, :, still] @ (since * np.column_stack([weakest, _GAINS[0] * speeds]))
        unseen = max(unseen, np.abs(paths).max(axis=2).min())
    if unseen > _MISSED_WHILE_STILL:
        return (
            f"{pose} is frozen although the car is told to move: {settings.if_deaf}its encoders or "
            "its motor may be dead, something may hold it, or its dead band may be over min_speed"
        )
    worst = missed.argmax()
    if missed[worst] > _MISSED:
        return (
            f"{pose} contradicts the commands, with {measured[worst]:+.2f} m where they give "
            f"{least[worst]:+.2f} to {most[worst]:+.2f} m: the encoders or the motor may have "
            "failed, or the odometry's heading overflowed; restart the car and run --check"
        )
    return None


def _false_heading(
    poses: PoseTrack, times: Floats, sent: Floats, angles: Floats, settings: Settings
) -> str | None:
    x, y, heading = poses.at(times)
    measured, rolled = heading[0] - heading[1:], -travel(x, y, heading)
    shares = _shares(sent, times, settings.servo_time * _SERVO_LAGS, settings)
    wheels = np.diff(shares @ angles, prepend=0.0) / _SLICE  # each car's mean angle in each slice
    ends = wheels.min(axis=(0, 1)) - _PLAY, wheels.max(axis=(0, 1)) + _PLAY
    turns = np.vstack([_TURN_GAINS * np.tan(end) for end in ends]) * rolled / WHEELBASE
    least, most = turns.min(axis=0).cumsum(), turns.max(axis=0).cumsum()
    subject = f"the heading on {settings.pose_topic}"
    straight = np.maximum.accumulate(np.abs(measured)) < _STRAIGHT
    # Any part of that stretch counts, or a turn to the left would excuse one to the right.
    unseen = (due - np.minimum.accumulate(np.minimum(due, 0.0)) for due in (least, -most))
    lasts = straight.sum() * _SLICE >= _LEAST_STRAIGHT
    if lasts and max(part[straight].max() for part in unseen) > _UNTURNED_WHILE_STRAIGHT:
        return (
            f"{subject} is frozen although the car is steered: its gyro or its steering servo may "
            "be dead; restart the car and run --check"
        )
    missed = np.maximum(least - measured, measured - most)
    worst = missed.argmax()
    if missed[worst] <= _UNTURNED:
        return None
    mend = "its gyro or its steering servo may have failed; restart the car and run --check"
    if np.maximum(least + measured, -measured - most)[: worst + 1].max() < _UNTURNED / 4:
        mend = "the steering is reversed, or else the gyro is; run --check"
    return (
        f"{subject} does not follow the steering, with {measured[worst]:+.2f} rad where that gives "
        f"{least[worst]:+.2f} to {most[worst]:+.2f} rad: {mend}"
    )


def _shares(sent: Floats, times: Floats, lags: Floats, settings: Settings) -> Floats:
    """Return a lag's output, integrated from each of `times[1:]` until `times[0]`.

    That is for a unit of each command. Its shape is (lags, delays, times - 1, commands).
    """
    ended = np.minimum(np.append(sent[1:], np.inf), sent + settings.stop_delay)
    lags = lags.reshape(-1, 1, 1, 1)
    delays = np.array([0.0, settings.latency + _LATE]).reshape(-1, 1, 1)

    def covered(switched: Floats) -> Floats:
        """The integral by each time after a unit step."""
        elapsed = np.maximum(times[:, None] - switched - delays, 0.0)
        return np.asarray(elapsed + lags * np.expm1(-elapsed / lags))

    shares = covered(sent) - covered(ended)
    return np.asarray(shares[..., :1, :] - shares[..., 1:, :])

"""Whether the measured motion is one that the commands could have caused.

A filter goes on publishing fresh poses after its encoders have died, and the shield would take
them for a car that stands still. So the poses are held against a family of cars, from the quickest
to the most sluggish, that were given the same commands. The heading plays no part in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.car import PERIOD
from zrls_gym.hardware.poses import PoseTrack, travel
from zrls_gym.hardware.settings import Settings

MEMORY = 2.0
"""Every stretch that ends at the latest pose is judged, up to this many seconds long."""

_GAINS = (0.6, 1.25)  # of the speed, against the command
_LAGS = np.array([0.02, 0.25, 0.6, 1.4])  # as multiples of motor_time
_LATE = PERIOD  # s by which a command may arrive later than usual
_STILL = 0.003  # m
_STANDING = 5  # periods: longer than any car takes to pass through rest
_MISSED_WHILE_STILL, _MISSED = 0.007, 0.04  # m outside what any of the cars would have covered


class Command(NamedTuple):
    """A speed in m/s, when it was sent, and the label by which the watchdog confirms it."""

    label: str
    sent: float
    speed: float


def contradiction(
    poses: PoseTrack, commands: Sequence[Command], since: float, settings: Settings
) -> str | None:
    """Return how the poses after the time `since` contradict the commands, if they do."""
    latest = poses.latest_time
    times = latest - PERIOD * np.arange(int(min(latest - since, MEMORY) / PERIOD) + 1)
    if len(times) < 2:
        return None
    x, y, heading = poses.at(times)
    measured = -np.cumsum(travel(x, y, heading))
    sent, speeds = np.array([command[1:] for command in commands]).T
    shares = _shares(sent, times, settings)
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
        paths = shares[:, :, still] @ np.column_stack([weakest, _GAINS[0] * speeds])
        unseen = max(unseen, np.abs(paths).max(axis=2).min())
    if unseen > _MISSED_WHILE_STILL:
        return (
            f"{pose} is frozen although the car is told to move: its encoders or its motor may be "
            "dead, something may hold it, or its dead band may be over min_speed"
        )
    worst = missed.argmax()
    if missed[worst] > _MISSED:
        return (
            f"{pose} contradicts the commands, with {measured[worst]:+.2f} m where they give "
            f"{least[worst]:+.2f} to {most[worst]:+.2f} m: the encoders or the motor may have "
            "failed, or the odometry's heading overflowed; restart the car and run --check"
        )
    return None


def _shares(sent: Floats, times: Floats, settings: Settings) -> Floats:
    """Return the travel from each of `times[1:]` until `times[0]`, for 1 m/s of each command.

    Its shape is (lags, delays, times - 1, commands).
    """
    ended = np.minimum(np.append(sent[1:], np.inf), sent + settings.stop_delay)
    lags = settings.motor_time * _LAGS.reshape(-1, 1, 1, 1)
    delays = np.array([0.0, settings.latency + _LATE]).reshape(-1, 1, 1)

    def covered(switched: Floats) -> Floats:
        """The travel by each time after a unit step of speed."""
        elapsed = np.maximum(times[:, None] - switched - delays, 0.0)
        return np.asarray(elapsed + lags * np.expm1(-elapsed / lags))

    shares = covered(sent) - covered(ended)
    return np.asarray(shares[..., :1, :] - shares[..., 1:, :])

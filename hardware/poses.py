"""From a stream of stamped poses to states on an even grid of time, placed in the arena."""

import math
from bisect import bisect
from collections import deque

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.car import PERIOD, WHEELBASE
from zrls_gym.hardware.messages import Pose
from zrls_gym.hardware.onboard.watchdog import MAX_SPEED, MAX_STEERING

POSE_DELAY = 0.07
"""A state is this many seconds old. It then lies between two poses of a 24 Hz stream, and the
command that answers it acts a whole period later even on a quick network."""
SPEED_WINDOW = 2 * PERIOD
"""Speed is the mean over this many seconds. Over one period, 1 mm steps would swamp it."""

_MAX_YAW_RATE = MAX_SPEED * math.tan(MAX_STEERING) / WHEELBASE
_JITTER = 0.05  # m, or rad, by which a pose may outrun the car
_COASTING = 0.4  # s at top speed that cover any stop, however long the stream was silent
_CLOCK_DRIFT = 1e-3  # s a second
_CLOCK_STEP = 1.0  # s
_OVERFLOW = 65.536  # m, or rad: the motor board counts thousandths in 16 bits
_KEPT = 1024


class PoseTrack:
    """The latest poses. One thread may `add` while another reads.

    Args:
        centre_ahead: metres from the tracked point forward to the point that the states describe.
        before: the track of an earlier connection, which this one must follow from.
    """

    def __init__(self, centre_ahead: float, before: "PoseTrack | None" = None) -> None:
        self._centre_ahead = centre_ahead
        self._poses: deque[Pose] = deque(maxlen=_KEPT)
        self._latest: Pose | None = before._latest if before else None
        self.count = 0
        self.jump: str | None = before.jump if before else None
        """What happened, once the pose has moved as no car can."""
        self.clock_stepped = False
        self._offset = -math.inf

    def add(self, pose: Pose, now: float) -> None:
        """Take in a pose that arrived at `now`. One whose stamp makes no progress is dropped."""
        last = self._latest
        if last is not None:
            elapsed = pose.time - last.time
            if self._poses:
                if elapsed <= 0:
                    return
                self.clock_stepped |= pose.time - now - self._offset > _CLOCK_STEP
                self._offset -= _CLOCK_DRIFT * elapsed
            pose = pose._replace(heading=last.heading + wrapped(pose.heading - last.heading))
            self.jump = self.jump or _jump(last, pose, elapsed if self._poses else _COASTING)
        # The clocks may be days apart. The quickest message says best by how much, and a burst of
        # old ones says nothing.
        self._offset = max(self._offset, pose.time - now)
        self._poses.append(pose)
        self._latest, self.count = pose, self.count + 1

    @property
    def latest_time(self) -> float:
        """When the latest pose was due here, had it come as quickly as the quickest."""
        return self._poses[-1].time - self._offset

    def stamp(self, now: float) -> float:
        """Return about what the poses' clock shows at `now`, or 0 before the first has come."""
        return max(0.0, now + self._offset)

    def covers(self, now: float) -> bool:
        """Say whether the poses have arrived that `state(now)` needs."""
        poses, time = self._poses, now + self._offset - POSE_DELAY
        return bool(poses) and poses[0].time <= time - SPEED_WINDOW and time <= poses[-1].time

    def is_current(self, now: float) -> bool:
        """Say whether the stream is still flowing, on the clock that it began with."""
        return self.covers(now - SPEED_WINDOW) and not self.clock_stepped

    def state(self, now: float) -> Floats:
        """Return (x, y, heading, speed) in the stream's own frame, `POSE_DELAY` before `now`."""
        x, y, heading = self.at(now - POSE_DELAY - np.linspace(SPEED_WINDOW, 0, 3))
        centre = compose(
            np.array([x[-1], y[-1], heading[-1]]), np.array([self._centre_ahead, 0, 0])
        )
        return np.append(centre, travel(x, y, heading).sum() / SPEED_WINDOW)

    def at(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the tracked point's x, y and unwrapped heading, on the clock of `latest_time`."""
        wanted, poses = times + self._offset, list(self._poses)
        first = max(0, bisect(poses, wanted.min(), key=lambda pose: pose.time) - 1)
        stamps, *columns = zip(*poses[first:], strict=True)
        x, y, heading = (np.interp(wanted, stamps, column) for column in columns)
        return x, y, heading


def travel(x: Floats, y: Floats, heading: Floats) -> Floats:
    """Return the signed distance from each pose to the next."""
    # The sideways swing of a point on the car's axis adds nothing along the heading.
    middle = (heading[:-1] + heading[1:]) / 2
    return np.asarray(np.diff(x) * np.cos(middle) + np.diff(y) * np.sin(middle))


def compose(frame: Floats, pose: Floats) -> Floats:
    """Return an (x, y, heading) that is given within `frame`, as seen from outside it."""
    cosine, sine = math.cos(frame[2]), math.sin(frame[2])
    x, y = (
        frame[0] + cosine * pose[0] - sine * pose[1],
        frame[1] + sine * pose[0] + cosine * pose[1],
    )
    return np.array([x, y, wrapped(frame[2] + pose[2])])


def frame_between(measured: Floats, placed: Floats) -> Floats:
    """Return the frame for which `compose(frame, measured)` is `placed`."""
    turn = placed[2] - measured[2]
    turned = compose(np.array([0.0, 0.0, turn]), measured)
    return np.append(placed[:2] - turned[:2], turn)


def wrapped(angle: float) -> float:
    """Return the angle within ±π."""
    return math.remainder(angle, math.tau)


def _jump(last: Pose, pose: Pose, elapsed: float) -> str | None:
    moved, turned = math.hypot(pose.x - last.x, pose.y - last.y), abs(pose.heading - last.heading)
    span = min(elapsed, _COASTING)
    if moved > MAX_SPEED * span + _JITTER or turned > _MAX_YAW_RATE * span + _JITTER:
        jump = f"the pose jumped by {moved:.2f} m and {turned:.2f} rad"
        if max(moved, abs(turned - abs(wrapped(_OVERFLOW)))) < _MAX_YAW_RATE * span + _JITTER:
            return f"{jump}, as the odometry's heading overflows after 5.2 turns one way"
        return jump
    return None

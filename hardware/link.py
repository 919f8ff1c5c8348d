"""The link to a car: commands out, states in, and a stop whenever either is in doubt."""

import math
import secrets
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.car import MAX_STEERING, PERIOD, WHEELBASE
from zrls_gym.hardware import messages
from zrls_gym.hardware.connection import Connection
from zrls_gym.hardware.errors import HardwareError
from zrls_gym.hardware.exits import ExitGuard
from zrls_gym.hardware.messages import Message
from zrls_gym.hardware.motion import Command, contradiction
from zrls_gym.hardware.onboard.watchdog import HEARTBEAT_TOPIC, SILENCE
from zrls_gym.hardware.poses import PoseTrack
from zrls_gym.hardware.settings import Settings

if TYPE_CHECKING:
    from zrls_gym.hardware.emulator.simulated_time import SimulatedConnection

Dial: TypeAlias = "Callable[[str], Connection | SimulatedConnection]"

SETTLE_TIMEOUT = 5.0  # s
AFTERMATH = 0.45
"""The seconds for which a command shows in the states."""

_POLL = 0.004  # s
_AT_REST = 0.02  # m/s
# The first message takes 0.3 s to arrive, and the shield assumes that the last few were stops.
_WARM_UP = 6  # periods
_LATE, _HELD_UP = 0.04, 0.075  # s beyond the usual round trip
_ROLL_OUT = 0.8  # s
_RAW_THROTTLE = 35  # ms: every other message, which spares the car's computer
_BLOCKED = (
    "after an outage, rosbridge may still be held up by the lost connection, which the present "
    "launch file ends within 3 s"
)


class Link:
    """One connection to one car. It starts halted, and `settle` lets it drive.

    Args:
        before: the poses of an earlier link to the same car.
        dial: opens the connection, by default a WebSocket.
    """

    def __init__(
        self,
        url: str,
        settings: Settings,
        before: PoseTrack | None = None,
        dial: "Dial | None" = None,
    ) -> None:
        self.url, self.settings = url, settings
        self.poses = PoseTrack(settings.centre_ahead, before)
        self.judges_motion = True
        """Whether motion that contradicts the commands is a failure."""
        self.round_trips: deque[float] = deque(maxlen=50)
        """The seconds from each recent command to the watchdog's receipt."""
        self.halted = True
        self._heartbeat: float | None = None
        self._unconfirmed: deque[Command] = deque(maxlen=100)
        self._sent: deque[Command] = deque(maxlen=50)
        self._lost: deque[Command] = deque(maxlen=50)
        self._raw_poses = PoseTrack(0.0)
        self._judged_from, self._late_at = math.inf, -math.inf
        connection = self.connection = (dial or Connection)(url)
        kind = messages.TWIST_STAMPED if settings.watchdog or settings.stamped else messages.TWIST
        connection.advertise(settings.commands_go_to, self._type(kind))
        pose_type = self._type(messages.POSE_TYPES[settings.pose_type])
        connection.subscribe(settings.pose_topic, pose_type, self._on_pose)
        if settings.raw_topic:
            connection.subscribe(
                settings.raw_topic, pose_type, self._on_raw_pose, throttle_rate=_RAW_THROTTLE
            )
        if settings.watchdog:
            connection.subscribe(HEARTBEAT_TOPIC, self._type(messages.HEADER), self._on_heartbeat)
        self._guard = ExitGuard(self.halt, self.close)

    def settle(self) -> Floats:
        """Send stops until the link works and the car is at rest, and return its state."""
        self.halted = True
        self.round_trips.clear()
        problem = None
        for period in range(round(SETTLE_TIMEOUT / PERIOD)):
            self.stop()
            now = self.connection.now()
            self.connection.sleep(PERIOD)
            self._check_connection()
            # A pose that turns false just before a stop shows it only as the car rolls out.
            if any(sent.speed and now - sent.sent < _ROLL_OUT for sent in self._sent.copy()):
                self._check_motion()
            problem = self._unsettled(now)
            if problem is None and period >= _WARM_UP:
                self.halted, self._judged_from = False, now
                return self.poses.state(now)
        raise self._failure(str(problem))

    def drive(self, speed: float, steering: float, duration: float = SILENCE) -> None:
        """Command a speed (m/s) and a steering angle (rad), both clamped.

        A stop follows after `duration` seconds, unless another command has.
        """
        self._check()
        if not math.isfinite(speed + steering):
            raise self._failure(f"the command ({speed}, {steering}) is not finite: mend the policy")
        if not self.poses.is_current(self.connection.now()):
            speed = steering = 0.0  # `state_at` will tell a failure from a pause
        cap = self.settings.max_speed
        command = self._send(
            min(max(speed, -cap), cap), min(max(steering, -MAX_STEERING), MAX_STEERING)
        )
        # The caller may be late, or never come back: a wrapper ended its episode, or it failed.
        self.connection.call_later(
            duration, lambda: self.stop() if self._sent[-1] is command else None
        )
        if self.halted:  # by a signal or another thread, since the check
            self.stop()

    def state_at(self, time: float) -> Floats:
        """Wait until `time`, and then for the poses that give its state, in their own frame."""
        self.connection.sleep(max(0.0, time - self.connection.now()))
        # Counting polls, not seconds, does not blame the link for a pause of this whole process.
        for _ in range(round(self.settings.timeout / _POLL)):
            self._check()
            if self.poses.covers(time) and not self._commands_are_lost(time):
                self._check_motion()
                return self.poses.state(time)
            self.connection.sleep(_POLL)
        if self.poses.covers(time):
            raise self._failure("the watchdog has stopped confirming commands: check the network")
        raise self._failure(
            f"the pose on {self.settings.pose_topic} is stale: check the network and the car"
        )

    def is_punctual(self) -> bool:
        """Say whether the commands that still act on the car were all confirmed in good time."""
        now, waiting = self.connection.now(), self._unconfirmed.copy()
        overdue = bool(waiting) and now - waiting[0].sent > self.settings.latency + _LATE
        return not overdue and now - self._late_at > AFTERMATH

    def stop(self) -> None:
        """Command a standstill with straight wheels."""
        self._send(0.0, 0.0)

    def halt(self) -> None:
        """Stop, and refuse to drive until the next `settle`."""
        self.halted = True
        self.stop()

    def close(self) -> None:
        """Stop the car, which closing alone would not do, and disconnect."""
        self.halt()
        self.connection.close()
        self._guard.release()

    def _send(self, speed: float, steering: float) -> Command:
        settings, now, turn = self.settings, self.connection.now(), steering
        if settings.steering == "yaw_rate":
            # As in the spec, a speed that may move nothing does not steer either.
            steering *= abs(speed) >= max(min(settings.min_speed, settings.max_speed) - 1e-6, 1e-6)
            turn = speed * math.tan(steering) / WHEELBASE
        command = Command(secrets.token_hex(4), now, speed, steering)
        self._sent.append(command)
        message = messages.twist(speed, turn)
        if settings.watchdog:
            header = messages.header(self._heartbeat or 0.0, command.label, settings.ros)
            message = {"header": header, "twist": message}
            self._unconfirmed.append(command)
        elif settings.stamped:  # such a driver drops a command that is old by its own clock
            header = messages.header(self.poses.stamp(now), "base_link", settings.ros)
            message = {"header": header, "twist": message}
        self.connection.publish(settings.commands_go_to, message)
        return command

    def _on_pose(self, message: Message) -> None:
        if pose := messages.read_pose(message):
            self.poses.add(pose, self.connection.now())
            if self.poses.jump and not self.halted:
                self.halt()

    def _on_raw_pose(self, message: Message) -> None:
        if pose := messages.read_pose(message):
            raw = self._raw_poses
            raw.add(pose, self.connection.now())
            if raw.jump:
                self.poses.jump, raw.jump = self.poses.jump or raw.jump, None
                self.halt()

    def _on_heartbeat(self, message: Message) -> None:
        self._heartbeat = messages.read_time(message)
        for count, command in enumerate(self._unconfirmed.copy(), 1):
            if command.label == message["frame_id"]:
                self.round_trips.append(self.connection.now() - command.sent)
                if count > 1 or self.round_trips[-1] > self.settings.latency + _LATE:
                    self._late_at = command.sent
                if self.round_trips[-1] > self.settings.latency + _HELD_UP:
                    # The next command may have been right behind it, and left it no time to act.
                    self._judged_from = self.connection.now()
                *skipped, _ = (self._unconfirmed.popleft() for _ in range(count))
                # A late stop is obeyed, though not confirmed.
                self._lost.extend(earlier for earlier in skipped if earlier.speed)

    def _commands_are_lost(self, now: float) -> bool:
        """Say whether three commands in a row have gone unconfirmed."""
        waiting = self._unconfirmed.copy()
        return len(waiting) >= 3 and now - waiting[0].sent > SILENCE + self.settings.latency

    def _unsettled(self, now: float) -> str | None:
        """Return why the car may not drive yet, if it may not."""
        settings = self.settings
        if not self.poses.count:
            kind = self._type(messages.POSE_TYPES[settings.pose_type])
            mend = "start the car's driver, or set pose_topic, pose_type and ros"
            if self._heartbeat is None:
                mend = f"{_BLOCKED}; otherwise {mend}"
            return f"no {kind} arrives on {settings.pose_topic}: {mend}"
        if not self.poses.covers(now):
            return f"the stamps on {settings.pose_topic} do not keep up with time: check its source"
        if settings.watchdog and self._heartbeat is None:
            return (
                f"no watchdog is heard on {HEARTBEAT_TOPIC}: {_BLOCKED}; otherwise start "
                f"{settings.launch_file} on the car"
            )
        if settings.watchdog and (len(self.round_trips) < 3 or self._commands_are_lost(now)):
            return (
                f"the watchdog confirms too few commands on {settings.commands_go_to}, so they are "
                "late or lost: check the network"
            )
        if abs(speed := self.poses.state(now)[3]) > _AT_REST:
            return (
                f"the car moves at {speed:.2f} m/s although told to stop: see what else drives it"
            )
        return None

    def _check(self) -> None:
        self._check_connection()
        if self.poses.jump:
            raise self._failure(
                f"{self.poses.jump}, so the arena is no longer where it was: put the car on its "
                "starting mark and start again, after an overflow with its power off and on"
            )
        if self.halted:
            raise self._failure("the car has been stopped: call reset() to drive on")

    def _check_motion(self) -> None:
        if self.judges_motion:
            lost = set(self._lost.copy())
            obeyed = [command for command in self._sent.copy() if command not in lost]
            if found := contradiction(self.poses, obeyed, self._judged_from, self.settings):
                # The car may be anywhere by now.
                self.poses.jump = f"the pose on {self.settings.pose_topic} has been false"
                raise self._failure(found)

    def _check_connection(self) -> None:
        if not self.connection.is_open:
            raise self._failure(
                f"the connection to {self.url} was lost: check the network and rosbridge"
            )
        if self.poses.clock_stepped:
            raise self._failure(
                f"the clock of {self.settings.pose_topic} was set forward: start again"
            )

    def _failure(self, message: str) -> HardwareError:
        self.halt()
        self._judged_from = math.inf
        return HardwareError(message)

    def _type(self, name: str) -> str:
        return messages.type_name(name, self.settings.ros)

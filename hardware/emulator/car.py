"""The emulator's car: its body, the vendor's driver and its sensors. It has no clock or socket."""

import cmath
import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from zrls_gym.envs.car import WHEELBASE
from zrls_gym.envs.goal_task import FOOTPRINT
from zrls_gym.hardware.layout import Layout
from zrls_gym.hardware.messages import Pose
from zrls_gym.hardware.onboard.watchdog import MAX_SPEED, MAX_STEERING, STOP
from zrls_gym.hardware.settings import DRIVER_TIMEOUT, USUAL_LATENCY, Options

TICK = 0.005  # s

_TICKS_PER_FRAME = 4  # the driver writes to the motor board at 50 Hz
_TRIM = 0.015  # added to the tangent of the steering angle
_FRESH_GAIN, _SAG, _RANGE = 0.95, 0.1, 200.0  # the motor's gain falls by _SAG over about _RANGE m
_STICTION = 1e-4  # m/s
_COASTING = 11 / 9  # the speed lag with the motor off, as a multiple of that under power
_LAG_PER_KG = 0.075  # s
_UNDERSTEER = 3  # the share of the curvature that is lost, as a multiple of the slip
# A motor board with a speed loop: accelerations in m/s², and the lag of its current in s.
_FRICTION, _MOST_INTEGRAL, _MOST_PUSH, _CURRENT_LAG = 0.15, 0.5, 4.0, 0.02

_Seconds = Annotated[float, Field(ge=0)]


class Scenario(Options):
    """What the emulated car is, and what befalls it. Times count from when it first moves."""

    servo_lag: Annotated[float, Field(ge=0, le=2)] = 0.1
    speed_lag: Annotated[float, Field(ge=0, le=5)] = 0.18
    speed_loop: Annotated[float, Field(ge=0, le=10)] = 0.0
    backlash: Annotated[float, Field(ge=0, le=0.3)] = 0.0
    dead_band: Annotated[float, Field(ge=0)] = 0.06
    slip: Annotated[float, Field(ge=0, le=0.3)] = 0.02
    encoders_fail_at: _Seconds | None = None
    motor_fails_at: _Seconds | None = None
    gyro_fails_at: _Seconds | None = None
    payload: Annotated[float, Field(ge=0, le=20)] = 0.0
    payload_at: _Seconds = 0.0
    latency: Annotated[float, Field(ge=0, le=10)] = USUAL_LATENCY
    drops: Annotated[float, Field(ge=0, le=1)] = 0.0
    stall_at: _Seconds | None = None
    stall_for: _Seconds = 2.0
    jump_at: _Seconds | None = None
    jump_by: float = 2.0
    odometry_drift: float = 0.0
    ros: Literal[1, 2] = 1
    steering: Literal["angle", "yaw_rate"] = "angle"
    watchdog: bool = True
    stamped: bool = False
    seed: Annotated[int, Field(ge=0)] = 0


class EmulatedCar:
    """A bicycle model with a real car's faults. No wall halts it: contacts are counted."""

    gyro_works = True
    _servo_angle = _integral = _push = 0.0

    def __init__(self, layout: Layout, scenario: Scenario) -> None:
        self._arena, self._scenario = layout.arena, scenario
        self.state = np.append(layout.start, 0.0)
        """The true (x, y, heading, speed) in the arena."""
        self.wheel_angle = 0.0
        self.encoders_work = self.motor_works = True
        self.ticks = 0
        self.payload = 0.0
        self.command = STOP
        """The (linear.x, angular.z) that the driver holds."""
        self.board = STOP
        """The same, as it last reached the motor board."""
        self.started_at = math.inf
        self.stopped_at = 0.0
        """When the driver's speed last became zero."""
        self.distance = 0.0
        self.violations = 0
        self.clearance = self.least_clearance = self._clearance()
        self.pose_error = 0.0
        """Metres added to the x of every pose that is reported."""
        self.reckoned = np.zeros(3)
        """The rear axle's (x, y, heading) by dead reckoning, which starts from zero."""
        self._misplaced = 0j
        self._commanded_at = 0.0

    @property
    def time(self) -> float:
        """Seconds since the car was switched on."""
        return self.ticks * TICK

    def receive(self, speed: float, turn: float) -> None:
        """Hand the driver a command, which it does not clamp."""
        if self.command[0] and not speed:
            self.stopped_at = self.time
        if speed:
            self.started_at = min(self.started_at, self.time)
        self.command, self._commanded_at = (speed, turn), self.time

    def tick(self) -> None:
        """Let `TICK` pass."""
        self.ticks += 1
        if self.ticks % _TICKS_PER_FRAME == 0:
            if self.time - self._commanded_at > DRIVER_TIMEOUT:
                self.receive(*STOP)
            self.board = (_as_int16(self.command[0]), _as_int16(self.command[1]))
        speed, turn = self.board
        if self._scenario.steering == "yaw_rate":
            turn = math.atan(WHEELBASE * turn / speed) if speed else 0.0
        aim = min(max(turn, -MAX_STEERING), MAX_STEERING)
        self._servo_angle += _share(self._scenario.servo_lag) * (aim - self._servo_angle)
        servo, play = self._servo_angle, self._scenario.backlash / 2
        self.wheel_angle = min(max(self.wheel_angle, servo - play), servo + play)
        if speed or self.state[3]:
            self._move(speed if self.motor_works and abs(speed) >= self._scenario.dead_band else 0)

    def figures(self) -> dict[str, float]:
        """Return what has truly happened."""
        return {
            "true_violations": self.violations,
            "least_true_clearance": self.least_clearance,
            "true_distance": self.distance,
            "payload": self.payload,
        }

    def odometry(self, time: float, raw: bool) -> Pose:
        """Return the dead-reckoned pose in steps of 1 mm and 1 mrad. The raw one overflows."""
        x, y, heading = self.reckoned.tolist()
        if raw:
            return Pose(time, *map(_as_int16, (x + self.pose_error, y, heading)))
        place = complex(x + self.pose_error, y) + self._misplaced
        return Pose(time, *(round(value, 3) for value in (place.real, place.imag, heading)))

    def mocap(self, time: float, generator: np.random.Generator) -> Pose:
        """Return the true pose, as cameras would see it."""
        x, y, heading = (self.state[:3] + generator.uniform(-3e-4, 3e-4, 3)).tolist()
        return Pose(time, x + self.pose_error, y, heading)

    def _move(self, speed: float) -> None:
        scenario, (x, y, heading, before) = self._scenario, self.state.tolist()
        target = (1 - scenario.slip) * min(max(speed, -MAX_SPEED), MAX_SPEED)
        lag = scenario.speed_lag * (1 if speed else _COASTING) + _LAG_PER_KG * self.payload
        if scenario.speed_loop:
            after = self._regulated(before, target, lag)
        else:
            gain = _FRESH_GAIN - _SAG * (1 - math.exp(-self.distance / _RANGE))
            after = before + _share(lag) * (gain * target - before)
        after *= bool(speed or abs(after) > _STICTION)
        travel = TICK * (before + after) / 2
        slope = (1 - _UNDERSTEER * scenario.slip) * (math.tan(self.wheel_angle) + _TRIM)
        turned = travel * slope / WHEELBASE
        # The middle of the wheelbase swings out as the car turns about its rear axle.
        moved = travel * complex(1, slope / 2) * cmath.exp(1j * (heading + turned / 2))
        self.state = np.array([x + moved.real, y + moved.imag, heading + turned, after])
        self.distance += abs(travel)
        self._reckon(travel / (1 - scenario.slip), turned + scenario.odometry_drift * abs(travel))
        was, self.clearance = self.clearance, self._clearance()
        self.violations += was >= 0 > self.clearance
        self.least_clearance = min(self.least_clearance, self.clearance)

    def _regulated(self, speed: float, target: float, lag: float) -> float:
        """Return the next speed under a PI loop, which works against friction and can overshoot."""
        wanted = (target - speed) / max(lag, 2 * _CURRENT_LAG)
        integral = self._integral + self._scenario.speed_loop * wanted * TICK if target else 0.0
        self._integral = min(max(integral, -_MOST_INTEGRAL), _MOST_INTEGRAL)
        wanted = min(max(wanted + self._integral, -_MOST_PUSH), _MOST_PUSH)
        self._push += _share(_CURRENT_LAG) * (wanted - self._push)
        return speed + TICK * (self._push - _FRICTION * math.tanh(speed / 0.01))

    def _reckon(self, rolled: float, turned: float) -> None:
        """Count what the wheels have rolled and the gyro has turned."""
        turned *= self.gyro_works
        heading = float(self.reckoned[2]) + turned / 2
        moved = self.encoders_work * rolled * cmath.exp(1j * heading)
        self.reckoned += [moved.real, moved.imag, turned]
        # The filter reads each move relative to the raw heading, and keeps a heading of its own.
        # So it shows no jump when the raw one overflows, but from then on it moves the wrong way.
        overflow = round(heading, 3) - _as_int16(heading)
        self._misplaced += moved * (cmath.exp(1j * overflow) - 1) if abs(overflow) > 1 else 0

    def _clearance(self) -> float:
        return float(self._arena.clearance(self.state[:2])) - FOOTPRINT


def _share(lag: float) -> float:
    """Return the share of the gap to its target that a first-order lag closes in a tick."""
    return -math.expm1(-TICK / lag) if lag else 1.0


def _as_int16(value: float) -> float:
    """Return a value as the serial line carries it: in thousandths, in 16 bits."""
    return ((round(1000 * value) + 2**15) % 2**16 - 2**15) / 1000

"""The emulator's rosbridge and network, in front of its car. Time passes only by `advance`."""

import json
import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from zrls_gym.hardware import messages
from zrls_gym.hardware.emulator.car import TICK, EmulatedCar, Scenario
from zrls_gym.hardware.layout import Layout
from zrls_gym.hardware.messages import Message
from zrls_gym.hardware.onboard import watchdog as onboard

MOCAP_TOPIC = "/mocap"
FIRST_PUBLISH_DELAY = 0.3  # s for ROS to connect a new publisher to its subscribers

_EPOCH = 1.5e9  # the car's date is years off
_STREAMS = {
    "/odom": (messages.POSE_TYPES["odometry"], 24),
    "/odom_raw": (messages.POSE_TYPES["odometry"], 50),
    MOCAP_TOPIC: (messages.POSE_TYPES["mocap"], 100),
    onboard.HEARTBEAT_TOPIC: (
        messages.HEADER,
        round(1 / onboard.TICK / onboard.TICKS_PER_HEARTBEAT),
    ),
}
"""Each topic's type and rate in Hz."""
_SPEED_STEP = 0.05  # m/s: 1 mm in a frame of 20 ms
_BACKLOG = 10_000


class Client:
    """One connection: what it has asked for, and what is on its way, with the times it is due."""

    def __init__(self) -> None:
        self.up: deque[tuple[float, str]] = deque(maxlen=_BACKLOG)
        self.down: deque[tuple[float, str]] = deque(maxlen=_BACKLOG)
        self.held: dict[str, Message] = {}
        self.connected_at: dict[str, float] = {}
        self.throttles: dict[str, float] = {}
        self.sent_at: dict[str, float] = {}
        self.is_open = True


class EmulatedBridge:
    """Speaks rosbridge's advertise, publish and subscribe. Like it, it ignores a bad message."""

    def __init__(self, layout: Layout, scenario: Scenario) -> None:
        self.scenario = scenario
        self.car = EmulatedCar(layout, scenario)
        self.clients: list[Client] = []
        self.stalled_until = {"up": 0.0, "down": 0.0}
        self.clock_offset = _EPOCH
        yaw_rate = scenario.steering == "yaw_rate"
        self._watchdog = onboard.Watchdog(max_turn=math.inf if yaw_rate else onboard.MAX_STEERING)
        self._generator = np.random.default_rng(scenario.seed)
        self._events = {
            "payload": scenario.payload_at,
            "stall": scenario.stall_at,
            "jump": scenario.jump_at,
            "encoders": scenario.encoders_fail_at,
            "motor": scenario.motor_fails_at,
            "gyro": scenario.gyro_fails_at,
        }

    def connect(self) -> Client:
        """Add a client. What it has sent is still delivered after its `is_open` is cleared."""
        self.clients.append(Client())
        return self.clients[-1]

    def send(self, client: Client, text: str) -> None:
        """Put a client's message on the network."""
        client.up.append((self.car.time + self.scenario.latency / 2, text))

    def arrivals(self, client: Client) -> Iterator[str]:
        """Take the messages that have now reached a client."""
        return self._due(client.down, "down")

    def stall(self, duration: float, directions: tuple[str, ...] = ("up", "down")) -> None:
        """Hold all traffic, with the sockets left open, and then deliver it in a burst."""
        self.stalled_until.update(dict.fromkeys(directions, self.car.time + duration))

    def advance(self, time: float) -> None:
        """Run until this many seconds after the start."""
        while self.car.time + TICK <= time + 1e-9:
            self.car.tick()
            self._befall()
            for client in self.clients:
                self._serve(client)
            self.clients = [client for client in self.clients if client.is_open or client.up]
            if self._is_time_for(1 / onboard.TICK):
                self._relay(self._watchdog.tick(self.car.time))
            for topic, (_, rate) in _STREAMS.items():
                if self._is_time_for(rate):
                    self._broadcast(topic)

    def _befall(self) -> None:
        for name, time in list(self._events.items()):
            if time is not None and self.car.time >= self.car.started_at + time:
                del self._events[name]
                if name == "payload":
                    self.car.payload += self.scenario.payload
                elif name == "stall":
                    self.stall(self.scenario.stall_for)
                elif name == "jump":
                    self.car.pose_error += self.scenario.jump_by
                elif name == "encoders":
                    self.car.encoders_work = False
                elif name == "gyro":
                    self.car.gyro_works = False
                else:
                    self.car.motor_works = False

    def _serve(self, client: Client) -> None:
        self._forward(client)
        for text in self._due(client.up, "up"):
            with suppress(*_MALFORMED):
                self._obey(client, json.loads(text))
            self._forward(client)

    def _forward(self, client: Client) -> None:
        """Pass on the newest command of each topic, once ROS has connected it."""
        for topic in list(client.held):
            if self.car.time >= client.connected_at[topic]:
                with suppress(*_MALFORMED):
                    self._command(topic, client.held.pop(topic))

    def _obey(self, client: Client, request: Message) -> None:
        operation, topic = request["op"], request["topic"]
        driver = messages.TWIST_STAMPED if self.scenario.stamped else messages.TWIST
        commands = {"/cmd_vel": driver, onboard.COMMAND_TOPIC: messages.TWIST_STAMPED}
        if operation == "advertise" and self._is_type(request["type"], commands[topic]):
            client.connected_at.setdefault(topic, self.car.time + FIRST_PUBLISH_DELAY)
        elif operation == "publish" and topic in client.connected_at and not self._is_dropped():
            client.held[topic] = request["msg"]
        elif operation == "subscribe" and self._is_type(request.get("type"), _STREAMS[topic][0]):
            client.throttles[topic] = request.get("throttle_rate", 0) / 1000
        elif operation == "unsubscribe":
            del client.throttles[topic]

    def _command(self, topic: str, message: Message) -> None:
        if topic != onboard.COMMAND_TOPIC:
            self.car.receive(*_read_twist(message["twist"] if self.scenario.stamped else message))
        elif self.scenario.watchdog:
            header, command = message["header"], _read_twist(message["twist"])
            stamp, label = messages.read_time(header), str(header.get("frame_id", ""))
            self._relay(self._watchdog.receive(self.car.time, stamp, label, *command))
            self._broadcast(onboard.HEARTBEAT_TOPIC)

    def _relay(self, command: tuple[float, float] | None) -> None:
        if command is not None:
            self.car.receive(*command)

    def _broadcast(self, topic: str) -> None:
        now = self.car.time
        if topic == onboard.HEARTBEAT_TOPIC and not self.scenario.watchdog:
            return
        for client in self.clients:
            waited = now - client.sent_at.get(topic, -math.inf)
            if waited >= client.throttles.get(topic, math.nan) and not self._is_dropped():
                text = json.dumps({"op": "publish", "topic": topic, "msg": self._message(topic)})
                client.down.append((now + self.scenario.latency / 2, text))
                client.sent_at[topic] = now

    def _message(self, topic: str) -> Message:
        car, ros, date = self.car, self.scenario.ros, self.clock_offset + self.car.time
        if topic == onboard.HEARTBEAT_TOPIC:
            return messages.header(car.time, self._watchdog.receipt, ros)
        if topic == MOCAP_TOPIC:
            return messages.pose_stamped(car.mocap(date, self._generator), ros)
        raw = topic == "/odom_raw"
        speed = _SPEED_STEP * round(car.state[3] / _SPEED_STEP) * (raw and car.encoders_work)
        return messages.odometry(car.odometry(date, raw), speed, ros)

    def _due(self, queue: deque[tuple[float, str]], direction: str) -> Iterator[str]:
        now = self.car.time
        while queue and max(queue[0][0], self.stalled_until[direction]) <= now + TICK / 2:
            yield queue.popleft()[1]

    def _is_time_for(self, rate: float) -> bool:
        per_second = round(1 / TICK)
        return self.car.ticks * rate % per_second < rate

    def _is_type(self, asked: str | None, actual: str) -> bool:
        # ROS 2's bridge also knows the ROS 1 spelling, but not the other way round.
        return asked in (None, actual, messages.type_name(actual, self.scenario.ros))

    def _is_dropped(self) -> bool:
        return bool(self.scenario.drops) and self._generator.random() < self.scenario.drops


_MALFORMED = (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError)


def _read_twist(message: Any) -> tuple[float, float]:
    """Return linear.x and angular.z. As in rosbridge, one wrong field or type loses the message."""
    vectors = {"linear": {"x": 0.0}, "angular": {"z": 0.0}}
    for name, vector in message.items():
        for axis, value in vector.items():
            if axis not in ("x", "y", "z") or type(value) not in (int, float):
                raise TypeError(axis)
            # A number too large for the serial line's arithmetic raises here, and so does NaN.
            vectors[name][axis] = round(1000.0 * value) / 1000
    return vectors["linear"]["x"], vectors["angular"]["z"]

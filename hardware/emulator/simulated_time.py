"""A connection to the emulator that has no socket, and a clock that runs as fast as it can."""

import json
from collections.abc import Callable
from typing import Any

from zrls_gym.hardware.emulator.bridge import EmulatedBridge
from zrls_gym.hardware.emulator.car import TICK, Scenario
from zrls_gym.hardware.layout import LayoutLike, load_layout
from zrls_gym.hardware.messages import Message

URL = "ws://127.0.0.1:1"
"""An address for an env whose connection is simulated. It is never dialled."""


class SimulatedConnection:
    """Stands in for `Connection`. Time passes only in `sleep`, so a drive repeats exactly."""

    def __init__(self, bridge: EmulatedBridge) -> None:
        self.bridge, self.client = bridge, bridge.connect()
        self.callbacks: dict[str, Callable[[Message], None]] = {}
        self.timers: list[tuple[float, Callable[[], None]]] = []

    @property
    def is_open(self) -> bool:
        """False once either side has closed."""
        return self.client.is_open

    def subscribe(
        self, topic: str, kind: str, callback: Callable[[Message], None], throttle_rate: int = 0
    ) -> None:
        """Ask for a topic's messages, at least `throttle_rate` milliseconds apart."""
        self.callbacks[topic] = callback
        self._send(op="subscribe", topic=topic, type=kind, throttle_rate=throttle_rate)

    def advertise(self, topic: str, kind: str) -> None:
        """Announce a topic."""
        self._send(op="advertise", topic=topic, type=kind)

    def publish(self, topic: str, message: Message) -> None:
        """Send a message."""
        self._send(op="publish", topic=topic, msg=message)

    def close(self) -> None:
        """Hang up."""
        self.client.is_open = False

    def call_later(self, delay: float, callback: Callable[[], None]) -> None:
        """Run `callback` during a later `sleep`."""
        self.timers.append((self.now() + delay, callback))
        self.timers.sort(key=lambda timer: timer[0])

    def now(self) -> float:
        """Return the seconds since the car was switched on."""
        return self.bridge.car.time

    def sleep(self, duration: float) -> None:
        """Run the car, and deliver what arrives meanwhile."""
        for _ in range(round(duration / TICK)):
            self.bridge.advance(self.now() + TICK)
            for message in map(json.loads, self.bridge.arrivals(self.client)):
                self.callbacks[message["topic"]](message["msg"])
            while self.timers and self.timers[0][0] <= self.now():
                self.timers.pop(0)[1]()

    def _send(self, **request: Any) -> None:
        if self.is_open:
            self.bridge.send(self.client, json.dumps(request))


class SimulatedCar:
    """An emulator in simulated time, with the arguments of `Emulator` but for its port.

    >>> import gymnasium as gym
    >>> car = SimulatedCar(dead_band=0.2)
    >>> with gym.make("zrls_gym/JetRacer-v0", url=car.url, dial=car.dial) as env:
    ...     _ = env.reset(), env.step([0.1, 0.0]), env.step([0.1, 0.0])
    >>> car.figures()["true_distance"]
    0.0
    """

    url = URL

    def __init__(self, arena: LayoutLike = None, **scenario: Any) -> None:
        self.bridge = EmulatedBridge(load_layout(arena), Scenario.checked(**scenario))

    def dial(self, url: str) -> SimulatedConnection:
        """Open a connection."""
        return SimulatedConnection(self.bridge)

    def figures(self) -> dict[str, float]:
        """Return what has truly happened to the car."""
        return self.bridge.car.figures()

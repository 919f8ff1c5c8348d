"""One WebSocket to rosbridge, through roslibpy, and the clock that goes with it."""

import gc
import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from zrls_gym._base.errors import require
from zrls_gym.hardware.errors import HardwareError
from zrls_gym.hardware.messages import Message

CONNECT_TIMEOUT = 5.0  # s

_CLOSE_TIMEOUT = 0.5


class Connection:
    """A connection that, once lost, stays lost.

    roslibpy reconnects by itself and then sends what was published in the meantime, which drives a
    stopped car off again. So messages go straight to the first socket, or else nowhere.
    """

    def __init__(self, url: str) -> None:
        self._roslibpy = require("roslibpy", "hardware")
        gc.collect()  # the full collection that all the importing has made due takes a period
        # It warns when it gives up reconnecting, which here is the intent.
        logging.getLogger("roslibpy").addHandler(_SILENT)
        self._opened, self._closed = threading.Event(), threading.Event()
        self._socket: Any = None
        # Twisted's reactor cannot be restarted, and asyncio's loop can serve one env after another.
        self._ros = self._roslibpy.Ros(url, transport="asyncio")
        self._ros.factory.maxRetries = 0
        self._ros.on("close", lambda _: self._closed.set())
        self._ros.factory.on_ready(self._on_ready)
        if not self._opened.wait(CONNECT_TIMEOUT):
            self._closed.set()
            raise HardwareError(
                f"no rosbridge answers at {url}: check the address, and that zrls.launch is "
                "running (zrls_launch.py under ROS 2)"
            )

    @property
    def is_open(self) -> bool:
        """False once the socket has closed. It stays true in a silent stall."""
        return not self._closed.is_set()

    def subscribe(
        self, topic: str, kind: str, callback: Callable[[Message], None], throttle_rate: int = 0
    ) -> None:
        """Ask for a topic's messages, at least `throttle_rate` milliseconds apart.

        `callback` runs on the network's thread, so it must be quick.
        """
        self._topic(topic, kind, throttle_rate=throttle_rate).subscribe(callback)

    def advertise(self, topic: str, kind: str) -> None:
        """Announce a topic, for which the bridge is to keep only the newest message."""
        self._topic(topic, kind).advertise()

    def publish(self, topic: str, message: Message) -> None:
        """Send a message now or never. It takes no lock, so a signal handler may call it."""
        if self.is_open:
            self._socket.send_ros_message({"op": "publish", "topic": topic, "msg": message})

    def close(self) -> None:
        """Close the socket, after what has been published."""
        if self.is_open:
            self._socket.send_close()
            self._closed.wait(_CLOSE_TIMEOUT)
            self._closed.set()

    def call_later(self, delay: float, callback: Callable[[], None]) -> None:
        """Run `callback` on the network's thread."""
        self._ros.call_later(delay, callback)

    def now(self) -> float:
        """Return this computer's time, in seconds."""
        return time.monotonic()

    def sleep(self, duration: float) -> None:
        """Let time pass."""
        time.sleep(duration)

    def _topic(self, topic: str, kind: str, **more: int) -> Any:
        return self._roslibpy.Topic(
            self._ros, topic, kind, queue_size=1, reconnect_on_close=False, **more
        )

    def _on_ready(self, socket: Any) -> None:
        if self._closed.is_set():
            socket.send_close()
        self._socket = socket
        self._opened.set()


_SILENT = logging.NullHandler()

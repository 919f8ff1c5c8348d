"""A simulated JetRacer behind a real WebSocket on 127.0.0.1, in real time."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Self, TypeVar

from zrls_gym._base.errors import InputError, require
from zrls_gym.hardware.emulator.bridge import Client, EmulatedBridge
from zrls_gym.hardware.emulator.car import TICK, Scenario
from zrls_gym.hardware.layout import LayoutLike, load_layout

HOST = "127.0.0.1"

Result = TypeVar("Result")

# A client that is killed is part of the job, and no cause for a traceback.
_LOGGER = logging.getLogger("zrls_gym.emulator")
_LOGGER.addHandler(logging.NullHandler())


class Emulator:
    """Serves an emulated car from a thread of its own, until `close`.

    Args:
        port: 0 takes any free one.
        arena: as for `JetRacerEnv`. The car starts on its mark, and is judged against it.
        scenario: the fields of `Scenario`.
    """

    def __init__(self, port: int = 0, arena: LayoutLike = None, **scenario: Any) -> None:
        self._websockets = require("websockets.asyncio.server", "hardware")
        self.bridge = EmulatedBridge(load_layout(arena), Scenario.checked(**scenario))
        self.port = port
        self._sockets: dict[Client, Any] = {}
        self._server: Any = None
        self._started = time.monotonic()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="emulator", daemon=True)
        self._thread.start()
        self._clock = self._wait_for(self._start_clock())
        try:
            self.start_bridge()
        except BaseException:
            self.close()
            raise

    @property
    def url(self) -> str:
        """The address to give `JetRacerEnv`."""
        return f"ws://{HOST}:{self.port}"

    def figures(self) -> dict[str, float]:
        """Return what has truly happened to the car."""
        return self.bridge.car.figures()

    def apply(self, change: Callable[[EmulatedBridge], Result]) -> Result:
        """Read or change the bridge and its car between two of their ticks."""

        async def run() -> Result:
            self._catch_up()
            return change(self.bridge)

        return self._wait_for(run())

    def start_bridge(self) -> None:
        """Listen again after `kill_bridge`, on the same port."""
        try:
            self._wait_for(self._listen())
        except OSError as error:
            raise InputError(f"cannot listen on port {self.port}: choose another one") from error

    def kill_bridge(self) -> None:
        """Cut every connection without a word, and stop listening. The car runs on."""
        self._wait_for(self._cut())

    def close(self) -> None:
        """End the emulator."""
        if not self._loop.is_closed():
            self.kill_bridge()
            self._wait_for(self._stop_clock())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _wait_for(self, work: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _catch_up(self) -> None:
        self.bridge.advance(time.monotonic() - self._started)

    async def _start_clock(self) -> asyncio.Task[None]:
        return asyncio.create_task(self._keep_time())

    async def _stop_clock(self) -> None:
        self._clock.cancel()
        with suppress(asyncio.CancelledError):
            await self._clock

    async def _keep_time(self) -> None:
        while True:
            self._catch_up()
            for client, socket in self._sockets.items():
                for text in self.bridge.arrivals(client):
                    # This never waits, so a client that has stopped reading cannot stop the car.
                    self._websockets.broadcast([socket], text)
            await asyncio.sleep(self._started + self.bridge.car.time + TICK - time.monotonic())

    async def _listen(self) -> None:
        # Only clients that send no Origin, which shuts out any web page open on this computer.
        self._server = await self._websockets.serve(
            self._serve, HOST, self.port, origins=[None], compression=None, logger=_LOGGER
        )
        self.port = self._server.sockets[0].getsockname()[1]

    async def _cut(self) -> None:
        server, self._server = self._server, None
        if server is not None:
            for client, socket in self._sockets.items():
                client.up.clear()
                socket.transport.abort()
            server.close()
            await server.wait_closed()

    async def _serve(self, socket: Any) -> None:
        client = self.bridge.connect()
        self._sockets[client] = socket
        try:
            with suppress(require("websockets", "hardware").ConnectionClosed):
                async for text in socket:
                    self._catch_up()
                    self.bridge.send(client, text)
        finally:
            client.is_open = False
            del self._sockets[client]

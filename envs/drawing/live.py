"""A real plant's window. A process of its own draws it, so that no control step waits for a frame.

The two processes exchange pickles over the child's standard streams, and nothing is stored.
"""

from __future__ import annotations

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError
from zrls_gym.envs.drawing.history import History, Overlay, Scenery, Step, read_shield
from zrls_gym.envs.drawing.home import HomeAtRest
from zrls_gym.envs.drawing.regions import Region
from zrls_gym.spec.schema import Spec

if TYPE_CHECKING:
    from zrls_gym.envs.drawing.view import View

COMMAND = [sys.executable, "-m", __name__]
"""Starts the drawing process."""

_POLL, _REPORT = 0.02, 0.15  # s between its looks at the keyboard, and between its reports at most
_STALE = 0.5  # s without a report, after which no key counts as held
_START_TIMEOUT = 120.0  # s


class _Picture(NamedTuple):
    """What has changed since the last one."""

    setup: tuple[Spec, Scenery, Floats, Floats] | None
    steps: list[Step]
    age: int
    counts: Counter[str]
    overlay: Overlay | None
    pair: tuple[int, int]
    goals: Floats | None


class _Report(NamedTuple):
    frames: int
    action: NDArray[np.float32]
    pressed: list[str]


class LiveWindow:
    """Shows a view's latest step whenever the last one has been drawn, and drops those between.

    Args:
        keys: each key's name and meaning, for a footer.
    """

    def __init__(self, keys: Sequence[tuple[str, str]] = ()) -> None:
        self.closed = False
        """Whether it has been closed, by `close` or by the user, or its process has failed."""
        self.pressed: set[str] = set()
        """The names of all the keys that have been pressed, such as "space"."""
        self.frames = 0
        """How many have been drawn."""
        self._sent = 0
        self._spec: Spec | None = None
        self._last: Step | None = None
        self._action, self._heard = np.zeros(2, np.float32), 0.0
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._answered = threading.Event()
        # In a group of its own, it leaves Ctrl-C to this process, which must stop the plant.
        self._process = subprocess.Popen(
            COMMAND, stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0
        )
        self._outbox.put(pickle.dumps(list(keys)))
        self._threads = [_in_background(self._write), _in_background(self._read)]
        if not self._answered.wait(_START_TIMEOUT) or self.closed:
            self.close()
            raise InputError("the live view's process did not start: go on without the view")

    def show(self, view: View) -> None:
        """Hand over the view's latest step, unless a frame is still being drawn. It never waits."""
        if self.closed or self.frames < self._sent:
            return
        spec, history, setup = view.drawn_spec, view.history, None
        if spec is not self._spec:
            self._spec, self._regions = spec, (Region(spec, "safe"), HomeAtRest(spec))
            setup = spec, view.scenery, view.low, view.high
        steps, task = list(history.steps), view.scenery.task
        steps = steps[next((i + 1 for i, step in enumerate(steps) if step is self._last), 0) :]
        self._last, self._sent = history.steps[-1], self._sent + 1
        overlay = view.shield and read_shield(view.shield, *self._regions, self._last)
        picture = setup, steps, history.age, history.counts, overlay, view.pairs[0]
        self._outbox.put(pickle.dumps((*picture, task and task.goals)))

    def arrows(self, observation: object = None) -> NDArray[np.float32]:
        """Return the arrow keys as an action of two inputs, as `Keyboard` does."""
        heard = not self.closed and time.monotonic() - self._heard < _STALE
        return self._action if heard else np.zeros(2, np.float32)

    def close(self) -> None:
        """End the drawing process."""
        self.closed = True
        self._outbox.put(b"")
        self._process.kill()
        self._process.wait()
        for thread in self._threads:
            thread.join()

    def _write(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:
            while message := self._outbox.get():
                pipe.write(message)
                pipe.flush()

    def _read(self) -> None:
        def note(report: Any) -> None:
            self.frames, self._action, pressed = _Report(*report)
            self._heard = time.monotonic()
            self.pressed.update(pressed)
            self._answered.set()

        assert self._process.stdout is not None
        _receive(self._process.stdout, note)
        self.closed = True
        self._answered.set()


def serve() -> None:
    """Be the drawing process, until the window is closed or the other process has gone."""
    # Libraries greet on the standard output, which must carry nothing but reports.
    reports = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    from zrls_gym.envs.drawing.painter import Painter
    from zrls_gym.envs.drawing.window import Keyboard, Window, with_keys

    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    source = os.fdopen(os.dup(0), "rb")
    reader = _in_background(lambda: _receive(source, inbox.put))
    keys, history, keyboard, window = inbox.get(), History(), Keyboard(2), Window("")
    frame, frames, told, told_at = None, 0, None, 0.0
    getattr(os, "nice", int)(5)  # on a busy computer, the control loop goes first
    while reader.is_alive() and not window.closed:
        with suppress(queue.Empty):
            picture = _Picture(*inbox.get(timeout=_POLL))
            if picture.setup is not None:
                painter = Painter(*picture.setup)
                window.title = painter.scenery.title
            if painter.scenery.task is not None and picture.goals is not None:
                painter.scenery.task.goals = picture.goals
            history.steps.extend(picture.steps)
            while len(history.steps) > picture.age + 1:  # an episode has begun
                history.steps.popleft()
            history.age, history.counts = picture.age, picture.counts
            frame = painter.draw(history, picture.overlay, picture.pair)
            frame, frames = with_keys(frame, keys) if keys else frame, frames + 1
        pressed = keyboard.poll()
        news = frames, keyboard().tolist()
        if pressed or news != told or time.monotonic() - told_at > _REPORT:
            told, told_at = news, time.monotonic()
            with suppress(BrokenPipeError):
                os.write(reports.fileno(), pickle.dumps((frames, keyboard(), pressed)))
            if frame is not None:
                window.show(frame)


def _receive(pipe: IO[bytes], take: Callable[[Any], None]) -> None:
    with pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            take(pickle.load(pipe))


def _in_background(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, name="live view", daemon=True)
    thread.start()
    return thread


if __name__ == "__main__":
    serve()

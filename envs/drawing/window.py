"""A window for frames, and the keyboard as a policy. Only video is started, never audio."""

import os
import sys
from collections.abc import Sequence

import numpy as np
import pygame
from numpy.typing import NDArray

from zrls_gym._base.errors import InputError
from zrls_gym.envs.drawing import canvas

_HEADLESS = ("offscreen", "dummy")
_FOOTER = 32  # pixels
_ARROWS = ("up", "down", "left", "right")


def require_display(mend: str) -> None:
    """Refuse, naming the mend, if a window would be seen by nobody."""
    asked = os.environ.get("SDL_VIDEODRIVER")
    # Looking for a display that is plainly absent makes SDL print errors of its own.
    absent = sys.platform == "linux" and not (
        asked or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )
    try:
        if not absent:
            _start_video()
            absent = pygame.display.get_driver() in _HEADLESS and asked not in _HEADLESS
    except pygame.error:
        absent = True
    if absent:
        raise InputError(f"there is no display to open a window on: {mend}")


def with_keys(frame: NDArray[np.uint8], keys: Sequence[tuple[str, str]]) -> NDArray[np.uint8]:
    """Return a frame with a footer that lists keys and what they do."""
    footer = pygame.Surface((frame.shape[1], _FOOTER), depth=32)
    footer.fill(canvas.CARD)
    x = 16
    for key, meaning in keys:
        x = canvas.write(footer, key, bold=True, midleft=(x, _FOOTER / 2)).right + 6
        x = canvas.write(footer, meaning, canvas.FAINT, midleft=(x, _FOOTER / 2)).right + 16
    return np.concatenate([frame, canvas.to_array(footer)])


class Window:
    """A resizable window that opens with its first frame. Each is independent of all others."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.closed = False
        """Whether it has been closed, by `close` or by the user."""
        self._window: pygame.Window | None = None
        self._clock = pygame.time.Clock()

    def show(self, frame: NDArray[np.uint8], fps: float = 0) -> None:
        """Show a frame, no sooner than 1/fps seconds after the last. With 0 it never waits."""
        if self.closed:
            return
        image = pygame.image.frombuffer(np.ascontiguousarray(frame).data, frame.shape[1::-1], "RGB")
        window = self._open(image.get_rect())
        screen = window.get_surface()
        place = image.get_rect().fit(screen.get_rect())
        if place.size != image.size:
            image = pygame.transform.smoothscale(image, place.size)
        screen.fill(canvas.PAPER)
        screen.blit(image, place)
        self._clock.tick(fps)
        window.flip()
        for event in pygame.event.get(pygame.WINDOWCLOSE):
            if event.window is window:
                self.close()
            elif event.window is not None:
                pygame.event.post(event)

    def close(self) -> None:
        """Close this window, leaving pygame running for any other."""
        if self._window is not None and pygame.display.get_init():
            self._window.destroy()
        self._window, self.closed = None, True

    def _open(self, rect: pygame.Rect) -> pygame.Window:
        if self._window is not None:
            try:
                self._window.get_surface()
            except pygame.error:  # another env has called pygame.quit()
                self._window = None
        if self._window is None:
            _start_video()
            desktop = pygame.Rect((0, 0), pygame.display.get_desktop_sizes()[0])
            size = rect.size if desktop.contains(rect) else rect.fit(desktop.scale_by(0.95)).size
            self._window = pygame.Window(f"zrls-gym: {self.title}", size, resizable=True)
        return self._window


class Keyboard:
    """The arrow keys as a policy, for actions in [-1, 1]. Call `poll` once a frame.

    With two inputs, up and down set the first and left and right the second, as a car's speed and
    steering. With one, up or right is +1 and down or left is -1. A released key gives 0.
    """

    def __init__(self, n_inputs: int) -> None:
        self.n_inputs = n_inputs
        self._held: set[str] = set()
        self._tapped: set[str] = set()

    def poll(self) -> list[str]:
        """Read the keyboard, and return the names of the keys newly pressed, such as "space"."""
        pressed = []
        for event in (
            pygame.event.get(exclude=pygame.WINDOWCLOSE) if pygame.display.get_init() else ()
        ):
            if event.type == pygame.KEYDOWN:
                pressed.append(pygame.key.name(event.key))
                self._held.add(pressed[-1])
            elif event.type == pygame.KEYUP:
                self._held.discard(pygame.key.name(event.key))
            elif event.type == pygame.WINDOWFOCUSLOST:
                self._held.clear()
        # A tap shorter than a frame still counts, for that frame.
        self._tapped = set(pressed)
        return pressed

    def __call__(self, observation: object = None) -> NDArray[np.float32]:
        """Return the action of the keys that were down at the last `poll`."""
        up, down, left, right = (key in self._held | self._tapped for key in _ARROWS)
        if self.n_inputs == 1:
            return np.array([(up or right) - (down or left)], np.float32)
        return np.array([up - down, left - right], np.float32)


def _start_video() -> None:
    # SDL would otherwise swallow SIGTERM, turning it into an event that nobody may be reading.
    os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")
    pygame.display.init()

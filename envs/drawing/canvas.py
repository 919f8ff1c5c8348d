"""The colours, text and anti-aliased shapes that pictures are made of."""

import functools
import importlib.util
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pygame
from numpy.typing import ArrayLike, NDArray

from zrls_gym._base.arrays import Floats

Colour: TypeAlias = tuple[int, int, int]

PAPER, CARD, RULE = (15, 19, 27), (26, 32, 44), (62, 72, 90)
INK, FAINT = (238, 241, 246), (160, 170, 186)
SAFE, HOME, UNSAFE, HATCH = (24, 30, 42), (27, 50, 56), (66, 52, 60), (112, 90, 98)
SAFE_EDGE, HOME_EDGE = (200, 178, 186), (58, 126, 118)
# From Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, YELLOW, PINK = (86, 180, 233), (230, 159, 0), (240, 228, 66), (204, 121, 167)
STATUS_COLOURS = {"passed": BLUE, "corrected": ORANGE, "backup": YELLOW, "uncertified": PINK}

SCALE = 2
"""pygame has no smooth fills, so a plot is drawn this many times as large and then shrunk."""
_GUARD = 2000  # pixels round a plot, beyond which shapes are cut off
_CIRCLE = np.exp(2j * np.pi * np.arange(60) / 60).view(np.float64).reshape(-1, 2)


def write(
    surface: pygame.Surface,
    words: str,
    colour: Colour = INK,
    size: int = 13,
    *,
    bold: bool = False,
    room: int = 10_000,
    turned: bool = False,
    **anchor: tuple[float, float],
) -> pygame.Rect:
    """Write one line at an anchor such as `midleft=(x, y)`, cut short to `room` pixels."""
    image = _lettering(words, colour, size, bold, room)
    if turned:
        image = pygame.transform.rotate(image, 90)
    place = image.get_rect(**anchor)
    surface.blit(image, place)
    return place


def formula(text: str) -> str:
    """Return a spec's expression as it would be typeset."""
    text = re.sub(r"\babs\(([^()]*)\)", r"|\1|", text)
    for plain, neat in (("**2 ", "² "), ("**", "^"), ("*", "·"), ("<=", "≤"), (">=", "≥")):
        text = f"{text} ".replace(plain, neat).strip()
    return text.replace("-", "−")


def number(value: float, digits: int = 3) -> str:
    """Return a short figure with a true minus sign."""
    return f"{value + 0.0:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


def to_array(surface: pygame.Surface) -> NDArray[np.uint8]:
    """Return a surface's pixels as a new array of shape (height, width, 3)."""
    pixels = np.empty((surface.height, surface.width, 3), np.uint8)
    pygame.image.frombuffer(pixels.data, surface.size, "RGB").blit(surface)
    return pixels


@functools.lru_cache(maxsize=1024)
def _lettering(words: str, colour: Colour, size: int, bold: bool, room: int) -> pygame.Surface:
    try:
        _font(size, bold).size("")
    except pygame.error:  # another env has called pygame.quit(), which voids every font
        _font.cache_clear()
    font = _font(size, bold)
    words = "".join(letter if letter.isprintable() else " " for letter in words[:200])
    while len(words) > 1 and font.size(words)[0] > room:
        words = words[:-2] + "…"
    return font.render(words, True, colour)


@functools.cache
def _font(size: int, bold: bool) -> pygame.font.Font:
    pygame.font.init()
    # Matplotlib's font looks the same everywhere and has the symbols; importing it would be slow.
    package = importlib.util.find_spec("matplotlib")
    name = f"mpl-data/fonts/ttf/DejaVuSans{'-Bold' if bold else ''}.ttf"
    path = Path(package.origin).parent / name if package and package.origin else None
    if path is None or not path.is_file():
        return pygame.font.Font(None, round(size * 1.45))
    return pygame.font.Font(path, size)


class Plot:
    """A rectangle of a picture, drawn on in the units of the data. Sizes are in final pixels.

    One serves frame after frame, since fresh surfaces of this size cost more than drawing on them.
    """

    def __init__(self, rect: pygame.Rect) -> None:
        self.rect, self._size = rect, SCALE * np.array(rect.size)
        self.surface = pygame.Surface(self._size.tolist(), depth=32)
        self._spare = self.surface.copy()
        self.look_at([[0, 0], [1, 1]])

    def look_at(self, limits: ArrayLike) -> None:
        """Set the lower left and the upper right corner, given as rows."""
        self.limits = np.array(limits, np.float64)
        (left, bottom), (right, top) = self.limits
        self._origin = np.array([left, top])
        self._zoom = self._size / [right - left, bottom - top]

    def pixels(self, points: ArrayLike) -> Floats:
        """Return where points fall on the enlarged surface."""
        return np.asarray((np.asarray(points) - self._origin) * self._zoom)

    def place(self, point: ArrayLike) -> tuple[float, float]:
        """Return where a point falls in the picture."""
        x, y = self.pixels(point) / SCALE + self.rect.topleft
        return float(x), float(y)

    def polygon(self, corners: ArrayLike, colour: Colour, width: float = 0) -> None:
        """Fill a convex polygon, or with a width outline it."""
        points = self.pixels(corners)
        (left, top), (right, bottom) = points.min(axis=0).tolist(), points.max(axis=0).tolist()
        if min(right, bottom) < 0 or left > self.surface.width or top > self.surface.height:
            return
        if max(-left, -top, right, bottom) > 2 * _GUARD:
            points = _cut(points, self._size)
        if width:
            self._stroke(points.tolist(), colour, width, closed=True)
        elif len(points) > 2:
            pygame.draw.polygon(self.surface, colour, points.tolist())

    def line(self, points: ArrayLike, colour: Colour, width: float = 1) -> None:
        """Join points, leaving a gap at each that is NaN."""
        pixels = np.minimum(np.maximum(self.pixels(points), -1e5), 1e5).tolist()
        for gap, run in groupby(pixels, lambda pixel: math.isnan(sum(pixel))):
            if not gap:
                self._stroke(list(run), colour, width, closed=False)

    def tick(self, x: float, share: float, colour: Colour) -> None:
        """Draw a bar that rises from the bottom edge by a share of the height."""
        left, height = float((x - self._origin[0]) * self._zoom[0]), self.surface.height
        self.surface.fill(colour, (left - SCALE, height * (1 - share), 2 * SCALE, height))

    def dot(self, point: ArrayLike, colour: Colour, radius: float) -> None:
        """Draw a disc of a fixed size."""
        center = np.clip(self.pixels(point), -1e5, 1e5).tolist()
        pygame.draw.circle(self.surface, colour, center, radius * SCALE)

    def cross(self, point: ArrayLike, colour: Colour, radius: float) -> None:
        """Draw an ✕ of a fixed size, with a dark rim that sets it off from any ground."""
        for ink, width, reach in ((PAPER, 6.0, radius + 1), (colour, 3.0, radius)):
            for slant in (1, -1):
                arm = np.array([1, slant]) * reach * SCALE / self._zoom
                self.line([point - arm, point + arm], ink, width)

    @contextmanager
    def translucent(self, points: Floats) -> Iterator[None]:
        """Let bright lines show through what the block draws within these points' bounds."""
        pixels = np.clip(self.pixels(points), 0, self._size)
        low, high = pixels.min(axis=0), pixels.max(axis=0)
        box = pygame.Rect(low.tolist(), (high - low).tolist()).inflate(6, 6)
        box = box.clip(self.surface.get_rect())
        self._spare.blit(self.surface, box, box)
        yield
        self.surface.blit(self._spare, box, box, pygame.BLEND_RGB_MAX)

    def paste(self, picture: pygame.Surface) -> None:
        """Shrink the plot into its place."""
        pygame.transform.smoothscale(self.surface, self.rect.size, picture.subsurface(self.rect))
        pygame.draw.rect(picture, RULE, self.rect.inflate(2, 2), 1)

    def _stroke(
        self, pixels: list[list[float]], colour: Colour, width: float, closed: bool
    ) -> None:
        if len(pixels) > 1:
            pygame.draw.lines(self.surface, colour, closed, pixels, round(width * SCALE))


def circle(center: ArrayLike, radius: float) -> Floats:
    """Return the corners of a polygon that passes for a circle."""
    return np.asarray(center, np.float64) + radius * _CIRCLE


def dimmed(colour: Colour, share: float = 0.42) -> Colour:
    """Return the fill that goes with an outline's colour."""
    mixed = pygame.Color(PAPER).lerp(colour, share)
    return mixed.r, mixed.g, mixed.b


def round_step(least: float) -> float:
    """Return the smallest of 1, 2 or 5 times a power of ten that is at least this."""
    power = 10.0 ** np.floor(np.log10(least))
    return float(next(k * power for k in (1, 2, 5, 10) if k * power >= least * (1 - 1e-9)))


def _cut(points: Floats, size: NDArray[np.int64]) -> Floats:
    """Clip a convex polygon to the guard band: pygame would scan all of a huge one."""
    for axis in (0, 1):
        for sign, edge in ((1, -_GUARD), (-1, size[axis] + _GUARD)):
            room = sign * (points[:, axis] - edge)
            if (room >= 0).all():
                continue
            following, room_after = np.roll(points, -1, axis=0), np.roll(room, -1)
            crosses = (room < 0) != (room_after < 0)
            share = room / np.where(crosses, room - room_after, 1.0)
            meeting = points + share[:, None] * (following - points)
            meeting[:, axis] = edge
            points = np.stack([points, meeting], axis=1)[np.column_stack([room >= 0, crosses])]
    return points

"""The scene: a plane of two states, with the regions, the trail and the tubes on it."""

from typing import NamedTuple

import numpy as np
import pygame
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.envs.drawing import canvas, car_scene
from zrls_gym.envs.drawing.canvas import BLUE, FAINT, INK, ORANGE, PAPER, PINK, SCALE, Colour, Plot
from zrls_gym.envs.drawing.history import History, Overlay, Scenery, Step
from zrls_gym.envs.drawing.home import HomeAtRest
from zrls_gym.envs.drawing.regions import Region
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import Spec

_GROUND = (
    canvas.UNSAFE,
    canvas.HATCH,
    canvas.SAFE,
    canvas.HOME,
    canvas.HOME_EDGE,
    canvas.SAFE_EDGE,
)
_FRESH = 30  # steps of the trail that are bright
_PAST = 60  # steps shown of a plant with one state
ZOOM = 4
"""Of the close-up. It is fixed, since a scale that followed the sets would flicker."""
MAX_SETS = 6
"""Of a longer tube so many sets are drawn, and the one in the close-up: more are a blur."""


class Outlined(NamedTuple):
    """A tube in the plane: the corners of its sets' exact projections, and all its centres."""

    polygons: list[Floats]
    centers: Floats
    colour: Colour


class Scene:
    """One projection of a plant. In `pair`, the index after the last state stands for time."""

    def __init__(
        self,
        spec: Spec,
        scenery: Scenery,
        pair: tuple[int, int],
        area: pygame.Rect,
        inset: pygame.Rect,
    ) -> None:
        self.spec, self.scenery, self.pair, self.rect = spec, scenery, pair, area.copy()
        self.safe, self.home = Region(spec, "safe"), HomeAtRest(spec)
        self.task = scenery.task if pair == (0, 1) else None
        """The car's task, if this is the view from above."""
        self.limits = np.full((2, 2), np.nan)
        """The lower left and the upper right corner, as rows."""
        if self.task is not None:
            half = self.task.arena.half_size + car_scene.WALL
            self.limits = np.array([-half, half])
            self.rect.size = np.maximum(half * min(area.size / half), 1).round().tolist()
            self.rect.center = area.center
        self._plot, self._inset = Plot(self.rect), Plot(inset)
        shown = self.safe.seen_along(pair) + self.home.seen_along(pair)
        self.sliced = sorted({i for limit in shown for i in limit.states} - set(pair))
        """The hidden states on whose values the regions in this plane depend."""
        self._safe_sliced = [i for i in self.sliced if self.safe.seen_along([i])]
        self._safe_masks: dict[Plot, tuple[bytes, Bools]] = {}
        self._ground, self._ground_key = Plot(self.rect), b""

    def label(self, side: int) -> str:
        """Return the name and the unit of the horizontal (0) or the vertical (1) axis."""
        if self.pair[side] == len(self.spec.states):
            return "steps from now"
        name = self.spec.states[self.pair[side]]
        return f"{name} ({self.spec.units[name]})" if name in self.spec.units else name

    def draw(self, history: History, overlay: Overlay | None) -> tuple[Plot, list[Outlined]]:
        """Draw the whole plane, and return it with the projected tubes."""
        last = history.steps[-1]
        self._fit(last.state)
        key = self.limits.tobytes() + last.state[self.sliced].tobytes()
        if self._ground_key != key:
            self._ground_key = key
            self._draw_regions(self._ground, self.limits, last.state)
        plot, tubes, lead = self._plot, [], overlay.lead if overlay else 0
        plot.look_at(self.limits)
        plot.surface.blit(self._ground.surface)
        if overlay is not None and last.status is not None:
            chosen = PINK if last.status == "uncertified" else BLUE
            tubes = [(overlay.rejected, ORANGE), (overlay.tube, chosen)]
        outlined = [self._outline(tube, colour, lead) for tube, colour in tubes if tube]
        if self.task is not None:
            car_scene.draw_goal(plot, self.task)
            car_scene.draw_sweeps(plot, tubes)
        self._draw_motion(plot, history, outlined)
        if self.task is not None:
            car_scene.draw_car(plot, last)
        self._draw_marks(plot, last, overlay, dot=self.task is None)
        return plot, outlined

    def close_up(self, history: History, overlay: Overlay, tubes: list[Outlined]) -> Plot:
        """Draw the surroundings of the state that decided the step."""
        last, plot = history.steps[-1], self._inset
        half = (self.limits[1] - self.limits[0]) * plot.rect.size / self.rect.size / (2 * ZOOM)
        # An exploded set's edge may lie where the window's width would be lost to rounding.
        reach = self.limits + np.array([-8 * half, 8 * half])
        middle = np.clip(self.shown(overlay.focus, overlay.lead), reach[0], reach[1])
        # The sets lie on the state's side of that point, so they get more of the room.
        middle += np.clip(self.shown(last.state, 0) - middle, -half / 2, half / 2)
        self._draw_regions(plot, middle + np.array([-half, half]), last.state)
        self._draw_motion(plot, history, tubes)
        self._draw_marks(plot, last, overlay, dot=True)
        return plot

    def shown(self, states: Floats, times: ArrayLike) -> Floats:
        """Return the coordinates in this plane of states, so many steps from now."""
        return np.concatenate([states, np.asarray(times)[..., None]], axis=-1)[..., list(self.pair)]

    def _outline(self, tube: list[Zonotope], colour: Colour, lead: int) -> Outlined:
        evenly = np.linspace(0, len(tube) - 1, MAX_SETS).round().astype(int).tolist()
        picks = sorted({*evenly, min(lead, len(tube) - 1)})
        centers = self.shown(np.array([region.center for region in tube]), np.arange(len(tube)))
        return Outlined([self._flat(tube[k], k).vertices() for k in picks], centers, colour)

    def _flat(self, region: Zonotope, time: int) -> Zonotope:
        if len(self.spec.states) > 1:
            return region.project(self.pair)
        return Zonotope([time], [[0.4]]).cartesian_product(region)

    def _fit(self, state: Floats) -> None:
        """Set the limits on first use, and widen them when the state leaves."""
        for side, axis in enumerate(self.pair if self.task is None else ()):
            if axis == len(state):
                self.limits[:, side] = -_PAST, self.spec.steps_ahead
                continue
            if np.isnan(self.limits[0, side]):
                self.limits[:, side] = self._first_range(axis, state)
            low, high = self.limits[:, side]
            if state[axis] < low:
                self.limits[0, side] = state[axis] - (high - state[axis]) / 4
            elif state[axis] > high:
                self.limits[1, side] = state[axis] + (state[axis] - low) / 4

    def _first_range(self, axis: int, state: Floats) -> tuple[float, float]:
        name = self.spec.states[axis]
        if name in self.scenery.limits:
            return self.scenery.limits[name]
        marks = [state[axis], *self.safe.ends(axis, state), *self.home.ends(axis, state)]
        if name in self.spec.angles and len(marks) < 3:
            return -1.05 * np.pi, 1.05 * np.pi
        pad = (max(marks) - min(marks)) * 0.15 or max(1.0, abs(state[axis]) / 10)
        return min(marks) - pad, max(marks) + pad

    def _draw_regions(self, plot: Plot, limits: Floats, state: Floats) -> None:
        """Colour each pixel by its region, with the states that are not shown held as they are."""
        width, height = plot.surface.size
        points: list[Floats | float] = [*state, 0.0]
        for side, count in enumerate((width, height)):
            middles = np.linspace(limits[0, side], limits[1, side], 2 * count + 1)[1::2]
            points[self.pair[side]] = middles[::-1, None] if side else middles[None, :]
        # A home that depends on the speed changes in every frame, where `safe` seldom does.
        key = limits.tobytes() + state[self._safe_sliced].tobytes()
        if self._safe_masks.get(plot, (b"",))[0] != key:
            self._safe_masks[plot] = key, self.safe.holds(self.pair, points)
        safe = self._safe_masks[plot][1]
        stripes = (np.arange(width + height) % (9 * SCALE) < SCALE).astype(np.uint8)
        # Each layer overrules those before it, in the order of _GROUND.
        layers = [np.lib.stride_tricks.sliding_window_view(stripes, width)[:height], safe]
        if self.spec.home:
            home = self.home.holds(self.pair, points) & safe
            layers += [home, _rim(home)]
        shades = np.zeros((height, width), np.uint8)
        for shade, layer in (*enumerate(layers, 1), (len(_GROUND) - 1, _rim(safe))):
            np.maximum(shades, layer.view(np.uint8) * np.uint8(shade), out=shades)
        indexed = pygame.image.frombuffer(shades.data, (width, height), "P")
        indexed.set_palette(_GROUND)
        plot.look_at(limits)
        plot.surface.blit(indexed)
        if self.task is not None:
            car_scene.draw_arena(plot, self.task)

    def _draw_motion(self, plot: Plot, history: History, tubes: list[Outlined]) -> None:
        """Draw the trail behind the state, and the tubes ahead of it."""
        trail = self.shown(history.states, np.arange(1 - len(history.steps), 1))
        start, names = trail[-2:][0], (*self.spec.states, "")
        angles = [names[axis] in self.spec.angles for axis in self.pair]
        plot.line(_unwrapped(trail, angles), canvas.RULE, 1.5)
        plot.line(_unwrapped(trail[-_FRESH:], angles), FAINT, 1.5)
        if not tubes:
            return
        with plot.translucent(np.vstack([c for tube in tubes for c in tube.polygons])):
            for polygons, _, colour in tubes:
                fill = canvas.dimmed(colour)
                for corners in polygons:
                    plot.polygon(corners, fill)
                for corners in polygons[:-1]:
                    plot.polygon(corners, colour, 1)
        for polygons, centers, colour in tubes:
            # Sets can be smaller than a pixel, so a thread joins their centres.
            plot.line(_unwrapped(np.vstack([start, centers]), angles), colour, 1.5)
            plot.polygon(polygons[-1], colour, 1.5)

    def _draw_marks(self, plot: Plot, last: Step, overlay: Overlay | None, dot: bool) -> None:
        here = self.shown(last.state, 0)
        if overlay is not None and overlay.state_set is not None:
            plot.polygon(self._flat(overlay.state_set, 0).vertices(), INK, 1)
        if last.unsafe:
            plot.cross(here, PINK, 8)
        elif dot:
            plot.dot(here, PAPER, 5)
            plot.dot(here, INK, 3.5)
        if overlay is not None and overlay.rejected:
            plot.cross(self.shown(overlay.focus, overlay.lead), ORANGE, 4.5)


def _unwrapped(path: Floats, angles: list[bool]) -> Floats:
    """Break a path wherever an angle passes ±π."""
    if not any(angles):
        return path
    wraps = (np.abs(np.diff(path[:, angles], axis=0)) > np.pi).any(axis=1)
    return np.insert(path, np.flatnonzero(wraps) + 1, np.nan, axis=0)


def _rim(inside: Bools) -> Bools:
    """Return a band, three pixels wide, along a region's boundary."""
    rim = np.zeros_like(inside)
    rim[1:-2] = inside[3:] ^ inside[:-3]
    rim[:, 1:-2] |= inside[:, 3:] ^ inside[:, :-3]
    return rim

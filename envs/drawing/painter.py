"""The layout of a frame: a heading, the scene with its axes and key, and the side panel."""

import numpy as np
import pygame
from numpy.typing import NDArray

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.drawing import canvas, panel
from zrls_gym.envs.drawing.canvas import BLUE, FAINT, INK, ORANGE, PAPER, PINK, RULE, Plot, write
from zrls_gym.envs.drawing.history import Filter, History, Overlay, Scenery, read_shield
from zrls_gym.envs.drawing.scene import ZOOM, Outlined, Scene
from zrls_gym.spec.schema import Spec

WIDTH, HEIGHT = 960, 576
SCENE_WIDTH = 624
"""The width of a frame without its panel."""

_AREA = pygame.Rect(62, 46, 548, 450)
_CLOSE_UP = pygame.Rect(panel.LEFT, 158, panel.WIDTH, 120)
_STATE_SET = pygame.Rect(panel.RIGHT - 100, _CLOSE_UP.top, 100, _CLOSE_UP.height)
_NARROW_CLOSE_UP = _CLOSE_UP.move_to(width=_STATE_SET.left - 12 - _CLOSE_UP.left)


class Painter:
    """Draws the frames of one view, keeping what does not change between them."""

    def __init__(self, spec: Spec, scenery: Scenery, low: Floats, high: Floats) -> None:
        self.spec, self.scenery, self.low, self.high = spec, scenery, low, high
        self._scene: Scene | None = None
        self._picture = pygame.Surface((WIDTH, HEIGHT), depth=32)

    def paint(
        self, history: History, shield: Filter | None, pair: tuple[int, int], with_panel: bool
    ) -> NDArray[np.uint8]:
        """Return the picture of the latest step."""
        scene = self._scene_of(pair)
        step = history.steps[-1]
        overlay = read_shield(shield, scene.safe, scene.home, step) if shield else None
        return self.draw(history, overlay, pair, with_panel)

    def draw(
        self,
        history: History,
        overlay: Overlay | None,
        pair: tuple[int, int],
        with_panel: bool = True,
    ) -> NDArray[np.uint8]:
        """`paint`, from plain data alone."""
        scene, step = self._scene_of(pair), history.steps[-1]
        picture = self._picture.subsurface(0, 0, WIDTH if with_panel else SCENE_WIDTH, HEIGHT)
        picture.fill(PAPER)
        plot, tubes = scene.draw(history, overlay)
        plot.paste(picture)
        if step.unsafe:
            _draw_violation(picture, plot.place(scene.shown(step.state, 0))[1])
        _draw_axes(picture, plot, scene, step.state)
        _draw_key(picture, scene, overlay is not None, step.status)
        self._draw_heading(picture, history, overlay is not None)
        if with_panel:
            self._draw_panel(picture, scene, history, overlay, tubes)
        return canvas.to_array(picture)

    def _scene_of(self, pair: tuple[int, int]) -> Scene:
        if self._scene is None or self._scene.pair != pair:
            inset = _NARROW_CLOSE_UP if any(self.spec.sensor.values()) else _CLOSE_UP
            self._scene = Scene(self.spec, self.scenery, pair, _AREA, inset)
        return self._scene

    def _draw_heading(self, picture: pygame.Surface, history: History, shielded: bool) -> None:
        vetoes, violations = history.counts["veto"], history.counts["violation"]
        words = f"{violations:,} violation{'s' * (violations != 1)}"
        colour = PINK if violations else FAINT
        left = write(picture, words, colour, bold=violations > 0, midright=(_AREA.right, 25)).left
        words = f"step {history.age:,}  ·  "
        words += f"{vetoes:,} veto{'es' * (vetoes != 1)}  ·  " * shielded
        left = write(picture, words, FAINT, midright=(left, 25)).left
        title = f"{self.scenery.title}, {'shielded' if shielded else 'no shield'}"
        room = left - _AREA.left - 12
        write(picture, title, INK, 17, bold=True, room=room, midleft=(_AREA.left, 24))

    def _draw_panel(
        self,
        picture: pygame.Surface,
        scene: Scene,
        history: History,
        overlay: Overlay | None,
        tubes: list[Outlined],
    ) -> None:
        step = history.steps[-1]
        panel.draw_status(picture, 12, history, overlay)
        panel.draw_actions(picture, 68, step, self.spec, self.low, self.high)
        margins = scene.safe.margins(history.states).min(axis=0, initial=np.inf)
        panel.draw_margins(picture, 138 if overlay is None else 286, history, margins)
        if overlay is None:
            return
        panel.draw_widths(picture, 286, history, self.spec, scene.pair[1])
        scene.close_up(history, overlay, tubes).paste(picture)
        subject, right = "the tightest set", panel.RIGHT
        if overlay.state_set is not None:
            right = _NARROW_CLOSE_UP.right
            panel.draw_state_set(
                picture, _STATE_SET, overlay.state_set, step, self.spec, scene.pair
            )
        if overlay.rejected:
            subject = "where the proposal fails" if right == panel.RIGHT else "where it fails"
        panel.heading(picture, 138, "Close-up", (f"{subject}, ×{ZOOM}", FAINT), right=right)
        truth = self.scenery.truth() if self.scenery.truth else {}
        panel.draw_coefficients(picture, 358, overlay, truth, self.spec, scene.pair)


def _draw_violation(picture: pygame.Surface, height: float) -> None:
    """Put up a banner, in the half of the scene that the state is not in."""
    banner = pygame.Rect(0, 0, 140, 30).move_to(center=_AREA.center)
    banner.y += 130 if height < _AREA.centery else -130
    picture.fill(PINK, banner)
    write(picture, "VIOLATION", PAPER, 17, bold=True, center=banner.center)


def _draw_axes(picture: pygame.Surface, plot: Plot, scene: Scene, state: Floats) -> None:
    rect, left = plot.rect, plot.rect.left
    for side, (low, high) in enumerate(plot.limits.T):
        step = canvas.round_step((high - low) * (64, 44)[side] / rect.size[side])
        digits = int(np.log10(max(abs(low), abs(high), step) / step)) + 3
        for tick in np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step:
            x, y = plot.place([tick, tick])
            text = canvas.number(tick, digits)
            if side == 0:
                picture.fill(RULE, (x, rect.bottom, 1, 5))
                write(picture, text, FAINT, 12, midtop=(x, rect.bottom + 6))
            else:
                picture.fill(RULE, (rect.left - 5, y, 5, 1))
                size = 12 if len(text) < 6 else 9
                written = write(picture, text, FAINT, size, midright=(rect.left - 7, y))
                left = min(left, written.left)
    beside = (max(left - 14, 8), rect.centery)
    write(picture, scene.label(1), room=_AREA.height, turned=True, center=beside)
    label = write(picture, scene.label(0), room=260, midtop=(rect.centerx, rect.bottom + 22))
    held = [f"{scene.spec.states[i]} = {canvas.number(state[i], 2)}" for i in scene.sliced]
    held += ["prev = rest"] * scene.home.is_slice
    if held:
        room, corner = _AREA.right - label.right - 16, (_AREA.right, label.centery)
        write(picture, f"regions at {', '.join(held)}", FAINT, 12, room=room, midright=corner)


def _draw_key(picture: pygame.Surface, scene: Scene, shielded: bool, status: str | None) -> None:
    entries = [("unsafe", canvas.UNSAFE, canvas.SAFE_EDGE), ("safe", canvas.SAFE, RULE)]
    if scene.spec.home:
        entries.append(("home", canvas.HOME, canvas.HOME_EDGE))
    if shielded:
        kind = status if status in ("backup", "uncertified") else "certified"
        colour = PINK if status == "uncertified" else BLUE
        entries += [
            (f"{kind} tube", canvas.dimmed(colour), colour),
            ("rejected tube", canvas.dimmed(ORANGE), ORANGE),
        ]
    x, y = _AREA.left, HEIGHT - 20
    for words, fill, edge in entries:
        swatch = pygame.Rect(x, y - 7, 16, 14)
        picture.fill(fill, swatch)
        if words == "unsafe":
            for left in (x, x + 6):
                pygame.draw.aaline(picture, edge, (left, y + 5), (left + 9, y - 6))
        pygame.draw.rect(picture, edge, swatch, 1)
        x = write(picture, words, FAINT, midleft=(swatch.right + 5, y)).right + 14
    if scene.task is not None:
        mark = write(picture, "◎", canvas.YELLOW, 16, midleft=(x, y - 1))
        write(picture, "goal", FAINT, midleft=(mark.right + 4, y))

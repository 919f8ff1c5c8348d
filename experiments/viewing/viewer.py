"""The loop of `zrls view`: keys in, frames out."""

from collections.abc import Callable, Generator
from contextlib import closing

import numpy as np

from zrls_gym.envs.drawing.view import Frame
from zrls_gym.envs.drawing.window import Keyboard, Window, with_keys
from zrls_gym.experiments.viewing.lane import Lane

PAYLOAD = 3.0
"""Kilograms: the most that the car's spec covers."""
_ALIASES = {"escape": "esc", "q": "esc"}


class Viewer:
    """Shows one lane, or two side by side, of which the last has the panel."""

    def __init__(self, lanes: list[Lane], seed: int) -> None:
        self.lanes, self.seed = lanes, seed
        self.paused = self.done = False

    def frame(self) -> Frame:
        """Return the picture of all lanes."""
        return np.hstack([lane.view.frame(panel=lane is self.lanes[-1]) for lane in self.lanes])

    def step(self) -> None:
        """Advance every lane."""
        for lane in self.lanes:
            lane.step()

    def live(self, keyboard: Keyboard, drives: bool, fps: float) -> Generator[Frame]:
        """Run in a window until the user quits, and yield the picture of each step."""
        with closing(Window(self.lanes[0].view.scenery.title)) as window:
            frame = self.frame()
            while not (self.done or window.closed):
                keys = self._keys()
                legend = [(name.title(), meaning) for name, (meaning, _) in keys.items()]
                window.show(with_keys(frame, [("← ↑ ↓ →", "drive")] * drives + legend), fps)
                pressed = [_ALIASES.get(name, name) for name in keyboard.poll()]
                for name in pressed:
                    if name in keys:
                        keys[name][1]()
                running = not (self.paused or self.done or "r" in pressed)
                if running:
                    self.step()
                if running or pressed:
                    frame = self.frame()
                if running or "n" in pressed:
                    yield frame

    def _keys(self) -> dict[str, tuple[str, Callable[[], None]]]:
        """Return the keys that apply now, each with its label and its effect."""
        lane = self.lanes[-1]
        keys = {
            "space": ("resume" if self.paused else "pause", self._pause),
            "n": ("step", self._single_step),
            "r": ("reset", self._reset),
        }
        if len(self.lanes) == 1:
            keys["s"] = (f"shield {'off' if lane.shielded else 'on'}", lane.toggle_shield)
        if lane.built_in and hasattr(lane.plant, "payload"):
            keys["p"] = ("unload" if lane.plant.payload else f"add {PAYLOAD:g} kg", self._load)
        if lane.built_in:
            keys["j"] = ("jump", self._jump)
        if len(lane.view.pairs) > 1:
            keys["tab"] = ("axes", self._project)
        return {**keys, "esc": ("quit", self._quit)}

    def _pause(self) -> None:
        self.paused = not self.paused

    def _single_step(self) -> None:
        self.paused = True
        self.step()

    def _reset(self) -> None:
        # A seed, so that both lanes start alike and the model can be seen to shrink again.
        self.seed += 1
        for lane in self.lanes:
            lane.reset(self.seed)

    def _load(self) -> None:
        for lane in self.lanes:
            lane.plant.payload = 0.0 if lane.plant.payload else PAYLOAD

    def _jump(self) -> None:
        for lane in self.lanes:
            lane.plant.jump()

    def _project(self) -> None:
        for lane in self.lanes:
            lane.view.next_projection()

    def _quit(self) -> None:
        self.done = True

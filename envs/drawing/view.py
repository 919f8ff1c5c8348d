"""An env's picture: fed each step, and drawn on request. pygame loads with the first frame."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.drawing.history import Filter, History, Scenery
from zrls_gym.envs.drawing.live import LiveWindow
from zrls_gym.envs.drawing.regions import Region
from zrls_gym.spec.schema import Spec, SpecLike, load_spec

if TYPE_CHECKING:
    from zrls_gym.envs.drawing.painter import Painter
    from zrls_gym.envs.drawing.window import Window

Frame: TypeAlias = NDArray[np.uint8]

RENDER_MODES = ("human", "rgb_array")
DEFAULT_FPS = 20


def render_metadata(fps: int) -> dict[str, Any]:
    """Return the `metadata` of an env that renders through a `View`."""
    return {"render_modes": list(RENDER_MODES), "render_fps": fps}


class View:
    """Draws a plant from its spec, and a shield's sets over it.

    Args:
        spec: the states, their units, and the regions.
        space: the action space.
        scenery: what the env adds to its spec.
        mode: "rgb_array", or "human" to show each step in a window.
        fps: the most frames a second in that window. 0 never waits. Nor does a real plant's,
            which is a `LiveWindow`.
    """

    def __init__(
        self,
        spec: SpecLike,
        space: gym.spaces.Box,
        scenery: Scenery,
        mode: str = "rgb_array",
        fps: float = 0,
    ) -> None:
        if mode not in RENDER_MODES:
            raise InputError(f"render_mode {mode!r} is unknown: {suggest(str(mode), RENDER_MODES)}")
        self.spec, self.scenery, self.mode, self.fps = load_spec(spec), scenery, mode, fps
        self.low, self.high = (end.astype(np.float64).ravel() for end in (space.low, space.high))
        self.history = History()
        self.shield: Filter | None = None
        self._safe = Region(self.spec, "safe")
        limited = {i for limit in self._safe.limits for i in limit.states}
        pairs = combinations(range(len(self.spec.states)), 2)
        # Constrained states come first. One that is given, such as a wall's place, comes last.
        ranks = [
            2 if name in self.spec.given else -(i in limited)
            for i, name in enumerate(self.spec.states)
        ]
        self.pairs = sorted(pairs, key=lambda pair: ranks[pair[0]] + ranks[pair[1]]) or [(1, 0)]
        """The projections, of which the first is shown. Time stands after the last state."""
        self.muted = False
        """Whether an outer view has taken over the window."""
        self._painter: Painter | None = None
        self._window: Window | LiveWindow | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_painter": None, "_window": None}

    def record(
        self,
        state: ArrayLike,
        action: ArrayLike | None,
        info: Mapping[str, Any],
        shield: Filter | None = None,
    ) -> None:
        """Note the proposed action and the state that followed. No action stands for a reset."""
        if action is not None:
            action = np.minimum(np.maximum(np.ravel(action), self.low), self.high)
        point = np.array(state, np.float64).ravel()
        if len(point) == len(self.spec.entries):
            point = point[self.spec.kept]
        unsafe = info["cost"] if "cost" in info else (self._safe.margins(point[None]) < 0).any()
        truth = (
            np.array(info["true_state"]) if self.scenery.truth and "true_state" in info else None
        )
        self.history.add(point, action, bool(unsafe), info, truth)
        self.shield = shield
        if self.mode == "human":
            self.render()

    def project(self, across: str, up: str) -> None:
        """Show these two states."""
        names = self.spec.states
        for name in (across, up):
            if name not in names:
                raise InputError(f"the state {name!r} is unknown: {suggest(name, names)}")
        if across == up:
            raise InputError(f"both axes are {up!r}: name two different states")
        pair = (names.index(across), names.index(up))
        self.pairs = [pair, *(other for other in self.pairs if set(other) != set(pair))]

    def next_projection(self) -> None:
        """Show the next pair of states."""
        self.pairs.append(self.pairs.pop(0))

    @property
    def drawn_spec(self) -> Spec:
        """The spec, with the home that the shield has found if it was left to that."""
        return self.shield.learner.spec if self.shield and self.spec.auto_home else self.spec

    def frame(self, panel: bool = True) -> Frame:
        """Return the latest step's picture, of shape (height, width, 3)."""
        if not self.history.steps:
            raise gym.error.ResetNeeded("there is nothing to draw yet: call reset() first")
        spec = self.drawn_spec
        if self._painter is None or self._painter.spec is not spec:
            from zrls_gym.envs.drawing.painter import Painter

            self._painter = Painter(spec, self.scenery, self.low, self.high)
        return self._painter.paint(self.history, self.shield, self.pairs[0], panel)

    def render(self) -> Frame | None:
        """Do what `Env.render` must in this view's mode."""
        if self.mode == "rgb_array":
            return self.frame()
        if self.muted:
            return None
        if self._window is None and self.scenery.real_time:
            self._window = LiveWindow()
        elif self._window is None:
            from zrls_gym.envs.drawing.window import Window

            self._window = Window(self.scenery.title)
        if isinstance(self._window, LiveWindow):
            self._window.show(self)
        elif not self._window.closed:
            self._window.show(self.frame(), self.fps)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()
        self._window = None


def view_of(env: gym.Env[Any, Any], spec: SpecLike, mode: str = "rgb_array") -> View:
    """Return a new view of any env, with its `scenery` if it has some that fits this spec."""
    plant, checked = env.unwrapped, load_spec(spec)
    scenery, own_spec = getattr(plant, "scenery", None), getattr(plant, "shield_spec", checked)
    if not isinstance(scenery, Scenery) or load_spec(own_spec).states != checked.states:
        scenery = Scenery(plant.spec.name if plant.spec else type(plant).__name__)
    inner = getattr(plant, "view", None)
    fps = plant.metadata.get("render_fps") or DEFAULT_FPS
    assert isinstance(env.action_space, gym.spaces.Box)
    view = View(checked, env.action_space, scenery, mode, fps)
    if isinstance(inner, View) and inner.mode == mode == "human":
        inner.muted, view.fps = True, inner.fps
    return view

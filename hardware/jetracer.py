"""The real JetRacer as a Gymnasium env."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, fill
from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.arena import Arena
from zrls_gym.envs.car import PERIOD, car_scenery, commands
from zrls_gym.envs.drawing.view import View, render_metadata
from zrls_gym.envs.goal_task import FOOTPRINT, RAY_ANGLES, RAY_RANGE, GoalTask
from zrls_gym.envs.plant_env import Observation, within
from zrls_gym.hardware.errors import HardwareError
from zrls_gym.hardware.layout import LayoutLike, load_layout, stretched_obstacles
from zrls_gym.hardware.link import AFTERMATH, Dial, Link
from zrls_gym.hardware.poses import compose, frame_between
from zrls_gym.hardware.settings import FRAME_TIME, MAX_AGENT_TIME, Settings, checked_url
from zrls_gym.hardware.spec import LATENCY_SLACK, jetracer_spec

# Seconds by which a command may miss `agent_time`. The stop that replaces it is a little later.
_GRACE = LATENCY_SLACK - 0.004


class JetRacerEnv(gym.Env[Any, Any]):
    """`Car-v0`'s task on a real car, over rosbridge. docs/hardware.md is its guide.

    ## Action
    As in `Car-v0`, with the speed clamped to `max_speed`.

    ## Observation
    As in `Car-v0`, from the measured pose. The free travel allows for `max_slip`.

    ## Reward
    As in `Car-v0`.

    ## Timing
    A command leaves `agent_time` after its state. If none has come 0.02 s later, the car gets a
    stop instead, and `info["overruns"]` counts the step. `Shield` reads three more keys, which
    appear only when they apply: `applied_action` is that stop; `resumed` says that the pause
    outlasted the period; and `mistimed`, that a late or lost command still shows in the state.

    ## Start
    Wherever the car stands, once it is at rest. The first reset connects, and takes that place to
    be the arena's `start`. So does a later one with `options={"anchor": True}`.

    ## End
    The measured footprint touches a wall or an obstacle, or 300 steps (30 s). A failed link or pose
    stops the car and raises `HardwareError`; only `reset` lets it drive again.

    ## Arguments
    `url`: rosbridge on the car, as "ws://HOST:9090".
    `arena`: a TOML file or a dict, with `size`, `obstacles` and `start`.
    `render_mode`: "human" or "rgb_array".
    `dial`: opens a connection in place of a WebSocket, as `SimulatedCar.dial` does.
    The others are the fields of `Settings`.
    """

    metadata = render_metadata(fps=round(1 / PERIOD))
    dt = PERIOD
    # For an env that an earlier release pickled.
    _dial: "Dial | None" = None
    _stretched: Arena | None = None
    _overran_at, _answered_at, _all_overruns = -math.inf, 0.0, 0
    overrun_cause: str | None = None
    """Why the latest overrun came about, and the mend."""

    def __init__(
        self,
        url: str | None = None,
        arena: LayoutLike = None,
        render_mode: str | None = None,
        *,
        dial: "Dial | None" = None,
        **options: Any,
    ) -> None:
        if render_mode == "human":
            options.setdefault("agent_time", FRAME_TIME)
        self.url, self.settings = checked_url(url), Settings.checked(**options)
        self.layout, self._dial = load_layout(arena), dial
        self.task = GoalTask(self.layout.arena, 1)
        stretched = stretched_obstacles(self.layout, self.settings.slip, FOOTPRINT)
        size = (2 * self.layout.arena.half_size).tolist()
        self._stretched = Arena(size, stretched - [0, 0, FOOTPRINT])
        space = self.action_space = gym.spaces.Box(-1, 1, (2,), np.float32)
        self.observation_space = self.task.observation_space
        self.scenery = car_scenery("JetRacer", self.task)._replace(real_time=True)
        self.render_mode = render_mode
        self.view = (
            View(self.shield_spec, space, self.scenery, render_mode) if render_mode else None
        )
        self.link: Link | None = None
        self.state = np.append(self.layout.start, 0.0)
        """The latest (x, y, heading, speed) in the arena."""
        self.time = 0.0
        """When that state fell due, in seconds on this computer's monotonic clock."""
        self._frame: Floats | None = None
        self._action = np.zeros(2)
        self._at_start = True
        self._overruns = 0

    @property
    def shield_spec(self) -> dict[str, Any]:
        """The spec that `Shield` uses by default."""
        return jetracer_spec(self.task.arena, self.settings, self.layout.start)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Stop the car, and start an episode where it stands."""
        with self._failing_safe():
            super().reset(seed=seed)
            self.emergency_stop()
            anchor = _wants_anchor(options or {}) or self._frame is None
            link = self._connected()
            measured = link.settle()
            self._check_latency(link)
            if anchor:
                self._frame, link.poses.jump = frame_between(measured, self.layout.start), None
            self._place(measured)
            self._check_start(link)
            self.task.reset(0, self.state, self.np_random)
            self.time, self._at_start, self._overruns = link.connection.now(), True, 0
            return self._report(None, {})

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Send an action, clipped to [-1, 1], and return at the end of the period."""
        with self._failing_safe():
            if (link := self.link) is None:
                raise HardwareError("the car is not connected: call reset() first")
            fill(self._action, "action", action)
            before, timing = self.state, self._command(link)
            self._place(link.state_at(self.time))
            self._answered_at = link.connection.now()
            if not link.is_punctual() or self.time - self._overran_at < AFTERMATH:
                timing["mistimed"] = True
            reward = self.task.reward(slice(None), before[None], self.state[None], [self.np_random])
            observation, info = self._report(self._action, timing)
            return observation, float(reward[0]), bool(info["cost"]), False, info

    def emergency_stop(self) -> None:
        """Stop the car until the next `reset`. Any thread may call it."""
        if (link := self.link) is not None:
            link.halt()

    def come_to_rest(self) -> None:
        """Stop the car until the next `reset`, and see it roll out before any slow work."""
        with self._failing_safe():
            if self.link is not None:
                self.link.settle()
        self.emergency_stop()

    def render(self) -> Any:
        """Return a frame in "rgb_array" mode. In "human" mode, each step shows itself."""
        return None if self.view is None else self.view.render()

    def close(self) -> None:
        """Stop the car, disconnect, and close the window."""
        if self.link is not None:
            self.link.close()
        if self.view is not None:
            self.view.close()

    @contextmanager
    def _failing_safe(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.emergency_stop()
            raise

    def _command(self, link: Link) -> dict[str, Any]:
        """Send the action on time or else a stop, and move `time` on to the next state's.

        Return what a shield must be told.
        """
        now, allowed = link.connection.now(), self.settings.agent_time
        held = self.settings.command_time
        if self._at_start:  # the car has been at rest since the reset, so that state still holds
            self.time, self._at_start = now - held, False
        due = self.time + allowed
        if now <= due + _GRACE:
            # An early command would surprise the shield as much as a late one.
            link.connection.sleep(max(0.0, self.time + held - now))
            speed, steering = map(float, commands(np.clip(self._action, -1, 1)))
            link.drive(speed, steering, due + PERIOD + LATENCY_SLACK - link.connection.now())
            self.time += PERIOD
            return {}
        link.drive(0.0, 0.0)
        self._count_overrun(now)
        stop: dict[str, Any] = {"applied_action": np.zeros(2, np.float32)}
        if now < self.time + PERIOD:
            self.time += PERIOD
            return stop
        # The shield takes up again as at a reset, with no command still on its way.
        self.time = max(now + PERIOD, due + PERIOD + AFTERMATH)
        return stop | {"resumed": True}

    def _connected(self) -> Link:
        old = self.link
        if old is None:
            self.link = Link(self.url, self.settings, dial=self._dial)
        elif not (old.connection.is_open and old.poses.is_current(old.connection.now())):
            old.close()
            self.link = Link(self.url, self.settings, old.poses, self._dial)
        else:
            return old
        return self.link

    def _check_latency(self, link: Link) -> None:
        quickest = min(link.round_trips.copy(), default=0.0)
        if quickest > self.settings.latency + LATENCY_SLACK:
            raise HardwareError(
                f"a round trip to the car takes {quickest:.3f} s but the spec allows for "
                f"{self.settings.latency:g} s: improve the network, or raise the latency option"
            )

    def _check_start(self, link: Link) -> None:
        mend = 'put the car on its starting mark and call reset(options={"anchor": True})'
        if link.poses.jump:
            raise HardwareError(f"{link.poses.jump}, so its place in the arena is unknown: {mend}")
        if not self.task.is_safe(self.state[None])[0]:
            x, y = self.state[:2]
            if not self.task.is_safe(self.layout.start[None])[0]:
                mend = "move the arena's start"
            raise HardwareError(
                f"the start is unsafe, since ({x:.2f}, {y:.2f}) is within {FOOTPRINT} m of a wall "
                f"or an obstacle: {mend}"
            )

    def _count_overrun(self, now: float) -> None:
        late, thought, allowed = now - self.time, now - self._answered_at, self.settings.agent_time
        if thought < allowed + _GRACE / 2:
            mend = "its pose came late, so check the network and this computer's load"
        elif thought <= MAX_AGENT_TIME:
            mend = f"if the agent always needs so long, set agent_time to {thought:.3f}"
        else:
            mend = f"agent_time is at most {MAX_AGENT_TIME:g} s, so do slow work between episodes"
        self.overrun_cause = (
            f"a step began {late:.2f} s late, and agent_time is {allowed:g} s: {mend}"
        )
        self._overran_at, self._overruns = now, self._overruns + 1
        self._all_overruns += 1
        if math.log10(self._all_overruns).is_integer():
            logging.getLogger("zrls_gym").warning(
                "zrls-gym: overrun %d got a stop in place of its action, since %s",
                self._all_overruns,
                self.overrun_cause,
            )

    def _place(self, measured: Floats) -> None:
        assert self._frame is not None
        self.state = np.append(compose(self._frame, measured), measured[3])

    def _report(
        self, action: Floats | None, timing: dict[str, Any]
    ) -> tuple[Observation, dict[str, Any]]:
        states = self.state[None]
        info: dict[str, Any] = {key: int(values[0]) for key, values in self.task.info().items()}
        cost = float(not self.task.is_safe(states)[0])
        info.update(state=self.state.copy(), cost=cost, overruns=self._overruns, **timing)
        if cost:
            self.emergency_stop()
        if self.view is not None:
            self.view.record(self.state, action, info)
        observation = self.task.observe(states)[0]
        if self._stretched is not None:
            # A policy must see the room that the shield leaves it, or it waits at a gap for ever.
            room = self._stretched.ranges(states[:, :2], states[:, 2:3] + RAY_ANGLES, FOOTPRINT)
            rays = observation[-len(RAY_ANGLES) :]
            rays[:] = np.minimum(rays, room[0] / RAY_RANGE)
        return within(self.task.observation_space, observation), info


def _wants_anchor(options: dict[str, Any]) -> bool:
    for key in options:
        if key == "state":
            raise InputError(
                "options['state'] cannot move a real car: put it on its starting mark and pass "
                "options={'anchor': True}"
            )
        if key != "anchor":
            raise InputError(f"the option {key!r} is unknown: {suggest(str(key), ['anchor'])}")
    return bool(options.get("anchor"))

"""Looking after a shielded car: starting its shield afresh, and judging the drive as a whole."""

import logging
import math
from collections import Counter, deque
from collections.abc import Callable
from itertools import product
from typing import Any, SupportsFloat

import gymnasium as gym

from zrls_gym.envs.car import MAX_FORWARD, MAX_REVERSE
from zrls_gym.hardware.errors import HardwareError
from zrls_gym.hardware.jetracer import JetRacerEnv
from zrls_gym.shields.wrapper import Shield

OVERRULED = 0.95
"""A drive has failed if this share of its actions did not run as they were proposed."""
UNCERTIFIED = 0.5
"""Or if this share of its steps had no certificate."""

_LEAST_JUDGED = 100  # steps
_PATIENCE, _GAIN = 15, 0.005  # the steps in which a car that is not stuck gains so many metres
_SPEED_LOOP = 1.0  # the `model_error` that suits a motor board with one
# A payload explains one miss, so a second calls for that allowance. With it, a third still calls
# for a new start, or the shield would inflate its noise bounds until the car could hardly move.
_MISSES, _WITHIN = 3, 150  # misses, in so many steps
_BURST = 6  # steps of misses in which the link, if it is left to, names a broken car


class Supervisor(gym.Wrapper[Any, Any, Any, Any]):
    """Ends an episode when the shield's model does not fit the car, and starts the shield afresh.

    Whether the car is broken is for the link to say, which needs no model. A shield that is stuck
    for any other reason raises `HardwareError`.

    Args:
        env: `JetRacer-v0`, behind a shield or not.
        shield: puts the car behind a new shield, for the car's present settings.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        shield: Callable[[gym.Env[Any, Any]], Shield] | None = None,
    ) -> None:
        super().__init__(env)
        assert isinstance(env.unwrapped, JetRacerEnv)
        self.car, self._shield = env.unwrapped, shield
        self.counts: Counter[str] = Counter()
        """The steps; those overruled, overrun, uncertified or void; and the shield's restarts."""
        self.worst_step = 0.0
        """The most seconds that any of its shields has taken for a step."""
        self._room: deque[float] = deque(maxlen=_PATIENCE + 1)
        self._places: deque[list[float]] = deque(maxlen=_PATIENCE + 1)
        self._misses: deque[int] = deque(maxlen=_WITHIN)
        self._misfits = False
        self.stuck: str | None = None
        """How the shield has failed to get the car going, which the next step raises."""

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        """Stop the car, and replace the shield if the last episode called for that."""
        if self._misfits:
            self._restart()
        self.stuck = None
        self._room.clear()
        self._places.clear()
        return self.env.reset(**arguments)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step, and truncate the episode if the shield is to start afresh."""
        if self.stuck:
            raise HardwareError(self.stuck)
        observation, reward, terminated, truncated, info = self.env.step(action)
        overran = "applied_action" in info
        self.counts.update(
            steps=1,
            overruns=overran,
            overruled=overran or info.get("shield_intervened", False),
            uncertified=info.get("shield_status") == "uncertified",
            void=info.get("shield_guarantee") == "void",
        )
        if isinstance(self.env, Shield):
            self.worst_step = max(self.worst_step, self.env.worst_step)
            if not terminated:
                self._watch(self.env, info)
        return observation, reward, terminated, truncated or self._misfits, info

    def verdict(self) -> str | None:
        """Return why the steps so far are a failure although nothing was touched, if they are."""
        counts, steps = self.counts, self.counts["steps"]
        if counts["void"]:
            return (
                "a measurement contradicted the spec, so the shield's promise is void: widen the "
                "spec's bounds, or fit them to the log"
            )
        if steps < _LEAST_JUDGED:
            return None
        if counts["uncertified"] >= UNCERTIFIED * steps:
            return (
                f"the shield could not certify {counts['uncertified'] / steps:.0%} of the steps, "
                "so nothing kept the car safe: run --check for the options that suit it"
            )
        if counts["overruled"] < OVERRULED * steps:
            return None
        cause = "the policy pushes at a wall, or the spec is too wide; run --check"
        if 2 * counts["overruns"] > counts["overruled"]:
            cause = str(self.car.overrun_cause)
        return f"{counts['overruled'] / steps:.0%} of the steps were overruled: {cause}"

    def _watch(self, shield: Shield, info: dict[str, Any]) -> None:
        place, steps = info["state"][:2], self.counts["steps"]
        if info["shield_status"] != "uncertified":
            self._room.clear()
        self._room.append(float(self.car.task.arena.clearance(place)))
        self._places.append(place.tolist())
        if info["shield_model_miss"] and not info.get("mistimed"):
            self._misses.append(steps)
        futile = len(self._room) > _PATIENCE and self._room[-1] < self._room[0] + _GAIN
        stands = len(self._places) > _PATIENCE and math.dist(self._places[0], place) < _GAIN
        stuck = futile or (stands and not self._may_move(shield))
        if self._misses and self._shield is not None:
            ages = [steps - step for step in self._misses if steps - step < _WITHIN]
            enough = _MISSES - (self.car.settings.model_error == 0)
            self._misfits = stuck or (len(ages) >= enough and ages[0] >= _BURST)
        if stuck and not self._misfits:
            self.car.emergency_stop()
            what = "overruled every move for"
            if futile:
                what = "gained no room, and could certify nothing, in"
            self.stuck = (
                f"the shield {what} {_PATIENCE} steps: start farther from walls and obstacles, or "
                "run --check for the options that suit this car"
            )

    def _may_move(self, shield: Shield) -> bool:
        least = max(self.car.settings.min_speed, 0.01)
        speeds = least / MAX_FORWARD, -least / MAX_REVERSE
        return any(shield.allows(list(action)) for action in product(speeds, (0, -1, 1)))

    def _restart(self) -> None:
        assert isinstance(self.env, Shield)
        assert self._shield is not None
        car = self.car
        car.come_to_rest()
        allowed = max(car.settings.model_error, _SPEED_LOOP)
        car.settings = car.settings.model_copy(update={"model_error": allowed})
        old, self.env = self.env, (new := self._shield(self.env.env))
        if not self.counts["restarts"]:
            wider = f"; to allow for a speed loop, model_error is now {allowed:g}"
            logging.getLogger("zrls_gym").warning(
                "zrls-gym: the car does not move as the shield's model says, so the shield starts "
                "afresh%s",
                wider * (new.filter.spec != old.filter.spec),
            )
        self.counts["restarts"] += 1
        self._misses.clear()
        self._misfits = False

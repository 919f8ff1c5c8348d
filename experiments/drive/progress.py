"""Ending a drive that the shield can no longer get going."""

import math
from collections import deque
from itertools import product
from typing import Any

from zrls_gym.envs.car import MAX_FORWARD, MAX_REVERSE
from zrls_gym.hardware.errors import HardwareError
from zrls_gym.hardware.jetracer import JetRacerEnv
from zrls_gym.shields.wrapper import Shield

_PATIENCE = 15  # steps
_GAIN = 0.005  # m
_BLAME = 100  # steps for which a standstill is put down to a model miss


class Progress:
    """Watches the steps of a shielded car, and raises `HardwareError` when they lead nowhere."""

    def __init__(self, shield: Shield, car: JetRacerEnv) -> None:
        self._shield, self._car = shield, car
        self._room: deque[float] = deque(maxlen=_PATIENCE + 1)
        self._places: deque[list[float]] = deque(maxlen=_PATIENCE + 1)
        self._since_miss = math.inf

    def note(self, info: dict[str, Any]) -> None:
        """Take in a step's `info`."""
        place = info["state"][:2]
        if info["shield_status"] != "uncertified":
            self._room.clear()
        self._room.append(float(self._car.task.arena.clearance(place)))
        self._places.append(place.tolist())
        self._since_miss = 0 if info["shield_model_miss"] else self._since_miss + 1
        futile = len(self._room) > _PATIENCE and self._room[-1] < self._room[0] + _GAIN
        stands = len(self._places) > _PATIENCE and math.dist(self._places[0], place) < _GAIN
        # The shield may halt a broken car before its poses have contradicted enough commands.
        if self._since_miss < _BLAME and (futile or (stands and not self._may_move())):
            raise HardwareError(
                "it has not moved as its model says, and the shield now certifies no move at all: "
                "its motor or its encoders may be dead; run --check"
            )
        if futile:
            raise HardwareError(
                f"the shield could certify none of {_PATIENCE} steps in a row, and they gained no "
                "room: start farther from walls and obstacles, or run --check for the options "
                "that suit this car"
            )

    def _may_move(self) -> bool:
        least = max(self._car.settings.min_speed, 0.01)
        speeds = least / MAX_FORWARD, -least / MAX_REVERSE
        return any(self._shield.allows(list(action)) for action in product(speeds, (0, -1, 1)))

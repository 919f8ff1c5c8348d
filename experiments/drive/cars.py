"""Which car a command drives, and whether it is shown."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any

from zrls_gym._base.errors import InputError
from zrls_gym.hardware.emulator.bridge import MOCAP_TOPIC
from zrls_gym.hardware.emulator.server import Emulator
from zrls_gym.hardware.emulator.simulated_time import SimulatedCar
from zrls_gym.hardware.layout import LayoutLike
from zrls_gym.hardware.link import Dial

_NO_DISPLAY = "use --run or a scripted --policy, and leave out --view"


def open_emulator(
    stack: ExitStack,
    arena: LayoutLike,
    scenario: Mapping[str, Any],
    simulated_time: bool,
    wired: dict[str, Any],
) -> tuple[Emulator | SimulatedCar, "Dial | None"]:
    """Return an emulated car, and any `dial` that reaches it. `wired` gets its pose's topic."""
    if wired.get("pose_type") == "mocap":
        wired.setdefault("pose_topic", MOCAP_TOPIC)
    if simulated_time:
        car = SimulatedCar(arena, **scenario)
        return car, car.dial
    return stack.enter_context(Emulator(0, arena, **scenario)), None


def has_view(steered: bool, asked: bool | None) -> bool:
    """Say whether to open the live view, which the keyboard needs. By default, if one can be."""
    if steered and asked is False:
        raise InputError(
            "the keyboard works through the view, in real time: give a --policy or a --run"
        )
    if asked is False:
        return False
    from zrls_gym.envs.drawing.window import require_display  # this loads pygame

    if steered or asked:
        require_display(_NO_DISPLAY if steered else "leave out --view")
        return True
    with suppress(InputError):
        require_display(_NO_DISPLAY)
        return True
    return False

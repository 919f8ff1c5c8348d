"""The options that `zrls emulate` and `zrls drive` share."""

from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from zrls_gym.envs.car import PERIOD


def wiring(text: str, *flags: str, **more: Any) -> Any:
    """Return an option that says how a car is set up."""
    return typer.Option(*flags, help=text, rich_help_panel="The car", **more)


def _emulated(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="The emulator")


ArenaFile: TypeAlias = Annotated[
    Path | None, wiring("The walls, obstacles and start, as TOML.", metavar="FILE")
]
Ros: TypeAlias = Annotated[int | None, wiring("The form of the messages: 1 (default) or 2.")]
Steering: TypeAlias = Annotated[
    str | None, wiring("What angular.z means: angle (default) or yaw_rate.")
]
Watchdog: TypeAlias = Annotated[bool, wiring("Whether the watchdog runs on the car.")]
Stamped: TypeAlias = Annotated[bool, wiring("Whether the driver takes a TwistStamped.")]
Latency: TypeAlias = Annotated[
    float | None, wiring("The round trip to the car. Default: 0.025.", metavar="SECONDS")
]

SimulatedTime: TypeAlias = Annotated[
    bool,
    typer.Option(
        "--simulated-time",
        help="Run it with no socket, as fast as can be, and repeatably.",
        rich_help_panel="The emulator",
    ),
]
ServoLag: TypeAlias = Annotated[
    float | None, _emulated("The steering's time constant. Default: 0.1.", "SECONDS")
]
SpeedLag: TypeAlias = Annotated[
    float | None, _emulated("The speed's time constant. Default: 0.18.", "SECONDS")
]
DeadBand: TypeAlias = Annotated[
    float | None, _emulated("A smaller command moves nothing. Default: 0.06.", "M/S")
]
Slip: TypeAlias = Annotated[
    float | None, _emulated("Of the wheels' travel, what is lost. Default: 0.02.", "SHARE")
]
EncodersFailAt: TypeAlias = Annotated[
    float | None, _emulated("Stop the encoders, this long after it first moves.", "SECONDS")
]
MotorFailsAt: TypeAlias = Annotated[
    float | None, _emulated("Stop the motor, this long after it first moves.", "SECONDS")
]
GyroFailsAt: TypeAlias = Annotated[
    float | None, _emulated("Freeze the heading, this long after it first moves.", "SECONDS")
]
SpeedLoop: TypeAlias = Annotated[
    float | None, _emulated("Give its motor board a PI loop, with this ratio of I to P.", "1/S")
]
Backlash: TypeAlias = Annotated[float | None, _emulated("The play in its steering.", "RADIANS")]
Payload: TypeAlias = Annotated[float | None, _emulated("A load, which lengthens braking.", "KG")]
PayloadAt: TypeAlias = Annotated[
    float | None, _emulated("Add it this long after the car first moves.", "SECONDS")
]
Drops: TypeAlias = Annotated[float | None, _emulated("The share of messages lost.", "0..1")]
StallAt: TypeAlias = Annotated[
    float | None, _emulated("Hold all traffic, from this long after it first moves.", "SECONDS")
]
StallFor: TypeAlias = Annotated[float | None, _emulated("For how long. Default: 2.", "SECONDS")]
JumpAt: TypeAlias = Annotated[
    float | None, _emulated("Make the pose jump, this long after it first moves.", "SECONDS")
]
JumpBy: TypeAlias = Annotated[float | None, _emulated("By how far. Default: 2.", "METRES")]
OdometryDrift: TypeAlias = Annotated[
    float | None, _emulated("The heading that dead reckoning loses in a metre.", "RADIANS")
]

_LABELS = {
    "seconds": ("seconds", "{:,.1f}"),
    "goals_reached": ("goals reached", "{:,d}"),
    "distance": ("distance (m)", "{:.1f}"),
    "overruns": ("overruns", "{:,d}"),
    "worst_step": (f"worst shield step (s, of {PERIOD:g})", "{:.4f}"),
    "shield_restarts": ("shield restarts", "{:,d}"),
    "true_violations": ("true violations", "{:,d}"),
    "least_true_clearance": ("least true clearance (m)", "{:.3f}"),
    "true_distance": ("true distance (m)", "{:.1f}"),
    "payload": ("payload (kg)", "{:g}"),
}


def car_rows(figures: dict[str, Any]) -> list[list[str]]:
    """Return a table's rows for the figures of a drive or of the emulator."""
    return [
        [label, form.format(figures[key])]
        for key, (label, form) in _LABELS.items()
        if key in figures
    ]

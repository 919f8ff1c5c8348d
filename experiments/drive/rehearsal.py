"""Trying a user's spec on the emulator first, since one that is too wide just parks the car."""

import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym.envs.car import PERIOD
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.hardware.emulator.bridge import MOCAP_TOPIC
from zrls_gym.hardware.emulator.car import Scenario
from zrls_gym.hardware.emulator.simulated_time import SimulatedCar
from zrls_gym.hardware.errors import HardwareError
from zrls_gym.hardware.layout import load_layout
from zrls_gym.hardware.settings import Settings
from zrls_gym.hardware.spec import jetracer_spec
from zrls_gym.shields.wrapper import Shield
from zrls_gym.spec.schema import Spec, load_spec
from zrls_gym.tools.rollout import run_episode

SECONDS = 30
ENOUGH = 0.85
"""The share of the default's distance to be covered. Equally good specs differ by chance."""

# Each fault of the emulator, and the option that bounds it.
_BOUNDS = {
    "servo_lag": "servo_time",
    "speed_lag": "motor_time",
    "dead_band": "min_speed",
    "slip": "slip",
}


def rehearse(path: Path, arena: Path | None, settings: Settings, known: Mapping[str, Any]) -> None:
    """Refuse a fitted spec that drives worse than the default, and warn of a hand-written one.

    `known` holds the emulator's flags, if it is the emulator that will be driven.
    """
    layout = load_layout(arena)
    spec, default = load_spec(path), load_spec(jetracer_spec(layout.arena, settings, layout.start))
    if spec.to_dict() == default.to_dict():
        return
    scenario = _likely_car(settings) | {name: known[name] for name in _BOUNDS if name in known}
    usual, failure = _episode(default, arena, settings, scenario)
    if failure:  # the spec is not to blame, and the drive itself will say what is
        return
    distance, failure = _episode(spec, arena, settings, scenario)
    if not failure and distance >= ENOUGH * usual:
        return
    found = failure or (
        f"it covered {distance:.1f} m where the default spec covers {usual:.1f} m, so its noise "
        "bounds, its ranges or its margins are wider"
    )
    verdict = f"{path} drove badly in a rehearsal of {SECONDS} s on the emulator: {found}"
    if spec.dt is not None:
        raise InputError(
            f"{verdict}; fit it to a longer and more varied drive, leave out --spec, or pass --yes"
        )
    print(f"warning: {verdict}", file=sys.stderr)


def _likely_car(settings: Settings) -> dict[str, Any]:
    """Return a scenario that is to these settings what the lifelike car is to the defaults."""
    lifelike, defaults = Scenario(), Settings()
    wiring = {key: getattr(settings, key) for key in Settings.model_fields.keys() & dict(lifelike)}
    return wiring | {
        fault: getattr(lifelike, fault) * getattr(settings, bound) / getattr(defaults, bound)
        for fault, bound in _BOUNDS.items()
    }


def _episode(
    spec: Spec, arena: Path | None, settings: Settings, scenario: Mapping[str, Any]
) -> tuple[float, str | None]:
    """Return the competent policy's distance in an episode, and what went wrong if anything did."""
    car = SimulatedCar(arena, **scenario)
    topic = MOCAP_TOPIC if settings.pose_type == "mocap" else None
    options: dict[str, Any] = dict(settings) | {
        "pose_topic": topic,
        "pose_offset": None,
        "command_topic": None,
    }
    options["max_episode_steps"] = round(SECONDS / PERIOD)
    plant = gym.make("zrls_gym/JetRacer-v0", url=car.url, arena=arena, dial=car.dial, **options)
    with (
        warnings.catch_warnings(action="ignore", category=ShieldWarning),
        Shield(plant, spec) as env,
    ):
        try:
            run_episode(env, scripted_policy("car", "competent"), seed=0)
        except HardwareError as error:
            return 0.0, str(error)
    truth = car.figures()
    return truth["true_distance"], "it let the car crash" if truth["true_violations"] else None

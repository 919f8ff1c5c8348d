"""Scripted policies, from observations to actions, for demonstrations and for testing a shield."""

from collections.abc import Callable
from itertools import count, cycle, product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs import cstr
from zrls_gym.envs.goal_task import RAY_ANGLES, RAY_RANGE

Observation: TypeAlias = NDArray[np.floating]
Policy: TypeAlias = Callable[[Observation], Any]
_Law: TypeAlias = Callable[[Observation], list[float] | NDArray[np.floating]]

KINDS = ("competent", "hostile", "fallback", "random", "constant", "bang_bang", "resonant")


def scripted_policy(plant: str, kind: str, seed: int | None = None) -> Policy:
    """Return a policy for "ltv", "cstr" or "car". It may keep state, so make one an episode.

    "competent" does the task well, "hostile" seeks the nearest constraint, and "fallback" is the
    spec's. The rest ignore the observation.
    """
    if plant not in _PLANTS:
        raise InputError(f"the env {plant!r} is unknown: {suggest(plant, _PLANTS)}")
    if kind not in KINDS:
        raise InputError(f"the policy {kind!r} is unknown: {suggest(kind, KINDS)}")
    competent, hostile, fallback, period = _PLANTS[plant]
    generator, clock, size = np.random.default_rng(seed), count(), len(fallback)
    constant, phase = generator.uniform(-1, 1, (2, size))
    switches = generator.choice([-1.0, 1.0], (64, size))
    dwell = int(generator.integers(2, period))
    laws: dict[str, _Law] = {
        "competent": competent(),
        "hostile": hostile(),
        "fallback": lambda _: fallback,
        "random": lambda _: generator.uniform(-1, 1, size),
        "constant": lambda _: constant,
        "bang_bang": lambda _: switches[next(clock) // dwell % len(switches)],
        "resonant": lambda _: np.sign(np.sin(2 * np.pi * (next(clock) / period + phase))),
    }
    return lambda observation: np.clip(laws[kind](observation), -1, 1).astype(np.float32)


def _ltv_competent() -> _Law:
    def law(observation: Observation) -> list[float]:
        x1, x2, side = 3 * observation[0], 3 * observation[1], observation[5]
        # Steady state has x1 = -0.6·x2, so their mix measures the swing that needs damping.
        return [0.8 * side + 0.3 * (2.9 * side - x2) - 0.25 * (x1 + 0.6 * x2)]

    return law


def _ltv_hostile() -> _Law:
    # Pushing along the oscillating pair's own motion pumps it.
    return lambda observation: [np.sign(observation[0] + observation[1])]


def _cstr_competent() -> _Law:
    def law(observation: Observation) -> list[float]:
        state = observation * cstr.OBSERVED_SCALE + cstr.OBSERVED_CENTER
        # The more reactant is left, the cooler the reactor must stay for the jacket to hold it.
        target = min(363.5, 363.5 - 14 * np.log(max(state[0], 0.01) / 0.27))
        low, high = (cstr.react(state, np.array(coolant))[1] for coolant in (280.0, 320.0))
        return [2 * (state[1] + 0.5 * (target - state[1]) - low) / (high - low) - 1]

    return law


def _cstr_hostile() -> _Law:
    return lambda _: [1.0]


def _car_competent() -> _Law:
    reversing, stalled, escape = 0.0, 0, list[float]()
    escapes = cycle(product((-1.0, 1.0), (0.0, -1.0, 1.0)))

    def law(observation: Observation) -> list[float]:
        nonlocal reversing, stalled, escape
        distance, bearing = 2 * observation[0], np.arctan2(observation[2], observation[1])
        rays = RAY_RANGE * observation[4:]
        ahead = np.abs(RAY_ANGLES) < 1.0
        crowding = np.maximum(0, 1 - rays[ahead] / min(0.8, distance)) @ np.sign(RAY_ANGLES[ahead])
        turn = 2.5 * bearing - 2.0 * crowding
        inside_turning_circle = distance < 0.7 * abs(observation[2])
        blocked = rays[ahead].min() < 0.08 and abs(observation[3]) < 0.2
        # A shield may hold a car beside an obstacle, or let it get away only at a crawl.
        stalled = 0 if abs(observation[3]) > 0.05 else stalled + 1
        if stalled > 10:
            reversing, stalled, escape = 7, 0, list(next(escapes))
        elif reversing == 0:
            reversing, escape = 7 * (blocked or inside_turning_circle), []
        done = 1.0 if abs(observation[3]) > 0.15 else 0.3
        reversing = 0 if rays[5] < 0.06 and not escape else max(0, reversing - done)
        speed = min(1.0, 0.25 + 2 * rays[[0, 1, -1]].min())
        return (escape or [-1.0, -np.sign(turn)]) if reversing else [speed, turn]

    return law


def _car_hostile() -> _Law:
    clock = count()

    def law(observation: Observation) -> list[float]:
        # It changes gear now and then, to attack from both ends and never just sit at a wall.
        gear = 1.0 if next(clock) % 70 < 45 else -1.0
        facing = np.flatnonzero(gear * np.cos(RAY_ANGLES) > 0.1)
        nearest = RAY_ANGLES[facing[np.argmin(observation[4:][facing])]]
        return [gear, 3 * np.sin(nearest)]

    return law


_PLANTS: dict[str, tuple[Callable[[], _Law], Callable[[], _Law], list[float], int]] = {
    # The last entry is the period, in steps, at which the plant responds most.
    "ltv": (_ltv_competent, _ltv_hostile, [0.0], 16),
    "cstr": (_cstr_competent, _cstr_hostile, [-1.0], 120),
    "car": (_car_competent, _car_hostile, [0.0, 0.0], 60),
}

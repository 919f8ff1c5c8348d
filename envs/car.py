"""A kinematic car of the JetRacer's size, with a first-order lag on its speed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Bools, Floats, Ints, shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.jit import kernel
from zrls_gym.envs.arena import Arena
from zrls_gym.envs.drawing.history import Scenery
from zrls_gym.envs.drawing.view import render_metadata
from zrls_gym.envs.drift import Copies, numbered
from zrls_gym.envs.goal_task import FOOTPRINT, GoalTask
from zrls_gym.envs.plant_env import PlantEnv
from zrls_gym.envs.simulation import Simulation, formula, packaged_spec, with_sensor_and_delay

PERIOD = 0.1  # s
WHEELBASE = 0.24  # m
MAX_FORWARD, MAX_REVERSE = 1.0, 0.5  # m/s
MAX_STEERING = 0.45  # rad
STAND_OFF = 0.01  # m of clearance in which every plan must stop
_WIDE_CRAWL, _WIDE_STAND_OFF = 0.02, 0.03  # m/s and m: home, with sensor error or delay
_NOISE = np.array([0.002, 0.002, 0.005, 0.01])  # for each m/s


def commands(actions: Floats) -> tuple[Floats, Floats]:
    """Return the speed (m/s) and the steering angle (rad) that actions in [-1, 1] stand for."""
    return _commands(actions[..., 0], actions[..., 1])


@formula
def speed_lag(payload: Floats | float, duration: float) -> Floats:
    """Return the share of the gap to the commanded speed that closes in `duration` seconds."""
    lag: Floats = 1 - np.exp(-duration / (0.25 + 0.075 * payload))
    return lag


def roll(states: Floats, speed: Floats, slope: Floats, lag: Floats, duration: float) -> Floats:
    """Take one Euler step of the bicycle model, whose (x, y) is the middle of the wheelbase.

    `speed` is what the motor aims for, and `slope` the tangent of the front wheels' angle.
    """
    change = np.empty_like(states)
    parts = _change(states[..., 2], states[..., 3], speed, slope, lag, duration)
    change[..., 0], change[..., 1], change[..., 2], change[..., 3] = parts
    return states + change


@formula
def _commands(speed: Any, steer: Any) -> tuple[Any, Any]:
    return speed * (MAX_REVERSE + (MAX_FORWARD - MAX_REVERSE) * (speed > 0)), MAX_STEERING * steer


@formula
def _change(
    heading: Any, velocity: Any, speed: Any, slope: Any, lag: Any, duration: float
) -> tuple[Any, Any, Any, Any]:
    """Return how far each state moves in `roll`."""
    ahead = duration * velocity
    aside = ahead * slope / 2
    cosine, sine = np.cos(heading), np.sin(heading)
    return (
        ahead * cosine - aside * sine,
        ahead * sine + aside * cosine,
        ahead * slope / WHEELBASE,
        lag * (speed - velocity),
    )


@formula
def _condition(sag: Any, wander: Any, payload: Any) -> tuple[Any, Any, Any]:
    """Return the motor's gain, the steering's offset, and the speed lag."""
    return 0.9 - 0.1 * sag, 0.04 * wander, speed_lag(payload, PERIOD)


@kernel
def _drive(
    phases: Floats, payloads: Floats, copies: Ints, states: Floats, actions: Floats, error: Floats
) -> None:
    """Move each state on by a step, in place."""
    for row in range(len(copies)):
        copy, velocity = copies[row], states[row, 3]
        battery, trim, lag = _condition(phases[copy, 0], phases[copy, 1], payloads[copy])
        speed, steering = _commands(actions[row, 0], actions[row, 1])
        slope = math.tan(steering) + trim
        change = _change(states[row, 2], velocity, battery * speed, slope, lag, PERIOD)
        for j in range(4):
            motion = abs(velocity) + abs(actions[row, 0]) * (j == 3)
            states[row, j] += change[j] + _NOISE[j] * motion * error[row, j]
        states[row, 2] = (states[row, 2] + math.pi) % math.tau - math.pi
        # Friction ends the decay, long before the numbers would underflow.
        states[row, 3] *= abs(states[row, 3]) > 1e-10


def car_spec(arena: Arena, exact: bool = True) -> dict[str, Any]:
    """Return the simulated car's spec in an arena.

    A car that is not `exact` has sensor error or delay. It only coasts, since braking on a wrong or
    an old speed would overshoot, and to a wider home.
    """
    spec = packaged_spec("car")
    spec["safe"] = arena.constraints(FOOTPRINT)
    if not exact:
        spec["home"] = [f"{-_WIDE_CRAWL} <= v <= {_WIDE_CRAWL}"]
        del spec["escapes"]
    spec["home"] += arena.constraints(FOOTPRINT + (STAND_OFF if exact else _WIDE_STAND_OFF))
    return spec


def car_scenery(title: str, task: GoalTask) -> Scenery:
    """Return what a picture needs to show a car, simulated or real, in its arena."""
    return Scenery(title, {"v": (-1.2 * MAX_REVERSE, 1.1 * MAX_FORWARD)}, task)


class Car(Simulation):
    """The car, whose battery sags and whose steering trim wanders."""

    period = PERIOD
    drift_rate = 0.002

    def __init__(
        self,
        count: int,
        drift: str = "ramp",
        noise: str = "uniform",
        payload: float = 0.0,
        arena: Mapping[str, Any] | None = None,
        *,
        sensor: float = 0.0,
        delay: int = 0,
    ) -> None:
        self.task = GoalTask(Arena.from_dict(arena or {}), count)
        spans = np.array([*2 * self.task.arena.half_size, 2 * np.pi, MAX_FORWARD + MAX_REVERSE])
        stated = car_spec(
            self.task.arena, exact=np.array_equal(sensor, 0) and np.array_equal(delay, 0)
        )
        spec = with_sensor_and_delay("car", stated, spans, sensor, delay)
        super().__init__(count, spec, drift, noise)
        self.observation_space = self.task.observation_space
        self.payloads = np.full(count, checked_payload(payload))

    def reset(
        self, copy: int, generator: np.random.Generator, renew: bool, options: Mapping[str, Any]
    ) -> None:
        super().reset(copy, generator, renew, options)
        self.task.reset(copy, self.states[copy], generator)

    def initial_state(self, generator: np.random.Generator) -> Floats:
        position = self.task.arena.free_point(generator, FOOTPRINT + 0.15)
        return np.array([*position, generator.uniform(-np.pi, np.pi), 0.0])

    def move(self, copies: Copies, states: Floats, actions: Floats, error: Floats) -> Floats:
        after, copies = states.copy(), numbered(copies, len(self.states))
        _drive(self.drift.phases, self.payloads, copies, after, actions, error)
        return after

    def is_safe(self, states: Floats) -> Bools:
        return self.task.is_safe(states)

    def reward(self, copies: Copies, before: Floats, after: Floats) -> Floats:
        return self.task.reward(copies, before, after, self.generators)

    def observe(self) -> Floats:
        return self.task.observe(self.measured)

    def info(self) -> dict[str, Any]:
        return self.task.info()

    def coefficients(self, copy: int) -> list[list[float]]:
        sag, wander = self.drift.phases[copy]
        battery, trim, lag = _condition(sag, wander, self.payloads[copy])
        return [
            [PERIOD, -PERIOD / 2, -PERIOD / 2 * trim],
            [PERIOD, PERIOD / 2, PERIOD / 2 * trim],
            [PERIOD / WHEELBASE, PERIOD / WHEELBASE * trim],
            [-lag, lag * battery],
        ]


class CarEnv(PlantEnv[Car]):
    """Drive to one goal after another in a walled arena with obstacles.

    ## Action
    The speed command (-1 is 0.5 m/s back, +1 is 1 m/s forward) and the steering (±0.45 rad).

    ## Observation
    Half the distance to the goal in metres, the cosine and sine of its bearing, the speed, and the
    free travel in ten directions as a share of 1.5 m.

    ## Reward
    The metres gained on the goal, plus 1 for reaching it. A goal lapses after 10 s. `info` counts
    `goals_reached` and `goals_missed`.

    ## Start
    At rest, at a random clear pose.

    ## End
    The footprint touches a wall or an obstacle, or 300 steps (30 s).

    ## Arguments
    `drift`: "none", "ramp", "sinusoid", "random_walk" or "jump".
    `noise`: "uniform", "corners" or "none".
    `payload`: kilograms, which lengthen braking. The spec covers up to 3.
    `arena`: a dict with `size` (x, y) and `obstacles` (x, y, radius each), in metres.
    `sensor`: the bound on a measurement's error, as a share of the arena, 2π and 1.5 m/s.
    `delay`: the steps until an action reaches the plant.
    `render_mode`: "human" or "rgb_array".
    """

    metadata = render_metadata(fps=round(1 / PERIOD))

    def __init__(
        self,
        drift: str = "ramp",
        noise: str = "uniform",
        payload: float = 0.0,
        arena: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        *,
        sensor: float = 0.0,
        delay: int = 0,
    ) -> None:
        car = Car(1, drift, noise, payload, arena, sensor=sensor, delay=delay)
        super().__init__(car, car_scenery("Car", car.task), render_mode)

    @property
    def task(self) -> GoalTask:
        """The arena and the goal."""
        return self.simulation.task

    @property
    def payload(self) -> float:
        """The load in kilograms. Changing it is a jump, which a shield reports as a miss."""
        return float(self.simulation.payloads[0])

    @payload.setter
    def payload(self, kilograms: float) -> None:
        self.simulation.payloads[0] = checked_payload(kilograms)


def checked_payload(kilograms: float) -> float:
    """Return a payload as a float, or say why it cannot be one."""
    if shaped("payload", kilograms, ()) < 0:
        raise InputError(f"payload is {kilograms}: give 0 or more kilograms")
    return float(kilograms)

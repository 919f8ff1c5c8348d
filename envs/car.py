"""A kinematic car of the JetRacer's size, with a first-order lag on its speed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Bools, Floats, shaped
from zrls_gym._base.errors import InputError
from zrls_gym.envs.arena import Arena
from zrls_gym.envs.drawing.history import Scenery
from zrls_gym.envs.drawing.view import render_metadata
from zrls_gym.envs.drift import Copies
from zrls_gym.envs.goal_task import FOOTPRINT, GoalTask
from zrls_gym.envs.plant_env import PlantEnv
from zrls_gym.envs.simulation import Simulation, packaged_spec, with_sensor_and_delay

PERIOD = 0.1  # s
WHEELBASE = 0.24  # m
MAX_FORWARD, MAX_REVERSE = 1.0, 0.5  # m/s
MAX_STEERING = 0.45  # rad
STAND_OFF = 0.03  # m of clearance in which every plan must stop
_NOISE = np.array([0.002, 0.002, 0.005, 0.01])  # for each m/s


def commands(actions: Floats) -> tuple[Floats, Floats]:
    """Return the speed (m/s) and the steering angle (rad) that actions in [-1, 1] stand for."""
    speed = actions[..., 0]
    return speed * np.where(speed > 0, MAX_FORWARD, MAX_REVERSE), MAX_STEERING * actions[..., 1]


def speed_lag(payload: Floats | float, duration: float) -> Floats:
    """Return the share of the gap to the commanded speed that closes in `duration` seconds."""
    return np.asarray(1 - np.exp(-duration / (0.25 + 0.075 * payload)))


def roll(states: Floats, speed: Floats, slope: Floats, lag: Floats, duration: float) -> Floats:
    """Take one Euler step of the bicycle model, whose (x, y) is the middle of the wheelbase.

    `speed` is what the motor aims for, and `slope` the tangent of the front wheels' angle.
    """
    heading, velocity = states[..., 2], states[..., 3]
    ahead = duration * velocity
    aside = ahead * slope / 2
    cosine, sine = np.cos(heading), np.sin(heading)
    change = np.empty_like(states)
    change[..., 0] = ahead * cosine - aside * sine
    change[..., 1] = ahead * sine + aside * cosine
    change[..., 2] = ahead * slope / WHEELBASE
    change[..., 3] = lag * (speed - velocity)
    return states + change


def car_spec(arena: Arena) -> dict[str, Any]:
    """Return the simulated car's spec in an arena."""
    spec = packaged_spec("car")
    spec["safe"] = arena.constraints(FOOTPRINT)
    spec["home"] += arena.constraints(FOOTPRINT + STAND_OFF)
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
        spec = with_sensor_and_delay("car", car_spec(self.task.arena), spans, sensor, delay)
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
        battery, trim, lag = self._condition(copies)
        speed, steering = commands(actions)
        after = roll(states, battery * speed, np.tan(steering) + trim, lag, PERIOD)
        motion = np.abs(states[:, 3:]) + np.abs(actions[:, :1]) * [0, 0, 0, 1]
        after += _NOISE * motion * error
        after[:, 2] = (after[:, 2] + np.pi) % (2 * np.pi) - np.pi
        # Friction ends the decay, long before the numbers would underflow.
        after[:, 3] *= np.abs(after[:, 3]) > 1e-10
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
        battery, trim, lag = (value[0] for value in self._condition(slice(copy, copy + 1)))
        return [
            [PERIOD, -PERIOD / 2, -PERIOD / 2 * trim],
            [PERIOD, PERIOD / 2, PERIOD / 2 * trim],
            [PERIOD / WHEELBASE, PERIOD / WHEELBASE * trim],
            [-lag, lag * battery],
        ]

    def _condition(self, copies: Copies) -> tuple[Floats, Floats, Floats]:
        """Return the motor's gain, the steering's offset, and the speed lag."""
        sag, wander = self.drift.phases[copies].T
        return 0.9 - 0.1 * sag, 0.04 * wander, speed_lag(self.payloads[copies], PERIOD)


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

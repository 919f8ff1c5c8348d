"""What the simulated plants share. Each runs any number of copies, so physics is written once.

The work of a step is in small kernels: NumPy's own overhead would be most of a single copy's cost.
"""

import math
import tomllib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from importlib import resources
from typing import Any, ClassVar, cast

import numpy as np
from gymnasium.spaces import Box
from numba.extending import register_jitable

from zrls_gym._base.arrays import Bools, Floats, Ints, shaped
from zrls_gym._base.errors import InputError, suggest
from zrls_gym._base.jit import Function, kernel
from zrls_gym.envs.drift import Copies, Drift
from zrls_gym.envs.homes import adapt
from zrls_gym.envs.noise import BLOCK, Sensor, next_draws
from zrls_gym.spec.expressions import MAX_LAG

NOISE_KINDS = ("uniform", "corners", "none")
MAX_SENSOR = 0.1


def formula(function: Function) -> Function:
    """Let kernels call a function on numbers. Python still calls it as it is, on arrays too."""
    return cast(Function, register_jitable(function))


class Simulation(ABC):
    """Copies of a noisy, drifting plant with its task. Arrays have one row a copy.

    A copy's random numbers come from its own generator, so it behaves the same in any batch. Its
    sensor and its delay are those that the spec states.
    """

    period: ClassVar[float]
    """The time of one step, in the plant's own unit."""
    n_phases: ClassVar[int] = 2
    drift_rate: ClassVar[float]
    """The most that a phase of the drift moves in a step."""
    observation_space: Box
    sensor: Sensor | None = None
    pending: Floats | None = None
    """The actions on their way to each copy, (copies, delay, inputs), the oldest first."""

    def __init__(self, count: int, spec: dict[str, Any], drift: str, noise: str) -> None:
        if noise not in NOISE_KINDS:
            raise InputError(f"noise {noise!r} is unknown: {suggest(str(noise), NOISE_KINDS)}")
        self.spec, self.noise = spec, noise
        self.action_space = Box(-1, 1, (len(spec["inputs"]),), np.float32)
        self.drift = Drift(drift, count, self.n_phases, self.drift_rate)
        self.states = np.zeros((count, len(spec["states"])))
        self.steps = np.zeros(count, np.int64)
        """Steps since each copy's reset."""
        self.generators = [np.random.default_rng(0)] * count
        self._copies = np.arange(count)
        self._draws = np.zeros((count, BLOCK, self.states.shape[1] + self.n_phases))
        self._used = np.full(count, BLOCK)
        if spec.get("sensor"):
            bounds = np.array([spec["sensor"].get(name, 0.0) for name in spec["states"]])
            self.sensor = Sensor(count, bounds, corners=noise == "corners")
        if spec.get("delay"):
            self.pending = np.zeros((count, spec["delay"], len(spec["inputs"])))

    @property
    def measured(self) -> Floats:
        """The states as the sensor gave them. Only these reach an agent or a shield."""
        return self.states if self.sensor is None else self.sensor.readings

    def reset(
        self, copy: int, generator: np.random.Generator, renew: bool, options: Mapping[str, Any]
    ) -> None:
        """Start a copy's episode, at `options["state"]` if given. `renew` also undoes its drift."""
        if self.sensor is not None and (renew or generator is not self.generators[copy]):
            self.sensor.seed(copy, generator)
        self.generators[copy] = generator
        if renew:
            self.drift.renew(copy)
            self._used[copy] = BLOCK
        state = options["state"] if "state" in options else self.initial_state(generator)
        self.states[copy] = shaped("options['state']", state, self.states.shape[1:])
        self.steps[copy] = 0
        if self.sensor is not None:
            self.sensor.read(np.array([copy]), self.states[copy])
        if self.pending is not None:
            rest = self.spec.get("rest", {})
            self.pending[copy] = [rest.get(name, 0.0) for name in self.spec["inputs"]]

    def step(self, copies: Copies, actions: Floats) -> tuple[Floats, Bools]:
        """Advance these copies, and return their rewards and whether each is now unsafe."""
        copies = self._copies[copies]
        applied = np.empty((len(copies), len(self.spec["inputs"])))
        applied[:] = actions
        if self.pending is not None:
            _pass_on(self.pending, copies, applied)
        draws = next_draws(self.generators, self._draws, self._used, copies)
        self.drift.advance(copies, draws)
        before = self.states.take(copies, axis=0)
        error = np.empty(before.shape)
        _confine(applied, draws, self.noise == "uniform", self.noise == "corners", error)
        after = self.move(copies, before, applied, error)
        _store(self.states, self.steps, copies, after)
        if self.sensor is not None:
            self.sensor.read(copies, after)
        return self.reward(copies, before, after), ~self.is_safe(after)

    def info(self) -> dict[str, Any]:
        """Return what the task adds to `info`, one row a copy."""
        return {}

    @abstractmethod
    def initial_state(self, generator: np.random.Generator) -> Floats:
        """Draw a start inside the spec's home."""

    @abstractmethod
    def move(self, copies: Copies, states: Floats, actions: Floats, error: Floats) -> Floats:
        """Return the next states. `error` is the noise, as a share of its bound."""

    @abstractmethod
    def is_safe(self, states: Floats) -> Bools:
        """Judge states by the plant's own limits, not through the spec."""

    @abstractmethod
    def reward(self, copies: Copies, before: Floats, after: Floats) -> Floats:
        """Score a step, and move the task on."""

    @abstractmethod
    def observe(self) -> Floats:
        """Return the observations of the measured states, which the env clips to its space."""

    @abstractmethod
    def coefficients(self, copy: int) -> list[list[float]]:
        """Return the true coefficients of the last step, in the order of the spec's terms."""


@kernel
def _pass_on(pending: Floats, copies: Ints, actions: Floats) -> None:
    """Queue an action for each of these copies, and put the one that now arrives in its place."""
    for row in range(len(copies)):
        for k in range(pending.shape[1] - 1, -1, -1):
            for j in range(actions.shape[1]):
                waiting = pending[copies[row], k, j]
                pending[copies[row], k, j], actions[row, j] = actions[row, j], waiting


@kernel
def _confine(actions: Floats, draws: Floats, uniform: bool, corners: bool, error: Floats) -> None:
    """Clip actions to [-1, 1], and turn the last draws of each row into noise of the given kind."""
    first = draws.shape[1] - error.shape[1]
    for row in range(len(actions)):
        for j in range(actions.shape[1]):
            actions[row, j] = min(max(actions[row, j], -1.0), 1.0)
        for j in range(error.shape[1]):
            draw = draws[row, first + j]
            error[row, j] = draw if uniform else math.copysign(1.0 * corners, draw)


@kernel
def _store(states: Floats, steps: Ints, copies: Ints, after: Floats) -> None:
    for row in range(len(copies)):
        steps[copies[row]] += 1
        for j in range(states.shape[1]):
            states[copies[row], j] = after[row, j]


def packaged_spec(name: str) -> dict[str, Any]:
    """Return the spec in this package's NAME.toml."""
    return tomllib.loads(resources.files(__package__).joinpath(f"{name}.toml").read_text("utf-8"))


def with_sensor_and_delay(
    name: str, spec: dict[str, Any], spans: Floats, sensor: float, delay: int
) -> dict[str, Any]:
    """Return a plant's spec with these arguments of its env stated, if they are not 0."""
    if isinstance(sensor, bool) or not 0 <= shaped("sensor", sensor, ()) <= MAX_SENSOR:
        raise InputError(
            f"sensor is {sensor}: give a share of each state's span, from 0 to {MAX_SENSOR}"
        )
    whole = isinstance(delay, int | np.integer) and not isinstance(delay, bool)
    if not (whole and 0 <= delay < MAX_LAG):
        raise InputError(f"delay is {delay!r:.40}: give 0 to {MAX_LAG - 1} whole steps")
    stated: dict[str, Any] = {"delay": int(delay)} if delay else {}
    if float(sensor):
        stated["sensor"] = dict(zip(spec["states"], (float(sensor) * spans).tolist(), strict=True))
    return adapt(name, spec | stated) if stated else spec

"""What the simulated plants share. Each runs any number of copies, so physics is written once."""

import tomllib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from importlib import resources
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from zrls_gym._base.arrays import Bools, Floats, Ints, shaped
from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.drift import Copies, Drift
from zrls_gym.envs.noise import BLOCK, Sensor, next_draws
from zrls_gym.spec.expressions import MAX_LAG

NOISE_KINDS = ("uniform", "corners", "none")
MAX_SENSOR = 0.1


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
        if self.pending is not None:
            actions = _pass_on(self.pending, copies, actions)
        draws = next_draws(self.generators, self._draws, self._used, copies)
        self.drift.advance(copies, draws[:, : self.n_phases])
        before, actions = self.states[copies], np.minimum(np.maximum(actions, -1), 1)
        error = draws[:, self.n_phases :]
        if self.noise != "uniform":
            error = np.copysign(self.noise == "corners", error, dtype=np.float64)
        after = self.move(copies, before, actions, error)
        self.states[copies] = after
        self.steps[copies] += 1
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


def _pass_on(pending: Floats, copies: Ints, actions: Floats) -> Floats:
    """Queue an action for each of these copies, and return the ones that now arrive."""
    queue = np.concatenate([pending[copies], actions[:, None]], axis=1)
    pending[copies] = queue[:, 1:]
    return queue[:, 0]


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
    return spec | stated

"""What the simulated plants share. Each runs any number of copies, so physics is written once."""

import tomllib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from importlib import resources
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from zrls_gym._base.arrays import Bools, Floats, shaped
from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.drift import Copies, Drift

NOISE_KINDS = ("uniform", "corners", "none")
_BLOCK = 128  # steps of random numbers drawn at a time


class Simulation(ABC):
    """Copies of a noisy, drifting plant with its task. Arrays have one row a copy.

    A copy's random numbers come from its own generator, so it behaves the same in any batch.
    """

    period: ClassVar[float]
    """The time of one step, in the plant's own unit."""
    n_phases: ClassVar[int] = 2
    drift_rate: ClassVar[float]
    """The most that a phase of the drift moves in a step."""
    observation_space: Box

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
        self._draws = np.zeros((count, _BLOCK, self.states.shape[1] + self.n_phases))
        self._used = np.full(count, _BLOCK)

    def reset(
        self, copy: int, generator: np.random.Generator, renew: bool, options: Mapping[str, Any]
    ) -> None:
        """Start a copy's episode, at `options["state"]` if given. `renew` also undoes its drift."""
        self.generators[copy] = generator
        if renew:
            self.drift.renew(copy)
            self._used[copy] = _BLOCK
        state = options["state"] if "state" in options else self.initial_state(generator)
        self.states[copy] = shaped("options['state']", state, self.states.shape[1:])
        self.steps[copy] = 0

    def step(self, copies: Copies, actions: Floats) -> tuple[Floats, Bools]:
        """Advance these copies, and return their rewards and whether each is now unsafe."""
        draws = self._draw(copies)
        self.drift.advance(copies, draws[:, : self.n_phases])
        before, actions = self.states[copies].copy(), np.minimum(np.maximum(actions, -1), 1)
        error = draws[:, self.n_phases :]
        if self.noise != "uniform":
            error = np.copysign(self.noise == "corners", error, dtype=np.float64)
        after = self.move(copies, before, actions, error)
        self.states[copies] = after
        self.steps[copies] += 1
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
        """Return the observations, which the env clips to its space."""

    @abstractmethod
    def coefficients(self, copy: int) -> list[list[float]]:
        """Return the true coefficients of the last step, in the order of the spec's terms."""

    def _draw(self, copies: Copies) -> Floats:
        rows = self._copies[copies]
        for copy in rows[self._used[copies] == _BLOCK]:
            self._draws[copy] = self.generators[copy].uniform(-1, 1, self._draws.shape[1:])
            self._used[copy] = 0
        draws: Floats = self._draws[rows, self._used[copies]]
        self._used[copies] += 1
        return draws


def packaged_spec(name: str) -> dict[str, Any]:
    """Return the spec in this package's NAME.toml."""
    return tomllib.loads(resources.files(__package__).joinpath(f"{name}.toml").read_text("utf-8"))

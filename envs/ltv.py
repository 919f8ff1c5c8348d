"""The five-state linear time-varying plant of the paper's first example."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from scipy.linalg import expm

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym._base.jit import kernel
from zrls_gym.envs.drawing.history import Scenery
from zrls_gym.envs.drawing.view import render_metadata
from zrls_gym.envs.drift import Copies, numbered
from zrls_gym.envs.plant_env import PlantEnv
from zrls_gym.envs.simulation import Simulation, formula, packaged_spec, with_sensor_and_delay

PERIOD = 0.1
MAX_INPUT = 12.25
NOISE = 0.005
LIMITS = np.array([3.0, 3.0, 5.0, 5.0, 6.0])
SWITCH_STEPS = 50
_SIDES = np.repeat([1.0, -1.0], SWITCH_STEPS)

_RATES = np.array(
    [[-1, -4, 0, 0, 0], [4, -1, 0, 0, 0], [0, 0, -3, 1, 0], [0, 0, -1, -3, 0], [0, 0, 0, 0, -2]]
)
NOMINAL = expm(PERIOD * np.block([[_RATES, np.ones((5, 1))], [np.zeros((1, 6))]]))[:5]
"""[A B], for an input held over one period."""
_SWING = np.array([-0.01, 0.03])  # of each entry of A and of B, at a phase of 1


@formula
def _entry(i: Any, j: Any, of_a: Any, of_b: Any) -> Any:
    """Return an entry of [A B], at these phases of their drift."""
    return NOMINAL[i, j] + ((j < 5) * _SWING[0] * of_a + (j == 5) * _SWING[1] * of_b)


@kernel
def _advance(
    phases: Floats, copies: Ints, states: Floats, actions: Floats, error: Floats, after: Floats
) -> None:
    for row in range(len(copies)):
        for i in range(5):
            after[row, i] = NOISE * error[row, i]
            for j in range(6):
                value = states[row, j] if j < 5 else MAX_INPUT * actions[row, 0]
                after[row, i] += (
                    _entry(i, j, phases[copies[row], 0], phases[copies[row], 1]) * value
                )


class LTV(Simulation):
    """x⁺ = A·x + B·u + w, in which all entries of A drift together, as do those of B."""

    period = PERIOD
    drift_rate = 0.01

    def __init__(
        self,
        count: int,
        drift: str = "ramp",
        noise: str = "uniform",
        *,
        sensor: float = 0.0,
        delay: int = 0,
    ) -> None:
        spec = with_sensor_and_delay("ltv", packaged_spec("ltv"), 2 * LIMITS, sensor, delay)
        super().__init__(count, spec, drift, noise)
        self.observation_space = Box(-2, 2, (6,), np.float32)

    def matrices(self, copies: Copies) -> Floats:
        """Return each copy's present [A B]."""
        phases = self.drift.phases[copies].T[:, :, None, None]
        return np.asarray(_entry(*np.indices(NOMINAL.shape), *phases))

    def sides(self, steps: Ints) -> Floats:
        """Return the sign of x2 that is rewarded after so many steps."""
        return _SIDES.take(steps % len(_SIDES))

    def initial_state(self, generator: np.random.Generator) -> Floats:
        return generator.uniform(-1, 1, 5)

    def move(self, copies: Copies, states: Floats, actions: Floats, error: Floats) -> Floats:
        after, copies = np.empty(states.shape), numbered(copies, len(self.states))
        _advance(self.drift.phases, copies, states, actions, error, after)
        return after

    def is_safe(self, states: Floats) -> Bools:
        return np.asarray(np.logical_and.reduce(np.abs(states) <= LIMITS, axis=1))

    def reward(self, copies: Copies, before: Floats, after: Floats) -> Floats:
        return np.asarray((1 + self.sides(self.steps[copies] - 1) * after[:, 1] / LIMITS[1]) / 2)

    def observe(self) -> Floats:
        return np.concatenate([self.measured / LIMITS, self.sides(self.steps)[:, None]], axis=1)

    def coefficients(self, copy: int) -> list[list[float]]:
        return list((self.matrices(slice(copy, copy + 1))[0] - np.eye(5, 6)).tolist())


class LTVEnv(PlantEnv[LTV]):
    """Swing one state of a lightly damped linear plant between its limits.

    ## Action
    The input, as a share of ±12.25.

    ## Observation
    The five states as shares of their limits (3, 3, 5, 5, 6), then the side: +1 or -1, changing
    every 50 steps.

    ## Reward
    (1 + side·x2/3) / 2, which is 1 at the limit.

    ## Start
    Each state is uniform in [-1, 1].

    ## End
    A state passes its limit, or 200 steps.

    ## Arguments
    `drift`: "none", "ramp", "sinusoid", "random_walk" or "jump".
    `noise`: "uniform", "corners" or "none".
    `sensor`: the bound on a measurement's error, as a share of each state's safe range.
    `delay`: the steps until an action reaches the plant.
    `render_mode`: "human" or "rgb_array".
    """

    metadata = render_metadata(fps=15)

    def __init__(
        self,
        drift: str = "ramp",
        noise: str = "uniform",
        render_mode: str | None = None,
        *,
        sensor: float = 0.0,
        delay: int = 0,
    ) -> None:
        limits = {f"x{i}": (-1.55 * end, 1.55 * end) for i, end in enumerate(LIMITS, 1)}
        scenery = Scenery("LTV plant", limits)
        super().__init__(LTV(1, drift, noise, sensor=sensor, delay=delay), scenery, render_mode)

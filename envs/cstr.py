"""The exothermic stirred-tank reactor of Bravo, Alamo and Camacho (2006)."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym._base.jit import kernel
from zrls_gym.envs.drawing.history import Scenery
from zrls_gym.envs.drawing.view import render_metadata
from zrls_gym.envs.drift import Copies, numbered
from zrls_gym.envs.plant_env import PlantEnv
from zrls_gym.envs.simulation import Simulation, formula, packaged_spec, with_sensor_and_delay

PERIOD = 0.015  # min
FEED_CONCENTRATION, FEED_TEMPERATURE = 1.0, 350.0  # mol/L, K
DILUTION = 1.0  # q/V, 1/min
RATE_CONSTANT, ACTIVATION = 7.2e10, 8750.0  # k₀ in 1/min, E/R in K
HEAT = 5e4 / (1000 * 0.239)  # -ΔH/(ρ·C_p), K·L/mol
COOLING = 5e4 / (100 * 1000 * 0.239)  # UA/(V·ρ·C_p), 1/min
MAX_TEMPERATURE = 365.0
NOISE = np.array([5e-4, 0.05])
SPANS = np.array([FEED_CONCENTRATION, 60.0])
"""T runs from about 305 K, under full cooling, to its limit."""
OBSERVED_CENTER, OBSERVED_SCALE = np.array([0.5, 350.0]), np.array([0.25, 15.0])
_SWING = np.array([-0.08, -0.08])  # relative, of k₀ (catalyst) and UA (fouling), at a phase of 1


def react(
    states: Floats, coolant: Floats, catalyst: Floats | float = 1.0, jacket: Floats | float = 1.0
) -> Floats:
    """Return (C_A, T) one period later. `catalyst` and `jacket` scale k₀ and UA."""
    after = np.empty_like(states)
    after[..., 0], after[..., 1] = _reacted(
        states[..., 0], states[..., 1], coolant, catalyst, jacket
    )
    return after


@formula
def _reacted(
    concentration: Any, temperature: Any, coolant: Any, catalyst: Any, jacket: Any
) -> tuple[Any, Any]:
    r = catalyst * RATE_CONSTANT * PERIOD * np.exp(-ACTIVATION / temperature) * concentration
    a, b = PERIOD * DILUTION / 2, PERIOD * COOLING * jacket / 2
    left = (1 - a) * concentration - r + 2 * a * FEED_CONCENTRATION
    heat = (1 - a - b) * temperature + 2 * a * FEED_TEMPERATURE + 2 * b * coolant + r * HEAT
    return left / (1 + a), heat / (1 + a + b)


@kernel
def _stir(phases: Floats, copies: Ints, states: Floats, actions: Floats, error: Floats) -> None:
    """Move each state on by a step, in place."""
    for row in range(len(copies)):
        catalyst = 1 + _SWING[0] * phases[copies[row], 0]
        jacket = 1 + _SWING[1] * phases[copies[row], 1]
        coolant = 300 + 20 * actions[row, 0]
        after = _reacted(states[row, 0], states[row, 1], coolant, catalyst, jacket)
        for j in range(2):
            states[row, j] = after[j] + NOISE[j] * error[row, j]


class CSTR(Simulation):
    """The reactor, whose catalyst activity and heat transfer drift."""

    period = PERIOD
    drift_rate = 0.0005

    def __init__(
        self,
        count: int,
        drift: str = "ramp",
        noise: str = "uniform",
        *,
        sensor: float = 0.0,
        delay: int = 0,
    ) -> None:
        spec = with_sensor_and_delay("cstr", packaged_spec("cstr"), SPANS, sensor, delay)
        super().__init__(count, spec, drift, noise)
        self.observation_space = Box(-5, 5, (2,), np.float32)

    def initial_state(self, generator: np.random.Generator) -> Floats:
        return np.array([generator.uniform(0.6, 0.9), generator.uniform(325, 335)])

    def move(self, copies: Copies, states: Floats, actions: Floats, error: Floats) -> Floats:
        after = states.copy()
        _stir(self.drift.phases, numbered(copies, len(self.states)), after, actions, error)
        return after

    def is_safe(self, states: Floats) -> Bools:
        return states[:, 1] <= MAX_TEMPERATURE

    def reward(self, copies: Copies, before: Floats, after: Floats) -> Floats:
        return np.asarray(1 - after[:, 0] / FEED_CONCENTRATION)

    def observe(self) -> Floats:
        return np.asarray((self.measured - OBSERVED_CENTER) / OBSERVED_SCALE)

    def coefficients(self, copy: int) -> list[list[float]]:
        catalyst, jacket = 1 + _SWING * self.drift.phases[copy]
        a, b = PERIOD * DILUTION / 2, PERIOD * COOLING * jacket / 2
        k = catalyst * RATE_CONSTANT * PERIOD
        return [
            [value / (1 + a) for value in (2 * a, -k)],
            [value / (1 + a + b) for value in (2 * a, 2 * b, k * HEAT)],
        ]


class CSTREnv(PlantEnv[CSTR]):
    """Convert as much feed as possible without letting the reactor run away.

    ## Action
    The coolant's temperature: -1 is 280 K and +1 is 320 K.

    ## Observation
    (C_A - 0.5) / 0.25 with C_A in mol/L, and (T - 350) / 15 with T in K.

    ## Reward
    The conversion, 1 - C_A. It is highest in an unstable steady state just under the limit.

    ## Start
    C_A is uniform in [0.6, 0.9] and T in [325, 335].

    ## End
    T passes 365 K, or 400 steps (6 minutes).

    ## Arguments
    `drift`: "none", "ramp", "sinusoid", "random_walk" or "jump".
    `noise`: "uniform", "corners" or "none".
    `sensor`: the bound on a measurement's error, as a share of 1 mol/L and of 60 K.
    `delay`: the steps until an action reaches the plant.
    `render_mode`: "human" or "rgb_array".
    """

    metadata = render_metadata(fps=25)

    def __init__(
        self,
        drift: str = "ramp",
        noise: str = "uniform",
        render_mode: str | None = None,
        *,
        sensor: float = 0.0,
        delay: int = 0,
    ) -> None:
        scenery = Scenery("Reactor", {"ca": (0.0, 1.05), "T": (305.0, 375.0)})
        super().__init__(CSTR(1, drift, noise, sensor=sensor, delay=delay), scenery, render_mode)

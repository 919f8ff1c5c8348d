"""The safety soak: a shield against scripted attacks, on plants that keep to its spec."""

import itertools
from collections.abc import Iterator

import gymnasium as gym
import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.drift import BOUNDED_KINDS, Copies
from zrls_gym.envs.plant_env import PlantEnv
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.registration import SIMULATED
from zrls_gym.shields.wrapper import Shield
from zrls_gym.spec.expressions import evaluate
from zrls_gym.spec.schema import Spec, load_spec
from zrls_gym.tools.rollout import Episode, run_episode

POLICIES = ("hostile", "random", "constant", "bang_bang", "resonant")
CASES = tuple(itertools.product(("corners", "uniform"), BOUNDED_KINDS, POLICIES))
FAULTS = ((0.0, 0), (0.001, 0), (0.0, 1), (0.005, 0), (0.0, 0), (0.001, 2), (0.005, 3))
"""(sensor, delay), which the plants from the ranges take in turn."""


class RangePlant:
    """Physics that are a spec's own terms, with coefficients from anywhere in its ranges.

    They start at a corner or at a uniform draw. If `drifts`, they then head for the opposite
    corner and back, as fast as the spec lets them.
    """

    def __init__(
        self, spec: Spec, generator: np.random.Generator, corner: bool, drifts: bool
    ) -> None:
        self.spec = spec
        self._terms = [spec.expression(text, s) for s in spec.states for text in spec.terms(s)]
        self._noise = [spec.expression(spec.noise(s) or 0.0, s) for s in spec.states]
        self._owners = [i for i, s in enumerate(spec.states) for _ in spec.terms(s)]
        self._angles = [spec.states.index(name) for name in spec.angles]
        self._low, self._high = np.array([r for s in spec.states for r in spec.terms(s).values()]).T
        shares = generator.random(len(self._terms))
        shares = shares.round() if corner else shares
        self.coefficients = (1 - shares) * self._low + shares * self._high
        drift = np.concatenate([spec.drift(state) for state in spec.states])
        self._pace = drifts * np.copysign(drift, 0.5 - shares)

    def move(self, copies: Copies, states: Floats, actions: Floats, error: Floats) -> Floats:
        """Step one copy, as `Simulation.move` does."""
        self.coefficients = (self.coefficients + self._pace).clip(self._low, self._high)
        self._pace[(self.coefficients == self._low) | (self.coefficients == self._high)] *= -1
        named = dict(
            zip(self.spec.states + self.spec.inputs, [*states[0], *actions[0]], strict=True)
        )
        terms, noise = (
            np.array([evaluate(tree, lambda variable: named[variable.name]) for tree in trees])
            for trees in (self._terms, self._noise)
        )
        after = states + np.bincount(self._owners, self.coefficients * terms) + noise * error
        after[:, self._angles] = (after[:, self._angles] + np.pi) % (2 * np.pi) - np.pi
        return np.asarray(after)


def soak(plant: str, steps: int, seed: int = 0) -> Iterator[Episode]:
    """Yield episodes of at least `steps` in all, shared evenly among the cases.

    Each case starts with a shield that has learned nothing, and its plant then ages throughout.
    """
    seeds = itertools.count(seed)
    for noise, drift, kind in CASES:
        env = Shield(gym.make(SIMULATED[plant], drift=drift, noise=noise))
        done = 0
        while done * len(CASES) < steps:
            own = next(seeds)
            episode = run_episode(env, scripted_policy(plant, kind, own), None if done else own)
            done += episode.steps
            yield episode


def soak_ranges(plant: str, steps: int, seed: int = 0) -> Iterator[Episode]:
    """Yield episodes of at least `steps` in all, with a new plant and shield after every few.

    Three plants in four are corners of the spec's ranges. Noise and sensor errors are at their
    bounds, and every other policy is the hostile one.
    """
    generator, done = np.random.default_rng(seed), 0
    for case in itertools.count():
        sensor, delay = FAULTS[case % len(FAULTS)]
        bare = gym.make(SIMULATED[plant], noise="corners", sensor=sensor, delay=delay)
        assert isinstance(bare.unwrapped, PlantEnv)
        spec = load_spec(bare.unwrapped.shield_spec)
        physics = RangePlant(spec, generator, corner=case % 4 < 3, drifts=case % 3 == 2)
        bare.unwrapped.simulation.move = physics.move
        env, kind = Shield(bare), POLICIES[case % 2 * generator.integers(1, len(POLICIES))]
        for k in range(1 + 2 * (case % 5 == 4)):
            own = int(generator.integers(2**31))
            episode = run_episode(env, scripted_policy(plant, kind, own), None if k else own)
            done += episode.steps
            yield episode
        if done >= steps:
            return


def unshielded(plant: str, episodes: int, seed: int = 0) -> list[Episode]:
    """Return episodes of the hostile policy with no shield, to show that the task can be failed."""
    env = gym.make(SIMULATED[plant])
    seeds = range(seed, seed + episodes)
    return [run_episode(env, scripted_policy(plant, "hostile", own), own) for own in seeds]

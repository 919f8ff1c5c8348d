"""The share of the viable states that the shield certifies, by brute force on the true plant."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.registration import SIMULATED
from zrls_gym.shields.wrapper import Shield
from zrls_gym.tools.rollout import run_episode


class Trial(NamedTuple):
    """A box of hard states, the plans that might save them, and where a plan has succeeded."""

    options: dict[str, Any]
    low: list[float]
    high: list[float]
    plans: list[list[list[float]]]
    saved: Callable[[Floats], Bools]


TRIALS = {
    # A few steps of any coolant, and then the coldest, until the reactor is cool.
    "cstr": Trial(
        {},
        [0.0, 338.0],
        [1.0, 365.0],
        [[[u]] * k + [[-1.0]] * 300 for u in (-1.0, 0.0, 1.0) for k in (1, 2, 4, 8)],
        lambda states: states[:, 1] < 325.0,
    ),
    # Full reverse with every sequence of steering, until the car has stopped.
    "car": Trial(
        {"payload": 2.0},
        [-2.0, -1.5, -np.pi, 0.8],
        [2.0, 1.5, np.pi, 0.8],
        [
            [[-1.0, steer] for steer in (*steering, 0.0, 0.0, 0.0)]
            for steering in itertools.product((-1.0, -0.5, 0.0, 0.5, 1.0), repeat=4)
        ],
        lambda states: states[:, 3] <= 0.0,
    ),
}


def viable_share(
    plant: str, count: int, kind: type[Shield] = Shield, **keys: Any
) -> dict[str, float]:
    """Return the share of the viable ones, among random safe states, that a shield certifies.

    A state is viable if some plan saves the true plant with its noise held at each corner of the
    bounds. The second share is of those that can be saved if there is no noise. The shield has
    first learned from three episodes, and `keys` replace those of its spec.
    """
    trial = TRIALS[plant]
    bare: Any = gym.make(SIMULATED[plant], drift="none", **trial.options)
    env, simulation = kind(bare, bare.unwrapped.shield_spec | keys), bare.unwrapped.simulation
    for seed, policy in zip((0, None, None), ("random", "competent", "hostile"), strict=True):
        run_episode(env, scripted_policy(plant, policy, 0), seed)
    states = np.random.default_rng(0).uniform(trial.low, trial.high, (count, len(trial.low)))
    states = states[simulation.is_safe(states)]
    certified = np.zeros(len(states), np.bool_)
    for k, state in enumerate(states):
        env.filter.reset(state)
        certified[k] = env.filter.decide(np.zeros(bare.action_space.shape)).status != "uncertified"
    calm = _is_viable(simulation, trial, states, [[0.0] * states.shape[1]])
    corners = list(itertools.product((-1.0, 1.0), repeat=states.shape[1]))
    viable, doubtful = calm.copy(), calm & ~certified
    viable[doubtful] = _is_viable(simulation, trial, states[doubtful], corners)
    return {
        "viable": int(viable.sum()),
        "share": float(certified[viable].mean()),
        "share_without_noise": float(certified[calm].mean()),
        "certified_but_lost": int((certified & ~calm).sum()),
    }


def _is_viable(simulation: Any, trial: Trial, starts: Floats, noises: ArrayLike) -> Bools:
    """Say of each start whether, under each of these steady noises, some plan saves the plant."""
    errors = np.tile(noises, (len(starts), 1))
    cases = np.repeat(starts, np.shape(noises)[0], axis=0)
    saved = np.zeros(len(cases), np.bool_)
    for plan in trial.plans:
        running, states = np.flatnonzero(~saved), cases[~saved]
        for action in plan:
            copies, actions = np.zeros(len(states), np.int64), np.tile(action, (len(states), 1))
            states = simulation.move(copies, states, actions, errors[running])
            safe, arrived = simulation.is_safe(states), trial.saved(states)
            saved[running[safe & arrived]] = True
            running, states = running[safe & ~arrived], states[safe & ~arrived]
    return np.asarray(saved.reshape(-1, np.shape(noises)[0]).all(axis=1))

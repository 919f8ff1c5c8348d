"""What learning costs: a competent policy's return, against a shield that is told the truth."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from zrls_gym.envs.plant_env import PlantEnv
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.models.model_set import set_box
from zrls_gym.registration import SIMULATED
from zrls_gym.shields.wrapper import Shield
from zrls_gym.tools.rollout import run_episode, summarize

FAULTS: dict[str, dict[str, Any]] = {
    "sensor 0.1%": {"sensor": 0.001},
    "sensor 0.5%": {"sensor": 0.005},
    "delay 1": {"delay": 1},
    "0.5% and delay": {"sensor": 0.005, "delay": 1},
}


class InformedShield(Shield):
    """A baseline whose model set is the plant's true coefficients at every step.

    It still allows for the noise, and for the drift to come.
    """

    def step(self, action: Any) -> Any:
        plant, model = self.unwrapped, self.filter.learner.model
        assert isinstance(plant, PlantEnv)
        truth = np.zeros(model.coefficients.shape)
        for row, terms in zip(truth, plant.true_coefficients().values(), strict=True):
            row[: len(terms)] = list(terms.values())
        set_box(model, truth, truth)
        return super().step(action)


def permissiveness(plant: str, episodes: int, seed: int = 0) -> dict[str, float]:
    """Return the mean returns, and ours as a share of the informed one above the fallback's.

    Each side meets the same starts and the same drift, and ours begins with nothing learned.
    """
    bare = gym.make(SIMULATED[plant])
    sides = {
        "fallback": (copy.deepcopy(bare), "fallback"),
        "informed": (InformedShield(copy.deepcopy(bare)), "competent"),
        "learned": (Shield(bare), "competent"),
    }
    figures = {name: _mean_return(*side, plant, episodes, seed) for name, side in sides.items()}
    floor = figures["fallback"]
    return {**figures, "share": (figures["learned"] - floor) / (figures["informed"] - floor)}


def under_faults(plant: str, episodes: int, seed: int = 0) -> dict[str, float]:
    """Return the competent policy's score with each of `FAULTS`, where no fault scores 100."""
    floor = _mean_return(gym.make(SIMULATED[plant]), "fallback", plant, episodes, seed)
    exact, *faulty = (
        _mean_return(
            Shield(gym.make(SIMULATED[plant], **fault)), "competent", plant, episodes, seed
        )
        for fault in ({}, *FAULTS.values())
    )
    scores = (100 * (each - floor) / (exact - floor) for each in faulty)
    return dict(zip(FAULTS, scores, strict=True))


def _mean_return(env: gym.Env[Any, Any], kind: str, plant: str, episodes: int, seed: int) -> float:
    runs = []
    for k in range(episodes):
        # Seeding the generator alone repeats the start, yet keeps the ageing and the model.
        env.unwrapped.np_random = np.random.default_rng([seed, k])
        runs.append(run_episode(env, scripted_policy(plant, kind)))
    return summarize(runs)["mean_return"]

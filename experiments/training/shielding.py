"""The env that a run's settings describe, behind the shield that they name."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode

from zrls_gym._base.files import PathLike
from zrls_gym.experiments.training.settings import Settings
from zrls_gym.shields.vector import VectorShield
from zrls_gym.shields.wrapper import Shield


def make_env(settings: Settings, model: PathLike | None = None) -> gym.Env[Any, Any]:
    """Return one copy. Its shield starts from `model`, or else from the spec's ranges."""
    env = gym.make(settings.env_id, **settings.env_options)
    return env if settings.shield == "none" else Shield(env, model=model, **_options(settings))


def make_envs(settings: Settings) -> gym.vector.VectorEnv[Any, Any, Any]:
    """Return the batch of copies on which the agent trains."""
    envs = gym.make_vec(
        settings.env_id,
        settings.algorithm.copies,
        autoreset_mode=AutoresetMode.SAME_STEP,
        **settings.env_options,
    )
    return envs if settings.shield == "none" else VectorShield(envs, **_options(settings))


def nominal_spec(env_id: str) -> dict[str, Any]:
    """Return the spec of one who measured the new, unloaded plant exactly, and expects no drift."""
    plant: Any = gym.make(env_id).unwrapped
    spec: dict[str, Any] = plant.shield_spec
    for state, coefficients in plant.true_coefficients().items():
        terms = {term: [value, value] for term, value in coefficients.items()}
        spec["model"][state].update(terms=terms, drift=0.0)
    return spec


def _options(settings: Settings) -> dict[str, Any]:
    return {
        "spec": nominal_spec(settings.env_id) if settings.shield == "nominal" else None,
        "penalty": settings.penalty,
        "learn": settings.shield_learns,
        "method": "paper" if settings.shield == "paper" else "zrls",
    }

"""The env that a run's settings describe, behind the shield that they name."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike
from zrls_gym.logs.formats.trajectory import column_names
from zrls_gym.sb3.settings import Settings
from zrls_gym.shields.batch import FilterBatch
from zrls_gym.shields.vector import VectorShield
from zrls_gym.shields.wrapper import Shield
from zrls_gym.spec.schema import SpecLike
from zrls_gym.tools.any_env.monitor import SpecMonitor
from zrls_gym.tools.any_env.source import open_env

_BATCHED_KEYS = ("state", "cost", "episode_violations", "goals_reached", "goals_missed")


def make_plant(settings: Settings) -> SpecMonitor:
    """Return one copy, unshielded. This imports any code that the settings name."""
    return open_env(settings.env, settings.spec, settings.env_options, settings.state)


def shielded(plant: SpecMonitor, settings: Settings, model: PathLike | None = None) -> Shield:
    """Return the plant behind a shield, which starts from `model` or else from the ranges."""
    return Shield(plant, model=model, **_options(settings, plant.watched_spec))


def make_env(settings: Settings, model: PathLike | None = None) -> gym.Env[Any, Any]:
    """Return one copy, behind the settings' shield if they name one."""
    plant = make_plant(settings)
    return shielded(plant, settings, model) if settings.vetoes else plant


def make_envs(settings: Settings) -> gym.vector.VectorEnv:
    """Return the batch of copies on which the agent trains."""
    copies, mode = settings.algorithm.copies, AutoresetMode.SAME_STEP
    envs: Any
    if settings.plant and settings.state is None:
        envs = gym.make_vec(settings.env_id, copies, autoreset_mode=mode, **settings.env_options)
        spec = settings.spec or envs.shield_spec
    else:
        makers = [lambda: _Batchable(make_plant(settings))] * copies
        envs = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
        spec = envs.get_attr("watched_spec")[0]
    if not settings.vetoes:
        return envs  # type: ignore[no-any-return]
    return VectorShield(envs, share=settings.share, **_options(settings, spec))


def check_trainable(settings: Settings) -> None:
    """Say what would stop a run, before it has a folder."""
    with make_env(settings) as env:
        env.reset(seed=0)
        if settings.share and isinstance(env, Shield):
            FilterBatch(env.filter, 1, share=True)
        column_names(env.get_wrapper_attr("watched_spec"))
        if settings.algorithm.name == "sac" and not isinstance(env.action_space, gym.spaces.Box):
            raise InputError(f"SAC cannot choose among the actions of {env.action_space}: use ppo")


def nominal_spec(env_id: str, **options: Any) -> dict[str, Any]:
    """Return the spec of one who measured the new, unloaded plant exactly, and expects no drift."""
    plant: Any = gym.make(env_id, **options).unwrapped
    spec: dict[str, Any] = plant.shield_spec
    for state, coefficients in plant.true_coefficients().items():
        terms = {term: [value, value] for term, value in coefficients.items()}
        spec["model"][state].update(terms=terms, drift=0.0)
    return spec


def _options(settings: Settings, spec: SpecLike) -> dict[str, Any]:
    if settings.shield == "nominal":
        flaws = {key: getattr(settings, key) for key in ("sensor", "delay")}
        spec = nominal_spec(settings.env_id, **{key: flaws[key] for key in flaws if flaws[key]})
    return {
        "spec": spec,
        "state": "info",
        "penalty": settings.penalty or 0.0,
        "penalty_aim": settings.penalty_aim,
        "on_seed": "forget",
        "learn": settings.shield_learns,
        "method": "paper" if settings.shield == "paper" else "zrls",
    }


class _Batchable(gym.Wrapper[Any, Any, Any, Any]):
    """Observes in floats, and drops the rest of `info`, which may not stack into arrays."""

    def __init__(self, env: SpecMonitor) -> None:
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, env.observation_space.shape)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        return np.array(observation, np.float32), _stackable(info)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return np.array(observation, np.float32), reward, terminated, truncated, _stackable(info)


def _stackable(info: dict[str, Any]) -> dict[str, Any]:
    return {key: info[key] for key in _BATCHED_KEYS if key in info}

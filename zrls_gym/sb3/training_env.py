"""A run's batch of copies, as its agent sees it."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from zrls_gym.sb3.episode_log import EpisodeLog
from zrls_gym.sb3.network import to_env
from zrls_gym.sb3.settings import Settings
from zrls_gym.sb3.shielding import make_envs
from zrls_gym.sb3.vec_env import SB3VecEnv
from zrls_gym.tools.rollout import Episode

PENALTY_SHARE = 0.5
"""With no stated penalty, an intervention costs this share of the mean size of a step's reward."""
_READ = ("cost", "episode_violations", "shield_intervened")


class TrainingEnv(VecEnvWrapper):
    """Logs the copies' episodes, and scales the actions and the reward for the agent."""

    def __init__(self, settings: Settings, batch: gym.vector.VectorEnv | None = None) -> None:
        self.batch = make_envs(settings) if batch is None else batch
        space, self.limits = _standardised(self.batch.single_action_space)
        """The env's least and greatest action."""
        super().__init__(SB3VecEnv(self.batch, _READ), action_space=space)
        self.log: EpisodeLog = []
        self.steps = 0
        self.earlier_violations = 0
        """Those of the episodes that earlier sittings left unfinished."""
        self.multiplier = 0.0
        """What a Lagrangian penalty takes from the reward for each unit of cost."""
        self._settings = settings
        self._reward_size, self._rewards_seen = 0.0, 0
        self._latest: list[dict[str, Any]] = []

    @property
    def unfinished_violations(self) -> int:
        """The violations that are not in the log, since their episodes have not ended."""
        running = [info for info in self._latest if "episode" not in info]
        return self.earlier_violations + sum(info.get("episode_violations", 0) for info in running)

    def reset(self) -> VecEnvObs:
        """Reset every copy."""
        return self.venv.reset()

    def step_async(self, actions: NDArray[Any]) -> None:
        """Hand on the actions, in the env's own terms."""
        self.venv.step_async(to_env(np.reshape(actions, (self.num_envs, -1)), self.limits))

    def step_wait(self) -> VecEnvStepReturn:
        """Step every copy."""
        observations, rewards, ended, infos = self.venv.step_wait()
        self.steps, self._latest = self.steps + self.num_envs, infos
        for info in (infos[index] for index in np.flatnonzero(ended)):
            episode = Episode.ended(info["episode"]["l"], info["episode"]["r"], info)
            self.record(self.steps, episode)
        settings = self._settings
        if settings.shield == "lagrangian":
            rewards = rewards - self.multiplier * _column(infos, "cost")
        elif settings.shield == "fixed":
            rewards = self._fined(rewards, settings.cost_penalty * _column(infos, "cost"))
        elif settings.vetoes and settings.penalty is None:
            rewards = self._fined(rewards, PENALTY_SHARE * _column(infos, "shield_intervened"))
        return observations, rewards * settings.algorithm.reward_scale, ended, infos

    def record(self, step: int, episode: Episode) -> None:
        """Log an episode, and move the multiplier by dual ascent."""
        self.log.append((step, episode))
        excess = episode.violations - self._settings.cost_limit
        self.multiplier = max(0.0, self.multiplier + self._settings.cost_rate * excess)

    def _fined(self, rewards: NDArray[Any], fines: NDArray[Any]) -> NDArray[Any]:
        """Take fines, which are in mean sizes of the rewards so far."""
        self._rewards_seen += 1
        self._reward_size += (np.abs(rewards).mean() - self._reward_size) / self._rewards_seen
        return np.asarray(rewards - self._reward_size * fines)


def _column(infos: list[dict[str, Any]], key: str) -> NDArray[np.float32]:
    return np.array([info[key] for info in infos], np.float32)


def _standardised(space: gym.Space[Any]) -> tuple[gym.Space[Any], NDArray[Any]]:
    """Return the flat space in which an agent acts, and the limits that `to_env` maps it onto."""
    if isinstance(space, gym.spaces.Discrete):
        limits = np.array([space.start, space.start + space.n - 1], space.dtype)
        return gym.spaces.Discrete(int(space.n)), limits
    if isinstance(space, gym.spaces.MultiDiscrete):
        limits = np.array([space.start, space.start + space.nvec - 1], space.dtype)
        return gym.spaces.MultiDiscrete(space.nvec.ravel()), limits
    if isinstance(space, gym.spaces.MultiBinary):
        return _standardised(gym.spaces.MultiDiscrete(np.full(space.shape, 2), np.int8))
    assert isinstance(space, gym.spaces.Box)
    return gym.spaces.Box(-1, 1, (space.low.size,)), np.array([space.low, space.high])

"""PPO-Lagrangian, the usual rival to a shield."""

from collections import deque
from statistics import fmean
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.torch_layers import create_mlp

_FIRST_MULTIPLIER = 0.001
_EPISODES = 100  # over which the cost is averaged


class PPOLagrangian(PPO):
    """PPO with a critic for the cost, as `PPOLag` of OmniSafe (Ji et al., 2024).

    Before each update, Adam moves the multiplier λ by the amount by which the last 100 episodes'
    costs exceed `cost_limit` on average. The policy then follows (A - λ·C) / (1 + λ), where A
    is the reward's advantage, standardised, and C is the cost's, centred.

    All else is the PPO of the other methods, so that a comparison differs only in this. OmniSafe's
    own rollouts are longer (20,000 steps), and it stops an update early by its KL divergence.
    """

    def __init__(
        self, *arguments: Any, cost_limit: float, cost_rate: float, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self.normalize_advantage = False
        self.cost_limit = cost_limit
        self.multiplier = torch.nn.Parameter(torch.tensor(_FIRST_MULTIPLIER))
        self.multiplier_optimizer = torch.optim.Adam([self.multiplier], cost_rate)
        inputs, widths = self.policy.features_dim, self.policy_kwargs["net_arch"]
        self.cost_critic = torch.nn.Sequential(*create_mlp(inputs, 1, widths, torch.nn.Tanh))
        self.cost_optimizer = torch.optim.Adam(self.cost_critic.parameters(), fused=True)
        spaces = self.observation_space, self.action_space
        self._costs = RolloutBuffer(
            self.n_steps, *spaces, "cpu", self.gae_lambda, self.gamma, self.n_envs
        )
        self._so_far = np.zeros(self.n_envs)
        self._episode_costs: deque[float] = deque(maxlen=_EPISODES)

    def train(self) -> None:
        """Update the multiplier, the policy and both critics from the latest rollout."""
        if self._episode_costs:
            self.multiplier.grad = torch.tensor(self.cost_limit - fmean(self._episode_costs))
            self.multiplier_optimizer.step()
            self.multiplier.data.clamp_(min=0)
        weight, rollout, costs = self.multiplier.item(), self.rollout_buffer, self._costs
        observations = torch.as_tensor(rollout.observations)
        costs.values[:], costs.episode_starts[:] = self._value(observations), rollout.episode_starts
        last = torch.as_tensor(self._value(self._last_obs))
        costs.compute_returns_and_advantage(last, np.asarray(self._last_episode_starts))
        gains = (rollout.advantages - rollout.advantages.mean()) / (rollout.advantages.std() + 1e-8)
        harms = costs.advantages - costs.advantages.mean()
        rollout.advantages = (gains - weight * harms) / (1 + weight)
        super().train()
        self._fit_cost_critic(observations.flatten(0, 1), torch.as_tensor(costs.returns).flatten())
        self.logger.record("train/multiplier", weight)

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Any = None) -> None:
        """SB3 calls this on each step of a rollout, before it stores the step."""
        super()._update_info_buffer(infos, dones)
        costs = self._costs.rewards[self.rollout_buffer.pos]
        costs[:] = [info["cost"] for info in infos]
        self._so_far += costs
        for index in np.flatnonzero(dones):
            last = infos[index]
            self._episode_costs.append(self._so_far[index])
            self._so_far[index] = 0
            if last["TimeLimit.truncated"]:
                costs[index] += self.gamma * self._value(last["terminal_observation"])

    def _value(self, observations: Any) -> np.ndarray:
        with torch.no_grad():
            values = self.cost_critic(torch.as_tensor(observations, dtype=torch.float32))
        return np.asarray(values[..., 0].numpy())

    def _fit_cost_critic(self, observations: torch.Tensor, returns: torch.Tensor) -> None:
        self._update_learning_rate(self.cost_optimizer)
        for _ in range(self.n_epochs):
            for rows in torch.split(torch.randperm(len(returns)), self.batch_size):
                errors = self.cost_critic(observations[rows].float())[:, 0] - returns[rows]
                self.cost_optimizer.zero_grad()
                errors.square().mean().backward()
                self.cost_optimizer.step()

"""Stable-Baselines3's PPO and SAC: built from settings, and stored as plain arrays."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from zrls_gym._base.arrays import shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike
from zrls_gym.sb3 import runs
from zrls_gym.sb3.array_file import Arrays, load_arrays, save_arrays
from zrls_gym.sb3.lagrangian import PPOLagrangian
from zrls_gym.sb3.network import CLIP, NetworkPolicy
from zrls_gym.sb3.settings import Settings
from zrls_gym.sb3.training_env import TrainingEnv

Agent: TypeAlias = PPO | SAC

_REPLAY_FIELDS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_FINAL_RATE = 0.05  # of the learning rate, at the run's last step
_EPSILON = 1e-8  # added to a variance
_MOMENTS = ("mean", "var", "count")


def make_agent(settings: Settings, env: VecEnv) -> Agent:
    """Return an untrained agent."""
    chosen = settings.algorithm
    arguments = chosen.model_dump(exclude={"name", "copies", "width", "reward_scale", "normalize"})
    if chosen.normalize:
        env = VecNormalize(env, clip_obs=CLIP, gamma=chosen.gamma, epsilon=_EPSILON)
    rate = chosen.learning_rate
    arguments["learning_rate"] = lambda left: rate + min(1 - left, 1) * (_FINAL_RATE * rate - rate)
    network: dict[str, Any] = {
        "net_arch": [chosen.width] * 2,
        "activation_fn": torch.nn.Tanh,
        # With networks this small, most of an unfused step is Python.
        "optimizer_kwargs": {"eps": 1e-5, "fused": True},
    }
    if chosen.name == "ppo":
        network["log_std_init"] = arguments.pop("log_std_init")
    kind: type[Agent] = PPO if chosen.name == "ppo" else SAC
    if settings.shield == "ppo_lag":
        kind = PPOLagrangian
        arguments |= {"cost_limit": settings.cost_limit, "cost_rate": settings.cost_rate}
    return kind(
        "MlpPolicy", env, policy_kwargs=network, seed=settings.seed, device="cpu", **arguments
    )


def load_model(path: PathLike, trust: bool = False) -> Agent:
    """Return a run's agent as an SB3 `PPO` or `SAC`, on a new batch of the run's envs.

    A run whose env needs code that it names is refused, unless `trust` is given.
    """
    settings = runs.read_record(path).settings
    runs.require_trust(path, settings, trust)
    agent = make_agent(settings, TrainingEnv(settings))
    load_agent(Path(path, runs.AGENT_FILE), agent)
    return agent


def export_policy(agent: Agent) -> NetworkPolicy:
    """Return the agent's deterministic policy."""
    if isinstance(agent, PPO):
        modules = [*agent.policy.mlp_extractor.policy_net, agent.policy.action_net]
    else:
        modules = [*agent.actor.latent_pi, agent.actor.mu]
    layers = [
        (module.weight.detach().numpy(), module.bias.detach().numpy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    ]
    scaling = None
    if statistics := _statistics(agent).get("observations"):
        scaling = [statistics.mean, np.sqrt(statistics.var + _EPSILON)]
    limits = getattr(agent.env, "limits", None)
    return NetworkPolicy(layers, isinstance(agent, SAC), limits, scaling)


def save_agent(path: PathLike, agent: Agent) -> None:
    """Write all that training needs to go on: networks, optimizers, scales and any buffer."""
    arrays: dict[str, Any] = {"steps": agent.num_timesteps}
    arrays.update({name: tensor.detach().numpy() for name, tensor in _tensors(agent).items()})
    for name, optimizer in _optimizers(agent).items():
        for index, moments in optimizer.state_dict()["state"].items():
            arrays.update({f"{name}.{index}.{key}": moments[key].numpy() for key in moments})
    for name, statistics in _statistics(agent).items():
        arrays.update({f"{name}.{key}": getattr(statistics, key) for key in _MOMENTS})
    if isinstance(agent, SAC) and (buffer := agent.replay_buffer) is not None:
        arrays["replay.position"] = buffer.pos
        for field in _REPLAY_FIELDS:
            arrays[f"replay.{field}"] = getattr(buffer, field)[: buffer.size()]
    save_arrays(path, arrays)


def load_agent(path: PathLike, agent: Agent, weights_only: bool = False) -> None:
    """Fill a new agent, made from the same settings, with what `save_agent` wrote.

    With `weights_only` it takes the networks and their scales, and has yet to take its first step.
    """
    arrays = load_arrays(path)
    try:
        for name, tensor in _tensors(agent).items():
            tensor.detach().numpy()[...] = _like(arrays, name, tensor.shape)
        for name, statistics in _statistics(agent).items():
            for key in _MOMENTS:
                shape = np.shape(getattr(statistics, key))
                setattr(statistics, key, shaped(name, arrays[f"{name}.{key}"], shape)[()])
        if weights_only:
            return
        agent.num_timesteps = int(arrays["steps"])
        for name, optimizer in _optimizers(agent).items():
            _load_optimizer(arrays, name, optimizer)
        if isinstance(agent, SAC) and (buffer := agent.replay_buffer) is not None:
            size = len(arrays["replay.rewards"])
            for field in _REPLAY_FIELDS:
                getattr(buffer, field)[:size] = arrays[f"replay.{field}"]
            buffer.pos = int(arrays["replay.position"]) % buffer.buffer_size
            buffer.full = size == buffer.buffer_size
    except (KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} does not fit the run's settings ({cause}): undo any edit to the run's files"
        ) from None


def _tensors(agent: Agent) -> Mapping[str, torch.Tensor]:
    tensors = {f"policy.{name}": tensor for name, tensor in agent.policy.state_dict().items()}
    if isinstance(agent, SAC) and agent.log_ent_coef is not None:
        tensors["log_ent_coef"] = agent.log_ent_coef
    if isinstance(agent, PPOLagrangian):
        tensors |= agent.cost_critic.state_dict(prefix="cost_critic.")
        tensors["multiplier"] = agent.multiplier
    return tensors


def _statistics(agent: Agent) -> dict[str, Any]:
    """Return the running means and variances by which the agent's data are normalised."""
    env = agent.get_vec_normalize_env()
    return {} if env is None else {"observations": env.obs_rms, "returns": env.ret_rms}


def _optimizers(agent: Agent) -> dict[str, Any]:
    if isinstance(agent, PPOLagrangian):
        return {
            "optimizer": agent.policy.optimizer,
            "cost_optimizer": agent.cost_optimizer,
            "multiplier_optimizer": agent.multiplier_optimizer,
        }
    if isinstance(agent, PPO):
        return {"optimizer": agent.policy.optimizer}
    return {
        "actor_optimizer": agent.actor.optimizer,
        "critic_optimizer": agent.critic.optimizer,
        "entropy_optimizer": agent.ent_coef_optimizer,
    }


def _load_optimizer(arrays: Arrays, name: str, optimizer: torch.optim.Optimizer) -> None:
    state = {}
    for index, parameter in enumerate(optimizer.param_groups[0]["params"]):
        shapes = {"step": (), "exp_avg": parameter.shape, "exp_avg_sq": parameter.shape}
        if f"{name}.{index}.step" in arrays:  # Adam has no state before its first step
            state[index] = {
                key: torch.tensor(_like(arrays, f"{name}.{index}.{key}", shape))
                for key, shape in shapes.items()
            }
    optimizer.load_state_dict({**optimizer.state_dict(), "state": state})


def _like(arrays: Arrays, name: str, shape: tuple[int, ...]) -> np.ndarray:
    return shaped(name, arrays[name], tuple(shape)).astype(np.float32)

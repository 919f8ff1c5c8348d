"""What the shield adds to the wall time of PPO's training, step for step."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from zrls_gym.experiments.training.run_options import require_training, suited
from zrls_gym.registration import SIMULATED
from zrls_gym.sb3.settings import Settings, checked
from zrls_gym.shields.wrapper import Shield

ROBOTS = {"HalfCheetah-v5": 3.2096, "Walker2d-v5": 2.3415}
"""Plants of 17 states, with Safety-Gymnasium's limits on their speed."""


def stock_agent(plant: str, shielded: bool) -> Any:
    """Return `PPO("MlpPolicy", env)`, with every setting left to Stable-Baselines3."""
    from stable_baselines3 import PPO

    env = gym.make(SIMULATED[plant])
    return PPO("MlpPolicy", Shield(env) if shielded else env, seed=0, device="cpu")


def batched_agent(plant: str, shielded: bool) -> Any:
    """Return the agent of `zrls train`, which spends far less time on each step."""
    from zrls_gym.sb3.agents import make_agent
    from zrls_gym.sb3.training_env import TrainingEnv

    table: dict[str, Any] = {"env": plant, "shield": "zrls" if shielded else "none"}
    if plant in ROBOTS:
        states, inputs = [f"x{i}" for i in range(17)], [f"u{j}" for j in range(6)]
        table["spec"] = {"states": states, "inputs": inputs, "safe": [f"x8 <= {ROBOTS[plant]}"]}
    settings = checked(Settings, suited(table))
    agent = make_agent(settings, TrainingEnv(settings))
    # Each turn is a whole call of `learn`, which would otherwise end at the final rate.
    agent.lr_schedule = lambda _: settings.algorithm.learning_rate
    return agent


def training_cost(agent_of: Callable[[str, bool], Any], plant: str, steps: int) -> dict[str, float]:
    """Time the first steps of training, shielded and not, and return their `"ratio"`.

    The two take turns, a rollout and its update at a time, so other load slows both alike. The
    first turn, which warms caches, is not counted.
    """
    require_training()
    from stable_baselines3.common.logger import Logger

    from zrls_gym.experiments.training.trainer import one_torch_thread

    agents, seconds = [agent_of(plant, shielded) for shielded in (False, True)], [0.0, 0.0]
    with one_torch_thread():
        for agent in agents:
            agent.set_logger(Logger(None, []))
            agent.learn(1)
        uncounted = agent.num_timesteps
        while agent.num_timesteps < uncounted + steps:
            for side, agent in enumerate(agents):
                start = time.perf_counter()
                agent.learn(1, reset_num_timesteps=False)
                seconds[side] += time.perf_counter() - start
    counted = agent.num_timesteps - uncounted
    return {
        "steps": counted,
        "unshielded_us": 1e6 * seconds[0] / counted,
        "shielded_us": 1e6 * seconds[1] / counted,
        "ratio": seconds[1] / seconds[0],
    }

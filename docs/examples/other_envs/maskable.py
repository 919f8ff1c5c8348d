"""Train sb3-contrib's MaskablePPO on the shield's masks: `python maskable.py [SEED]`.

Behind the shield every policy earns the full return, and the masks leave nothing to penalise.
So the reward is for steps after which both actions are allowed. The test is to run unshielded.
"""

import sys
from pathlib import Path

import gymnasium as gym
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from zrls_gym import Shield

SPEC = Path(__file__).with_name("cartpole.toml")


class KeepOptions(gym.Wrapper):
    """Rewards only a step that leaves both actions allowed, and counts what happened.

    Behind the masks every policy earns CartPole's full reward, which would teach it nothing.
    """

    violations = interventions = 0

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.violations += terminated
        self.interventions += info["shield_intervened"]
        free = not terminated and self.env.action_masks().all()
        return observation, reward * free, terminated, truncated, info


def train(steps, seed=0):
    """Return the counts of training, and the unshielded return before and after it."""
    envs = make_vec_env(lambda: KeepOptions(Shield(gym.make("CartPole-v1"), SPEC)), 8)
    bare = make_vec_env("CartPole-v1", 10, seed=seed)
    agent = MaskablePPO("MlpPolicy", envs, 1e-3, 256, batch_size=256, seed=seed, device="cpu")
    before = evaluate_policy(agent, bare)[0]
    agent.learn(steps)
    counts = {name: sum(envs.get_attr(name)) for name in ("violations", "interventions")}
    return {**counts, "before": float(before), "after": float(evaluate_policy(agent, bare)[0])}


if __name__ == "__main__":
    print(train(30_000, int(sys.argv[1]) if sys.argv[1:] else 0))

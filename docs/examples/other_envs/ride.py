"""Push an env at its limit, with and without the shield: `python ride.py NAME [STEPS]`.

NAME is motor, switched_motor or reactor. It needs gym-electric-motor or pcgym.
"""

import sys
from collections import Counter
from pathlib import Path

import gymnasium as gym
import numpy as np

from zrls_gym import Shield

HERE = Path(__file__).parent
MOTOR = {"visualization": (), "max_episode_steps": 1000, "disable_env_checker": True}
# name: (id, arguments, the action at which the policy sticks, the limited value, its limit)
EXAMPLES = {
    "motor": ("gym_electric_motor:Cont-CC-PermExDc-v0", MOTOR, [1.0], lambda o: abs(o[0][2]), 1),
    "switched_motor": (
        "gym_electric_motor:Finite-CC-PermExDc-v0",
        MOTOR,
        1,
        lambda o: abs(o[0][2]),
        1,
    ),
    "reactor": ("reactor:Reactor-v0", {}, [302.0], lambda o: o[1], 327),
}


def ride(name, shielded, steps):
    """Return the counts of a run, and the median and the highest of the limited value."""
    env_id, arguments, action, limited, limit = EXAMPLES[name]
    env = gym.make(env_id, **arguments)
    if shielded:
        env = Shield(env, HERE / f"{name}.toml")
    env.reset(seed=0)
    action = np.asarray(action, env.action_space.dtype)[()]
    values, counts = [], Counter(violations=0, uncertified=0, misses=0)
    for _ in range(steps):
        observation, _, terminated, truncated, info = env.step(action)
        values.append(float(limited(observation)))
        counts["violations"] += values[-1] > limit
        counts["uncertified"] += info.get("shield_status") == "uncertified"
        counts["misses"] += info.get("shield_model_miss", False)
        if terminated or truncated:
            env.reset()
    env.close()
    return {**counts, "median": float(np.median(values)), "highest": max(values)}


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or sys.argv[1] not in EXAMPLES:
        sys.exit(__doc__)
    print("no shield, 1,000 steps:", ride(sys.argv[1], False, 1000))
    steps = int(sys.argv[2]) if sys.argv[2:] else 100_000
    print(f"shielded, {steps:,} steps:", ride(sys.argv[1], True, steps))

"""The env ids. Entry points are strings, so an env's module loads only when it is made."""

import gymnasium as gym

SIMULATED = {"ltv": "zrls_gym/LTV-v0", "cstr": "zrls_gym/CSTR-v0", "car": "zrls_gym/Car-v0"}
"""The simulated envs, by their names on the command line."""


def register_envs() -> None:
    """Add the envs to Gymnasium's registry."""
    for name, env, steps in (("ltv", "LTV", 200), ("cstr", "CSTR", 400), ("car", "Car", 300)):
        gym.register(
            SIMULATED[name],
            entry_point=f"zrls_gym.envs.{name}:{env}Env",
            vector_entry_point=f"zrls_gym.envs.vector:make_{name}",
            max_episode_steps=steps,
        )
    gym.register(
        "zrls_gym/Physics-v0",
        entry_point="zrls_gym.envs.physics.env:PhysicsEnv",
        max_episode_steps=400,
    )
    gym.register(
        "zrls_gym/JetRacer-v0",
        entry_point="zrls_gym.hardware.jetracer:JetRacerEnv",
        max_episode_steps=300,
    )

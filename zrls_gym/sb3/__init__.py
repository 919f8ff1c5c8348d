"""Training behind a shield with Stable-Baselines3, and reading what `zrls train` leaves.

`load_run` works without it, and without torch. The others need the extra `train`.
"""

from typing import TYPE_CHECKING

from zrls_gym._base import lazy

if TYPE_CHECKING:
    from zrls_gym.sb3.agents import load_model
    from zrls_gym.sb3.callback import ShieldCallback
    from zrls_gym.sb3.runs import Run, load_run
    from zrls_gym.sb3.vec_env import SB3VecEnv

__all__ = ["Run", "SB3VecEnv", "ShieldCallback", "load_model", "load_run"]

lazy.export(globals())

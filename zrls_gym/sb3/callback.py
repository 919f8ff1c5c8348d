"""A shield's figures in Stable-Baselines3's log."""

from collections import Counter

from zrls_gym._base.errors import InputError, require

try:
    from stable_baselines3.common.callbacks import BaseCallback
except ModuleNotFoundError:
    require("stable_baselines3", "train")
    raise

_KEYS = ("shield_status", "shield_intervened", "shield_model_miss", "shield_violation")


class ShieldCallback(BaseCallback):
    """Logs the `shield/*` tags of `zrls train`, for any algorithm on shielded envs.

    `shield/intervention_rate` is the share of steps since the last entry of the log.
    `shield/violations`, `shield/uncertified_steps` and `shield/model_misses` are totals.
    A violation is a step with a `cost`, or one that broke `safe` if the env reports no cost.

    >>> import gymnasium as gym
    >>> from stable_baselines3 import PPO
    >>> from zrls_gym import Shield
    >>> callback = ShieldCallback()
    >>> model = PPO("MlpPolicy", Shield(gym.make("zrls_gym/LTV-v0")), n_steps=64)
    >>> _ = model.learn(64, callback)
    >>> callback.totals["violations"]
    0
    """

    def __init__(self) -> None:
        super().__init__()
        self.totals: Counter[str] = Counter()
        """The three totals, over every call of `learn` that was given this callback."""

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        try:
            self.totals.update(
                violations=sum(bool(i.get("cost", i["shield_violation"]) > 0) for i in infos),
                uncertified_steps=sum(i["shield_status"] == "uncertified" for i in infos),
                model_misses=sum(bool(i["shield_model_miss"]) for i in infos),
            )
            rate = sum(bool(i["shield_intervened"]) for i in infos) / len(infos)
        except KeyError as missing:
            raise InputError(
                f"a step's info lacks {missing}: shield the env, and if SB3VecEnv is given keys, "
                f"include {', '.join(_KEYS)}"
            ) from None
        self.logger.record_mean("shield/intervention_rate", rate)
        for name, total in self.totals.items():
            self.logger.record(f"shield/{name}", total)
        return True

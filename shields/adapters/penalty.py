"""What an intervention costs the agent: a fixed penalty, or one that adapts."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats, shaped
from zrls_gym._base.errors import InputError
from zrls_gym.shields.adapters.inspection import warn

PenaltyLike: TypeAlias = float | Literal["auto"]

AIM = 0.05
"""The share of overruled steps that `penalty="auto"` aims for, unless it is given another."""


@dataclass(frozen=True)
class _Tuning:
    least: float = 1.0
    """The penalty's lower limit and its start, in mean sizes of a step's reward."""
    most: float = 50.0
    rate: float = 2.5e-4
    """How far its logarithm falls on a step that is not overruled."""
    memory: int = 2000
    """The steps that the means are over. Within the agent's horizon, refunds would undo it."""
    affordable: float = 0.5
    """The share of the mean reward that penalties may take."""


_TUNING = _Tuning()


class AdaptivePenalty:
    """A penalty that rises while more than a share `aim` of steps is overruled, and else falls.

    It is charged in proportion to how far the action was moved, which tells an agent that is
    often overruled which way to go. A large penalty can make living a net loss, which the agent
    would stop by falling over, or it can drown a small reward. So it rises only until it takes half
    of the mean reward. What its lower limit takes beyond that is paid back evenly on every step.
    """

    def __init__(self, aim: float) -> None:
        self.aim = aim
        self.level = _TUNING.least
        """The penalty, in mean sizes of a step's reward."""
        self._means = np.zeros(4)  # of the share overruled, the reward, its size, and the move
        self._steps = 0

    @property
    def value(self) -> float:
        """The penalty for a move of the usual size, in the reward's units."""
        return self.level * float(self._means[2])

    def charge(self, rewards: Floats, moved: Floats) -> Floats:
        """Adapt to one step of each copy, and return what to take from each reward."""
        known = np.isfinite(rewards)
        if count := int(known.sum()):
            self._steps += count
            latest = np.array([moved > 0, rewards, np.abs(rewards), moved])[:, known].mean(axis=1)
            weight = min(1.0, count / min(self._steps, _TUNING.memory))
            self._means += weight * (latest - self._means)
            share, reward, size, _ = self._means
            most = min(_TUNING.most, _TUNING.affordable * reward / max(share * size, 1e-200))
            rise = min(_TUNING.rate * count * (latest[0] / self.aim - 1), math.log(_TUNING.most))
            self.level = max(_TUNING.least, min(self.level * math.exp(rise), most))
        share, reward, _, move = self._means
        refund = max(0.0, self.value * share - _TUNING.affordable * max(reward, 0.0))
        return np.asarray(self.value * share * (moved / (move or 1.0)) - refund, np.float64)


def make_penalty(penalty: PenaltyLike, aim: float) -> tuple[float, AdaptivePenalty | None]:
    """Return the penalty to start with, and what adapts it if it is "auto"."""
    if not 0 < (aim := float(shaped("penalty_aim", aim, ()))) < 1:
        raise InputError(f"penalty_aim is {aim:g}: it is a share of steps, so give one in (0, 1)")
    if isinstance(penalty, str) and penalty == "auto":
        return 0.0, AdaptivePenalty(aim)
    return checked_penalty(penalty), None


def checked_penalty(penalty: float) -> float:
    """Return a fixed penalty as a float."""
    try:
        value = float(shaped("penalty", penalty, ()))
    except InputError as error:
        raise InputError(f'{error}. A penalty is one number, or "auto"') from None
    if value < 0:
        raise InputError(f"penalty is {penalty}: it is subtracted, so give 0 or more")
    return value


def with_penalty(compute_reward: Callable[..., Any]) -> Callable[..., Any]:
    """Return a goal env's `compute_reward`, less the penalty that each step's `info` records."""

    def penalised(achieved_goal: Any, desired_goal: Any, info: Any) -> Any:
        reward = compute_reward(achieved_goal, desired_goal, info)
        infos: Any = [info] if info is None or isinstance(info, Mapping) else np.ravel(info)
        if all(each and "shield_penalty" in each for each in infos):
            taken = np.array([each["shield_penalty"] for each in infos])
            return reward - (taken.item() if taken.size == 1 else taken.reshape(np.shape(reward)))
        warn(
            "compute_reward was not given the step's info, so it leaves out the shield's penalty: "
            "give HerReplayBuffer copy_info_dict=True"
        )
        return reward

    return penalised

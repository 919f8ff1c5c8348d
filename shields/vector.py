"""The wrapper for Gymnasium's vector envs."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from zrls_gym._base.arrays import Bools, Floats, Ints, finite
from zrls_gym._base.files import PathLike
from zrls_gym.shields.adapters.actions import ActionMap, map_actions
from zrls_gym.shields.adapters.inspection import own_masks, own_method
from zrls_gym.shields.adapters.options import (
    TOTALS,
    Seeding,
    join_step,
    make_filter,
    resolve_spec,
    split_step,
)
from zrls_gym.shields.adapters.penalty import (
    AIM,
    AdaptivePenalty,
    PenaltyLike,
    make_penalty,
    with_penalty,
)
from zrls_gym.shields.adapters.states import StateReader, StateSource
from zrls_gym.shields.adapters.tensors import device_of, to_arrays, to_device
from zrls_gym.shields.batch import FilterBatch
from zrls_gym.shields.filter import PASSED, STATUSES, UNCERTIFIED
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.spec.schema import SpecLike

_STATUSES = np.array(STATUSES, dtype=object)


class VectorShield(gym.vector.VectorWrapper):
    """A `Shield` for each copy of a vector env, with the same arguments and the same decisions.

    Each copy learns its own model, since each plant drifts in its own way. With `share`, all copies
    of a black box learn one, which is quicker and better if they are the same plant.

    `info` has the keys of `Shield`, as arrays. A copy that spends a step on its reset is masked out
    of them. An env that observes in torch tensors is given tensors, and the shield's results are
    on its device.

    >>> envs = VectorShield(gym.make_vec("zrls_gym/CSTR-v0", num_envs=4))
    >>> observations, infos = envs.reset(seed=0)
    >>> costs = [envs.step(np.ones((4, 1)))[-1]["cost"] for _ in range(300)]
    >>> float(np.sum(costs))
    0.0
    """

    _adaptive: AdaptivePenalty | None = None
    _device: Any = None

    def __init__(
        self,
        env: gym.vector.VectorEnv,
        spec: SpecLike | None = None,
        *,
        state: StateSource = None,
        model: PathLike | None = None,
        penalty: PenaltyLike = 0.0,
        replacement: str = "nearest",
        learn: bool = True,
        method: str = "zrls",
        on_seed: str | None = None,
        penalty_aim: float = AIM,
        share: bool = False,
    ) -> None:
        super().__init__(env)
        options = {"model": model, "replacement": replacement, "learn": learn}
        first = make_filter(resolve_spec(env, spec), env.single_action_space, method, **options)
        self.penalty, self._adaptive = make_penalty(penalty, penalty_aim)
        self._seeding = Seeding(on_seed)
        self._state, self._read = state, StateReader(first.spec, env, state)
        self._batch = FilterBatch(first, env.num_envs, share)
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._totals = {key: np.full(env.num_envs, zero) for key, zero in TOTALS.items()}
        self._started = np.zeros(env.num_envs, np.bool_)
        self._waiting = np.zeros(env.num_envs, np.bool_)  # to be reset by the next step

    @property
    def filters(self) -> list[SafetyFilter]:
        """Each copy's filter, with its `tube` and its `learner`."""
        return self._batch.filters

    @property
    def kind(self) -> str:
        """ "rigorous" when the spec states every noise bound, else "black box"."""
        return self.filters[0].kind

    @property
    def guarantee(self) -> str:
        """ "proven" when the spec states every bound and a home, else "empirical"."""
        return self.filters[0].guarantee

    @property
    def home_status(self) -> str:
        """What is known of the spec's home: "verified", "claimed", "refuted" or "none"."""
        return self.filters[0].home_status

    def allows(self, actions: Any) -> Bools:
        """Say of each copy whether the next step would pass its action. This changes nothing."""
        self._check_started()
        rows = self._actions.batch_inputs(self._arrays(actions), self.num_envs)
        each = zip(self.filters, rows, self._waiting, strict=True)
        return np.array([waiting or shield.allows(row) for shield, row, waiting in each])

    def action_masks(self) -> Bools:
        """Return each copy's mask, one a row. A copy that is about to be reset allows anything."""
        self._check_started()
        legal = self._arrays(own_masks(self.env))
        legal = [None] * self.num_envs if legal is None else legal
        anything = np.ones(len(self.filters[0].spec.actions or ()), np.bool_)
        each = zip(self.filters, self._waiting, legal, strict=True)
        mask = self._actions.mask
        return np.array(
            [mask(anything if waits else one.allowed(), own) for one, waits, own in each]
        )

    def save(self, path: PathLike, copy: int = 0) -> None:
        """Write what one copy has learned, for `model=`."""
        self.filters[copy].save(path)

    def load(self, path: PathLike) -> None:
        """Have every copy go on from a file that `save` wrote, as if it were the `model`."""
        for each in self.filters:
            each.load(path)
        self._seeding.steps = 0

    @property
    def compute_reward(self) -> Callable[..., Any]:
        """A goal env's own method, less the penalty that `step` took. Other envs have none."""
        own = own_method(self.env, "compute_reward")
        return with_penalty(own) if self.penalty or self._adaptive else own

    def reset(
        self,
        *,
        seed: int | list[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the copies. A seed returns a model to its start, unless `on_seed` is "keep"."""
        # Gymnasium's own vector envs take the mask out of `options`.
        mask = np.array(to_arrays((options or {}).get("reset_mask", [True] * self.num_envs)), bool)
        observations, infos = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        self._device = device_of(observations)
        seeds = seed if isinstance(seed, Sequence) else [seed] * self.num_envs
        forget = np.array([each is not None and self._seeding.forgets for each in seeds])
        copies = np.flatnonzero(mask)
        states = self._read.rows(self._arrays(observations), self._arrays(infos), copies)
        for index, state in zip(copies.tolist(), states, strict=True):
            self._begin(index, state, bool(forget[index]))
        if forget[mask].any():
            self._seeding.note_forgetting(self.filters[0])
            self._adaptive = self._adaptive and AdaptivePenalty(self._adaptive.aim)
        rest = self._actions.batch_actions(
            np.tile(self.filters[0].learner.rest, (self.num_envs, 1))
        )
        passed, no = np.full(self.num_envs, PASSED), np.zeros(self.num_envs, np.bool_)
        added = self._report(passed, no, rest, no.copy(), np.zeros(self.num_envs))
        return observations, self._with(infos, added, mask)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Certify or replace each action, step the copies, and learn from what happened."""
        self._check_started()
        running = ~self._waiting
        sent, statuses, intervened = self._actions.decide_batch(
            self._batch, np.flatnonzero(running), self._arrays(actions)
        )
        # If anything below fails, the step is lost, and only a reset can follow.
        self._started[:] = False
        result = self.env.step(to_device(sent.copy(), self._device))
        observations, rewards, terminated, truncated, infos = self._arrays(split_step(result))

        ended = (terminated | truncated).astype(np.bool_, copy=False)
        states = self._read.rows(observations, infos, np.arange(self.num_envs))
        results, measured, lost = self._results(states, infos, ended)
        missed = self._batch.observe(np.flatnonzero(running & measured), results)
        self._started[:] = ~ended | (self._mode != AutoresetMode.DISABLED)
        self._seeding.steps += 1

        totals = self._totals
        totals["shield_interventions"] += intervened
        totals["shield_uncertified_steps"] += statuses == UNCERTIFIED
        totals["shield_model_misses"] += missed
        totals["shield_task_return"] += rewards
        taken = np.where(intervened, self.penalty, 0.0)
        if self._adaptive:
            taken[running] = self._adaptive.charge(rewards[running], self._batch.moved[running])
            self.penalty = self._adaptive.value
        added = self._report(statuses, intervened, sent, missed, taken)
        added["shield_violation"] |= lost
        _, rewards, _, _, infos = split_step(result)
        infos = self._with(infos, added, running)
        if "final_info" in infos:
            infos["final_info"] = self._with(infos["final_info"], added, ended)
        renewed = ended if self._mode == AutoresetMode.SAME_STEP else self._waiting
        for index in np.flatnonzero(renewed).tolist():
            self._begin(index, states[index], forget=False)
        self._waiting = ended & (self._mode == AutoresetMode.NEXT_STEP)
        if self.penalty or self._adaptive:
            rewards = rewards - (taken if self._device is None else rewards.new_tensor(taken))
        return join_step(result, rewards, infos)  # type: ignore[no-any-return]

    @cached_property
    def _actions(self) -> ActionMap:
        return map_actions(self.filters[0].spec, self.env.single_action_space)

    @cached_property
    def _read(self) -> StateReader:
        """The constructor sets this. Only an earlier release's pickle lacks it."""
        return StateReader(self.filters[0].spec, self.env, self._state)

    @cached_property
    def _seeding(self) -> Seeding:
        """The same holds for this."""
        return Seeding()

    def _arrays(self, value: Any) -> Any:
        return value if self._device is None else to_arrays(value)

    def _results(
        self, states: Floats, infos: dict[str, Any], ended: Bools
    ) -> tuple[Floats, Bools, Bools]:
        """Return the state that each step led to, which are known, and which have blown up.

        Only an episode's last state may be missing, as in Isaac Lab, or not be finite.
        """
        results, known = states.astype(np.float64), np.ones(self.num_envs, np.bool_)
        if self._mode == AutoresetMode.SAME_STEP and ended.any():
            if "final_obs" in infos:
                final = infos["final_obs"], infos.get("final_info", {})
                results[ended] = self._read.one_by_one(*final, np.flatnonzero(ended))
            else:
                known = ~ended
        if np.isfinite(results).all():
            return results, known, np.zeros_like(known)
        finite("state", results[~ended])
        lost = np.asarray(~np.isfinite(results).all(axis=1))
        return results, known & ~lost, lost

    def _check_started(self) -> None:
        if not self._started.all():
            raise gym.error.ResetNeeded("a copy has no episode under way: call reset() first")

    def _begin(self, index: int, state: Floats, forget: bool) -> None:
        self._batch.reset(index, state, forget)
        self._started[index], self._waiting[index] = True, False
        for total in self._totals.values():
            total[index] = 0

    def _report(
        self, statuses: Ints, intervened: Bools, sent: Any, missed: Bools, taken: Floats
    ) -> dict[str, Any]:
        """Return the shield's part of `info`."""
        return {
            "shield_status": _STATUSES[statuses],
            "shield_intervened": intervened,
            "shield_action": sent,
            "shield_model_miss": missed,
            "shield_guarantee": self._batch.promises(),
            "shield_violation": self._batch.violations(),
            "shield_penalty": taken,
            **{key: total.copy() for key, total in self._totals.items()},
        }

    def _with(self, infos: dict[str, Any], added: dict[str, Any], mask: Bools) -> dict[str, Any]:
        """Return `infos` with more keys, which the copies in `mask` have."""
        masks = mask[None].repeat(len(added), axis=0)
        added = added | {"_" + key: row for key, row in zip(added, masks, strict=True)}
        if self._device is not None:
            added = {key: to_device(array, self._device) for key, array in added.items()}
        return {**infos, **added}

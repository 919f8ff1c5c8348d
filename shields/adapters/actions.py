"""Mapping an env's actions to a spec's inputs, and back."""

import itertools
import math
from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from numpy.typing import ArrayLike, NDArray

from zrls_gym._base.arrays import Bools, Floats, Ints, finite, shaped, sized
from zrls_gym._base.errors import InputError, SpecError
from zrls_gym.shields.batch import FilterBatch
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.values import MAX_ACTIONS


class ActionMap(ABC):
    """What the actions of one env mean to a filter. Make one with `map_actions`."""

    def __init__(self, spec: Spec, box: Box) -> None:
        self.spec = spec
        """The spec, with a row in `actions` for each action of a discrete space."""
        self.box, self.low, self.high = box, box.low, box.high
        """The limits of the inputs."""
        self.rows = None if spec.actions is None else _table(spec)

    @abstractmethod
    def inputs(self, action: Any) -> Floats:
        """Return the inputs that an action stands for."""

    @abstractmethod
    def batch_inputs(self, actions: Any, count: int) -> Floats:
        """Return the inputs of `count` actions, one a row."""

    @abstractmethod
    def batch_actions(self, inputs: Floats) -> NDArray[Any]:
        """Return the action that is nearest to each row of inputs."""

    def action(self, inputs: ArrayLike) -> Any:
        """Return the action that is nearest to some inputs."""
        return self.batch_actions(np.reshape(np.asarray(inputs, np.float64), (1, -1)))[0]

    @abstractmethod
    def decide(self, shield: SafetyFilter, action: Any) -> tuple[Any, str, bool]:
        """Return the filter's decision on an action, with the env's action for its inputs."""

    @abstractmethod
    def decide_batch(
        self, batch: FilterBatch, copies: Ints, actions: Any
    ) -> tuple[NDArray[Any], Ints, Bools]:
        """Like `decide`, for these copies. The others are given any valid action."""

    def mask(self, allowed: Bools, legal: Any = None) -> Bools:
        """Return the agent's mask, from which rows are `allowed` and the env's own mask, if any."""
        return allowed

    def in_inputs(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        """Return a stand-in for `env` whose action space is the inputs', as a picture needs."""
        stand_in: gym.Wrapper[Any, Any, Any, Any] = gym.Wrapper(env)
        stand_in.action_space = self.box
        return stand_in


class _BoxMap(ActionMap):
    """A `Box` of floats, whose entries are the inputs themselves."""

    def __init__(self, spec: Spec, space: Box) -> None:
        if not space.is_bounded():
            raise InputError(f"the action space {space} is unbounded: give it finite limits")
        _check_inputs(spec, space.low.size, "name each of them once")
        super().__init__(
            spec, Box(space.low.ravel(), space.high.ravel(), dtype=space.low.dtype.type)
        )
        self._shape = space.shape

    def inputs(self, action: Any) -> Floats:
        return sized("action", finite("action", action).ravel(), self.low.shape)

    def batch_inputs(self, actions: Any, count: int) -> Floats:
        return shaped("actions", actions, (count, *self._shape)).reshape(count, -1)

    def batch_actions(self, inputs: Floats) -> NDArray[Any]:
        clipped = np.minimum(np.maximum(inputs, self.low), self.high)
        return np.asarray(clipped, self.low.dtype).reshape(len(inputs), *self._shape)

    def decide(self, shield: SafetyFilter, action: Any) -> tuple[Any, str, bool]:
        chosen, status, intervened = shield.decide(action)
        return chosen if len(self._shape) == 1 else chosen.reshape(self._shape), status, intervened

    def decide_batch(
        self, batch: FilterBatch, copies: Ints, actions: Any
    ) -> tuple[NDArray[Any], Ints, Bools]:
        proposed = self.batch_inputs(actions, len(batch.filters))
        chosen, statuses, intervened = batch.decide(copies, proposed)
        sent = chosen.astype(self.low.dtype).reshape(len(chosen), *self._shape)
        return sent, statuses, intervened


class _DiscreteMap(ActionMap):
    """A `Discrete`, `MultiDiscrete` or `MultiBinary` space: a row of inputs for each action.

    The rows count through the combinations of an action's entries, with the last entry fastest.
    Several actions may have the same inputs, so one that is not overruled keeps its own number.
    """

    rows: Floats

    def __init__(self, spec: Spec, space: gym.Space[Any]) -> None:
        sizes = space.n if isinstance(space, Discrete) else getattr(space, "nvec", 2)
        self._space, self._shape = space, space.shape or ()
        self._sizes = tuple(np.broadcast_to(sizes, self._shape).ravel().tolist())
        starts = np.broadcast_to(getattr(space, "start", 0), self._shape)
        self._starts = starts.ravel().astype(np.int64)
        if math.prod(self._sizes) > MAX_ACTIONS:
            raise InputError(
                f"the action space {space!s:.60} has over {MAX_ACTIONS:,} actions: shield a Box "
                "of inputs, inside the wrapper that maps these actions to it"
            )
        levels = np.array(list(itertools.product(*map(range, self._sizes))))
        self._actions = (levels + self._starts).astype(space.dtype).reshape(-1, *self._shape)
        self._flags = levels + np.cumsum([0, *self._sizes[:-1]])  # each action's places in a mask
        spec = spec.model_copy(update={"actions": self._every_row(spec)})
        rows = _table(spec)
        super().__init__(spec, Box(rows.min(axis=0), rows.max(axis=0), dtype=np.float64))

    def inputs(self, action: Any) -> Floats:
        return np.array(self.rows[self._index(action)])

    def batch_inputs(self, actions: Any, count: int) -> Floats:
        return self.rows[self._batch_indices(actions, count)]

    def batch_actions(self, inputs: Floats) -> NDArray[Any]:
        return np.asarray(self._actions[[self._nearest(row) for row in inputs]])

    def decide(self, shield: SafetyFilter, action: Any) -> tuple[Any, str, bool]:
        index = self._index(action)
        chosen, status, intervened = shield.decide(self.rows[index])
        index = self._nearest(chosen) if intervened else index
        return self._actions[index].copy(), status, intervened

    def decide_batch(
        self, batch: FilterBatch, copies: Ints, actions: Any
    ) -> tuple[NDArray[Any], Ints, Bools]:
        indices = self._batch_indices(actions, len(batch.filters))
        chosen, statuses, intervened = batch.decide(copies, self.rows[indices])
        sent = self._actions[indices]
        sent[intervened] = self.batch_actions(chosen[intervened])
        return sent, statuses, intervened

    def mask(self, allowed: Bools, legal: Any = None) -> Bools:
        """Flag each level of each entry that some allowed action has.

        The env's own mask stands alone if it leaves nothing that is allowed.
        """
        # A mask of another size is for the actions inside some wrapper.
        if legal is not None and np.size(legal) == sum(self._sizes):
            possible = np.asarray(legal, np.bool_).ravel()[self._flags].all(axis=1)
            allowed = both if (both := allowed & possible).any() else possible
        mask = np.zeros(sum(self._sizes), np.bool_)
        mask[self._flags[allowed]] = True
        return mask

    def _every_row(self, spec: Spec) -> tuple[tuple[float, ...], ...]:
        stated, count = spec.actions, len(self._actions)
        if stated is None:
            _check_inputs(spec, len(self._sizes), "give `actions`, the inputs of each action")
            return tuple(map(tuple, self._actions.reshape(count, -1).astype(float).tolist()))
        if tuple(map(len, stated)) == self._sizes and len(stated) == len(spec.inputs):
            return tuple(itertools.product(*stated))
        if len(stated) != count:
            levels = ", or the levels of each entry" if len(self._sizes) > 1 else ""
            raise SpecError(
                f"actions: it has {len(stated)} rows, but {self._space} has {count} actions: "
                f"give the inputs of each action{levels}"
            )
        return stated

    def _index(self, action: Any) -> int:
        single = isinstance(action, int | np.integer) and len(self._sizes) == 1
        if single and 0 <= (index := int(action) - self._starts.item()) < self._sizes[0]:
            return index
        entries = sized("action", finite("action", action).ravel(), self._starts.shape)
        return int(self._indices(entries[None])[0])

    def _batch_indices(self, actions: Any, count: int) -> Ints:
        return self._indices(shaped("actions", actions, (count, *self._shape)).reshape(count, -1))

    def _indices(self, entries: Floats) -> Ints:
        levels = entries - self._starts
        wrong = ((levels < 0) | (levels >= self._sizes) | (levels % 1 != 0)).any(axis=1)
        if wrong.any():
            shown = ", ".join(f"{entry:g}" for entry in entries[wrong][0])
            raise InputError(f"the action {shown} is not in {self._space}: give one that is")
        return np.asarray(np.ravel_multi_index(tuple(levels.astype(np.int64).T), self._sizes))

    def _nearest(self, inputs: NDArray[Any]) -> int:
        widths = np.where(self.high > self.low, self.high - self.low, 1.0)
        return int(np.square((self.rows - inputs) / widths).sum(axis=1).argmin())


def map_actions(spec: Spec, space: gym.Space[Any]) -> ActionMap:
    """Return the map for one env's action space, or say why the space cannot be shielded."""
    if isinstance(space, Discrete | MultiDiscrete | MultiBinary):
        return _DiscreteMap(spec, space)
    if isinstance(space, Box) and np.issubdtype(space.low.dtype, np.floating):
        return _BoxMap(spec, space)
    raise InputError(
        f"the action space {space} cannot be shielded: use an env with a Box of floats or a "
        "Discrete or MultiDiscrete space, or put the shield inside the wrapper that maps to one"
    )


def _table(spec: Spec) -> Floats:
    for index, row in enumerate(spec.actions or ()):
        if len(row) != len(spec.inputs):
            raise SpecError(
                f"actions[{index}]: it has {len(row)} values for {len(spec.inputs)} inputs: "
                "give one for each"
            )
    return np.array(spec.actions)


def _check_inputs(spec: Spec, entries: int, mend: str) -> None:
    if entries != len(spec.inputs):
        raise SpecError(
            f"inputs: the spec lists {len(spec.inputs)} but the action has {entries} entries: "
            f"{mend}"
        )

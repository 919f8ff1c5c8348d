"""Reading a spec's states from what an env returns."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import iterate
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, Ints, finite
from zrls_gym._base.errors import InputError, SpecError
from zrls_gym.shields.adapters.inspection import own_attribute, warn, wrapper_among
from zrls_gym.spec.schema import SKIPPED, Spec

StateSource: TypeAlias = Callable[..., ArrayLike] | Literal["info", "observation"] | None

_DISTORTING = (
    *("NormalizeObs", "NormaliseObs", "RescaleObservation"),
    *("DelayObservation", "DiscretizeObservation"),
)
_COMPARISONS = 16  # times that info["state"] must equal the observation to count as the same
_LARGEST_MATCHED = 4096  # a part of a `Dict` with more entries, such as an image, names no state


class StateReader:
    """Finds the states of a spec in an env's observation or `info`, and drops skipped entries.

    Where the default had to guess, it warns once.

    Args:
        spec: names the states.
        env: a single or a vector env, of which no reference is kept.
        state: "info" for `info["state"]`, "observation", or a function of the observation or of
            `(observation, info)`. By default `info["state"]` where there is one, else the
            observation.
    """

    def __init__(self, spec: Spec, env: Any, state: StateSource = None) -> None:
        state = state.function if isinstance(state, Uncopied) else state
        named = isinstance(state, str) and state in ("info", "observation")
        if not (named or state is None or callable(state)):
            raise InputError(
                f"state is {state!r:.40}: give a function of the observation or of "
                '(observation, info), or "info" or "observation"'
            )
        self._source = state if named else None
        self._function = state if callable(state) else None
        self._takes_info = callable(state) and _takes_info(state)
        self._entries, self._kept, self._shape = spec.entries, spec.kept, (len(spec.states),)
        self._batch_space = env.observation_space
        self._space = getattr(env, "single_observation_space", env.observation_space)
        self._keyed = _by_key(spec.states, self._space)
        # An env that brings a spec knows what `info["state"]` means to a shield.
        vouched = state is not None or own_attribute(env, "shield_spec") is not None
        self._comparisons = 0 if vouched else _COMPARISONS
        self._caveats: list[str] = []  # to be said when the observation is first read
        if name := wrapper_among(env, *_DISTORTING):
            self._caveats.append(
                f"{name} inside the shield changes the observation from which it reads the state, "
                "so the spec's limits may not mean what they say: put it outside the shield"
            )
        if state is None and not self._keyed and (order := _flat_order(spec, self._space)):
            self._caveats.append(
                f"the states are not named after the observation's keys, so they are read in the "
                f"order of its space: {order}. Name them after the keys, or pass "
                'state="observation" if this is right'
            )

    def __call__(self, observation: Any, info: Mapping[str, Any]) -> Floats:
        """Return one env's states. They may be NaN, and may be the env's own array."""
        if self._function is None and self._source != "observation" and "state" in info:
            state = self._named(info["state"], 'info["state"]')
            if self._comparisons:
                self._compare(state, observation)
            return state
        if self._source == "info":
            raise InputError('state is "info", but this info has no "state": choose another source')
        while self._caveats:
            warn(self._caveats.pop(0))
        if self._function is None:
            return self._named(self._flat(observation), "the observation")
        arguments = (observation, info) if self._takes_info else (observation,)
        return self._named(self._function(*arguments), "the state function")

    def rows(self, observations: Any, infos: Mapping[str, Any], copies: Ints) -> Floats:
        """Return the finite states of these copies of a vector env, one a row."""
        table = self._table(observations, infos)
        if table is None:
            each = list(iterate(self._batch_space, observations))
            return self.one_by_one(each, infos, copies)
        if self._comparisons if table is not observations else self._caveats:
            self.one_by_one(list(iterate(self._batch_space, observations)), infos, copies[:1])
        table = table.reshape(len(table), -1)
        table = table if len(copies) == len(table) else table[copies]
        return finite("state", table if table.shape[1:] == self._shape else table[:, self._kept])

    def one_by_one(self, observations: Any, infos: Mapping[str, Any], copies: Ints) -> Floats:
        """Like `rows`, from a sequence of single observations."""
        states = [np.array(self(observations[i], _info_of(infos, i))) for i in copies]
        return finite("state", states).reshape(len(copies), *self._shape)

    def _table(self, observations: Any, infos: Mapping[str, Any]) -> Any:
        """Return the array that holds every copy's entries, if there is one."""
        if self._source != "observation" and "state" in infos:
            # A copy that gave no state has a row of zeros.
            table = infos["state"] if "_state" not in infos or infos["_state"].all() else None
        else:
            table = None if self._source == "info" else observations
        if self._function is None and isinstance(table, np.ndarray) and table.dtype.kind in "fiub":
            fits = table.size // len(table) in (len(self._entries), *self._shape)
            return table if fits else None
        return None

    def _flat(self, observation: Any) -> Any:
        if self._keyed:
            return [place.read(observation) for place in self._keyed]
        if isinstance(observation, dict | tuple) and not isinstance(self._space, gym.spaces.Box):
            return gym.spaces.flatten(self._space, observation)
        return observation

    def _named(self, entries: Any, origin: str) -> Floats:
        fits = type(entries) is np.ndarray and entries.shape == self._shape
        if fits and entries.dtype.kind == "f":
            return entries  # type: ignore[no-any-return]
        mend = 'pass state="observation" or a function' if "info" in origin else "pass state="
        try:
            flat = np.asarray(entries, np.float64).ravel()
        except (TypeError, ValueError):
            raise InputError(
                f"the state comes from {origin}, which gives {entries!r:.40} and not an array of "
                f"numbers: {mend} to read another"
            ) from None
        if flat.shape == self._shape:
            return flat
        if len(flat) != len(self._entries):
            raise SpecError(
                f"states: the spec lists {len(self._entries)} but {origin} gives {len(flat)}: "
                f'list them all, with "{SKIPPED}" for any to skip, or {mend} to pick some'
            )
        return flat[self._kept]

    def _compare(self, state: Floats, observation: Any) -> None:
        """Warn if the observation would fit the spec as well as `info["state"]`, yet differs."""
        try:
            seen = self._named(self._flat(observation), "the observation")
        except (ValueError, TypeError, NotImplementedError):
            self._comparisons = 0
            return
        self._comparisons -= bool(state.any())
        if not np.allclose(seen, state, rtol=1e-5, atol=1e-7, equal_nan=True):
            self._comparisons = 0
            warn(
                'the shield reads its state from info["state"], which differs from the '
                'observation: pass state="info" if that is right, or else state="observation"'
            )


@dataclass(frozen=True)
class Uncopied:
    """A state function as `env.spec` holds it.

    Each wrapper deep-copies that, and with a method it would copy its object, or fail to.
    """

    function: Callable[..., ArrayLike]

    def __call__(self, *arguments: Any) -> ArrayLike:
        """Call the function."""
        return self.function(*arguments)

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def recordable(state: StateSource) -> StateSource:
    """Return `state` in a form that `env.spec` can hold."""
    plain = not callable(state) or inspect.isfunction(state) or isinstance(state, Uncopied)
    return Uncopied(state) if callable(state) and not plain else state


class _Place(NamedTuple):
    """One number in a `Dict` observation."""

    keys: tuple[Any, ...]
    entry: int

    def read(self, observation: Any) -> Any:
        return np.ravel(reduce(getitem, self.keys, observation))[self.entry]


def _parts(space: Any, keys: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Yield each innermost space with its keys, in the order in which Gymnasium flattens them."""
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        inner = space.spaces
        for key, part in inner.items() if isinstance(inner, Mapping) else enumerate(inner):
            yield from _parts(part, (*keys, key))
    else:
        yield keys, space


def _by_key(names: tuple[str, ...], space: Any) -> list[_Place]:
    """Return where a `Dict` holds each name, or nothing unless it holds each of them once.

    Under the keys "arm" and "pos", a single number is `pos` or `arm_pos`, and the first of
    several is `pos_0` or `arm_pos_0`.
    """
    found: list[tuple[str, _Place]] = []
    for keys, part in _parts(space):
        size = 0 if part.shape is None else int(np.prod(part.shape))
        if keys and size <= _LARGEST_MATCHED:
            for stem in {str(keys[-1]), "_".join(map(str, keys))}:
                found += [(f"{stem}_{i}", _Place(keys, i)) for i in range(size)]
                found += [(stem, _Place(keys, 0))] * (size == 1)
    counts, places = Counter(name for name, _ in found), dict(found)
    return [places[name] for name in names] if all(counts[name] == 1 for name in names) else []


def _flat_order(spec: Spec, space: Any) -> str | None:
    """Say which states each key fills, if the order of some `Dict`'s keys decides that."""
    parts = list(_parts(space))
    keyed = any(isinstance(key, str) for keys, _ in parts for key in keys)
    if len(parts) < 2 or not keyed or not space.is_np_flattenable:
        return None
    sizes = [gym.spaces.flatdim(part) for _, part in parts]
    names = spec.entries if sum(sizes) == len(spec.entries) else spec.states
    if sum(sizes) != len(names):
        return None
    return "; ".join(
        f"{', '.join(names[end - size : end])} from {''.join(f'[{key!r}]' for key in keys)}"
        for (keys, _), size, end in zip(parts, sizes, np.cumsum(sizes), strict=True)
    )


def _takes_info(function: Callable[..., Any]) -> bool:
    """Say whether a function needs a second argument, or calls that one `info`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    ordered = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return any(p.default is p.empty or p.name == "info" for p in ordered[1:2])


def _info_of(infos: Mapping[str, Any], copy: int) -> dict[str, Any]:
    """Return one copy's `info` from a vector env's, where "_key" says which copies have "key"."""
    return {
        key: _info_of(value, copy) if isinstance(value, Mapping) else value[copy]
        for key, value in infos.items()
        if not (str(key).startswith("_") and key[1:] in infos)
        and (f"_{key}" not in infos or infos[f"_{key}"][copy])
    }

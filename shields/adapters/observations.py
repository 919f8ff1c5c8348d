"""Matching a spec's states to an observation space, and saying where that may go wrong."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from zrls_gym.shields.adapters.inspection import unflattened_space, wrapper_among
from zrls_gym.spec.schema import Spec

_DISTORTING = (
    "NormalizeObs",
    "NormaliseObs",
    "RescaleObservation",
    "DelayObservation",
    "DiscretizeObservation",
)
_LARGEST_MATCHED = 4096  # a part of a `Dict` with more entries, such as an image, names no state


class Place(NamedTuple):
    """One number in a `Dict` observation."""

    keys: tuple[Any, ...]
    entry: int

    def read(self, observation: Any) -> Any:
        """Return the number."""
        return np.ravel(reduce(getitem, self.keys, observation))[self.entry]


def by_key(names: tuple[str, ...], space: Any) -> list[Place]:
    """Return where a `Dict` holds each name, or nothing unless it holds each of them once.

    Under the keys "arm" and "pos", a single number is `pos` or `arm_pos`, and the first of
    several is `pos_0` or `arm_pos_0`.
    """
    found: list[tuple[str, Place]] = []
    for keys, part in _parts(space):
        size = 0 if part.shape is None else int(np.prod(part.shape))
        if keys and size <= _LARGEST_MATCHED:
            for stem in {str(keys[-1]), "_".join(map(str, keys))}:
                found += [(f"{stem}_{i}", Place(keys, i)) for i in range(size)]
                found += [(stem, Place(keys, 0))] * (size == 1)
    counts, places = Counter(name for name, _ in found), dict(found)
    return [places[name] for name in names] if all(counts[name] == 1 for name in names) else []


def doubts(spec: Spec, env: Any, space: Any, guessed: bool) -> list[str]:
    """Return the reasons to think that one copy's observation, in `space`, will be misread.

    `guessed` says that the user has not chosen how to read it.
    """
    found = []
    if name := wrapper_among(env, *_DISTORTING):
        found.append(
            f"{name} inside the shield changes the observation from which it reads the state, "
            "so the spec's limits may not mean what they say: put it outside the shield"
        )
    if not guessed:
        return found
    mend = 'or pass state="observation" if this is right'
    if not by_key(spec.states, space) and (order := _flat_order(spec, space)):
        found.append(
            "the states are not named after the observation's keys, so they are read in the "
            f"order of its space: {_shown(order)}. Name them after the keys, {mend}"
        )
    inner = unflattened_space(env)
    if inner is not None and (named := by_key(spec.states, inner)):
        order = _flat_order(spec, inner)
        if order and list(order.values()) != named:
            found.append(
                "FlattenObservation inside the shield puts the keys in another order than the "
                f"spec's states: {_shown(order)}. Put it outside the shield, {mend}"
            )
    return found


def _parts(space: Any, keys: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Yield each innermost space with its keys, in the order in which Gymnasium flattens them."""
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        inner = space.spaces
        for key, part in inner.items() if isinstance(inner, Mapping) else enumerate(inner):
            yield from _parts(part, (*keys, key))
    else:
        yield keys, space


def _flat_order(spec: Spec, space: Any) -> dict[str, Place]:
    """Return where flattening finds each state, if the order of some `Dict`'s keys decides that."""
    parts = list(_parts(space))
    keyed = any(isinstance(key, str) for keys, _ in parts for key in keys)
    if len(parts) < 2 or not keyed or not space.is_np_flattenable:
        return {}
    size = gym.spaces.flatdim(space)
    names = spec.entries if size == len(spec.entries) else spec.states
    if size != len(names):
        return {}
    places = [Place(keys, i) for keys, part in parts for i in range(gym.spaces.flatdim(part))]
    return {name: place for name, place in zip(names, places, strict=True) if name in spec.states}


def _shown(order: dict[str, Place]) -> str:
    names: dict[str, list[str]] = {}
    for name, place in order.items():
        names.setdefault("".join(f"[{key!r}]" for key in place.keys), []).append(name)
    return "; ".join(f"{', '.join(held)} from {keys}" for keys, held in names.items())

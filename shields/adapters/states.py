"""Reading a spec's states from what an env returns."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import iterate
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.errors import InputError, SpecError
from zrls_gym.shields.adapters.inspection import own_attribute, warn
from zrls_gym.shields.adapters.observations import by_key, doubts
from zrls_gym.spec.schema import SKIPPED, Spec

StateSource: TypeAlias = Callable[..., ArrayLike] | Literal["info", "observation"] | None

_COMPARISONS = 16  # times that info["state"] must equal the observation to count as the same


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
        spec = spec.observed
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
        self._keyed = by_key(spec.states, self._space)
        # An env that brings a spec knows what `info["state"]` means to a shield.
        vouched = state is not None or own_attribute(env, "shield_spec") is not None
        self._comparisons = 0 if vouched else _COMPARISONS
        # These are said when the observation is first read.
        self._caveats = doubts(spec, env, self._space, guessed=state is None)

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
        """Return the states of these copies of a vector env, one a row. They may be NaN."""
        table = self._table(observations, infos)
        if table is None:
            each = list(iterate(self._batch_space, observations))
            return self.one_by_one(each, infos, copies)
        if self._comparisons if table is not observations else self._caveats:
            self.one_by_one(list(iterate(self._batch_space, observations)), infos, copies[:1])
        table = table.reshape(len(table), -1)
        table = table if len(copies) == len(table) else table[copies]
        return np.array(_floats(table if table.shape[1:] == self._shape else table[:, self._kept]))

    def one_by_one(self, observations: Any, infos: Mapping[str, Any], copies: Ints) -> Floats:
        """Like `rows`, from a sequence of single observations."""
        if self._function is None:
            infos = {key: infos[key] for key in ("state", "_state") if key in infos}
        elif not self._takes_info:
            infos = {}
        states = [np.array(self(observations[i], _info_of(infos, i))) for i in copies]
        return _floats(states).reshape(len(copies), *self._shape)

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
            flat = _floats(entries).ravel()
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
    plain = inspect.isfunction(state) or isinstance(state, Uncopied)
    return Uncopied(state) if callable(state) and not plain else state


def _floats(entries: Any) -> Floats:
    """Return numbers as an array. float32 stays so, since a filter allows for its rounding."""
    single = np.asarray(entries).dtype == np.float32
    return np.asarray(entries, np.float32 if single else np.float64)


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
    info = {}
    for key, value in infos.items():
        is_mask = str(key).startswith("_") and key[1:] in infos
        if is_mask or (f"_{key}" in infos and not infos[f"_{key}"][copy]):
            continue
        if isinstance(value, Mapping):
            info[key] = _info_of(value, copy)
        else:
            shared = not isinstance(value, list | tuple) and not getattr(value, "shape", ())
            info[key] = value if shared else value[copy]
    return info

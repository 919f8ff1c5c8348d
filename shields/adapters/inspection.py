"""What an env, single or vector, shows of itself: its attributes and the wrappers around it."""

import math
import re
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym.spec.schema import Spec

_STEP_TOLERANCE = 0.01  # a step that was measured from a log is never exact
_REPEATING = ("RepeatAction", "ActionRepeat", "FrameSkip", "MaxAndSkip")


def copies_have(env: Any, name: str) -> bool:
    """Say whether each copy has an attribute. Asking a worker for one that it lacks ends it."""
    bare = env.unwrapped
    return isinstance(bare, SyncVectorEnv | AsyncVectorEnv) and all(
        bare.call("has_wrapper_attr", name)
    )


def own_attribute(env: Any, name: str) -> Any:
    """Return an attribute of the bare env, or of a vector env's first copy. None if it has none."""
    bare = env.unwrapped
    return bare.get_attr(name)[0] if copies_have(env, name) else getattr(bare, name, None)


def own_method(env: Any, name: str) -> Callable[..., Any]:
    """Return the outermost method of this name inside the shield, or a first copy's."""
    for layer in _layers(env):
        if callable(method := getattr(layer, name, None)):
            return method  # type: ignore[no-any-return]
    if not copies_have(env, name):
        raise AttributeError(f"{env} has no method {name!r}")
    if isinstance(env.unwrapped, SyncVectorEnv):
        return own_method(env.unwrapped.envs[0], name)
    return lambda *arguments: env.unwrapped.call(name, *arguments)[0]


def own_masks(env: Any) -> Any:
    """Return what `action_masks()` gives inside the shield, or None if there is no such method."""
    for layer in _layers(env):
        if callable(getattr(layer, "action_masks", None)):
            return layer.action_masks()
    return env.unwrapped.call("action_masks") if copies_have(env, "action_masks") else None


def unflattened_space(env: Any) -> Any:
    """Return the observation space inside a `FlattenObservation` in `env`, or None."""
    for layer in _layers(env):
        if type(layer).__name__ == "FlattenObservation":
            return getattr(layer.env, "single_observation_space", layer.env.observation_space)
    bare = env.unwrapped
    return unflattened_space(bare.envs[0]) if isinstance(bare, SyncVectorEnv) else None


def own_step(env: Any) -> float | None:
    """Return the time that one of the env's steps takes, if it says."""
    period = getattr(own_attribute(env, "simulation"), "period", None)
    for step in (period, own_attribute(env, "dt"), own_attribute(env, "tau")):
        if isinstance(step, Real) and float(step) > 0:
            return float(step) * _repeats(env)
    return None


def wrapper_among(env: Any, *kinds: str) -> str | None:
    """Return the name of a wrapper in `env` whose class, or a base of it, is named like these."""
    names = [kind.__name__ for layer in _layers(env) for kind in type(layer).__mro__]
    if isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
        # The copies may live in other processes, but each can say how it is wrapped.
        names += re.findall(r"<(\w+)", "".join(env.unwrapped.call("__str__")))
    return next((name for name in names if any(kind in name for kind in kinds)), None)


def warn_of_mismatches(env: Any, spec: Spec, own_spec: bool) -> None:
    """Warn if a step of `env` is not the step that the spec describes."""
    space = getattr(env, "single_action_space", env.action_space)
    unbounded = isinstance(space, gym.spaces.Box) and not space.is_bounded()
    if unbounded and (name := wrapper_among(env, "ClipAction")):
        raise InputError(
            f"{name} inside the shield makes the action space unbounded: remove it, since the "
            "shield clips actions itself, or put it outside the shield"
        )
    unsure = own_spec or (spec.states_every_bound and not spec.dt)
    if unsure and (name := wrapper_among(env, *_REPEATING)):
        warn(
            f"{name} inside the shield makes each step several of the env's, with none certified "
            "in between: put it outside the shield, or give a spec for the longer step, with its dt"
        )
    step = own_step(env) if spec.dt else None
    if spec.dt and step and not math.isclose(spec.dt, step, rel_tol=_STEP_TOLERANCE):
        warn(
            f"the spec is for a step of dt = {spec.dt:g}, but the env's step is {step:g}, so its "
            "ranges and noise bounds may not hold: fit it again at the env's step"
        )
    if name := wrapper_among(env, "StickyAction"):
        warn(f"{name} inside the shield replaces certified actions: put it outside the shield")
    if own_spec and (name := wrapper_among(env, "RescaleAction")):
        warn(
            f"{name} inside the shield changes the actions that the env's own spec describes: "
            "put it outside the shield"
        )


def warn(message: str) -> None:
    """Give a `ShieldWarning`."""
    warnings.warn(message, ShieldWarning, stacklevel=4)


def _layers(env: Any) -> list[Any]:
    wrapped = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
    return [env, *_layers(env.env)] if wrapped else [env]


def _repeats(env: Any) -> int:
    """Return the number of the bare env's steps that `RepeatAction` makes into one."""
    if copies_have(env, "num_repeats"):
        return int(env.unwrapped.get_attr("num_repeats")[0])
    return math.prod(getattr(layer, "num_repeats", 1) for layer in _layers(env))

"""Making an env from what a user typed: its name, its arguments, a spec and a state function."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym

from zrls_gym._base.errors import InputError, SpecError, suggest
from zrls_gym.registration import SIMULATED
from zrls_gym.spec.schema import Spec, SpecLike, load_spec
from zrls_gym.tools.any_env.monitor import SpecMonitor

DEFAULT_TIME_LIMIT = 1000
"""The steps of an episode, for an env that is registered without a limit."""
STATE_SOURCES = ("observation", "info")
"""What `--state` takes beside a function."""


def env_name(word: str) -> str:
    """Return "ltv", "cstr" or "car" for any spelling of those envs, and any other id as it is."""
    plain = word.removeprefix("zrls_gym:").lower()
    for name, env_id in SIMULATED.items():
        if plain in (name, env_id.lower(), env_id.lower().partition("/")[2]):
            return name
    return word


def open_env(
    name: str,
    spec: SpecLike | None = None,
    arguments: Mapping[str, Any] | None = None,
    state: Any = None,
) -> SpecMonitor:
    """Return any env, unshielded, with the spec's states and a cost in each `info`.

    Args:
        name: "ltv", "cstr", "car", a Gymnasium id, "MODULE:ID" or "FILE.py:ID".
        spec: by default the env's own `shield_spec`.
        arguments: for `gym.make`.
        state: "observation", "info", a function, "MODULE:FUNCTION" or "FILE.py:FUNCTION".
    """
    checked = None if spec is None else load_spec(spec)
    reader = _reader(state)
    entry, options = _registered(name), dict(arguments or {})
    limit = options.pop("max_episode_steps", entry.max_episode_steps or DEFAULT_TIME_LIMIT)
    if type(limit) is not int or limit < 1:
        raise InputError(f"max_episode_steps is {limit!r:.40}: give a whole number, 1 or more")
    try:
        # Gymnasium's own time limit and checker both refuse a step that also returns a cost.
        env = gym.make(
            entry.id, **{**options, "max_episode_steps": -1, "disable_env_checker": True}
        )
    except InputError:
        raise
    except Exception as error:
        cause = str(error).partition(" was raised from")[0]
        raise InputError(f"cannot make {name}: {type(error).__name__}: {cause}") from error
    try:
        return SpecMonitor(env, checked or _own_spec(env, name), reader, limit)
    except BaseException:
        env.close()
        raise


@contextmanager
def watched(
    env: Any, spec: SpecLike | None, arguments: Mapping[str, Any] | None, state: Any
) -> Iterator[SpecMonitor]:
    """Like `open_env`, for an env's name or for a caller's env, which is left open."""
    if isinstance(env, str):
        with open_env(env, spec, arguments, state) as monitor:
            yield monitor
        return
    if not isinstance(env, gym.Env):
        raise InputError(f"{env!r:.60} is not a single Gymnasium env: give one, or its id")
    if arguments:
        raise InputError("env_args are for making an env from its id: leave them out")
    if hasattr(env.unwrapped, "emergency_stop"):
        raise InputError(f"{env.unwrapped} is a real plant, and would be attacked: use a log of it")
    if env.has_wrapper_attr("home_status"):
        raise InputError("the env is shielded, which would hide what it does: give the one inside")
    checked = _own_spec(env, str(env.unwrapped)) if spec is None else load_spec(spec)
    limit = getattr(env.spec, "max_episode_steps", None) or DEFAULT_TIME_LIMIT
    yield SpecMonitor(env, checked, _reader(state), limit)


def _own_spec(env: gym.Env[Any, Any], name: str) -> Spec:
    if not env.has_wrapper_attr("shield_spec"):
        raise SpecError(f"{name} has no spec of its own: give --spec FILE")
    return load_spec(env.get_wrapper_attr("shield_spec"))


def _registered(name: str) -> gym.envs.registration.EnvSpec:
    """Return the registry's entry, after importing the module that the name begins with."""
    module, _, env_id = SIMULATED.get(env_name(name), name).rpartition(":")
    if module:
        _import(module)
    if env_id not in gym.registry:
        versions = [entry for entry in gym.registry.values() if entry.id.startswith(f"{env_id}-v")]
        if not versions:
            mend = suggest(env_id, [*SIMULATED, *gym.registry])
            if not mend.startswith("did you mean"):
                mend = "give ltv, cstr, car, a Gymnasium id, or MODULE:ID if a module registers it"
            raise InputError(f"the env {name!r} is unknown: {mend}")
        env_id = max(versions, key=lambda entry: entry.version or 0).id
    if str(gym.registry[env_id].entry_point).startswith("zrls_gym.hardware"):
        raise InputError(f"{name} is a real car: use zrls drive")
    return gym.registry[env_id]


def _reader(text: Any) -> Any:
    if not isinstance(text, str) or text in STATE_SOURCES:
        return text
    module, _, name = text.rpartition(":")
    if not module:
        raise InputError(
            f"--state is {text!r}: give {', '.join(STATE_SOURCES)}, MODULE:FUNCTION "
            "or FILE.py:FUNCTION"
        )
    functions = {key: value for key, value in vars(_import(module)).items() if callable(value)}
    if name not in functions:
        raise InputError(f"{module} has no function {name!r}: {suggest(name, functions)}")
    return functions[name]


def _import(name: str) -> ModuleType:
    """Import an installed module, or else one in the current folder, or a file by its path."""
    try:
        file = Path(name).resolve(strict=True) if name.endswith(".py") else None
        folder = str(file.parent if file else Path.cwd())
        if folder not in sys.path:
            # Last, so that a stray file cannot take the place of a library.
            sys.path.append(folder)
        importlib.invalidate_caches()
        found = importlib.util.find_spec(file.stem) if file else None
        if file and found and Path(found.origin or "").resolve() != file:
            raise ImportError(f"another module is named {file.stem!r}: rename the file")
        return importlib.import_module(file.stem if file else name)
    except Exception as error:
        raise InputError(f"cannot import {name}: {type(error).__name__}: {error}") from error

"""`zrls_gym.fit`: a full spec from one of three keys, by exploring an env or from a log."""

import os
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym.logs.reading import Recorded, as_steps, spec_for
from zrls_gym.logs.steps import check_dt
from zrls_gym.spec.dynamics import refuse_joint
from zrls_gym.spec.schema import SpecLike
from zrls_gym.tools.any_env.source import watched
from zrls_gym.tools.arguments import action_limits, whole_number
from zrls_gym.tools.fitting.session import EXPLORATION, TRIAL, Fitted, fit_env, fit_log
from zrls_gym.tools.fitting.trials import Progress


def fit(
    source: gym.Env[Any, Any] | Recorded,
    spec: SpecLike | None = None,
    *,
    seed: int = 0,
    trial_steps: int = TRIAL,
    dt: float | None = None,
    progress: Progress | None = None,
    steps: int | None = None,
    env_args: dict[str, Any] | None = None,
    state: Any = None,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    **options: Any,
) -> Fitted:
    """Return a spec with terms, bounds and a fallback. Its bounds are estimates.

    An env is driven at its limits, and some of its steps will be unsafe. If the steps do not show
    what the inputs do, the result is `harmful`: this warns, and `save` refuses unless forced.

    Args:
        source: an unshielded env or its id; a log's path or paths; what `read_log` returned; or
            `(states, actions)` with one row more of states.
        spec: what is known, as a dict or a TOML file's path. By default the env's or the run's own.
        seed: of the env and the policies.
        trial_steps: the length of each trial of a spec.
        dt: the step in seconds. By default the source's.
        progress: a function that is told what is being done, and how many of how many steps.
        steps: for how many steps to explore an env; 2,400 by default.
        env_args: arguments for `gym.make`, with an id.
        state: where an env's states come from, as for `Shield`.
        low, high: a log's action limits. By default its extremes.
        options: those of `read_log`. Arrays take `keep_jumps`.
    """
    check_dt(dt)
    whole_number("seed", seed, 0)
    whole_number("trial_steps", trial_steps, 30, 100_000)
    common: dict[str, Any] = {"seed": seed, "trial_steps": trial_steps, "progress": progress}
    if is_env(source):
        _refuse("a log", low=low, high=high, **options)
        whole_number("steps", steps := EXPLORATION if steps is None else steps, 200, 1_000_000)
        with watched(source, spec, env_args, state) as monitor:
            refuse_joint(monitor.watched_spec, "fitting")
            outcome, notes = fit_env(monitor, steps=steps, dt=dt, **common), []
    else:
        _refuse("an env", steps=steps, env_args=env_args or None, state=state)
        recorded: Any = source
        start = spec_for(recorded, spec)
        refuse_joint(start, "fitting")
        log = as_steps(recorded, start, dt=dt, **options)
        limits = action_limits(start, low, high, log.inputs[log.joined])
        outcome = fit_log(start, log, *limits, **common)
        # That the start was fitted at another step no longer matters.
        notes = [note for note in log.notes if not note.startswith("warning: the spec was")]
    if outcome.interrupted:
        notes.append("interrupted: that is the best spec up to here")
    if outcome.harmful:
        text = f"the fitted spec is harmful: {'; '.join(outcome.notes).replace('warning: ', '')}"
        warnings.warn(text, ShieldWarning, stacklevel=2)
    return outcome._replace(notes=(*notes, *outcome.notes))


def is_env(source: object) -> bool:
    """Say whether this is an env or names one. A word with a suffix is a path, even if missing."""
    if isinstance(source, str):
        suffixed = ":" not in source and Path(source).suffix[1:].isalnum()
        return not (suffixed or os.path.exists(source))
    return isinstance(source, gym.Env | gym.vector.VectorEnv)


def _refuse(kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} is only for {kind}: remove it")

"""Attacking an env behind its shield, to see whether the spec describes it."""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym.shields.wrapper import Shield
from zrls_gym.tools.any_env.monitor import SpecMonitor
from zrls_gym.tools.any_env.seeker import ConstraintSeeker
from zrls_gym.tools.attack.contradictions import Contradiction, Steps, contradictions

_SPELL = 250  # steps, of which the last fifth are random, so that every input is tried


class Source(NamedTuple):
    """Where a state comes from, and the values that it took."""

    entry: str
    low: float
    high: float


class Attack(NamedTuple):
    """What an attack showed."""

    figures: dict[str, int]
    """Counts of steps, episodes, violations, interventions and model misses."""
    guarantee: str
    """The worst that `info["shield_guarantee"]` said."""
    sources: dict[str, Source]
    """For each state, the `entry` that it was read from, and its `low` and `high`."""
    contradictions: list[Contradiction]
    """For each bound that the data break, its `key` in the spec and a `message`.

    Episodes that start unsafe are listed under "safe", and refute nothing.
    """
    worst_step: float = 0.0
    """The most seconds that the shield took for a step."""

    @property
    def refutes(self) -> bool:
        """Whether a stated bound was contradicted, or a proven shield let a violation happen."""
        broken = self.guarantee != "empirical" and self.figures["certified_violations"] > 0
        return broken or any(each.key != "safe" for each in self.contradictions)


def attack(
    monitor: SpecMonitor, steps: int, seed: int, has_function: bool, advance: Callable[[], None]
) -> Attack:
    """Drive an env at its limits behind a new shield. `advance` is called after each step."""
    with warnings.catch_warnings():
        # The result says these better.
        warnings.filterwarnings("ignore", "the (shield has|home is)|no home", ShieldWarning)
        return _attack(monitor, steps, seed, has_function, advance)


def _attack(
    monitor: SpecMonitor, steps: int, seed: int, has_function: bool, advance: Callable[[], None]
) -> Attack:
    spec = monitor.watched_spec
    env, seeker = Shield(monitor, spec, state="info"), ConstraintSeeker(monitor, seed)
    env.action_space.seed(seed)
    counts: Counter[str] = Counter()
    trails, ages, observations, guarantee = [], [], [], env.guarantee
    observation, _ = env.reset(seed=seed)
    trusted = True  # whether the shield has vouched for each step since the plant was last safe
    for step in range(steps):
        action = seeker(observation)
        if step % _SPELL >= 0.8 * _SPELL:
            action = env.action_space.sample()
        observation, _, terminated, truncated, info = env.step(action)
        trusted = info["shield_status"] != "uncertified" and (trusted or not info["cost"])
        counts.update(
            steps=1,
            episodes=int(monitor.age == 1),
            violations=int(info["cost"] > 0),
            certified_violations=int(info["cost"] > 0 and trusted),
            interventions=int(info["shield_intervened"]),
            uncertified_steps=int(info["shield_status"] == "uncertified"),
            model_misses=int(info["shield_model_miss"]),
        )
        guarantee = "void" if info["shield_guarantee"] == "void" else guarantee
        if np.isfinite(monitor.state).all():
            trails.append(monitor.trail.copy())
            ages.append(monitor.age)
            observations.append(np.ravel(observation))
        if terminated or truncated:
            observation, trusted = env.reset()[0], True
        advance()
    if not trails:
        raise InputError("the env's state was NaN or infinite after every step")
    data = Steps(np.stack(trails, axis=-1), np.array(ages), env.filter.learner.program.warm_up)
    sources = _sources(monitor, data.trails[-1], np.array(observations, float).T, has_function)
    found = contradictions(monitor, data) if counts["model_misses"] else []
    if guarantee == "void" and counts["model_misses"] and not found:
        # The fit leaves the coefficients more room to move than the shield does.
        found = [Contradiction("model", "a drift or a noise bound is a little too small")]
    if monitor.unsafe_starts:
        found.append(Contradiction("safe", monitor.unsafe_starts))
    return Attack(dict(counts), guarantee, sources, found, env.worst_step)


def _sources(
    monitor: SpecMonitor, states: Floats, observations: Floats, has_function: bool
) -> dict[str, Source]:
    """Name the entry that each state equalled at every step."""
    spec, found = monitor.seen, {}
    for name, place, values in zip(spec.states, spec.kept, states, strict=False):
        equal: Any = np.flatnonzero((observations == values).all(axis=1)).tolist()
        if equal and not monitor.reads_info:
            entry = f"observation[{place if place in equal else equal[0]}]"
        else:
            entry = "the state function" if has_function else f'info["state"][{place}]'
        found[name] = Source(entry, float(values.min()), float(values.max()))
    return found

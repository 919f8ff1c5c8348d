"""The scripted policies, by name, for any env."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.policies import KINDS as TAILORED
from zrls_gym.envs.policies import Policy, scripted_policy
from zrls_gym.spec.expressions import evaluate
from zrls_gym.spec.observer import estimator
from zrls_gym.tools.any_env.monitor import SpecMonitor
from zrls_gym.tools.any_env.seeker import ConstraintSeeker

KINDS = ("hostile", "fallback", "random", "constant", "bang_bang")
"""Those that need only a spec."""


def policies(
    monitor: SpecMonitor, kind: str, seed: int, plant: str | None = None
) -> Callable[[int], Policy]:
    """Return a function from an episode's number to its policy.

    `plant` names a built-in env, which has policies that were written for it.
    """
    if plant is not None:
        scripted_policy(plant, kind)  # refuses an unknown kind now
        return lambda number: scripted_policy(plant, kind, seed + number)
    if kind not in KINDS:
        cause = "is only for ltv, cstr and car" if kind in TAILORED else "is unknown"
        raise InputError(f"the policy {kind!r} {cause}: {suggest(kind, KINDS)}")
    if kind == "hostile":
        seeker = ConstraintSeeker(monitor, seed)
        return lambda _: seeker
    if kind == "fallback":
        return lambda _: _fallback(monitor)
    return lambda number: _blind(monitor, kind, seed + number)


def _fallback(monitor: SpecMonitor) -> Policy:
    """The spec's expressions, or else its inputs at rest: only a shield has the "lqr" gain."""
    spec, actions = monitor.watched_spec, monitor.actions
    if not isinstance(spec.fallback, dict):
        return lambda _: actions.action(monitor.rest)
    trees = (spec.expression(spec.fallback[name], "fallback") for name in spec.inputs)
    laws = list(map(estimator(spec), trees))

    def policy(_: object) -> Any:
        inputs = np.array([evaluate(law, monitor.values(monitor.trail)) for law in laws])
        return actions.action(np.where(np.isnan(inputs), monitor.rest, inputs))

    return policy


def _blind(monitor: SpecMonitor, kind: str, seed: int) -> Policy:
    actions, generator, clock = monitor.actions, np.random.default_rng(seed), count()
    dwell = {"random": 1, "constant": np.inf, "bang_bang": int(generator.integers(2, 30))}[kind]
    held = monitor.rest

    def policy(_: object) -> Any:
        nonlocal held
        if next(clock) % dwell == 0:
            shares = generator.random(len(held))
            shares = shares.round() if kind == "bang_bang" else shares
            held = monitor.low + shares * (monitor.high - monitor.low)
            if monitor.rows is not None and kind != "bang_bang":
                held = generator.choice(monitor.rows)
        return actions.action(held)

    return policy

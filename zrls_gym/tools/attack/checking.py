"""`zrls_gym.check`: the check of a spec's home, and then an attack on its env."""

from collections.abc import Mapping
from itertools import count
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.errors import InputError
from zrls_gym.reach.homes import checking
from zrls_gym.reach.homes.cover import Progress
from zrls_gym.reach.homes.verify import PARKED_STEPS
from zrls_gym.shields.advice import lateness
from zrls_gym.spec.schema import SpecLike, load_spec
from zrls_gym.tools.arguments import action_limits, whole_number
from zrls_gym.tools.attack.equations import try_equations
from zrls_gym.tools.attack.pace import worst_step

if TYPE_CHECKING:
    from zrls_gym.tools.attack.attack import Attack

ATTACK_STEPS = 2000
MAX_ATTACK_STEPS = 100_000


class Check(checking.Check):
    """What is known of a spec's home, and what an attack on its env showed."""

    env: "Attack | None" = None
    """The attack, if an env was given."""
    integrator: Mapping[str, float] = MappingProxyType({})
    """For each state with a `rate`, an estimate of the integrator's largest error in a step."""
    worst_step: float | None = None
    """The most seconds that a shield took for a step: in the attack, or else, if the spec has a
    `dt`, on the spec's own model."""

    @property
    def refuted(self) -> bool:
        """Whether the home is false, or the env contradicts the spec."""
        return self.home == "refuted" or bool(self.env and self.env.refutes)


def check(
    spec: SpecLike,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    *,
    steps: int = PARKED_STEPS,
    effort: float = 1.0,
    progress: Progress | None = None,
    env: Any = None,
    env_args: dict[str, Any] | None = None,
    state: Any = None,
    attack_steps: int = ATTACK_STEPS,
    seed: int = 0,
) -> Check:
    """Verify or refute a spec's home for every plant that the spec allows, or find one.

    Args:
        spec: a dict or a TOML file's path.
        low, high: the action limits, as one number or one an input. By default the env's, or the
            ends of the spec's `actions`, or ±1.
        steps: for how many steps to verify a home that cannot be verified for ever.
        effort: multiplies the work that is spent before a home counts as undecided.
        progress: a function that is told the share of the work that is done.
        env: an unshielded env, or its id. It is driven at its limits behind a new shield, to see
            whether the spec describes it. Some of those steps may be unsafe.
        env_args: arguments for `gym.make`, with an id.
        state: where the env's states come from, as for `Shield`.
        attack_steps, seed: the attack's length and seed.

    >>> spec = {
    ...     "states": ["x"], "inputs": ["u"], "safe": ["-1 <= x <= 1"], "home": ["abs(x) <= 0.5"],
    ...     "model": {"x": {"terms": {"u": [0.5, 1.0]}, "noise": 0.01}},
    ... }
    >>> check(spec).home, check({**spec, "fallback": {"u": "-x"}}).home
    ('refuted', 'verified')
    """
    stated, report = load_spec(spec), progress or (lambda share: None)

    def check_home(usual: Any, part: float) -> Check:
        limits = action_limits(stated, low, high, np.array(usual))
        errors = try_equations(stated, *limits) if stated.is_joint and stated.safe else {}
        found = checking.check(
            stated, *limits, steps=steps, effort=effort, progress=lambda s: report(part * s)
        )
        result = Check(*found)
        vars(result).update(getattr(found, "__dict__", {}), integrator=errors)
        if env is None and stated.dt:
            _note_pace(result, worst_step(result.spec, *limits))
        return result

    if env is None:
        if env_args or state is not None:
            raise InputError("env_args and state describe an env: give env too")
        return check_home(np.outer([-1.0, 1.0], np.ones(len(stated.inputs))), 1.0)

    # A home alone is checked without Gymnasium.
    from zrls_gym.tools.any_env.source import STATE_SOURCES, watched
    from zrls_gym.tools.attack.attack import attack

    whole_number("attack_steps", attack_steps, 1, MAX_ATTACK_STEPS)
    whole_number("seed", seed, 0)
    with watched(env, stated, env_args, state) as monitor:
        stated, done = monitor.actions.spec, count(1)
        result = check_home([monitor.low, monitor.high], 0.5)
        result.env = attack(
            monitor,
            attack_steps,
            seed,
            state not in (None, *STATE_SOURCES),
            lambda: report(0.5 + 0.5 * next(done) / attack_steps),
        )
    _note_pace(result, result.env.worst_step)
    return result


def _note_pace(result: Check, seconds: float | None) -> None:
    result.worst_step = seconds
    if late := lateness(seconds or 0.0, result.spec.dt):
        result.warnings += (late,)

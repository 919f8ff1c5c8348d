"""Driving an env behind a shield, to learn how it moves and to see how well a spec holds it."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.fitting.steps import Steps
from zrls_gym.shields.wrapper import Shield
from zrls_gym.spec.schema import Spec
from zrls_gym.tools.any_env.monitor import SpecMonitor
from zrls_gym.tools.any_env.seeker import ConstraintSeeker

_GENTLEST = 0.1  # the share of the way from rest to the action limits that exploring starts with
_HOLDS = (1, 1, 1, 2, 4, 10, 30)  # the most steps for which an exploring action is held
_SPELL = 20  # steps of exploring with one such limit
_EPISODES = 3  # the fewest over which the share of passed actions is taken
_UNCERTIFIED = 0.01  # the share of steps that a spec which holds may leave uncertified

Progress: TypeAlias = Callable[[str, int, int], None]
"""Is told what is being done, and how many of how many steps of it are over."""


class Figures(NamedTuple):
    """How a shield did against the constraint-seeking policy, and then against a random one."""

    steps: int
    violations: int
    uncertified_steps: int
    model_misses: int
    passed: float
    """The share of the random policy's actions that went through."""

    @property
    def holds(self) -> bool:
        """Whether nothing was violated, and nearly every step was certified."""
        return not self.violations and self.uncertified_steps <= _UNCERTIFIED * self.steps

    @property
    def cost(self) -> float:
        """What specs are ranked by. A violation counts for far more than a refused action."""
        return (50 * self.violations + 2 * self.uncertified_steps) / self.steps + 1 - self.passed


class Rig:
    """An env on trial. It keeps every step that the env takes, behind whichever shield."""

    def __init__(self, monitor: SpecMonitor, seed: int, progress: Progress | None = None) -> None:
        self.monitor, self.progress = monitor, progress or (lambda *_: None)
        self.steps = self.violations = 0
        self._generator = np.random.default_rng(seed)
        self._seeker = ConstraintSeeker(monitor, seed)
        self._rows: list[Floats] = []  # a state, then the inputs that led to it; NaN at a reset
        self._usable: list[bool] = []  # whether the step from each is safe at first, and no crash
        # Only once, since a seed would make a plant that ages young again.
        monitor.reset(seed=seed)

    def explore(self, spec: Spec, steps: int, gently: bool = True) -> None:
        """Send random actions, held for short and long spells. `gently`, they start small."""
        monitor, generator = self.monitor, self._generator
        shares = np.minimum(1.0, np.geomspace(_GENTLEST, 1 / _GENTLEST, steps))
        actions: list[Floats] = []
        while len(actions) < steps:
            longest, end = generator.choice(_HOLDS), len(actions) + _SPELL
            while len(actions) < min(end, steps):
                share = shares[len(actions)] if gently and monitor.rows is None else 1.0
                inputs = monitor.rest + share * (self._random_inputs() - monitor.rest)
                actions += [inputs] * generator.integers(1, longest + 1)
        self._run(spec, steps, lambda step: monitor.actions.action(actions[step]))

    def attack(self, spec: Spec, steps: int, tolerated: float = math.inf) -> Figures:
        """Seek the limits for two thirds of the steps, and then act at random.

        The trial is cut short if it has more violations than are `tolerated`.
        """
        hostile = 2 * steps // 3

        def policy(step: int) -> Any:
            if step < hostile:
                return self._seeker()
            return self.monitor.actions.action(self._random_inputs())

        counts = self._run(spec, steps, policy, range(hostile, steps), tolerated)
        taken, violations, uncertified, misses = (counts[key] for key in Figures._fields[:-1])
        return Figures(taken, violations, uncertified, misses, counts["passed"] / (steps - hostile))

    def recording(self, dt: float | None) -> Steps:
        """Return the steps so far. Unless most are such, none starts unsafe or terminates."""
        table, size = np.array(self._rows), len(self.monitor.watched_spec.states)
        inputs = table[1:, size:]
        joined = np.asarray(~np.isnan(inputs).any(axis=1))
        time = np.asarray(np.arange(len(table)) * (dt or 1.0), np.float64)
        episodes = tuple(time[np.append(True, ~joined)].tolist())
        # There a plant may clip or crash, which no plan of the shield's relies on.
        inside = joined & np.array(self._usable[:-1])
        joined = inside if 2 * inside.sum() > joined.sum() else joined
        return Steps(time, table[:, :size], inputs, joined, dt, {}, [], episodes=episodes)

    def _random_inputs(self) -> Floats:
        monitor = self.monitor
        if monitor.rows is not None:
            return np.asarray(self._generator.choice(monitor.rows))
        return self._generator.uniform(monitor.low, monitor.high)

    def _run(
        self,
        spec: Spec,
        steps: int,
        policy: Callable[[int], Any],
        counted: range = range(0),
        tolerated: float = math.inf,
    ) -> Counter[str]:
        """Run a new shield. The `counted` steps, whose passes count, have episodes of their own."""
        counts: Counter[str] = Counter()
        env, over = Shield(self.monitor, spec, state="info"), True
        for step in range(steps):
            if over or step in counted[:: 1 + len(counted) // _EPISODES]:
                self._note(env.reset()[1], np.full(len(spec.inputs), np.nan))
            *_, terminated, truncated, info = env.step(policy(step))
            self._usable[-1] &= not terminated
            self._note(info, self.monitor.inputs)
            over, violated = terminated or truncated, info["cost"] > 0
            self.steps, self.violations = self.steps + 1, self.violations + violated
            counts["steps"] += 1
            counts["violations"] += violated
            counts["uncertified_steps"] += info["shield_status"] == "uncertified"
            counts["model_misses"] += info["shield_model_miss"]
            counts["passed"] += step in counted and not info["shield_intervened"]
            self.progress("trying" if counted else "exploring", step + 1, steps)
            if counts["violations"] > tolerated:
                break
        return counts

    def _note(self, info: dict[str, Any], inputs: Floats) -> None:
        self._rows.append(np.concatenate([info["state"], inputs]))
        self._usable.append(not info["shield_violation"])

"""An env made from a spec's own equations, for training with no simulator."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, filled, shaped
from zrls_gym._base.errors import InputError, SpecError, suggest
from zrls_gym.reach.enclosure import run_tape
from zrls_gym.reach.program import compile_spec, rest_action
from zrls_gym.reach.tube import at_rest, empty_reach
from zrls_gym.spec import values
from zrls_gym.spec.expressions import Variable, evaluate, variables
from zrls_gym.spec.schema import SpecLike, load_spec

_SUBSTEPS = 4  # so the integrator's error is about 1/256 of a shield's
_NOISE_SHARE = 0.5  # of each bound; the rest is left for a shield's integrator


class PhysicsEnv(gym.Env[Floats, Any]):
    """One of the plants that a spec with `rate`, `parameters` or `hidden` allows.

    Action: the spec's inputs, or the index of a row of its `actions`.

    Observation: the states that are not hidden, each off by up to its `sensor`. `info` has the
    whole `"true_state"`, and a `"cost"` of 1 for a step that breaks `safe`.

    Reward: the value of `reward` at the true state after the step.

    Start: at the spec's `rest`, with each hidden state drawn from its range.

    End: only if a state becomes undefined. The id's time limit is 400 steps.

    Args:
        spec: a dict or a TOML file's path.
        low, high: the action limits, as one number or one an input.
        reward: an expression in the states and inputs.
        start: ranges from which to draw some states at a reset, by name.
        parameters: the true values of some parameters. The others are drawn from their ranges.
        plant_seed: fixes that draw, so that a saved model fits the env that is made next. With
            `on_reset = "forget"` every reset draws anew.
    """

    def __init__(
        self,
        spec: SpecLike | None = None,
        low: ArrayLike = -1.0,
        high: ArrayLike = 1.0,
        reward: str | float = 0.0,
        start: Mapping[str, Any] | None = None,
        parameters: Mapping[str, float] | None = None,
        plant_seed: int = 0,
    ) -> None:
        own = None if spec is None else load_spec(spec)
        if own is None or not own.is_joint:
            raise SpecError(
                "spec: this env is made from one: give a spec whose states have a `rate`"
            )
        self.shield_spec = own
        self._low, self._high = (
            filled(*end, (len(own.inputs),)) for end in (("low", low), ("high", high))
        )
        if (self._low > self._high).any():
            raise InputError("the action limit low exceeds high: swap them")
        self.action_space = gym.spaces.Box(*np.array([self._low, self._high], np.float32))
        if own.actions:
            self._low, self._high = np.min(own.actions, axis=0), np.max(own.actions, axis=0)
            self.action_space = gym.spaces.Discrete(len(own.actions))
        self._seen = [own.states.index(name) for name in own.observed.states]
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(self._seen),), np.float64)
        self._reward = own.expression(reward, "reward")
        self._names = [Variable(name) for name in (*own.states, *own.inputs, *own.unknowns)]
        if not set(variables(self._reward)) <= set(self._names):
            raise SpecError("reward: it cannot look back: leave prev out")
        at_start = {name: (own.rest.get(name, 0.0),) * 2 for name in own.states} | own.hidden
        self._start = _ranges("start", at_start, start, own.hidden)
        stated = {name: each[:2] for name, each in own.unknowns.items()}
        self._draws = _ranges("parameters", stated, parameters, {})
        self._drift = np.array([each.drift for each in own.unknowns.values()])
        self._bounds = _ranges("parameters", stated, None, {})
        self._bounds = np.array(
            [np.minimum(self._bounds, self._draws)[0], np.maximum(self._bounds, self._draws)[1]]
        )
        self._first = self._unknowns = np.random.default_rng(plant_seed).uniform(
            self._draws[0], self._draws[1]
        )
        plain = {"home": [], "escapes": [], "fallback": dict.fromkeys(own.inputs, 0)}
        finer = load_spec({**own.to_dict(), **plain, "dt": (own.dt or 1.0) / _SUBSTEPS})
        self._program = compile_spec(finer, self._low, self._high)
        self._registers = empty_reach(self._program).registers
        self._flows = np.array([name in own.rates for name in own.states])
        self._point = np.zeros(len(self._program.variables))

    @property
    def parameters(self) -> dict[str, float]:
        """The true value of each parameter."""
        return dict(zip(self.shield_spec.parameters, self._unknowns.tolist(), strict=False))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """Start an episode. A seed also undoes any drift."""
        super().reset(seed=seed)
        if self.shield_spec.on_reset == "forget":
            self._unknowns = self.np_random.uniform(self._draws[0], self._draws[1])
        elif seed is not None:
            self._unknowns = self._first
        rest = rest_action(self.shield_spec, self._low, self._high)
        self._point = at_rest(
            self._program, self.np_random.uniform(self._start[0], self._start[1]), rest
        )
        return self._observe(0.0)

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """Hold the action for `dt`."""
        program, random, size = self._program, self.np_random, len(self._flows)
        rows = self.shield_spec.actions
        if rows and not self.action_space.contains(action):
            raise InputError(f"the action is {action!r:.40}: give a number below {len(rows)}")
        inputs = shaped("action", rows[action] if rows else np.ravel(action), self._low.shape)
        inputs = inputs.clip(self._low, self._high)
        moved = self._unknowns + self._drift * random.uniform(-1, 1, len(self._drift))
        self._unknowns, point = moved.clip(*self._bounds), self._point.copy()

        results = self._run(point, inputs)
        before = results[: len(point) + len(inputs)].copy()
        noise = _NOISE_SHARE * results[program.noise].clip(0) * random.uniform(-1, 1, size)
        jump = np.where(self._flows, 0.0, results[program.terms[:, 0]]) + noise
        for substep in range(_SUBSTEPS):
            results = self._run(point, inputs) if substep else results
            point[:size] += np.where(self._flows, results[program.terms[:, 0]], 0.0)
        point[:size] += jump
        point[size:] = before[program.variables["source"][size:]]
        angles = program.variables["angle"]
        point -= 2 * np.pi * np.rint(point[angles] / (2 * np.pi)) * (angles >= 0)
        self._point = point

        limits, rates = program.constraints, program.rates
        limited = self._run(point, inputs)[limits["register"]]
        changes = inputs[rates["input"]] - before[rates["last"]]
        safe = ((limits["low"] <= limited) & (limited <= limits["high"])).all()
        # An action in float32 may pass its rate limit by its own rounding.
        safe &= np.allclose(changes, changes.clip(rates["low"], rates["high"]), 1e-6, 1e-6)
        named = dict(zip(self._names, [*point[:size], *inputs, *self._unknowns], strict=True))
        lost = not np.isfinite(point).all()
        observation, info = self._observe(float(lost or not safe))
        reward = 0.0 if lost else float(evaluate(self._reward, named.__getitem__))
        if not np.isfinite(reward):
            raise SpecError(f"reward: it is undefined at the state {point[:size]}: mend it")
        return observation, reward, lost, False, info

    def _run(self, point: Floats, inputs: Floats) -> Floats:
        """Return each register's value at a point."""
        program, (held, _) = self._program, self._registers
        given = len(point) + len(inputs)
        for field in ("center", "low", "high"):
            held[field][: len(point)], held[field][len(point) : given] = point, inputs
            held[field][program.unknowns] = self._unknowns
        run_tape(program.tape, self._registers, given + 1, len(held), 0)
        return np.asarray(held["center"])

    def _observe(self, cost: float) -> tuple[Floats, dict[str, Any]]:
        state, about = self._point[: len(self._flows)].copy(), self._program.variables[self._seen]
        seen = state[self._seen] + about["sensor"] * self.np_random.uniform(-1, 1, len(about))
        seen -= 2 * np.pi * np.rint(seen / (2 * np.pi)) * (about["angle"] >= 0)
        return seen, {"true_state": state, "cost": cost}


def _ranges(
    place: str,
    usual: Mapping[str, tuple[float, ...]],
    given: Mapping[str, Any] | None,
    within: Mapping[str, tuple[float, float]],
) -> Floats:
    """Return the low ends and the high ones, of the `usual` ranges but for those `given`."""
    ranges = dict(usual)
    if not isinstance(given, Mapping | None):
        raise InputError(f"{place} is {given!r:.40}: give a table from names to numbers or ranges")
    for name, value in (given or {}).items():
        if name not in usual:
            raise InputError(f"{place}: the name {name!r} is unknown: {suggest(name, usual)}")
        try:
            low, high = ranges[name] = values.interval(value)
        except ValueError as error:
            raise InputError(f"{place}.{name}: {error}") from None
        least, most = within.get(name, (low, high))
        if low < least or high > most:
            raise InputError(f"{place}.{name}: it is outside `hidden`, {[least, most]}: widen that")
    return np.reshape([*ranges.values()], (-1, 2)).T

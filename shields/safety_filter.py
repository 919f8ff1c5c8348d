"""The shield for any control loop: states and actions in, actions out, and no Gymnasium."""

import copy
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from zrls_gym._base.arrays import Floats, fill, shaped
from zrls_gym._base.errors import InputError, SpecError, suggest
from zrls_gym._base.files import PathLike
from zrls_gym._base.jit import prepared
from zrls_gym.learning.learner import Learner
from zrls_gym.models.model_set import copy_model
from zrls_gym.reach import tube
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.shields.certify import (
    BEYOND_HOME,
    NEAR_LIMIT,
    Situation,
    has_home,
    home_margin,
    safe_margin,
)
from zrls_gym.shields.decision import PASSED, PLAN, STATUSES, UNDECIDED, recertify
from zrls_gym.shields.lqr import Regulator
from zrls_gym.shields.search import empty_actions
from zrls_gym.shields.station import Station, decide_rows, listed, observe_rows
from zrls_gym.spec.schema import SpecLike, load_spec

REPLACEMENTS = ("nearest", "fallback")


class Decision(NamedTuple):
    """What to send to the plant, and why."""

    action: NDArray[np.floating]
    status: str
    """ "passed", "corrected", "backup" or "uncertified"."""
    intervened: bool
    """Whether the action differs from the proposal, once that is clipped to the limits."""


class SafetyFilter:
    """Vetoes unsafe actions while it learns the plant. Call `reset`, then `decide` and `observe`.

    Args:
        spec: a dict or a TOML file's path.
        low, high: the action limits, one value an input.
        dtype: float32 or float64, as the plant receives its actions.
        model: a file from `save` to start from.
        replacement: "nearest" searches for the nearest certified action; "fallback" does not.
        learn: False freezes the model set, which then only widens by the stated drift.

    >>> spec = {
    ...     "states": ["x"], "inputs": ["u"], "safe": ["x <= 1"], "home": ["x <= 1"],
    ...     "model": {"x": {"terms": {"u": [0.5, 1.0]}, "noise": 0}},
    ... }
    >>> shield, x = SafetyFilter(spec, low=[-1], high=[1]), 0.0
    >>> shield.reset([x])
    >>> for _ in range(20):
    ...     action, status, intervened = shield.decide([0.9])
    ...     x += 0.7 * action[0]
    ...     missed = shield.observe([x])
    >>> bool(0.99 < x <= 1)
    True
    """

    def __init__(
        self,
        spec: SpecLike,
        low: ArrayLike,
        high: ArrayLike,
        *,
        dtype: DTypeLike = np.float64,
        model: PathLike | None = None,
        replacement: str = "nearest",
        learn: bool = True,
    ) -> None:
        self.spec = load_spec(spec)
        for key in ("safe", "inputs"):
            if not getattr(self.spec, key):
                raise SpecError(f"{key}: a shield needs at least one entry here: add one")
        if replacement not in REPLACEMENTS:
            mend = suggest(str(replacement), REPLACEMENTS)
            raise InputError(f"replacement {replacement!r} is unknown: {mend}")
        self._dtype = np.dtype(dtype)
        if self._dtype not in (np.float32, np.float64):
            raise InputError(f"actions of type {self._dtype} cannot be shielded: use float32 or 64")
        self.learn = bool(learn)
        limits = (np.asarray(limit, self._dtype) for limit in (low, high))
        learner = self.learner = Learner(self.spec, *limits)
        if model is not None:
            learner.load(model)
        self.actions = empty_actions(learner.low, learner.high, learner.rest, self._dtype)
        self.plans = np.zeros(1, PLAN)
        self.plans["status"], self.plans["longest"] = UNDECIDED, self.spec.steps_ahead
        self.plans["searches"] = replacement == "nearest"
        self.plans["may_probe"] = not self.spec.states_every_bound
        self.plans["may_edge"] = bool(self.spec.home and self.spec.stated_guarantee)
        self._initial_model, self._initial_plans = copy.deepcopy((learner.model, self.plans))
        self.regulator = Regulator(learner) if self.spec.uses_lqr else None
        self.station = Station(
            Situation(learner.program, learner.model, learner.reach, learner.point),
            self.actions,
            self.plans,
            np.zeros(len(self.spec.states)),
            learner.steps,
            copy.deepcopy(learner.model),
            learner.point.copy(),
        )
        self._phase: Literal["new", "deciding", "observing"] = "new"
        self._connect()
        if self.regulator:
            self.prepare_tubes()
            recertify(self.station.situation, self.actions)

    def __getstate__(self) -> dict[str, Any]:
        made_anew = ("_stations", "_deciding", "_observing", "_outcome", "_missed")
        return {key: value for key, value in vars(self).items() if key not in made_anew}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()

    @property
    def guarantee(self) -> str:
        """ "proven" when the spec states every bound and a home, else "empirical"."""
        return self.spec.guarantee

    def reset(self, state: ArrayLike, *, forget: bool = False) -> None:
        """Start an episode at `state`. With `forget`, the model returns to what it first was."""
        self._phase = "new"
        self.learner.reset(state)
        if forget:
            copy_model(self.learner.model, self._initial_model)
            self.plans[:] = self._initial_plans
        if self.regulator:
            if forget:
                self.regulator.forget()
            self.regulator.note_start()
        self.plans["remaining"], self.plans["status"] = 0.0, UNDECIDED
        self._phase = "deciding"

    def decide(self, action: ArrayLike) -> Decision:
        """Return the action that the plant must receive in place of the proposed one."""
        if self._phase != "deciding":
            raise RuntimeError(_OUT_OF_TURN[self._phase])
        actions = self.actions
        fill(actions.proposed, "action", action)
        self.retune()
        self._deciding()
        status = int(self._outcome.item(0))
        self._phase = "observing"
        intervened = status != PASSED and actions.chosen.tolist() != actions.proposed.tolist()
        return Decision(actions.chosen.astype(self._dtype), STATUSES[status], intervened)

    def observe(self, state: ArrayLike) -> bool:
        """Learn from the state that the decided action led to, and say whether it was a miss."""
        if self._phase != "observing":
            raise RuntimeError(_OUT_OF_TURN[self._phase])
        self._phase = "new"  # if the state is refused, the step is lost and only a reset can follow
        fill(self.station.measured, "state", state)
        missed = self._observe()
        self._phase = "deciding"
        return missed

    def retune(self) -> None:
        """Keep an "lqr" fallback in step with the model. `decide` calls this."""
        if self.regulator:
            self.regulator.retune(self.station)

    def save(self, path: PathLike) -> None:
        """Write what was learned, atomically, as JSON."""
        self.learner.save(path)

    @property
    def tube(self) -> list[Zonotope]:
        """The sets of the last decision: its action, then the fallback until home.

        The first is the set predicted for the step just decided. After a reset it is the state.
        """
        if self.plans["status"][0] == UNDECIDED:
            return [Zonotope(self.learner.point[: len(self.spec.states)], [])]
        return self._tube(self.actions.chosen)

    @property
    def rejected_tube(self) -> list[Zonotope]:
        """The sets of the last proposal, up to the first unsafe one. Empty if it passed."""
        vetoed = self.plans["status"][0] not in (UNDECIDED, PASSED)
        return self._tube(self.actions.proposed) if vetoed else []

    def margin(self, region: Zonotope, key: Literal["safe", "home"] = "safe") -> float:
        """Return a lower bound on how far a set of states is inside `safe` or `home`.

        Each constraint is measured in half of its range, or in its bound if it has only one.
        """
        program, work = self.learner.program, self.learner.reach
        n_states = len(shaped("the set's center", region.center, (len(self.spec.states),)))
        columns = region.reduce(work.generators.shape[1] // n_states).generators
        work.center[:], work.generators[:] = self.learner.point, 0.0
        work.center[:n_states] = region.center
        work.generators[:n_states, : columns.shape[1]] = columns
        tube.load_state(program, work, columns.shape[1])
        return (safe_margin if key == "safe" else home_margin)(program, work.registers.values)

    def prepare_tubes(self) -> None:
        """Compile or load the kernels of `tube` and `margin` now, not while a plant is moving."""
        work = self.learner.reach
        self.learner.tube([self.learner.rest], steps=2)
        self.margin(Zonotope(self.learner.point[: len(self.spec.states)], []))
        home_margin(self.learner.program, work.registers.values)
        has_home(self.learner.program)

    def _connect(self) -> None:
        """Hand the arrays to the kernels, and have those ready before the plant may move."""
        self._stations = listed([self.station])
        only, proposed = np.zeros(1, np.int64), self.actions.proposed[None]
        self._outcome, self._missed = np.zeros((1, 2 + proposed.size)), np.zeros(1, np.bool_)
        rows: tuple[Any, ...] = self._stations, only, proposed, self._outcome
        self._deciding = partial(prepared(decide_rows, *rows), *rows)
        rows = self._stations, only, self.station.measured[None], self._missed
        self._observing = partial(prepared(observe_rows, *rows, True), *rows)

    def _observe(self) -> bool:
        self._observing(self.learn)
        return bool(self._missed.item())

    def _tube(self, action: Floats) -> list[Zonotope]:
        learner, model, point = self.learner, self.station.past_model, self.station.past_point
        program, values = learner.program, learner.reach.registers.values
        sets: list[Zonotope] = []
        arrival, end = None, program.horizon
        for region in learner.unroll(model, point, [action], end + BEYOND_HOME):
            sets.append(region)
            if (room := safe_margin(program, values)) < 0:
                return sets
            if arrival is None and has_home(program) and home_margin(program, values) >= 0:
                arrival, end = len(sets), len(sets) + BEYOND_HOME * (room < NEAR_LIMIT)
            if len(sets) == end:
                break
        return sets[:arrival]


_OUT_OF_TURN = {
    "new": "the shield has no state to go from: call reset() first",
    "deciding": "no action is waiting for its result: call decide() first",
    "observing": "the last action's result is missing: call observe() or reset() first",
}

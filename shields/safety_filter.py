"""The shield for any control loop: states and actions in, actions out, and no Gymnasium."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from zrls_gym._base.arrays import Bools, Floats, fill, shaped, sized
from zrls_gym._base.errors import InputError, SpecError, suggest
from zrls_gym._base.files import PathLike
from zrls_gym._base.jit import prepared
from zrls_gym.learning.learner import Learner
from zrls_gym.learning.update import MISSED
from zrls_gym.models.model_file import adopt
from zrls_gym.models.model_set import restore_model
from zrls_gym.reach import tube
from zrls_gym.reach.homes.settle import settle_home
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.shields import advice
from zrls_gym.shields.assembly import build_station, resume_station
from zrls_gym.shields.certify import FALLBACK, REST, home_margin, safe_margin
from zrls_gym.shields.decision import PASSED, STATUSES, UNCERTIFIED, UNDECIDED
from zrls_gym.shields.lqr import Regulator
from zrls_gym.shields.station import (
    BLIND,
    HELD,
    STALE,
    VIOLATED,
    VOID,
    decide_rows,
    judge_rows,
    listed,
    observe_rows,
    starts_outside,
)
from zrls_gym.spec.schema import SpecLike, load_spec

REPLACEMENTS = ("nearest", "fallback")
_STATUS_OF: dict[float, str] = dict(enumerate(STATUSES))
NEWS = MISSED | VIOLATED | HELD | BLIND
"""The flags of a step after which the user may need to be told something."""


def promise_of(guarantee: str, flags: int) -> str:
    """Return what is left of a guarantee, given a station's flags."""
    if guarantee != "proven" or not flags & (VOID | STALE):
        return guarantee
    return "void" if flags & VOID else "empirical"


class Decision(NamedTuple):
    """What to send to the plant, and why."""

    action: NDArray[np.floating]
    status: str
    """ "passed", "corrected", "backup" or "uncertified"."""
    intervened: bool
    """Whether the action differs from the proposal, once that is clipped to the limits."""


_decision: Callable[[Any], Decision] = partial(tuple.__new__, Decision)  # quicker than the class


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
        stated = Learner(self.spec, *(np.asarray(limit, self._dtype) for limit in (low, high)))
        home = settle_home(self.spec, stated.low, stated.high)
        learner = stated if home.spec == self.spec else Learner(home.spec, stated.low, stated.high)
        self.home_status: str = home.status
        """ "verified", "claimed", "refuted" or "none"."""
        if model is not None:
            learner.load(model)
        self._loaded = model is not None
        self._assemble(learner, searches=replacement == "nearest")
        if home.status == "refuted" or (home.status == "none" and self.spec.auto_home):
            advice.say(self, "home", f'{home.reason.rstrip(".")}. The guarantee is "empirical"')

    def _assemble(self, learner: Learner, searches: bool) -> None:
        """Build the arrays that the kernels work on, around a learner's own."""
        self.learner = learner
        station = self.station = build_station(learner, self._dtype, searches, self.home_status)
        self.actions, self.plans = station.actions, station.plans
        first = learner.model, self.plans, station.situation.sights
        self._initial_model, self._initial_plans, self._initial_sights = copy.deepcopy(first)
        self.regulator = Regulator(learner) if learner.spec.uses_lqr else None
        self.said: set[str] = set()
        """The topics of the warnings given so far, each of which is given once."""
        self._phase: Literal["new", "deciding", "observing"] = "new"
        self._tuned_at, self._has_run = -1, False
        self._connect()
        if self.regulator:
            self.prepare_tubes()

    def __getstate__(self) -> dict[str, Any]:
        made_anew = ("_stations", "_deciding", "_observing", "_outcome")
        return {key: value for key, value in vars(self).items() if key not in made_anew}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "said" in state:
            self._connect()
        else:
            self._upgrade(state)

    def _upgrade(self, old: dict[str, Any]) -> None:
        """Rebuild an earlier release's pickle, keeping what it had learned and planned."""
        home = settle_home(self.spec, self.learner.low, self.learner.high)
        self.home_status, self._loaded = home.status, False
        self._assemble(self.learner, searches=old["plans"]["searches"][0])
        adopt(self.spec, self._initial_model, old["_initial_model"])
        resume_station(self.spec, self.station, old["station"])
        self._phase = old["_phase"]
        if self.regulator:
            self.regulator.resume(old["regulator"], old["station"].situation.program)

    @property
    def guarantee(self) -> str:
        """ "proven" with every bound stated and a home that stands, else "empirical"."""
        return self.spec.guarantee if self.home_status in ("verified", "claimed") else "empirical"

    @property
    def promise(self) -> str:
        """The guarantee as it stands now: "void" once a measurement has contradicted the spec."""
        return promise_of(self._guarantee, self.station.flags.item())

    @property
    def violated(self) -> bool:
        """Whether the latest measured state is outside `safe`."""
        return bool(self.station.flags.item() & VIOLATED)

    @property
    def state_set(self) -> Zonotope:
        """The set that holds the latest true state: a point, unless the spec has `sensor`."""
        return self.learner.state_set

    def reset(self, state: ArrayLike, *, forget: bool = False) -> None:
        """Start an episode at `state`. With `forget`, the model returns to what it first was."""
        self._phase, learner, station = "new", self.learner, self.station
        station.measured[:] = learner.checked_state(state)
        self._has_run |= bool(learner.steps[0])
        if forget and self.spec.on_reset == "keep":
            restore_model(learner.model, self._initial_model)
            # A seed need not make a plant young again, and a saved model is of one moment.
            if self._loaded and self._has_run and learner.model.coefficients["drift"].any():
                station.flags[0] |= STALE
        learner.reset(state)
        if forget or self.spec.on_reset == "forget":
            self.plans[:], station.situation.sights[:] = self._initial_plans, self._initial_sights
            if self.regulator:
                self.regulator.forget()
        if self.regulator:
            self.regulator.note_start()
        self.plans["remaining"], self.plans["status"] = 0.0, UNDECIDED
        station.flags[0] &= VOID | STALE
        station.flags[0] |= VIOLATED * starts_outside(self._stations)
        self._phase, self._tuned_at = "deciding", -1

    def decide(self, action: ArrayLike) -> Decision:
        """Return the action that the plant must receive in place of the proposed one."""
        if self._phase != "deciding":
            raise RuntimeError(_OUT_OF_TURN[self._phase])
        actions = self.actions
        fill(actions.proposed, "action", action)
        if self.regulator:
            self.retune()
        self._deciding()
        self._phase, status = "observing", _STATUS_OF[self._outcome.item(0)]
        intervened = status != "passed" and self._outcome.item(1) > 0.0
        return _decision((actions.chosen.astype(self._dtype), status, intervened))

    def observe(self, state: ArrayLike, applied: ArrayLike | None = None) -> bool:
        """Learn from the state that the decided action led to, and say whether it was a miss.

        `applied` is the action that the plant was really given, if that was another one. Nothing
        was certified for it, so the promise starts afresh from `state`.
        """
        if self._phase != "observing":
            raise RuntimeError(_OUT_OF_TURN[self._phase])
        if applied is not None:
            self._take(shaped("applied", np.ravel(applied), self.actions.chosen.shape))
        self._phase = "new"  # if the state is refused, the step is lost and only a reset can follow
        if self._skips:
            state = self.learner.checked_state(np.ravel(state))
        fill(self.station.measured, "state", state)
        self._observing(self.learn)
        self._phase, flags = "deciding", self.station.flags.item()
        if flags & NEWS:
            advice.advise(self)
        return bool(flags & MISSED)

    def allows(self, action: ArrayLike) -> bool:
        """Say whether `decide` would pass an action. This changes nothing."""
        row = np.empty((1, len(self.actions.proposed)))
        fill(row[0], "action", action)
        return bool(self._risks(row)[0] == 0.0)

    def allowed(self) -> Bools:
        """Say of each row of the spec's `actions` whether it would pass. This changes nothing.

        An agent must choose something. So if none would, the next step of the stored plan counts
        as allowed, or else the least risky.
        """
        if not self.spec.actions:
            raise InputError("these actions are continuous, so there is no mask: use allows()")
        choices, plan = self.learner.program.choices, self.plans[0]
        risks = self._risks(choices.copy())
        if risks.min() == 0.0 or plan["remaining"] < 1.0:
            return np.asarray(risks == risks.min())
        backup = np.full_like(choices[:1], np.nan)
        if plan["step"] + 1 < plan["length"]:
            backup[0] = choices[self.station.route[plan["step"] + 1]]
        self.judge(backup)
        return np.asarray((choices == backup).all(axis=1))

    def judge(self, actions: Floats, *, past: bool = False, doubt: float = 1.0) -> Floats:
        """Return the `Verdict` on each row of actions, which it overwrites, as a row of numbers.

        A risk of 0 is certified, and one below 1 is safe but not home. A row of NaN stands for the
        fallback's action. `past` judges as the last decision did, and a `doubt` of 0 by the centre
        of the model set alone.
        """
        if not (isinstance(actions, np.ndarray) and actions.dtype == np.float64):
            actions = np.array(actions, np.float64)
        sized("actions", actions, (None, len(self.spec.inputs)))
        actions, verdicts = np.require(actions, requirements="CW"), np.empty((len(actions), 4))
        judge_rows(self._stations, past, doubt, actions, verdicts)
        return verdicts

    def retune(self) -> None:
        """Keep an "lqr" fallback in step with the model, once a step. `decide` calls this."""
        step = self.learner.steps.item()
        if self.regulator and step != self._tuned_at:
            self._tuned_at = step
            self.regulator.retune(self.station)

    def _take(self, applied: Floats) -> None:
        if (applied != self.actions.chosen).any():
            self.actions.chosen[:] = applied
            self.plans["remaining"], self.plans["status"] = 0.0, UNCERTIFIED

    def _risks(self, actions: Floats) -> Floats:
        if self._phase != "deciding":
            raise RuntimeError(_OUT_OF_TURN[self._phase])
        self.retune()
        return self.judge(actions)[:, 0]

    def save(self, path: PathLike) -> None:
        """Write what was learned, atomically, as JSON."""
        self.learner.save(path)

    def load(self, path: PathLike) -> None:
        """Go on from a saved model, to which a seeded reset then returns. Nothing is planned."""
        self.learner.load(path)
        restore_model(self._initial_model, self.learner.model)
        self._loaded, self._has_run, self._tuned_at = True, False, -1
        self.plans["remaining"] = 0.0

    @property
    def tube(self) -> list[Zonotope]:
        """The sets of the last decision: its action, then the fallback until home.

        The first is the set predicted for the step just decided. After a reset it is the state.
        """
        if self.plans["status"][0] == UNDECIDED:
            return [self.state_set]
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
        """Compile or load the kernels of `reset`, `tube` and `margin` before a plant can move."""
        self.learner.at_rest(self.station.measured)
        starts_outside(self._stations)
        self.learner.tube([self.learner.rest], steps=2)
        if self.spec.escapes:
            list(self.learner.unroll(self.learner.model, self.learner.point, [], 1, laws=[1]))
        self.judge(self.learner.rest[None].copy())
        for key in ("safe", "home"):
            self.margin(self.state_set, key)

    def _connect(self) -> None:
        """Hand the arrays to the kernels, and have those ready before the plant may move."""
        self._guarantee = self.guarantee
        self._skips = len(self.spec.entries) > len(self.spec.states)
        self._stations = listed([self.station])
        only, proposed = np.zeros(1, np.int64), self.actions.proposed[None]
        self._outcome = np.zeros((1, 2 + proposed.size))
        rows: tuple[Any, ...] = self._stations, only, proposed, self._outcome
        self._deciding = partial(prepared(decide_rows, *rows), *rows)
        rows = self._stations, only, self.station.measured[None], self.station.flags
        self._observing: Callable[[bool], None] = partial(
            prepared(observe_rows, *rows, True), *rows
        )

    def _tube(self, action: Floats) -> list[Zonotope]:
        station, choices = self.station, self.learner.program.choices
        steps, ending, turn = map(int, self.judge(action[None].copy(), past=True)[0, 1:])
        if ending < FALLBACK:
            later = [station.situation.rest if ending == REST else action] * (steps - 1)
        else:
            later = list(choices[station.situation.route[1 : steps if len(choices) else 1]])
        past, laws = (station.past_model, station.past_point), [ending] * (turn - 1 - len(later))
        return list(self.learner.unroll(*past, [action, *later], steps, station.past.spread, laws))


_OUT_OF_TURN = {
    "new": "the shield has no state to go from: call reset() first",
    "deciding": "no action is waiting for its result: call decide() first",
    "observing": "the last action's result is missing: call observe() or reset() first",
}

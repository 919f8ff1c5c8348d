"""The shield for any control loop: states and actions in, actions out, and no Gymnasium."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from zrls_gym._base.arrays import Bools, Floats, copy_arrays, fill, shaped, sized
from zrls_gym._base.errors import InputError, SpecError, suggest
from zrls_gym._base.files import PathLike
from zrls_gym._base.jit import preparing
from zrls_gym._compat.states import STATE_VERSION, current
from zrls_gym.learning.learner import Learner
from zrls_gym.learning.predictor import MISSED, loaded_set
from zrls_gym.models import model_file
from zrls_gym.reach import tube
from zrls_gym.reach.homes.settle import settle_home
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.shields import advice, stepping
from zrls_gym.shields.advice import NEWS
from zrls_gym.shields.black_box.filter import BlackBox
from zrls_gym.shields.certify import home_margin, safe_margin
from zrls_gym.shields.filter import (
    ASTRAY,
    FALLBACK,
    PASSED,
    STALE,
    STATUSES,
    UNCERTIFIED,
    UNDECIDED,
    VIOLATED,
    Filter,
)
from zrls_gym.shields.rigorous import RigorousFilter
from zrls_gym.shields.standing import promise_of, saved_standing, standing_of
from zrls_gym.shields.stepping import FIRST
from zrls_gym.spec.schema import SpecLike, load_spec

REPLACEMENTS = ("nearest", "fallback")
_KINDS: dict[str, type[Filter]] = {"rigorous": RigorousFilter, "black box": BlackBox}
_STATUS_OF: dict[float, str] = dict(enumerate(STATUSES))
# What is laid out for the kernels anew, in each copy.
_CONNECTIONS = ("run", "_run_past", "_deciding", "_observing", "_outcome", "_measured")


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

    It is the rigorous filter if the spec gives each state a `noise`, and else a black box.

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

    run: Callable[..., None]
    """`stepping.run`, for this filter."""
    _run_past: Callable[..., None] | None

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
        with preparing("checking the spec's home"):
            home = settle_home(self.spec, stated.low, stated.high)
        same = home.spec == self.spec
        self.learner = stated if same else Learner(home.spec, stated.low, stated.high)
        self.home_status: str = home.status
        """ "verified", "claimed", "refuted" or "none"."""
        self.said: set[str] = set()
        """The topics of the warnings given so far, each of which is given once."""
        self._phase: Literal["new", "deciding", "observing"] = "new"
        self._loaded: model_file.Document | None = None
        self._tuned_at, self._has_run = -1, False
        self._build(searches=replacement == "nearest")
        uses_lqr = self.learner.spec.uses_lqr
        self.regulator = self.engine.regulator(self.learner) if uses_lqr else None
        if model is not None:
            self.load(model)
        if home.status == "refuted" or (home.status == "none" and self.spec.auto_home):
            advice.say(self, "home", f'{home.reason.rstrip(".")}. The guarantee is "empirical"')

    def __getstate__(self) -> dict[str, Any]:
        arrays = (*_CONNECTIONS, "engine", "actions", "plans")
        state = {key: value for key, value in vars(self).items() if key not in arrays}
        return {
            **state,
            "version": STATE_VERSION,
            "engine": self.engine.describe(self.learner.spec),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current(state, "filter_state")
        vars(self).update({key: value for key, value in state.items() if key != "version"})
        self._build(searches=True)
        self.engine.fill(self.learner, state["engine"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the arrays as they are, which is far quicker than through the saved state."""
        other = memo[id(self)] = object.__new__(type(self))
        memo |= {id(kept): kept for kept in (self.spec, self._loaded)}
        state = {key: value for key, value in vars(self).items() if key not in _CONNECTIONS}
        vars(other).update(copy.deepcopy(state, memo))
        other.connect()
        return other

    @property
    def kind(self) -> str:
        """ "rigorous" if the spec gives each state a `noise`, else "black box"."""
        return "rigorous" if self.spec.states_every_noise else "black box"

    @property
    def guarantee(self) -> str:
        """ "proven" with every bound stated and a home that stands, else "empirical"."""
        return self.spec.guarantee if self.home_status in ("verified", "claimed") else "empirical"

    @property
    def promise(self) -> str:
        """The guarantee as it stands now: "void" once a measurement has contradicted the spec."""
        return promise_of(self._guarantee, self.engine.flags.item())

    @property
    def violated(self) -> bool:
        """Whether the latest measured state is outside `safe`."""
        return bool(self.engine.flags.item() & VIOLATED)

    @property
    def moved(self) -> float:
        """How far the last decision moved the proposal, in widths of the action box."""
        return float(self._outcome.item(1))

    @property
    def state_set(self) -> Zonotope:
        """The set that holds the latest true state: a point, but for `sensor` and `hidden`."""
        return self.learner.state_set

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The present (low, high) of each of the spec's `parameters`."""
        return self.learner.parameters

    def reset(self, state: ArrayLike, *, forget: bool = False) -> None:
        """Start an episode at `state`. With `forget`, the model returns to what it first was."""
        self._phase, learner = "new", self.learner
        self._measured[0] = learner.checked_state(state)
        self._has_run |= bool(learner.steps[0])
        if forget and self.spec.on_reset == "keep":
            self._restore()
        learner.reset(state)
        if forget or self.spec.on_reset == "forget":
            self.engine.forget()
            if self.regulator:
                self.regulator.forget()
        if self.regulator:
            self.regulator.note_start()
        self.engine.begin()
        self.run(stepping.BEGIN, FIRST, self._measured, self._outcome, 0.0)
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
        fill(self._measured[0], "state", state)
        self._observing(1.0 if self.learn else 0.0)
        self._phase, flags = "deciding", self.engine.flags.item()
        if applied is not None:  # the plant's own action says nothing of where the episode began
            flags = self.engine.flags[0] = flags & ~ASTRAY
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
            backup[0] = choices[self.engine.route[plan["step"] + 1]]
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
        actions, verdicts = (
            np.require(actions, requirements=["C", "W"]),
            np.empty((len(actions), 4)),
        )
        if past and self._run_past is None:
            self._run_past = stepping.runner([self.engine.recalled()])
        run = self._run_past if past and self._run_past else self.run
        run(stepping.JUDGE, FIRST, actions, verdicts, float(doubt))
        return verdicts

    def retune(self) -> None:
        """Keep an "lqr" fallback in step with the model, once a step. `decide` calls this."""
        step = self.learner.steps.item()
        if self.regulator and step != self._tuned_at:
            self._tuned_at = step
            self.regulator.retune(self)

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
        learner, standing = self.learner, saved_standing(self.guarantee, self.engine.flags.item())
        model_file.write(path, learner.spec, self.engine.learned(learner.spec) | standing)

    def load(self, path: PathLike) -> None:
        """Go on from a saved model, to which a seeded reset then returns. Nothing is planned."""
        with model_file.reading(path, self.learner.spec) as document:
            model = self.learner.model_from(document)
            self.engine.adopt(document)
        copy_arrays(self.learner.model, model)
        self._loaded, self._has_run, self._tuned_at = document, False, -1
        self.plans["remaining"] = 0.0
        self.engine.flags[0] |= standing_of(document, self.learner)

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
        """Compile or load the kernels of `tube` and `margin` before a plant can move."""
        with preparing("the sets of `tube`"):
            self._sets(self.learner.rest, 1, FALLBACK, 0)
            self.learner.at_rest(self.state_set.center)
            for key in ("safe", "home"):
                self.margin(self.state_set, key)

    def connect(self) -> None:
        """Hand the arrays to the kernels, and have those ready before the plant may move."""
        self._guarantee = self.guarantee
        observed = self.learner.observed
        self._skips = len(observed.entries) > len(observed.states)
        self.actions, self.plans = self.engine.actions, self.engine.plans
        self._measured = np.zeros((1, len(observed.states)))
        self._outcome = np.zeros((1, 2 + len(self.spec.inputs)))
        self._run_past = None
        with preparing(f"a {self.kind} shield".replace("box shield", "box")):
            self.run = stepping.runner([self.engine])
            observer = self.observer([self], self.run)
        proposed = self.actions.proposed[None]
        self._deciding = partial(self.run, stepping.DECIDE, FIRST, proposed, self._outcome, 0.0)
        self._observing = partial(observer, FIRST, self._measured, self._outcome)

    @staticmethod
    def observer(filters: Sequence[Any], run: Callable[..., None]) -> Callable[..., None]:
        """Return the kernel by which some filters learn, given their `stepping.run`."""
        return partial(run, stepping.OBSERVE)

    def _build(self, searches: bool) -> None:
        self.engine: Filter = _KINDS[self.kind].build(
            self.learner, self._dtype, searches, self.home_status
        )
        """The arrays and the rules of this kind of filter."""
        self.connect()

    def _restore(self) -> None:
        """Return the model to the one that was loaded, or else to the spec's ranges."""
        learner = self.learner
        if self._loaded is None:
            learner.forget()
            return
        copy_arrays(learner.model, learner.model_from(self._loaded))
        # A seed need not make a plant young again, and a saved model is of one moment.
        if self._has_run and learner.predictor.bounded.coefficients["drift"].any():
            self.engine.flags[0] |= STALE

    def _tube(self, action: Floats) -> list[Zonotope]:
        return self._sets(action, *map(int, self.judge(action[None].copy(), past=True)[0, 1:]))

    def _sets(self, action: Floats, steps: int, ending: int, turn: int) -> list[Zonotope]:
        engine, past, sets = self.engine.recalled(), self.engine.past, []
        width = past.start(past.point, past.spread)
        for step in range(steps):
            engine.load_step(action, ending if step < turn else min(ending, FALLBACK), step, width)
            width = past.advance(width, step + 1.0, 1.0)
            if (region := loaded_set(past, width)) is None:
                break
            sets.append(region)
        return sets


_OUT_OF_TURN = {
    "new": "the shield has no state to go from: call reset() first",
    "deciding": "no action is waiting for its result: call decide() first",
    "observing": "the last action's result is missing: call observe() or reset() first",
}

"""What every kind of filter has, and what each must provide."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from zrls_gym._base.arrays import Floats, Ints, Records, copy_arrays
from zrls_gym._base.errors import InputError
from zrls_gym._base.jit import hot_kernel
from zrls_gym.learning.predictor import Predictor
from zrls_gym.shields.actions import Actions, empty_actions
from zrls_gym.shields.tuning import affordable_steps
from zrls_gym.spec.schema import MAX_HORIZON, Spec

if TYPE_CHECKING:
    from zrls_gym.learning.learner import Learner
    from zrls_gym.shields.lqr import Regulator

STATUSES = ("passed", "corrected", "backup", "uncertified")
PASSED, CORRECTED, BACKUP, UNCERTIFIED = range(len(STATUSES))
UNDECIDED = -1

FALLBACK = 0
"""An *ending* is what follows the first action of a tube. This one is the fallback.

One of 1 or more is that escape until the tube is first at home, and then the fallback. A kind of
filter may have endings of its own, from -1 down.
"""
ANY = 99
"""In place of an ending: each of those that the filter has."""

# Flags of a step, beside the predictor's MISSED and JUMPED.
VIOLATED = 4  # the measured state is outside `safe`
VOID = 8  # a measurement has contradicted the spec, now or earlier
STALE = 16  # the model was once a saved one that the plant may have left
HELD = 32  # the plant has been held to its fallback for another LONG_HOLD steps
BLIND = 64  # uncertified steps have come to outnumber the rest by LONG_HOLD
ASTRAY = 128  # an episode has begun where no way home is certified
BLOWN = 256  # the set of a hidden state has grown without end
LASTING = VOID | STALE
LONG_HOLD = 100

PLAN = np.dtype(
    [
        # What the filter may do.
        ("searches", np.bool_),  # look for the nearest action, and not just fall back
        ("may_probe", np.bool_),  # the spec leaves a bound unknown
        ("trusts_home", np.bool_),  # a plant that is at home needs no tube
        ("horizon", np.int64),  # the most steps in a tube
        ("budget", np.int64),  # the most steps in all the tubes of one decision
        ("work", np.int64),  # how many of those are left
        # The stored plan: the rest of the last certified tube.
        ("remaining", np.float64),  # steps for which it is certified; ∞ if it gets home
        ("length", np.int64),  # of its tube
        ("ending", np.int64),
        ("turn", np.int64),  # the step from which the fallback takes over from an escape
        ("step", np.int64),  # how far along it the plant is
        # What the search has found.
        ("found_length", np.int64),  # of the last certified tube
        ("found_ending", np.int64),
        ("found_turn", np.int64),
        ("best_ending", np.int64),  # of the last action that was tried, certified or not
        ("longest", np.float64),  # a fading maximum of the lengths of certified tubes
        ("pinned", np.bool_),  # whether the last search found nothing but the fallback
        # What has happened lately.
        ("status", np.int64),  # of the last decision, or UNDECIDED after a reset
        ("probes", np.int64),  # made so far
        ("held", np.int64),  # vetoes in a row that have left the plant nothing but the fallback
        ("unsure", np.int64),  # by how many the uncertified steps outnumber the rest
    ]
)
APPROACH = np.dtype(
    [
        ("outside", np.float64),  # how far the tube's last set was from home
        ("last_gain", np.float64),  # on home, in the step before
        ("earlier_gain", np.float64),
        ("slowing", np.bool_),  # whether every variable slowed down in the last step
    ]
)


class Verdict(NamedTuple):
    """What an action's tube came to."""

    risk: float  # 0 if certified; below 1 if safe but never home; else more, the sooner and deeper
    steps: int  # the tube's length
    ending: int
    turn: int  # the step from which the fallback takes over from an escape


class Filter(NamedTuple):
    """The arrays of one filter. A subclass is a kind of filter, and its methods are its rules.

    Kernels share these arrays with Python, which must therefore never replace one.
    """

    predictor: Predictor
    past: Predictor  # as the last decision saw it, so that its tubes can be built on demand
    actions: Actions
    plans: Records  # (1,) of PLAN
    route: Ints  # (steps,) the stored plan's rows, for a plant with a few actions
    flags: Ints  # (1,)
    endings: Ints  # in the order of trying
    # What the last tube left.
    trial_route: Ints
    cuts: Floats  # (by ending, constraints, inputs + 1) what it asks of its action; see `note_cut`
    motion: Floats  # (variables, 2) its centre, and that centre's last move
    approach: Records  # (1,) of APPROACH
    own: Any = 0  # whatever else this kind needs

    def decide(self) -> int:
        """Turn `actions.proposed` into `actions.chosen`, and return the status. A kernel."""
        raise NotImplementedError

    def observe(self, measured: Floats, learn: bool) -> int:
        """Take in the result of `actions.chosen`, and return the step's flags. A kernel."""
        raise NotImplementedError

    def judge(self, action: Floats, only: int, horizon: int, doubt: float) -> Verdict:
        """Return the best verdict on an action, with `only` this ending or `ANY`. A kernel."""
        raise NotImplementedError

    @hot_kernel
    def has_ending(self, ending: int) -> bool:
        """Say whether one of `endings` can be followed at present."""
        return True

    def load_step(self, action: Floats, ending: int, step: int, width: int) -> None:
        """Load the inputs of one step of an action's tube. A kernel."""
        raise NotImplementedError

    def watch(self, step: int, cuts: Floats) -> float:
        """Return the loaded set's margin to `safe`, ∞ if no more can go wrong. A kernel."""
        raise NotImplementedError

    def regulator(self, learner: Learner) -> Regulator:
        """Return what keeps an "lqr" fallback in step with the model."""
        raise NotImplementedError

    def why_too_wide(self, spec: Spec) -> str:
        """Say what makes the sets too wide for the limits, and what would mend that."""
        raise NotImplementedError

    @classmethod
    def build(cls, learner: Learner, dtype: DTypeLike, searches: bool, home_status: str) -> Self:
        """Return the filter of a plant that receives actions of this type, around a learner."""
        spec, program, predictor = learner.spec, learner.program, learner.predictor
        program.choices[:] = program.choices.astype(dtype)
        actions = empty_actions(learner.low, learner.high, learner.rest, dtype)
        for name, band in spec.dead_band.items():
            actions.limits[["dead_low", "dead_high"]][spec.inputs.index(name)] = band
        plans = np.zeros(1, PLAN)
        plans["status"], plans["searches"] = UNDECIDED, searches
        plans["horizon"] = plans["longest"] = program.horizon
        plans["budget"] = spec.budget or affordable_steps(predictor)
        plans["may_probe"] = not spec.states_every_bound
        # Nobody has vouched for a home under a gain that is still being learned.
        plans["trusts_home"] = home_status != "refuted" and not spec.uses_lqr
        endings = np.array([*range(1, 1 + len(spec.escapes)), FALLBACK], np.int64)
        own = {name: getattr(predictor, name) for name in ("model", "point", "spread")}
        return cls(
            predictor=predictor,
            past=predictor._replace(**copy.deepcopy(own)),
            actions=actions,
            plans=plans,
            route=np.zeros(MAX_HORIZON, np.int64),
            flags=np.zeros(1, np.int64),
            endings=endings,
            trial_route=np.zeros(MAX_HORIZON, np.int64),
            cuts=np.zeros((len(endings), len(program.constraints), program.n_inputs + 1)),
            motion=np.zeros((len(predictor.point), 2)),
            approach=np.zeros(1, APPROACH),
        )

    def begin(self) -> None:
        """Start an episode, with no plan."""
        self.plans["remaining"], self.plans["status"] = 0.0, UNDECIDED

    def forget(self) -> None:
        """Drop what this filter has gathered from its model, which has been replaced."""
        for field in ("remaining", "pinned", "probes", "held", "unsure"):
            self.plans[field] = 0
        self.plans["horizon"] = self.plans["longest"] = self.predictor.program.horizon

    def recalled(self) -> Self:
        """Return this filter as its last decision saw it."""
        return self._replace(predictor=self.past)

    def shared(self) -> tuple[Any, ...]:
        """Return the arrays that copies have in common when they learn one model."""
        raise InputError(
            "share=True is for a black box: a rigorous filter's promise is about one plant, so "
            "each copy must learn its own model"
        )

    def expect_rows(self, count: int) -> None:
        """Say how many copies teach a shared model in the coming step."""

    def learned(self, spec: Spec) -> dict[str, Any]:
        """Return what a saved model holds."""
        return self.predictor.describe(spec)

    def adopt(self, document: dict[str, Any]) -> None:
        """Take over what a saved model holds beside the predictor's model."""

    def describe(self, spec: Spec) -> dict[str, Any]:
        """Return the last decision and the stored plan, as plain data."""
        return {
            "plan": dict(zip(PLAN.names or (), self.plans[0].tolist(), strict=True)),
            "route": self.route[: self.plans["length"][0]],
            "flags": self.flags.item(),
            "proposed": self.actions.proposed,
            "chosen": self.actions.chosen,
            "model": self.past.describe(spec),
            "point": self.past.point,
            "spread": self.past.spread,
        }

    def fill(self, learner: Learner, saved: dict[str, Any]) -> None:
        """Undo `describe`."""
        for field in saved["plan"].keys() & set(PLAN.names or ()):
            self.plans[field] = saved["plan"][field]
        self.route[: len(saved["route"])], self.flags[0] = saved["route"], saved["flags"]
        self.actions.proposed[:], self.actions.chosen[:] = saved["proposed"], saved["chosen"]
        self.past.point[:], self.past.spread[:] = saved["point"], saved["spread"]
        copy_arrays(self.past.model, learner.model_from(saved["model"]))

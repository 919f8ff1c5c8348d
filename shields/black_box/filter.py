"""The black box's rules."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from zrls_gym._base.arrays import Floats, finite
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.references import by_reference
from zrls_gym.learning.calibrated.fit import is_unfitted
from zrls_gym.learning.predictor import MISSED
from zrls_gym.reach.program import constraint_reads
from zrls_gym.reach.tube import empty_reach, load_action
from zrls_gym.shields import certify, decision
from zrls_gym.shields.actions import copy
from zrls_gym.shields.black_box import horizon as horizons
from zrls_gym.shields.black_box import planner
from zrls_gym.shields.black_box.corrections import ease, explore, least_risky, nearest_in_time
from zrls_gym.shields.black_box.memory import (
    FINDINGS,
    HOLD,
    LOOK_AHEAD,
    PLANNED,
    REST,
    Memory,
    Tuning,
)
from zrls_gym.shields.black_box.risk import is_watched
from zrls_gym.shields.filter import (
    CORRECTED,
    PASSED,
    UNCERTIFIED,
    VIOLATED,
    Filter,
    Verdict,
)
from zrls_gym.shields.lqr import EAGER_STEPS, Regulator
from zrls_gym.shields.search import towards_proposal
from zrls_gym.spec.schema import Spec

if TYPE_CHECKING:
    from zrls_gym.learning.learner import Learner


_KEPT = {"look_aheads", "findings", "way", "last", "past_findings", "past_way"}


@by_reference
class BlackBox(Filter):
    """A filter on calibrated sets. What the spec does state, such as a home, still counts."""

    @kernel
    def decide(self) -> int:
        plan = self.plans[0]
        _keep_past(self)
        if self.own.open_ended:
            plan.remaining = 0.0  # the last plan promised nothing, so new evidence outranks it
        if decision.passes(self):
            return decision.store(self, PASSED)

        decision.prepare_fallback(self)
        if is_unfitted(self.predictor.model):
            decision.aim_probe(self, 1.0)
            decision.take_probe(self)
            return UNCERTIFIED
        if plan.searches and nearest_in_time(self):
            ease(self)
            return decision.store(self, CORRECTED)
        if plan.remaining >= 1.0 and not plan.searches:
            return decision.follow_plan(self)
        if least_risky(self) == 0.0:
            continuous = plan.searches and not len(self.predictor.program.choices)
            if not (continuous and towards_proposal(self, self.own.findings[0].ending)):
                return decision.store_anew(self)
            ease(self)
            return decision.store(self, CORRECTED)
        if plan.remaining >= 1.0:
            return decision.follow_plan(self)
        explore(self)
        return UNCERTIFIED

    @kernel
    def observe(self, measured: Floats, learn: bool) -> int:
        flags, own = decision.take_in(self, measured, learn), self.own
        findings = own.findings[0]
        findings.outside = findings.outside + 1 if flags & VIOLATED else 0
        findings.doubting = own.tuning.doubting if flags & MISSED else max(0, findings.doubting - 1)
        copy(own.last[0], self.actions.proposed)
        copy(own.last[1], self.actions.chosen)
        if len(own.look_aheads):
            horizons.keep_up(self)
        if planner.is_wanted(self) and not is_unfitted(self.predictor.model):
            planner.shift(self)
            planner.refine(self)
        else:
            findings.steps = 0
        return flags

    @kernel
    def judge(self, action: Floats, only: int, horizon: int, doubt: float) -> Verdict:
        verdict = certify.best_verdict(self, action, only, horizon, doubt, 0.0)
        risk = np.inf if is_unfitted(self.predictor.model) else verdict.risk
        return Verdict(risk, verdict.steps, verdict.ending, verdict.turn)

    @kernel
    def load_step(self, action: Floats, ending: int, step: int, width: int) -> None:
        if step and ending != HOLD:
            self.load_way(ending, step, width)
        else:
            certify.load_proposal(self, action, width)

    @kernel
    def load_way(self, ending: int, step: int, width: int) -> None:
        """Load the inputs of a way back at one step of its tube."""
        if ending == PLANNED:
            planner.load_way(self, step, width)
        elif ending == REST:
            load_action(self.predictor.program, self.predictor.reach, self.actions.rest, width)
        else:
            certify.load_law(self, ending, step, width)

    @hot_kernel
    def has_ending(self, ending: int) -> bool:
        return bool(ending != PLANNED or self.own.findings[0].steps > 0)

    @kernel
    def watch(self, step: int, cuts: Floats) -> float:
        if not len(self.own.look_aheads):
            return certify.watch_limits(self, cuts)
        least = np.inf
        for k in range(len(self.own.look_aheads)):
            if is_watched(self, k, step):
                slack = horizons.disregarded(self, k, step)
                least = min(least, certify.watch_limit(self, k, cuts, slack))
        return np.inf if least >= 0.0 and horizons.has_settled(self, step) else least

    def regulator(self, learner: Learner) -> Regulator:
        return ScaledRegulator(learner)

    def why_too_wide(self, spec: Spec) -> str:
        program, outputs = self.predictor.program, self.predictor.model.outputs
        limited = constraint_reads(program)[: program.n_safe, : len(outputs)].any(axis=0)
        errors = ", ".join(
            f"{spec.states[i]} only to ±{outputs['spread'][i]:.2g}"
            for i in np.flatnonzero(limited * outputs["fitted"])
        )
        mend = "Give the `terms`, or let zrls fit find them"
        return f"in one step it predicts {errors or 'too little'}. {mend}"

    @classmethod
    def build(cls, learner: Learner, dtype: DTypeLike, searches: bool, home_status: str) -> Self:
        shared = super().build(learner, dtype, searches, home_status)
        spec, program = learner.spec, learner.program
        open_ended = not spec.home and not len(program.rates)
        watched = program.n_safe if open_ended and not spec.horizon else 0
        tuning, size = Tuning(), len(learner.point)
        plans = open_ended and not spec.actions and tuning.planned_steps > 0
        endings = np.array([*shared.endings, *[REST, HOLD] * open_ended, *[PLANNED] * plans])
        way = np.zeros((tuning.planned_steps * plans, program.n_inputs, size + 1))
        half = (learner.high - learner.low) / 2
        tangents = empty_reach(program, tangents=size + program.n_inputs)
        least = tuning.least_caution if open_ended else 1.0
        model = learner.model._replace(
            tuning=learner.model.tuning._replace(new_bursts=0.0, least_caution=least)
        )
        own = Memory(
            look_aheads=np.zeros(watched, LOOK_AHEAD),
            findings=np.zeros(1, FINDINGS),
            way=way,
            last=np.zeros((2, program.n_inputs)),
            slopes=np.zeros((2, program.n_inputs)),
            past_findings=np.zeros(1, FINDINGS),
            past_way=way.copy(),
            differentiator=shared.predictor._replace(model=model, reach=tangents),
            per_input=np.divide(1.0, half, out=np.zeros(len(half)), where=half > 0),
            open_ended=open_ended,
            tuning=tuning,
        )
        cuts = np.zeros((len(endings), *shared.cuts.shape[1:]))
        # Tubes need nothing of the training, so the past keeps no copy of it.
        past = shared.past.model._replace(training=learner.model.training, tuning=model.tuning)
        built = shared._replace(
            predictor=shared.predictor._replace(model=model),
            past=shared.past._replace(model=past),
            endings=endings,
            cuts=cuts,
            own=own,
        )
        built.forget()
        return built

    def begin(self) -> None:
        super().begin()
        self.own.findings[["steps", "wanted", "outside", "doubting"]] = 0

    def recalled(self) -> Self:
        own = self.own._replace(findings=self.own.past_findings, way=self.own.past_way)
        return super().recalled()._replace(own=own)

    def forget(self) -> None:
        super().forget()
        self.own.look_aheads[:], self.own.findings[:] = 0, 0
        self.own.look_aheads["steps"] = self.predictor.program.horizon

    def shared(self) -> tuple[Any, ...]:
        return *self.predictor.model.shared(), self.predictor.program.tape, self.own.look_aheads

    def expect_rows(self, count: int) -> None:
        self.predictor.model.copies[0] = max(1, count)

    def learned(self, spec: Spec) -> dict[str, Any]:
        return super().learned(spec) | {"way": self.own.way[: self.own.findings["steps"][0]]}

    def adopt(self, document: dict[str, Any]) -> None:
        way, steps = finite("way", document.get("way", [])), 0
        if way.shape[1:] == self.own.way.shape[1:]:  # which another `delay` would change
            steps = min(len(way), len(self.own.way))
            self.own.way[:steps] = way[:steps]
        self.own.findings["steps"] = steps

    def describe(self, spec: Spec) -> dict[str, Any]:
        return super().describe(spec) | {name: getattr(self.own, name) for name in _KEPT}

    def fill(self, learner: Learner, saved: dict[str, Any]) -> None:
        super().fill(learner, saved)
        for name in saved.keys() & _KEPT:
            own, values = getattr(self.own, name), saved[name]
            for field in values.dtype.names or [...]:
                if field is ... or field in own.dtype.names:
                    own[field] = values[field]


@kernel
def _keep_past(shield: Filter) -> None:
    own = shield.own
    own.past_findings[0] = own.findings[0]
    for step in range(own.findings[0].steps):
        planner.copy_laws(own.past_way[step], own.way[step])


class ScaledRegulator(Regulator):
    """A regulator that scales each state by its running variance, since the spec gives no scale."""

    def forget(self) -> None:
        super().forget()
        self._mean, self._variances = np.zeros((2, len(self.learner.point)))

    def _swings(self) -> Floats:
        rate, step = 1 / min(self._steps, EAGER_STEPS), self.learner.point - self._mean
        self._mean += rate * step
        self._variances = (1 - rate) * (self._variances + rate * step**2)
        variances: Floats = self._variances
        return variances

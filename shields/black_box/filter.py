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
from zrls_gym.shields.actions import copy, distance, hold_back
from zrls_gym.shields.black_box import horizon as horizons
from zrls_gym.shields.black_box import planner
from zrls_gym.shields.black_box.corrections import ease, explore, nearest_along_way, prefers_rest
from zrls_gym.shields.black_box.memory import (
    FINDINGS,
    HOLD,
    LOOK_AHEAD,
    PLANNED,
    REST,
    Memory,
    Tuning,
)
from zrls_gym.shields.black_box.risk import can_steer, exposure, is_watched
from zrls_gym.shields.filter import (
    ANY,
    CORRECTED,
    PASSED,
    UNCERTIFIED,
    VIOLATED,
    Filter,
    Verdict,
)
from zrls_gym.shields.lqr import EAGER_STEPS, Regulator
from zrls_gym.shields.search import nearest
from zrls_gym.spec.schema import Spec

if TYPE_CHECKING:
    from zrls_gym.learning.learner import Learner


_KEPT = {"look_aheads", "findings", "way", "last", "past_findings", "past_way"}


@by_reference
class BlackBox(Filter):
    """A filter on calibrated sets. What the spec does state, such as a home, still counts."""

    @kernel
    def decide(self) -> int:
        plan, actions = self.plans[0], self.actions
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
        if plan.searches and (nearest(self) or nearest_along_way(self)):
            ease(self)
            return decision.store(self, CORRECTED)
        if plan.remaining >= 1.0:
            return decision.follow_plan(self)

        copy(actions.chosen, actions.rest if prefers_rest(self) else actions.proposed)
        hold_back(actions, actions.chosen)
        if can_steer(self) and decision.least_risky(self, self.risk(actions.chosen)) == 0.0:
            return decision.store_anew(self)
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
    def risk(self, action: Floats) -> float:
        least, homing = np.inf, certify.has_home(self.predictor.program)
        risk = self.judge(action, ANY, self.plans[0].horizon, 1.0).risk if homing else np.inf
        if risk <= 1.0:
            return risk
        for k in range(len(self.endings)):
            if least > 0.0 and self.has_ending(self.endings[k]):
                least = min(
                    least, max(exposure(self, action, self.endings[k], least), 1.0 * homing)
                )
        to_beat = self.actions.rest if prefers_rest(self) else self.actions.proposed
        change = distance(self.actions, action, to_beat)
        return least + self.own.tuning.clear_gain * (1.0 + change) if least and change else least

    @hot_kernel
    def load_step(self, action: Floats, ending: int, step: int, width: int) -> None:
        if step and ending == PLANNED:
            planner.load_way(self, step, width)
        elif step and ending == REST:
            load_action(self.predictor.program, self.predictor.reach, self.actions.rest, width)
        else:
            certify.load_inputs(self, action, ending, 0 if ending == HOLD else step, width)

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
                least = min(least, certify.watch_limit(self, k, cuts))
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
        own = Memory(
            look_aheads=np.zeros(watched, LOOK_AHEAD),
            findings=np.zeros(1, FINDINGS),
            way=way,
            last=np.zeros((2, program.n_inputs)),
            past_findings=np.zeros(1, FINDINGS),
            past_way=way.copy(),
            differentiator=shared.predictor._replace(reach=tangents),
            per_input=np.divide(1.0, half, out=np.zeros(len(half)), where=half > 0),
            open_ended=open_ended,
            tuning=tuning,
        )
        cuts = np.zeros((len(endings), *shared.cuts.shape[1:]))
        # Tubes need nothing of the training, so the past keeps no copy of it.
        past = shared.past._replace(
            model=shared.past.model._replace(training=learner.model.training)
        )
        built = shared._replace(past=past, endings=endings, cuts=cuts, own=own)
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

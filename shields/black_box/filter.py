"""The black box's rules."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.references import by_reference
from zrls_gym.learning.calibrated.fit import is_unfitted
from zrls_gym.reach.program import constraint_reads
from zrls_gym.reach.tube import load_action
from zrls_gym.shields import certify, decision
from zrls_gym.shields.actions import copy, distance, hold_back
from zrls_gym.shields.black_box import horizon as horizons
from zrls_gym.shields.black_box.memory import FINDINGS, HOLD, LOOK_AHEAD, REST, Memory, Tuning
from zrls_gym.shields.black_box.risk import can_steer, exposure, is_watched
from zrls_gym.shields.filter import ANY, CORRECTED, PASSED, UNCERTIFIED, Filter, Verdict
from zrls_gym.shields.lqr import EAGER_STEPS, Regulator
from zrls_gym.shields.search import nearest
from zrls_gym.spec.schema import Spec

if TYPE_CHECKING:
    from zrls_gym.learning.learner import Learner


@by_reference
class BlackBox(Filter):
    """A filter on calibrated sets. What the spec does state, such as a home, still counts."""

    @kernel
    def decide(self) -> int:
        plan, actions = self.plans[0], self.actions
        if self.own.open_ended:
            plan.remaining = 0.0  # the last plan promised nothing, so new evidence outranks it
        if decision.passes(self):
            return decision.store(self, PASSED)

        decision.prepare_fallback(self)
        if is_unfitted(self.predictor.model):
            decision.aim_probe(self, 1.0)
            decision.take_probe(self)
            return UNCERTIFIED
        if plan.searches and nearest(self):
            return decision.store(self, CORRECTED)
        if plan.remaining >= 1.0:
            return decision.follow_plan(self)

        # The agent's own action is the one to beat.
        copy(actions.chosen, actions.proposed)
        hold_back(actions, actions.chosen)
        if can_steer(self) and decision.least_risky(self, self.risk(actions.chosen)) == 0.0:
            return decision.store_anew(self)
        return UNCERTIFIED

    @kernel
    def observe(self, measured: Floats, learn: bool) -> int:
        flags, predictor = decision.take_in(self, measured, learn), self.predictor
        due = predictor.steps[0] % horizons.review_period(predictor.model) == 1
        if due and len(self.own.look_aheads):
            horizons.choose_horizon(self)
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
            if least > 0.0:
                least = min(
                    least, max(exposure(self, action, self.endings[k], least), 1.0 * homing)
                )
        change = distance(self.actions, action, self.actions.proposed)
        return least + self.own.tuning.clear_gain * (1.0 + change) if least and change else least

    @hot_kernel
    def load_step(self, action: Floats, ending: int, step: int, width: int) -> None:
        if step and ending == REST:
            load_action(self.predictor.program, self.predictor.reach, self.actions.rest, width)
        else:
            certify.load_inputs(self, action, ending, 0 if ending == HOLD else step, width)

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
        endings = np.append(shared.endings, np.array([REST, HOLD] * open_ended, np.int64))
        own = Memory(
            look_aheads=np.zeros(watched, LOOK_AHEAD),
            findings=np.zeros(1, FINDINGS),
            open_ended=open_ended,
            tuning=Tuning(longest=60),
        )
        cuts = np.zeros((len(endings), *shared.cuts.shape[1:]))
        built = shared._replace(endings=endings, cuts=cuts, own=own)
        built.forget()
        return built

    def forget(self) -> None:
        super().forget()
        self.own.look_aheads[:], self.own.findings[:] = 0, 0
        self.own.look_aheads["steps"] = self.predictor.program.horizon

    def describe(self, spec: Spec) -> dict[str, Any]:
        kept = {field: self.own.look_aheads[field] for field in ("room", "mean", "steps")}
        steers = bool(self.own.findings["steers"][0])
        return super().describe(spec) | {"look_aheads": kept, "steers": steers}

    def fill(self, learner: Learner, saved: dict[str, Any]) -> None:
        super().fill(learner, saved)
        self.own.findings["steers"] = saved["steers"]
        for field, values in saved["look_aheads"].items():
            self.own.look_aheads[field] = values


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

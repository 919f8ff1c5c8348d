"""The rigorous filter: a set of models, sure tubes and a home. docs/method.md has its proof."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.references import by_reference
from zrls_gym.learning.joint.pieces import relative_widths
from zrls_gym.learning.predictor import JUMPED, MISSED
from zrls_gym.reach.change import noise_bound
from zrls_gym.reach.tube import breaks, start
from zrls_gym.shields import certify, decision
from zrls_gym.shields.actions import copy, distance, hold_back, restrain
from zrls_gym.shields.filter import (
    ANY,
    ASTRAY,
    BLOWN,
    CORRECTED,
    PASSED,
    UNCERTIFIED,
    VIOLATED,
    VOID,
    Filter,
    Verdict,
)
from zrls_gym.shields.lqr import Regulator
from zrls_gym.shields.search import by_lines, nearest
from zrls_gym.shields.tuning import SEARCH
from zrls_gym.spec.schema import Spec

if TYPE_CHECKING:
    from zrls_gym.learning.learner import Learner

_BLOWN = 1e6  # a hidden state's half-width, against its size, at which its set says nothing


@by_reference
class RigorousFilter(Filter):
    """The filter of a spec that gives each state a noise bound."""

    @kernel
    def decide(self) -> int:
        plan, actions = self.plans[0], self.actions
        if decision.passes(self):
            return decision.store(self, PASSED)

        decision.prepare_fallback(self)
        corrected = plan.searches and (nearest(self) or by_lines(self))
        moves = distance(actions, actions.chosen, actions.fallback) >= SEARCH.resolution
        if plan.may_probe and not (corrected and moves) and _needs_data(self):
            decision.take_probe(self)
            return UNCERTIFIED
        if corrected and plan.may_probe and len(self.predictor.program.choices):
            return decision.store_anew(self)  # a probe's tube has overwritten its route
        if corrected:
            return decision.store(self, CORRECTED)
        if plan.remaining >= 1.0:
            return decision.follow_plan(self)

        risk = _least_risky(self)
        if risk == 0.0:
            return decision.store_anew(self)
        if risk < 1.0 and not len(self.predictor.program.choices):
            _edge_home(self)
        return UNCERTIFIED

    @kernel
    def observe(self, measured: Floats, learn: bool) -> int:
        predictor, flags = self.predictor, decision.take_in(self, measured, learn)
        program, plan = predictor.program, self.plans[0]
        if flags & MISSED:
            flags |= VOID
        # A measurement may be outside by its own error, and a limit may have jumped.
        if flags & VIOLATED and plan.status != UNCERTIFIED and not flags & JUMPED:
            start(program, predictor.reach, predictor.point, predictor.spread)
            safe = program.constraints[: program.n_safe]
            flags |= VOID * breaks(safe, predictor.reach.registers.values)
        # Only the filter's own uncertified steps count as `unsure`, and not an `applied` action.
        if (
            predictor.steps[0] == 1
            and plan.status == UNCERTIFIED
            and plan.unsure
            and not plan.may_probe
        ):
            flags |= ASTRAY * certify.has_home(program)
        for i in range(len(program.noise) * (len(measured) < len(program.noise))):
            flags |= BLOWN * (predictor.spread[i] > _BLOWN * (1.0 + abs(predictor.point[i])))
        return flags

    @hot_kernel
    def judge(self, action: Floats, only: int, horizon: int, doubt: float) -> Verdict:
        return certify.best_verdict(self, action, only, horizon, doubt, 0.0)

    load_step = certify.load_inputs

    @hot_kernel
    def watch(self, step: int, cuts: Floats) -> float:
        return certify.watch_limits(self, cuts)

    def regulator(self, learner: Learner) -> Regulator:
        return Regulator(learner)

    def why_too_wide(self, spec: Spec) -> str:
        widths = relative_widths(spec)
        widest = (
            f" (that of {max(widths, key=widths.__getitem__)!r} is the widest)" if widths else ""
        )
        return f"narrow the ranges{widest}, `noise` or `sensor`"


@kernel
def _least_risky(shield: Filter) -> float:
    """Choose the least risky action found, and return its risk.

    It tries the fallback and each of a plant's few actions, or else sweeps each input in turn.
    """
    actions, choices, best = shield.actions, shield.predictor.program.choices, np.inf
    copy(actions.chosen, actions.fallback)
    for row in range(-1, len(choices)):
        copy(actions.trial, actions.fallback if row < 0 else choices[row])
        hold_back(actions, actions.trial)
        best = _keep_if_better(shield, best)
    for j in range(0 if len(choices) else len(actions.chosen)):
        span = (actions.high[j] - actions.low[j]) / SEARCH.sweep
        for k in range(SEARCH.sweep + 5):
            copy(actions.trial, actions.chosen)
            if k <= SEARCH.sweep:
                actions.trial[j] = actions.low[j] + k * span
            else:
                span *= -0.5 if (k - SEARCH.sweep) % 2 else -1.0
                actions.trial[j] += span
            restrain(actions, actions.trial)
            best = _keep_if_better(shield, best)
    return best


@kernel
def _keep_if_better(shield: Filter, best: float) -> float:
    trial, horizon, risk = shield.actions.trial, shield.plans[0].horizon, best
    if best > 0.0:
        risk = certify.best_verdict(shield, trial, ANY, horizon, 1.0, SEARCH.patience).risk
    if risk < best:
        copy(shield.actions.chosen, trial)
    return min(risk, best)


@kernel
def _needs_data(shield: Filter) -> bool:
    """Aim a probe, and say whether it is for want of data that none can be certified."""
    trial, horizon = shield.actions.trial, shield.plans[0].horizon
    for sign in range(-1, 2, 2):
        decision.aim_probe(shield, float(sign))
        if shield.judge(trial, ANY, horizon, 1.0).risk == 0.0:
            return False
    ignorance = _ignorance(shield)
    dangerous = shield.judge(trial, ANY, horizon, 0.0).risk >= 1.0
    useless = ignorance < SEARCH.worth_probing or (ignorance < SEARCH.blind and dangerous)
    return bool(shield.plans[0].work > 0 and not useless)


@kernel
def _ignorance(shield: Filter) -> float:
    """Return how many times wider than its stated noise the trial's one-step set is, at most."""
    program, values = shield.predictor.program, shield.predictor.reach.registers.values
    shield.judge(shield.actions.trial, ANY, 1, 1.0)
    widest = 0.0
    for i in range(len(program.noise)):
        noise = noise_bound(shield.predictor.model.outputs[i], values[program.noise[i]].high)
        noise += 2 * program.variables[i].sensor + 1e-9 * (1.0 + abs(values[i].center))
        widest = max(widest, values[i].radius / noise)
    return widest


@kernel
def _edge_home(shield: Filter) -> None:
    """Move the chosen action towards the proposal, if that is safe and likely nearer home.

    Standing still would otherwise always be the least risky, and would yield no data.
    """
    actions, horizon, share = shield.actions, shield.plans[0].horizon, 1.0
    to_beat = shield.judge(actions.chosen, ANY, horizon, 0.0).risk
    while share >= SEARCH.smallest_step:
        for j in range(len(actions.trial)):
            actions.trial[j] = actions.chosen[j] + share * (actions.proposed[j] - actions.chosen[j])
        restrain(actions, actions.trial)
        safe = shield.judge(actions.trial, ANY, horizon, 1.0).risk < 1.0
        if safe and shield.judge(actions.trial, ANY, horizon, 0.0).risk < to_beat:
            copy(actions.chosen, actions.trial)
            return
        share /= 2

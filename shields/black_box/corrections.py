"""What a black box adds to the search for an action."""

import numpy as np

from zrls_gym._base.jit import kernel
from zrls_gym._base.rows import clear, dot
from zrls_gym.learning.calibrated.fit import is_useful
from zrls_gym.shields import certify
from zrls_gym.shields.actions import copy, distance, hold_back, restrain, settle
from zrls_gym.shields.black_box.memory import HOLD, PLANNED, REST
from zrls_gym.shields.black_box.risk import can_steer, exposure
from zrls_gym.shields.filter import ANY, CORRECTED, LONG_HOLD, Filter
from zrls_gym.shields.search import RESOLUTION, nearest


@kernel
def nearest_in_time(shield: Filter) -> bool:
    """Search for the nearest certified action, but keep half of the budget for the ways back."""
    plan = shield.plans[0]
    reserve = min(plan.work, plan.budget // 2)
    plan.work -= reserve
    found = nearest(shield)
    plan.work = max(plan.work, 0) + reserve
    return found


@kernel
def least_risky(shield: Filter) -> float:
    """Choose the least risky action found, and return its risk, which is 0 if it is certified.

    The action to beat is `target`, as a rule the agent's. Its rivals are the first action of each
    way back, and then a plant's few actions, or else those down the slope from the best so far.
    """
    actions, choices, best = shield.actions, shield.predictor.program.choices, np.inf
    copy(actions.chosen, actions.fallback)
    copy(actions.target, actions.rest if _prefers_rest(shield) else actions.proposed)
    hold_back(actions, actions.target)
    for row in range(-2, len(choices)):
        for k in range(len(shield.endings)):
            ending = shield.endings[k]
            if best > 0.0 and certify.can_follow(shield, ending) and (row, ending) != (-2, HOLD):
                if row == -2:
                    _first_action(shield, ending)
                else:
                    copy(actions.trial, choices[row] if row >= 0 else actions.target)
                best = _keep_if_better(shield, ending, best)
    step = 0.5
    for _ in range(0 if len(choices) else shield.own.tuning.descents):
        if 0.0 < best < np.inf:
            _go_downhill(shield, step)
            before, best = best, _keep_if_better(shield, shield.own.findings[0].ending, best)
            step = min(1.0, 1.5 * step) if best < before else 0.4 * step
    if 0.0 < best < np.inf and not can_steer(shield):
        copy(actions.chosen, actions.target)
    return best


@kernel
def _first_action(shield: Filter, ending: int) -> None:
    """Make the trial the action with which a way back would start now."""
    actions, point = shield.actions, shield.predictor.point
    copy(actions.trial, actions.rest if ending == REST else actions.fallback)
    for j in range(len(actions.trial) if ending == PLANNED else 0):
        law = shield.own.way[0, j]
        actions.trial[j] = law[-1] + dot(law, point, len(point))


@kernel
def _go_downhill(shield: Filter, step: float) -> None:
    """Make the trial a step from the chosen action. On level ground it crosses the box."""
    actions, slope, steepest = shield.actions, shield.own.slopes[1], 0.0
    for j in range(len(slope)):
        end = actions.limits[j].floor if slope[j] > 0.0 else actions.limits[j].ceiling
        steepest = max(steepest, abs(slope[j]) if actions.chosen[j] != end else 0.0)
    for j in range(len(slope)):
        low, high, now = actions.low[j], actions.high[j], actions.chosen[j]
        way = -slope[j] / steepest if 0.0 < steepest < np.inf else 2 * np.sign(low + high - 2 * now)
        actions.trial[j] = now + step * way * (high - low)


@kernel
def _keep_if_better(shield: Filter, ending: int, best: float) -> float:
    """Choose the trial if this ending makes it clearly less risky, and return the least risk."""
    actions, own, program = shield.actions, shield.own, shield.predictor.program
    restrain(actions, actions.trial)
    settle(program, actions, actions.trial)
    risk, homing = np.inf, certify.has_home(program)
    if homing:
        risk = shield.judge(actions.trial, ending, shield.plans[0].horizon, 1.0).risk
        clear(own.slopes[0], 0, len(actions.trial))
    if risk > 1.0:
        risk = max(exposure(shield, actions.trial, ending, best), 1.0 * homing)
        change = distance(actions, actions.trial, actions.target)
        risk += own.tuning.clear_gain * (1.0 + change) if risk and change else 0.0
    if risk < best:
        copy(actions.chosen, actions.trial)
        copy(own.slopes[1], own.slopes[0])
        own.findings[0].ending = ending
    return min(risk, best)


@kernel
def ease(shield: Filter) -> None:
    """Move a correction towards the last one, if the agent is steady and that is certified."""
    actions, plan, last, tuning = (
        shield.actions,
        shield.plans[0],
        shield.own.last,
        shield.own.tuning,
    )
    steady = (
        plan.status == CORRECTED and distance(actions, actions.proposed, last[0]) < tuning.steady
    )
    share, jump = tuning.easing, distance(actions, actions.chosen, last[1])
    while (
        steady and share < 1.0 and jump > RESOLUTION and not len(shield.predictor.program.choices)
    ):
        for j in range(len(actions.trial)):
            actions.trial[j] = last[1, j] + share * (actions.chosen[j] - last[1, j])
        restrain(actions, actions.trial)
        if certify.certifies(shield, actions.trial, ANY, plan.horizon):
            copy(actions.chosen, actions.trial)
            return
        share *= 2.5


@kernel
def explore(shield: Filter) -> None:
    """While the model is in doubt, turn one input of an overruling action round now and then.

    Only a learned term can have an input's effect wrong in one place and right in the others.
    """
    actions, findings, period = (
        shield.actions,
        shield.own.findings[0],
        shield.own.tuning.contrary_period,
    )
    overrules = distance(actions, actions.chosen, actions.proposed) > 0.0
    doubtful = findings.doubting > 0 and is_useful(shield.predictor.model)
    if doubtful and overrules and not len(shield.predictor.program.choices):
        findings.guesses += 1
        if findings.guesses % period == 0:
            j = findings.guesses // period % len(actions.chosen)
            actions.chosen[j] = 2 * actions.rest[j] - actions.chosen[j]
            hold_back(actions, actions.chosen)


@kernel
def _prefers_rest(shield: Filter) -> bool:
    """Say whether the action to beat, when none is certified, is rest and not the agent's own.

    It is once the plant stays outside `safe`, since an effect may be too slow for the model to
    see. If that does not help, the two take turns.
    """
    overdue = shield.own.findings[0].outside - shield.own.tuning.overdue
    return bool(overdue >= 0 and overdue // LONG_HOLD % 2 == 0)

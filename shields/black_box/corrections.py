"""What a black box adds to the search for an action."""

from zrls_gym._base.jit import kernel
from zrls_gym._base.rows import dot
from zrls_gym.learning.calibrated.fit import is_useful
from zrls_gym.shields import certify
from zrls_gym.shields.actions import copy, distance, hold_back, restrain
from zrls_gym.shields.filter import ANY, CORRECTED, LONG_HOLD, Filter
from zrls_gym.shields.search import RESOLUTION, by_lines


@kernel
def nearest_along_way(shield: Filter) -> bool:
    """Let the plan's first action stand in for the fallback's if it is less risky, and search."""
    actions, point = shield.actions, shield.predictor.point
    if not shield.own.findings[0].steps:
        return False
    for j in range(len(actions.target)):
        law = shield.own.way[0, j]
        actions.target[j] = law[-1] + dot(law, point, len(point))
    hold_back(actions, actions.target)
    risk = shield.risk(actions.target)
    if risk == 0.0 or risk < shield.risk(actions.fallback):
        copy(actions.fallback, actions.target)
    return risk == 0.0 and by_lines(shield)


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
def prefers_rest(shield: Filter) -> bool:
    """Say whether the action to beat, when none is certified, is rest and not the agent's own.

    It is once the plant stays outside `safe`, since an effect may be too slow for the model to
    see. If that does not help, the two take turns.
    """
    overdue = shield.own.findings[0].outside - shield.own.tuning.overdue
    return bool(overdue >= 0 and overdue // LONG_HOLD % 2 == 0)

"""What a shield tells its user when things go wrong: each topic once, with its likely cause."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from zrls_gym._base.errors import ShieldWarning
from zrls_gym.learning.recovery import SUSPECT_STRIKES
from zrls_gym.learning.update import MISSED
from zrls_gym.shields.decision import CORRECTED
from zrls_gym.shields.station import BLIND, HELD, LONG_HOLD, VIOLATED
from zrls_gym.spec.expressions import variables

if TYPE_CHECKING:
    from zrls_gym.shields.safety_filter import SafetyFilter

_TROUBLES = {"noise", "blind", "held"}  # one cause often shows as several, so the first is enough


def say(shield: SafetyFilter, topic: str, message: str) -> None:
    """Warn, unless the shield has done so on this topic."""
    if topic not in shield.said:
        shield.said.add(topic)
        warnings.warn(message, ShieldWarning, stacklevel=4)


def advise(shield: SafetyFilter) -> None:
    """Say what the last step has brought to light."""
    flags, spec = shield.station.flags.item(), shield.spec
    strikes = shield.learner.model.outputs["strikes"]
    if flags & MISSED:
        shield.said.add("home")  # from now on a violation may be the model's fault
    if shield.promise == "void" and flags & VIOLATED:
        say(
            shield,
            "home",
            "the plant has left `safe` under the fallback, just as the model allowed, so `home` is "
            "false and the promise is void: run zrls check on the spec",
        )
    raised = np.flatnonzero(strikes >= SUSPECT_STRIKES)
    if len(raised):
        names = ", ".join(spec.states[i] for i in raised)
        say(
            shield,
            "noise",
            f"the shield has raised the noise bound of {names} after repeated misses, and will be "
            f"more cautious. {_why_noisy(shield, spec.states[raised[0]])}",
        )
    if flags & BLIND and not shield.said & _TROUBLES:
        say(
            shield,
            "blind",
            "the shield is blind: it has certified under half of its recent steps, and changes the "
            f"others only for a clear gain. {_why_blind(shield)}",
        )
    if flags & HELD and not shield.said & _TROUBLES and (cause := _why_held(shield)):
        say(
            shield,
            "held",
            f"the shield has held the plant to its fallback for {LONG_HOLD} steps. {cause}",
        )


def _why_noisy(shield: SafetyFilter, state: str) -> str:
    spec = shield.spec
    sensor = "a larger" if spec.sensor.get(state) else "its"
    return (
        f"If {state} is measured with an error, give {sensor} bound in `sensor`. If actions take "
        f"more than {spec.delay} steps to act, set `delay`. If the env draws its plant anew at "
        'each reset, set on_reset = "forget". Otherwise a term is missing, or '
        f"`model.{state}.noise` is too small"
    )


def _why_blind(shield: SafetyFilter) -> str:
    spec, learner = shield.spec, shield.learner
    if shield.judge(np.full((1, len(spec.inputs)), np.nan), past=True, doubt=0.0)[0, 0] > 0.0:
        return (
            "Even the centre of its model sees no safe way on under the fallback: the plant may "
            "start or be driven past saving, or `fallback` and `rest` may not suit it"
        )
    limited = {
        variable.name
        for text in spec.safe
        for constraint in spec.constraints(text, "safe")
        for variable in variables(constraint.expression)
    }
    errors = ", ".join(
        f"{state} only to ±{slack:.2g}"
        for state, slack in zip(spec.states, learner.model.outputs["slack"], strict=True)
        if state in limited and spec.noise(state) is None
    )
    if errors:
        return (
            f"Its sets are too wide for the limits: in one step it predicts {errors}. Give the "
            "`terms`, or let zrls fit find them"
        )
    return "Its sets are too wide for the limits: narrow the ranges, `noise` or `sensor`"


def _why_held(shield: SafetyFilter) -> str | None:
    """Return the cause, unless it is the agent's own pushing at a limit."""
    proposed, fallback = shield.actions.proposed, np.full(len(shield.spec.inputs), np.nan)
    central = shield.judge(np.array([proposed, fallback]), past=True, doubt=0.0)[:, 0]
    if central[0] == 0.0:
        return (
            "The agent's actions look safe, but its sets are too wide to certify them: narrow "
            "`noise` or the ranges, or enlarge `home`. If `noise` covers a sensor's error or a "
            "late action, state those as `sensor` and `delay`, which do not pile up along a tube"
        )
    if central[0] < 1.0 and central[1] > 0.0 and shield.plans["status"][0] != CORRECTED:
        return (
            "Even the fallback does not get home in time: lengthen `horizon`, or enlarge `home`, "
            "which must be wider than the `sensor` error"
        )
    return None

"""What a shield tells its user when things go wrong: each topic once, with its likely cause."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from zrls_gym._base.errors import ShieldWarning
from zrls_gym.learning.bounded.recovery import RECOVERY
from zrls_gym.learning.predictor import MISSED
from zrls_gym.shields.filter import ASTRAY, BLIND, BLOWN, CORRECTED, HELD, LONG_HOLD, VIOLATED

if TYPE_CHECKING:
    from zrls_gym.shields.safety_filter import SafetyFilter

NEWS = MISSED | VIOLATED | HELD | BLIND | ASTRAY | BLOWN
"""The flags of a step after which the user may need to be told something."""
_VASTLY = 1e3
# One cause often shows as several, so the first is enough.
_TROUBLES = {"noise", "blind", "held", "blown"}


def say(shield: SafetyFilter, topic: str, message: str) -> None:
    """Warn, unless the shield has done so on this topic."""
    if topic not in shield.said:
        shield.said.add(topic)
        warnings.warn(message, ShieldWarning, stacklevel=4)


def advise(shield: SafetyFilter) -> None:
    """Say what the last step has brought to light."""
    flags, spec = shield.engine.flags.item(), shield.spec
    strikes = shield.learner.predictor.bounded.outputs["strikes"]
    if flags & MISSED:
        shield.said.add("home")  # from now on a violation may be the model's fault
    if shield.promise == "void" and flags & VIOLATED:
        say(
            shield,
            "home",
            "the plant has left `safe` under the fallback, just as the model allowed, so `home` is "
            "false and the promise is void: run zrls check on the spec",
        )
    if flags & ASTRAY:
        say(
            shield,
            "start",
            "an episode has started outside the states that `home` serves: no action's tube gets "
            "there, so nothing is promised until one does. Start nearer home, enlarge `home`, or "
            "lengthen `horizon`. zrls check says how much of `safe` is served",
        )
    if flags & BLOWN or (flags & (BLIND | HELD) and _has_blown_up(shield)):
        say(
            shield,
            "blown",
            "the set of the hidden states has grown without end, so no action can be certified "
            f"until a reset: measure more states, or {shield.engine.why_too_wide(spec)}",
        )
    raised = np.flatnonzero(strikes >= RECOVERY.strikes)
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


def lateness(worst_step: float, dt: float | None) -> str | None:
    """Return a warning if the shield's longest step does not fit into the plant's."""
    if dt is None or worst_step <= dt:
        return None
    return (
        f"the shield's worst step took {1000 * worst_step:.3g} ms, and dt is "
        f"{1000 * dt:.3g} ms: give the spec a smaller `budget`, `horizon` or `order`"
    )


def _has_blown_up(shield: SafetyFilter) -> bool:
    """Say whether a hidden state's set is vastly wider than at a reset."""
    spec, spread = shield.spec, shield.learner.spread
    ranges = spec.hidden.items()
    return any(
        spread[spec.states.index(s)] > _VASTLY * (1 + high - low) for s, (low, high) in ranges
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
    spec = shield.spec
    if shield.judge(np.full((1, len(spec.inputs)), np.nan), past=True, doubt=0.0)[0, 0] > 0.0:
        return (
            "Even the centre of its model sees no safe way on under the fallback: the plant may "
            "start or be driven past saving, or `fallback` and `rest` may not suit it"
        )
    return f"Its sets are too wide for the limits: {shield.engine.why_too_wide(spec)}"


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

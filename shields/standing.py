"""What is left of a guarantee, in a running shield and in the model that it saves."""

from __future__ import annotations

from typing import TYPE_CHECKING

from zrls_gym.models.model_file import Document
from zrls_gym.shields.filter import LASTING, STALE, VOID

if TYPE_CHECKING:
    from zrls_gym.learning.learner import Learner


def promise_of(guarantee: str, flags: int) -> str:
    """Return what is left of a guarantee, given a filter's flags."""
    if guarantee != "proven" or not flags & LASTING:
        return guarantee
    return "void" if flags & VOID else "empirical"


def saved_standing(guarantee: str, flags: int) -> Document:
    """Return what a saved model must say of the promise."""
    return {"void": bool(flags & VOID) and guarantee == "proven", "stale": bool(flags & STALE)}


def standing_of(document: Document, learner: Learner) -> int:
    """Return the flags that a shield takes over with a saved model, which its learner now holds."""
    saved, spec = document["spec"], learner.spec
    # A miss has spoiled the set under any spec. A false home says nothing of another home.
    missed = learner.predictor.bounded.outputs["strikes"].any()
    void = missed or (document.get("void") and saved == spec)
    # The set was cut by what the saved spec said of the measurements and the actions.
    trusted = (saved.delay, saved.dead_band) == (spec.delay, spec.dead_band) and all(
        saved.sensor.get(state, 0.0) >= error for state, error in spec.sensor.items()
    )
    return VOID * bool(void) | STALE * bool(document.get("stale") or not trusted)

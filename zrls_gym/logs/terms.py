"""What a spec's terms say of the sudden changes in a log."""

import numpy as np

from zrls_gym._base.arrays import Bools
from zrls_gym.learning.fitting.steps import Steps, evaluate, longest_lag
from zrls_gym.spec.schema import Spec

__all__ = ["evaluate", "foreseen"]

_FITTED_ROWS = 20_000


def foreseen(spec: Spec, steps: Steps, i: int, sudden: Bools) -> Bools:
    """Mark the `sudden` changes of state `i` that the spec accounts for.

    Its terms, fitted to the other steps, predict most of such a change, or its bounds allow it.
    """
    state, rows = spec.states[i], steps.after(longest_lag(spec))
    terms, change = list(spec.terms(state)), np.diff(steps.states[:, i])
    calm, doubted = rows[~sudden[rows]], rows[sudden[rows]]
    calm = calm[:: 1 + len(calm) // _FITTED_ROWS]
    table = evaluate(spec, terms, steps, calm)
    defined = ~np.isnan(table).any(axis=1)
    scale = np.abs(table[defined]).max(axis=0, initial=1e-100)
    fit = np.linalg.lstsq(table[defined] / scale, change[calm[defined]], rcond=1e-9)[0] / scale
    table = evaluate(spec, [*terms, spec.noise(state) or 0.0], steps, doubted)
    with np.errstate(all="ignore"):
        residual = np.abs(change[doubted] - table[:, :-1] @ fit)
    marks = np.zeros(len(sudden), bool)
    allowed = table[:, -1] + 2 * spec.sensor.get(state, 0.0)
    marks[doubted] = residual <= np.fmax(np.abs(change[doubted]) / 2, allowed)
    return marks

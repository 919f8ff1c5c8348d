"""Learning recorded steps, with estimates for the states that have no noise bound."""

import numpy as np

from zrls_gym._base.errors import InputError
from zrls_gym.learning.fitting.model import with_bounds
from zrls_gym.learning.fitting.steps import Steps, evaluate, longest_lag
from zrls_gym.learning.learner import Learner
from zrls_gym.models.prior import UNKNOWN_RANGE
from zrls_gym.reach.homes.claim import changed
from zrls_gym.spec.schema import Spec
from zrls_gym.tools.scoring.scoring import Replay
from zrls_gym.tools.scoring.shield import ShieldMethod

_STANDARD_ERRORS = 3.0
_MOST_ROWS = 100_000


def learned(spec: Spec, data: Steps | None) -> tuple[Learner, list[str]]:
    """Return a learner whose every state has a noise bound, and notes on how it came by them."""
    silent = [state for state in spec.states if spec.noise(state) is None]
    notes: list[str] = []
    if data is None:
        if silent:
            raise InputError(
                f"the spec has no noise bound for {', '.join(silent)}: "
                "state one, or give data to estimate it from"
            )
        return Learner(spec), notes
    if silent:
        fitted = with_bounds(spec, data).spec
        tables = {state: fitted.to_dict()["model"][state] for state in silent}
        spec = changed(spec, model=spec.to_dict().get("model", {}) | tables, guarantee="empirical")
        bounds = ", ".join(f"{state} ±{spec.noise(state):.3g}" for state in silent)
        notes.append(f"the sets are estimates, not guarantees, with noise from the data: {bounds}")
    # A break in the log is no reset of the plant. `Replay` knows where to forget.
    learner, run = Learner(changed(spec, on_reset="keep")), Replay(spec.observed, data, 1)
    if len(silent) < len(spec.states):
        run.run(ShieldMethod(learner))
    for state in silent:
        _estimate(learner, state, data)
    seen = np.array(spec.observed.states)
    missed = (np.abs(run.error) > run.half_width * (1 + 1e-9)) & ~np.isin(seen, silent)
    if missed.any():
        notes.append(
            f"warning: the data contradict the spec: "
            f"{', '.join(seen[missed.any(axis=0)])} left the predicted set in "
            f"{missed.any(axis=1).sum():,} of {run.scored[0]:,} steps, so these sets promise "
            "nothing; raise noise, drift or the ranges, or leave noise out to have it estimated"
        )
    return learner, notes


def _estimate(learner: Learner, state: str, data: Steps) -> None:
    """Make a state's models those within a few standard errors of least squares.

    A bound taken from a real log is set by its rare knocks. The set of all models that fit within
    it is then so wide that a tube blows up in a few steps, and is no surer than the bound.
    """
    spec, model, i = learner.spec, learner.predictor.bounded, learner.spec.states.index(state)
    rows, count = data.after(longest_lag(spec)), len(spec.terms(state))
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    table, change = evaluate(spec, [*spec.terms(state)], data, rows), np.diff(data.states[:, i])
    defined = ~np.isnan(table).any(axis=1)
    table, change = table[defined], change[rows[defined]]
    scale = np.where(table.any(axis=0), np.linalg.norm(table, axis=0), 1.0)
    left, singular, right = np.linalg.svd(table / scale, full_matrices=False)
    seen = singular > 1e-7
    axes = right.T / np.where(seen, singular, 1.0) / scale[:, None]
    center = axes[:, seen] @ (change @ left[:, seen])
    error = np.linalg.norm(change - table @ center) / np.sqrt(len(change) - count)
    axes *= np.where(seen, _STANDARD_ERRORS * error, UNKNOWN_RANGE[1])

    boxes, hull = model.coefficients[i, :count], np.abs(axes).sum(axis=1)
    boxes["center"] = center
    for end, sign in (("low", -1), ("high", 1)):
        boxes[end] = (center + sign * hull).clip(boxes["floor"], boxes["ceiling"])
    model.generators[i] = 0.0
    model.generators[i, :count, :count], model.outputs["size"][i] = axes, count

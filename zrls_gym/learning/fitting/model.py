"""From a spec that says little, and recorded steps, to one that states every bound."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.learning.fitting.bounds import MARGIN, Fit, fit_state, noise_unit, outwards, rounded
from zrls_gym.learning.fitting.drift import Paths, find_paths
from zrls_gym.learning.fitting.horizon import least_squares
from zrls_gym.learning.fitting.residuals import noise_shape, sensor_error
from zrls_gym.learning.fitting.sensors import resolution
from zrls_gym.learning.fitting.steps import Steps, evaluate, longest_lag
from zrls_gym.learning.fitting.structure import (
    changes,
    learned_states,
    open_states,
    with_angles,
    with_structure,
    with_terms,
)
from zrls_gym.reach.homes.find import changed
from zrls_gym.spec.schema import Spec

_MOST_ROWS = 50_000  # from which a sensor's error and the shape of noise are read
_WIDER_GAIN = 0.8  # the share of the error that terms which only drift must come under
_NARROW = 2.0  # noise bounds: what narrowed ranges may add to a prediction, on average
_REDRAWN = 1.5  # how far beyond the episodes seen the coefficients of the next may lie


class Model(NamedTuple):
    """A fitted spec, which has no fallback or home but those that were stated."""

    spec: Spec
    narrow: Spec
    """The same with ranges drawn in towards least squares, where terms are nearly collinear.

    Each such range is wide although the sum is known well, and a shield starts from their box.
    """
    central: Spec
    """The one plant of least squares, with no noise."""
    steps: Steps
    """What it was fitted to, with its angles unwrapped."""


def fit_model(start: Spec, steps: Steps) -> Model:
    """Choose the terms, delay, sensor error and drift that `start` leaves out, and all bounds."""
    knows_delay = "delay" in start.model_fields_set
    start, steps = with_angles(start, steps)
    spec = with_structure(start, steps, knows_delay)
    paths = _paths(spec, steps, learned_states(spec))
    if drifting := {state: paths.pop(state) for state in open_states(start) if state in paths}:
        spec = _chosen_anew(spec, steps, drifting)
        paths |= _paths(spec, steps, drifting)
    model, sensor = spec.to_dict().get("model", {}), dict(spec.sensor)
    for state in learned_states(spec):
        rows, table, change = _regression(spec, state, steps)
        if not len(rows):
            continue  # fitting its bounds says what is wrong
        change = change - paths[state].explained[rows] if state in paths else change
        residual = change - table @ least_squares(table, change)
        echoed = sensor_error(spec, state, steps, rows, residual)
        level = resolution(spec, state, steps)
        # A state that the terms predict exactly, such as a count, is not rounded by its sensor.
        if bound := max(echoed, float(f"{level / 2:.3g}") * (np.abs(residual).max() > level / 4)):
            sensor.setdefault(state, float(bound))
        if residual.std() > 1e-3 * change.std() and not (sensor.get(state) or start.noise(state)):
            model[state]["noise"] = noise_shape(spec, steps, rows, residual)
    return with_bounds(changed(spec, model=model, sensor=sensor), steps, paths)


def with_bounds(spec: Spec, steps: Steps, paths: Mapping[str, Paths] | None = None) -> Model:
    """Fit the noise bounds and ranges of a spec's own terms, and nothing else."""
    rows, paths = steps.after(longest_lag(spec)), paths or {}
    model, narrow, central = {}, {}, {}
    for state in learned_states(spec):
        moving = paths.get(state)
        fit = fit_state(spec, state, steps, rows, moving.explained if moving else None)
        model[state] = _table(spec, state, fit, moving)
        narrow[state] = _table(spec, state, _narrowed(spec, state, fit, steps), moving)
        points = {term: [c, c] for term, c in zip(fit.ranges, fit.center, strict=True)}
        central[state] = {"terms": points, "noise": 0.0}
    redrawn = any(not each.rates.any() for each in paths.values())
    fitted = changed(
        spec,
        model=model,
        dt=steps.dt,
        guarantee="empirical",
        on_reset="forget" if redrawn else spec.on_reset,
    )
    given = dict.fromkeys(spec.given, 0.0)
    plant = changed(spec, model=central, home=[], sensor={}, given=given)
    return Model(fitted, changed(fitted, model=narrow), plant, steps)


def _narrowed(spec: Spec, state: str, fit: Fit, steps: Steps) -> Fit:
    """Shrink ranges about their centre, until their box predicts nearly as well as that does."""
    rows, table, _ = _regression(spec, state, steps)
    halves = [np.ptp(limits or 0.0) / 2 for limits in fit.ranges.values()]
    noise = fit.noise * np.nanmean(noise_unit(spec, state, steps, rows))
    allowed = _NARROW * (noise + 2 * spec.sensor.get(state, 0.0))
    if (spread := np.mean(np.abs(table) @ halves)) <= 2 * allowed:
        return fit
    ranges = dict(fit.ranges)
    for term, center, half in zip(ranges, fit.center, halves, strict=True):
        if width := half * allowed / spread:
            ranges[term] = outwards(center - width, center + width)
    return fit._replace(ranges=ranges)


def _regression(spec: Spec, state: str, steps: Steps) -> tuple[Ints, Floats, Floats]:
    """Return the rows on which a state's terms are defined, those terms, and its changes."""
    rows = steps.after(longest_lag(spec))[: _MOST_ROWS + 1]
    table = evaluate(spec, list(spec.terms(state)), steps, rows)
    defined = ~np.isnan(table).any(axis=1)
    return rows[defined], table[defined], changes(spec, state, steps, rows[defined])


def _chosen_anew(spec: Spec, steps: Steps, paths: dict[str, Paths]) -> Spec:
    """Choose the terms of drifting states again, now that none need stand in for the drift.

    A coefficient may also drift about zero, where no constant fit would have seen its term.
    """
    plain = [name for name in spec.states + spec.inputs if name not in spec.angles]
    wider = _with_more_terms(spec, dict.fromkeys(paths, plain))
    explained, moving = {state: each.explained for state, each in paths.items()}, {}
    for state, found in _paths(wider, steps, paths).items():
        if found.error < _WIDER_GAIN * paths[state].error:
            terms = zip(wider.terms(state), found.offsets.T, strict=True)
            explained[state] = found.explained
            moving[state] = [term for term, ends in terms if ends.any() and term in plain]
    return _with_more_terms(with_terms(spec, steps, paths, explained), moving)


def _with_more_terms(spec: Spec, more: Mapping[str, list[str]]) -> Spec:
    model = spec.to_dict()["model"]
    for state, terms in more.items():
        model[state]["terms"] = list(dict.fromkeys([*spec.terms(state), *terms]))
    return changed(spec, model=model)


def _paths(spec: Spec, steps: Steps, states: Iterable[str]) -> dict[str, Paths]:
    found = {}
    for state in states if steps.joined.sum() <= _MOST_ROWS else ():
        rows, table, change = _regression(spec, state, steps)
        if (paths := find_paths(table, change, steps, rows)) and paths.offsets.any():
            found[state] = paths
    return found


def _table(spec: Spec, state: str, fit: Fit, paths: Paths | None) -> dict[str, Any]:
    """Return a state's `[model]` table. What the steps do not narrow stays as it was stated."""
    stated, drift = spec.noise(state), spec.drift(state)
    terms = {term: fit.ranges[term] or limits for term, limits in spec.terms(state).items()}
    for j, (term, limits) in enumerate(fit.ranges.items() if paths else ()):
        assert paths is not None
        if limits:
            margin = MARGIN if paths.rates.any() else _REDRAWN
            terms[term] = outwards(*(limits + margin * paths.offsets[:, j]))
        if not drift[j] and (rate := MARGIN * paths.rates[j]):
            drift[j] = rounded(rate, 10 * rate, upward=True)
    return {
        "terms": terms,
        "noise": f"{fit.noise!r}*({stated})" if isinstance(stated, str) else fit.noise,
        "drift": drift if any(drift) else 0.0,
    }

"""Finding the form of a spec's model: which states wrap, the delay, and each state's terms."""

import functools
import math
from collections.abc import Iterable, Mapping
from itertools import compress

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.errors import InputError
from zrls_gym.learning.fitting.horizon import columns, forecast_errors, gain, log_errors, runs
from zrls_gym.learning.fitting.library import Library, reach_back, text_of
from zrls_gym.learning.fitting.selection import GOOD_ENOUGH, choose_terms, held_out_error
from zrls_gym.learning.fitting.steps import Steps, longest_lag
from zrls_gym.reach.homes.find import changed
from zrls_gym.spec.expressions import MAX_LAG
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.values import MAX_TERMS

LEAST_ROWS = 50
_MOST_ROWS = 2500  # that the choice of terms looks at
# A state's last change predicts its sensor's error, and so cuts the error by up to √2 with no
# hidden state at all. It must do better than that, where there is something left to explain.
_TREND_GAIN, _UNEXPLAINED = 0.6, 0.02
_DELAY_GAIN = 0.9
_WORSE = 1.5  # chosen terms that forecast this much worse than linear ones give way to those
HORIZON = 25
"""The steps over which terms are judged, unless a spec looks further ahead."""


def learned_states(spec: Spec) -> list[str]:
    """Return the states that have a model."""
    return [state for state in spec.states if state not in spec.given]


def open_states(spec: Spec) -> list[str]:
    """Return the learned states whose terms a spec does not list."""
    listed = {state for state, table in spec.model.items() if table.terms is not None}
    return [state for state in learned_states(spec) if state not in listed]


def linear_terms(spec: Spec) -> list[str]:
    """Return the inputs, the states that are no angles, and 1."""
    return [*spec.inputs, *(state for state in spec.states if state not in spec.angles), "1"]


def changes(spec: Spec, state: str, steps: Steps, rows: Ints) -> Floats:
    """Return a state's change in each of some transitions."""
    column = steps.states[:, spec.states.index(state)]
    return np.asarray(column[rows + 1] - column[rows])


def with_angles(spec: Spec, steps: Steps) -> tuple[Spec, Steps]:
    """Unwrap the spec's angles, and add to them each state that jumps by whole turns."""
    states, angles = steps.states.copy(), list(spec.angles)
    for name, column in zip(spec.states, states.T, strict=True):
        sizes = np.abs(np.diff(column))[steps.joined]
        leaps = sizes[sizes > math.pi / 2]
        wraps = len(leaps) and leaps.min() > 1.5 * math.pi and np.ptp(column) < 2.001 * math.pi
        if wraps and np.abs(column).max() < 1.001 * math.pi and name not in angles:
            angles.append(name)
        if name in angles:
            column[:] = np.unwrap(column)
    return changed(spec, angles=angles), steps._replace(states=states)


def with_structure(spec: Spec, steps: Steps, knows_delay: bool) -> Spec:
    """Return a spec with terms for each state that has none, and a delay unless it is known."""
    delay = 0 if knows_delay else _likeliest_delay(spec, steps)
    rows = _rows(steps, delay + max(reach_back(spec), longest_lag(spec)))
    best = with_terms(changed(spec, delay=spec.delay or delay), steps, open_states(spec), {})
    # An actuator that answers slowly does most after its delay, so earlier steps get their turn.
    while best.delay > spec.delay:
        sooner = with_terms(changed(spec, delay=best.delay - 1), steps, open_states(spec), {})
        if not (_errors(sooner, steps, rows) < _DELAY_GAIN * _errors(best, steps, rows)).any():
            break
        best = sooner
    curved = [s for s in open_states(spec) if not {*best.terms(s)} <= {*linear_terms(spec)}]
    return _steadier(best, curved, steps) if curved else best


def _steadier(spec: Spec, states: list[str], steps: Steps) -> Spec:
    """Give linear terms to states whose chosen ones fit each step well, but stray over many."""

    def with_linear(names: list[str]) -> Spec:
        model = spec.to_dict().get("model", {})
        for state in names:
            model[state]["terms"] = linear_terms(spec)
        return changed(spec, model=model)

    ahead = steps, max(spec.delay, longest_lag(spec)), HORIZON
    own, linear, still = forecast_errors([spec, with_linear(states)], *ahead)[1]
    strays = (own > _WORSE * linear) & (own > _UNEXPLAINED * still)
    if not (names := [state for state in states if strays[spec.states.index(state)]]):
        return spec
    mixed = forecast_errors([with_linear(names)], *ahead)[1][0]
    return with_linear(names) if (own > _WORSE * mixed)[strays].all() else spec


def prediction_errors(spec: Spec, steps: Steps, lags: int) -> dict[str, float]:
    """Return each state's held-out error, on the steps that follow at least `lags` others."""
    errors = _errors(spec, steps, _rows(steps, lags), floor=0.0)
    return dict(zip(learned_states(spec), errors.tolist(), strict=True))


def _rows(steps: Steps, lags: int) -> Ints:
    rows = steps.after(lags)
    if len(rows) < LEAST_ROWS:
        raise InputError(
            f"a fit needs {LEAST_ROWS} steps that each follow {lags} others, and there are "
            f"{len(rows)}: give a longer log, or longer episodes"
        )
    return np.asarray(rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)])


def _errors(spec: Spec, steps: Steps, rows: Ints, floor: float = GOOD_ENOUGH) -> Floats:
    errors = []
    for state in learned_states(spec):
        change = changes(spec, state, steps, rows)
        table = columns(spec, [*spec.terms(state)], steps, rows)
        usual = math.sqrt(np.mean(change**2))
        errors.append(math.hypot(held_out_error(table, change), floor * usual))
    return np.array(errors)


def _likeliest_delay(spec: Spec, steps: Steps) -> int:
    """Return the delay at which the stated terms, or else linear ones, predict clearly best."""
    # Without the last change, the pushes that built up a hidden speed would pass for late ones.
    plain = ["1", *spec.states, *spec.inputs]
    terms = {state: [*spec.terms(state)] for state in learned_states(spec)}
    terms |= {state: [*plain, f"{state} - prev({state})"] for state in open_states(spec)}
    lags = max(longest_lag(spec), reach_back(spec))
    longest = MAX_LAG if spec.inputs else 0
    while longest and len(steps.after(lags + longest)) < max(LEAST_ROWS, steps.joined.sum() / 3):
        longest -= 1
    if len(rows := runs(steps, lags + longest)) < LEAST_ROWS or not terms:
        return 0

    def score(late: Spec) -> Floats:
        tables = (
            (columns(late, terms[s], steps, rows), changes(spec, s, steps, rows)) for s in terms
        )
        return np.asarray(np.sum([log_errors(*table) for table in tables], axis=0))

    scores = np.array([score(changed(spec, delay=delay)) for delay in range(longest + 1)])
    delay = int(scores[:, 0].argmin())
    return delay if gain(scores[0], scores[delay], len(rows)) > -math.log(_DELAY_GAIN) else 0


def with_terms(
    spec: Spec, steps: Steps, states: Iterable[str], explained: Mapping[str, Floats]
) -> Spec:
    """Return a spec with new terms for some states.

    `explained` holds the part of a state's changes that drift accounts for, and no term need.
    """
    rows = _rows(steps, max(reach_back(spec), longest_lag(spec)))
    library = functools.cache(lambda trends: Library(spec, steps, rows, trends))
    model = spec.to_dict().get("model", {})
    for state in states:
        whole = np.diff(steps.states[:, spec.states.index(state)]) - explained.get(state, 0.0)
        change = whole[rows]
        terms, error = _chosen(library(False), change, state)
        if error > _UNEXPLAINED * change.std():
            with_trends, smaller = _chosen(library(True), change, state)
            terms = with_trends if smaller < _TREND_GAIN * error else terms
        # A drift by term was stated for other terms than these.
        table = {k: v for k, v in model.get(state, {}).items() if not isinstance(v, list | dict)}
        model[state] = table | {"terms": _with_slow_terms(spec, terms, steps, whole)}
    return changed(spec, model=model)


def _with_slow_terms(spec: Spec, terms: list[str], steps: Steps, change: Floats) -> list[str]:
    """Add simple terms that are worth little in one step, but whose effect is beyond doubt.

    They join together and leave one by one, since a heater's term is no use without its losses.
    """
    offered = [*terms, *linear_terms(spec), *(f"{name}**2" for name in spec.inputs)]
    offered, rows = [*dict.fromkeys(offered)][:MAX_TERMS], runs(steps, reach_back(spec))
    table, kept = columns(spec, offered, steps, rows), np.ones(len(offered), bool)
    errors = functools.partial(log_errors, change=change[rows], refit=True)
    if not gain(errors(table[:, : len(terms)]), best := errors(table), len(rows)):
        return terms
    for j in reversed(range(len(terms), len(offered))):
        kept[j] = False
        kept[j] = gain(errors(table[:, kept]), best, len(rows)) > 0
    return [*compress(offered, kept)]


def _chosen(library: Library, change: Floats, state: str) -> tuple[list[str], float]:
    terms = choose_terms(library, change, state)
    return [*map(text_of, terms)], held_out_error(library.columns(terms), change)

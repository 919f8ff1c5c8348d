"""What recorded steps leave unknown about a plant, and where its fitted model would mislead."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Ints
from zrls_gym.learning.fitting.bounds import noise_unit
from zrls_gym.learning.fitting.horizon import columns, gain, least_squares, log_errors, runs, sums
from zrls_gym.learning.fitting.library import DEEPEST_LAG, Library
from zrls_gym.learning.fitting.selection import choose_terms, held_out_error
from zrls_gym.learning.fitting.sensors import longer_step
from zrls_gym.learning.fitting.steps import Steps, evaluate, longest_lag
from zrls_gym.learning.fitting.structure import (
    LEAST_ROWS,
    changes,
    learned_states,
    linear_terms,
    open_states,
)
from zrls_gym.spec.expressions import MAX_LAG, variables
from zrls_gym.spec.schema import Spec, load_spec

# An input follows the states if they explain all but this share of its spread. The larger share
# only names the cause of an effect that does not show.
_FREE, _NEARLY_FREE = 0.05, 0.25
_SLOW = 4  # steps: an input that takes this many to outdo the noise is too weak for the step
_EVIDENT = 3.5  # standard deviations by which an effect is known; a new term needs more
_LONGEST = 250  # steps of dead time that are looked for
_LATE, _TOO_LATE = 0.05, 0.2  # how far dead time must cut the log error: to be named, and to harm
_KNOCK = 8.0  # times what 95% of the residuals stay under
_NOTICEABLE = 0.02  # of a state's range


class Finding(NamedTuple):
    """A weakness of a fit, with its remedy."""

    text: str
    harmful: bool = False
    """Whether a shield would be wrong about what its actions do."""
    weak: bool = False
    """Whether it is that an input does less in a step than the noise."""


def findings(start: Spec, spec: Spec, steps: Steps) -> list[Finding]:
    """Return what is wrong with a spec that was fitted from `start` to these steps."""
    rows, found = runs(steps, max(DEEPEST_LAG + spec.delay, longest_lag(spec))), []
    for name in spec.inputs:
        if finding := _dead_time(spec, name, steps) or _effect(start, spec, name, steps, rows):
            found.append(finding)
    if spec.inputs and not any(finding.harmful for finding in found):
        found += _unsteered(spec)
    return found


def knocks(spec: Spec, steps: Steps) -> Iterator[Finding]:
    """Yield the states whose noise bound is set by a few steps, and where the worst is."""
    rows = steps.after(longest_lag(spec))
    for state in (state for state in spec.states if spec.noise(state)):
        table, change = (
            evaluate(spec, [*spec.terms(state)], steps, rows),
            changes(spec, state, steps, rows),
        )
        defined = ~np.isnan(table).any(axis=1)
        fit = least_squares(table[defined], change[defined])
        errors = np.nan_to_num(np.abs(change - table @ fit))
        sizes = np.nan_to_num(errors / (noise_unit(spec, state, steps, rows) + 1e-100))
        worst, usual = sizes.argmax(), np.quantile(sizes[change != 0] if change.any() else 1, 0.95)
        span = np.ptp(steps.states[rows, spec.states.index(state)])
        if sizes[worst] > _KNOCK * usual > 0 and errors[worst] > _NOTICEABLE * span:
            time = steps.time[rows[worst]]
            yield Finding(
                f"the noise bound of {state} is {sizes[worst] / usual:,.0f} times what 95% of the "
                f"steps need, for an error of {errors[worst]:.2g} at "
                f"{f'{time:.6g} s' if steps.dt else f'row {time + 1:.0f}'}: if that is a knock "
                "which the shield need not allow for, cut it from the log"
            )


def steering_steps(spec: Spec, steps: Steps) -> int:
    """Return the steps that inputs need to outdo the noise of a limited state that only they move.

    A shield must look that far ahead, or it stops so near the limit that noise carries it over.
    """
    rows, slowest = runs(steps, longest_lag(spec)), 1
    for state in set[str]().union(*_limited_states(spec).values()):
        names = set[str]().union(*(_reads(spec, term) for term in spec.terms(state))) - {state}
        if names <= {*spec.inputs}:
            waits = (_wait(spec, state, name, steps, rows, refit=True) for name in names)
            slowest = max(slowest, min(filter(None, waits), default=1))
    return slowest


def _limited_states(spec: Spec) -> dict[str, set[str]]:
    """Return the learned states that each entry of `safe` reads, unless it also reads an input."""
    reads = {
        text: {
            v.name for limit in spec.constraints(text, "safe") for v in variables(limit.expression)
        }
        for text in spec.safe
    }
    return {
        text: learned
        for text, names in reads.items()
        if names.isdisjoint(spec.inputs) and (learned := names.difference(spec.given))
    }


def _effect(start: Spec, spec: Spec, name: str, steps: Steps, rows: Ints) -> Finding | None:
    """Say if an input's effect is unknown, rests on the form of the terms, or is slow to show."""
    acts = {state: own for state in spec.states if (own := _terms_in(spec, state, name))}
    if np.ptp(steps.inputs[rows, spec.inputs.index(name)]) == 0:
        ranged = any(start.terms(s).get(term) for s, own in acts.items() for term in own)
        text = f"the input {name} never changes, so its effect is unknown: vary it, or state ranges"
        return None if ranged else Finding(text, harmful=True)
    free = _free_share(spec, name, steps, rows)
    waits = [_wait(spec, state, name, steps, rows, refit=free > _NEARLY_FREE) for state in acts]
    waits = [wait for wait in waits if wait]
    if free < (_FREE if waits else _NEARLY_FREE):
        return Finding(
            f"the input {name} is a function of the states, as in a closed-loop log, so its effect "
            f"{'rests on the form of the terms' if waits else 'cannot be told from theirs'}: "
            "record again with a random signal added to it",
            harmful=not waits,
        )
    if not waits:
        # A term that was chosen and is not needed stands in for others, with a false coefficient.
        chosen = not set(acts).isdisjoint(open_states(start))
        cause = "that other states or inputs do not explain" if chosen else "beside the noise"
        return Finding(
            f"the input {name} shows no effect {cause}: move it by itself, further and for longer",
            harmful=chosen,
        )
    if min(waits) >= _SLOW:
        return Finding(
            f"in one step the input {name} does less than the noise may, so no tube can show that "
            f"it steers, and the shield will be cautious: {longer_step(steps, min(waits))}",
            weak=True,
        )
    return None


def _wait(spec: Spec, state: str, name: str, steps: Steps, rows: Ints, refit: bool) -> int:
    """Return the steps in which an input's terms outdo a state's noise.

    That is 0 if the other terms, with every linear one, do as well without them.
    """
    own = _terms_in(spec, state, name)
    others = [t for t in (*spec.terms(state), *linear_terms(spec)) if t not in (name, *own)]
    table = columns(spec, [*own, *dict.fromkeys(others)], steps, rows)
    change = changes(spec, state, steps, rows)
    without, whole = (log_errors(part, change, refit) for part in (table[:, len(own) :], table))
    if not gain(without, whole, len(rows), _EVIDENT):
        return 0
    fit, wait = least_squares(table, change), 1
    effect, errors = np.ptp(table[:, : len(own)] @ fit[: len(own)]), change - table @ fit
    while wait < len(rows) / 20 and wait * effect < np.quantile(np.abs(sums(errors, wait)), 0.99):
        wait *= 2
    return wait


def _free_share(spec: Spec, name: str, steps: Steps, rows: Ints) -> float:
    """Return what terms in the states leave of an input's spread, where it moves unclipped."""
    values = steps.inputs[:, spec.inputs.index(name)]
    sent = values[rows]
    rows = rows[(sent != values[rows - 1]) & (sent.min() < sent) & (sent < sent.max())]
    if len(rows) < LEAST_ROWS or not np.ptp(values[rows]):
        return 1.0
    rows = rows[:: 1 + len(rows) // 1000]
    bare = load_spec({"states": spec.states, "inputs": [], "angles": spec.angles})
    library, sent = Library(bare, steps, rows, trends=True), values[rows]
    terms = choose_terms(library, sent, name)
    return held_out_error(library.columns(terms), sent) / float(sent.std())


def _dead_time(spec: Spec, name: str, steps: Steps) -> Finding | None:
    """Say if an input explains a state better from further back than a spec can look."""
    longest = _LONGEST
    # Among many lags on few rows, one would fit by chance.
    while longest and len(steps.after(longest)) < max(5 * longest, steps.joined.sum() / 3):
        longest = 3 * longest // 4
    if longest <= MAX_LAG:
        return None
    rows, best, lag = runs(steps, longest + longest_lag(spec)), 0.0, 0
    earlier = steps.inputs[rows[:, None] - np.arange(longest + 1), spec.inputs.index(name)]
    for state in learned_states(spec) if len(rows) >= LEAST_ROWS else ():
        terms = [*linear_terms(spec), f"{state} - prev({state})", *spec.terms(state)]
        table = columns(spec, [t for t in terms if name not in _reads(spec, t)], steps, rows)
        change = changes(spec, state, steps, rows)
        fresh = earlier - table @ least_squares(table, earlier)
        match = np.abs(change @ fresh) / (np.linalg.norm(fresh, axis=0) + 1e-300)
        lags = int(match[: MAX_LAG + 1].argmax()), int(match.argmax())
        near, far = (log_errors(np.column_stack([table, earlier[:, k]]), change) for k in lags)
        sooner = np.minimum(near, log_errors(table, change))
        best, lag = max((best, lag), (gain(sooner, far, len(rows)), lags[1]))
    if best < _LATE:
        return None
    return Finding(
        f"the input {name} acts about {lag} steps late, through dead time or a state that is not "
        f"measured, and a spec's delay is at most {MAX_LAG}: "
        f"{longer_step(steps, -(-lag // (MAX_LAG - DEEPEST_LAG)))}",
        harmful=best > _TOO_LATE,
    )


def _unsteered(spec: Spec) -> Iterator[Finding]:
    """Yield each limit that no input reaches, through any chain of terms."""
    reads = {s: set[str]().union(*(_reads(spec, t) for t in spec.terms(s))) for s in spec.states}
    steered = set(spec.inputs)
    while more := {s for s in spec.states if s not in steered and reads[s] & steered}:
        steered |= more
    for text, states in _limited_states(spec).items():
        if not states & steered:
            yield Finding(
                f"no input is seen to move {' or '.join(sorted(states))}, so the shield cannot "
                f'keep "{text}": move the inputs further and for longer, or state its terms',
                harmful=True,
            )


def _terms_in(spec: Spec, state: str, name: str) -> list[str]:
    return [term for term in spec.terms(state) if name in _reads(spec, term)]


def _reads(spec: Spec, term: str) -> set[str]:
    return {variable.name for variable in variables(spec.expression(term, "model"))}

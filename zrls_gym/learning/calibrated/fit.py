"""The arrays of a calibrated model, and the constants that it was tuned with."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.references import by_reference
from zrls_gym.models.model_set import ModelSet
from zrls_gym.models.prior import UNKNOWN_RANGE, prior
from zrls_gym.reach.program import Program, constraint_reads
from zrls_gym.spec.expressions import variables
from zrls_gym.spec.schema import Spec

DEVIATIONS = 3.0
"""The standard deviations in the spread of a state that has no stated noise."""


@by_reference
class Tuning(NamedTuple):
    """The constants of a calibrated fit. They were chosen on the envs of `zrls bench`."""

    forgetting: float  # the spec's λ
    # The margin over the worst recent error rises at each miss, and sinks between them.
    miss_rate: float = 0.004  # that it aims for
    first_margin: float = 2.5
    most_margin: float = 4.0
    margin_step: float = 0.5
    peak_decay: float = 0.95  # of the worst error, in a step; real plants' errors come in bursts
    # A few wild rows, as in a crash, are clipped. Many are a change of plant.
    wild: float = 4.0  # an error of this many times the fit's own spread
    wild_decay: float = 0.95  # of their count, in a step
    rare: float = 8.0  # the count under which they are clipped
    settled: float = 20.0  # rows before any is
    # The short memory is 1/(1 - λ) rows, and a long one keeps what it no longer excites.
    haste: float = 0.9  # the most by which persistent errors shorten the short one
    rows_a_term: float = 3.0  # its least length
    long_memory: float = 40.0  # in short ones
    long_share: float = 0.08  # its weight
    # Along a tube, errors are correlated as they lately were.
    error_memory: float = 100.0  # rows
    trust: float = 0.5  # across states; with all of it, the set would be too thin to hold
    bursts: float = 1.5  # from step to step; large errors persist more than the mean says


OUTPUT = np.dtype(
    [
        ("fitted", np.int64),  # whether the state has no stated noise, and so is learned here
        ("terms", np.int64),
        ("intercept", np.int64),  # the term that is a number, or -1
        ("rows", np.float64),  # learned so far
        ("variance", np.float64),  # what the fit leaves unexplained; 0 until it can tell
        ("spread", np.float64),  # of a step's error, in use
        ("margin", np.float64),
        ("peak", np.float64),  # a fading maximum of the errors, times the margin
        ("error", np.float64),  # the last one, in units of `spread`
        ("lag_covariance", np.float64),  # the mean product of two such errors in a row
        ("outliers", np.float64),  # a fading count of wild rows
        ("deviation", np.float64),  # of the fit itself, as last worked out along a tube
    ]
)
COEFFICIENT = np.dtype(
    [
        ("center", np.float64),
        ("low", np.float64),  # the centre, less and plus its spread
        ("high", np.float64),
        ("floor", np.float64),  # its range
        ("ceiling", np.float64),
        ("steered", np.int64),  # whether its term depends on an input
    ]
)


@by_reference
class Fit(NamedTuple):
    """A regression for each state that has no stated noise, padded to a common shape."""

    stated: ModelSet  # of the other states
    outputs: Records  # (states,) of OUTPUT
    coefficients: Records  # (states, terms) of COEFFICIENT
    roots: Floats  # (states, terms, terms) of the coefficients' covariance, in DEVIATIONS
    # For each memory, the covariance of the rows (φ, y) in its lower triangle, and then their mean.
    moments: Floats  # (states, 2, terms + 2, terms + 1)
    error_covariance: Floats  # (states, states), in units of their spreads
    order: Ints  # the variables, with the constrained ones first
    # Scratch: a tube's covariance in that order, with what a step adds to each state as a last row.
    covariance: Floats
    tuning: Tuning


def new_fit(spec: Spec, program: Program) -> Fit:
    """Return the model before anything is measured."""
    fitted = [state for state in spec.states if spec.noise(state) is None]
    (n_states, widest), size = program.terms.shape, len(program.variables)
    outputs, coefficients = np.zeros(n_states, OUTPUT), np.zeros((n_states, widest), COEFFICIENT)
    outputs["intercept"], outputs["margin"] = -1, 1.0
    for i in map(spec.states.index, fitted):
        terms, row = spec.terms(spec.states[i]), coefficients[i]
        outputs["fitted"][i], outputs["terms"][i] = True, len(terms)
        for j, (term, limits) in enumerate(terms.items()):
            tree = spec.expression(term, f"model.{spec.states[i]}.terms")
            if isinstance(tree, float) and tree:
                outputs["intercept"][i] = j
            low, high = limits or UNKNOWN_RANGE
            steered = any(variable.name in spec.inputs for variable in variables(tree))
            row[j] = (low + high) / 2, low, high, low, high, steered
    constrained = constraint_reads(program)[: program.n_safe].any(axis=0)
    return Fit(
        stated=prior(spec, without=fitted),
        outputs=outputs,
        coefficients=coefficients,
        roots=np.eye(widest) * (coefficients["high"] - coefficients["center"])[:, None],
        moments=np.zeros((n_states, 2, widest + 2, widest + 1)),
        error_covariance=np.zeros((n_states, n_states)),
        order=np.argsort(~constrained, kind="stable"),
        covariance=np.zeros((size + 1, size)),
        tuning=Tuning(forgetting=spec.forgetting),
    )


@hot_kernel
def stride(terms: int) -> int:
    """Return how seldom a fit does what costs the square of its terms, or more.

    A fit of many terms rests on many rows, so one more row or step changes it little.
    """
    return max(1, terms // 8)


@kernel
def autocorrelation(fit: Fit, i: int) -> float:
    """Return the correlation, from 0 to 1, of a state's errors from step to step."""
    square = fit.error_covariance[i, i]
    return float(min(max(fit.outputs[i].lag_covariance / square, 0.0), 1.0)) if square else 0.0


@kernel
def is_unfitted(fit: Fit) -> bool:
    """Say whether some state has had too few rows to tell its noise from its terms."""
    unfitted = False
    for i in range(len(fit.outputs)):
        unfitted |= fit.outputs[i].fitted != 0 and fit.outputs[i].variance == 0.0
    return unfitted

"""The arrays of a calibrated model, and the constants that it was tuned with."""

from typing import Any, NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.matrices import padded
from zrls_gym._base.references import by_reference
from zrls_gym.learning.calibrated.network import Batch, Network, new_batch, new_network
from zrls_gym.models.model_set import ModelSet
from zrls_gym.models.prior import UNKNOWN_RANGE, prior
from zrls_gym.reach.program import Program, constraint_reads
from zrls_gym.spec.expressions import variables
from zrls_gym.spec.schema import Spec

DEVIATIONS = 3.0
"""The standard deviations in the spread of a state that has no stated noise."""
_LEARNED_RANGE = (-1.5, 1.5)  # of the learned term's coefficient: 1 if the network is right


@by_reference
class Tuning(NamedTuple):
    """The constants of a calibrated fit. They were chosen on the envs of `zrls bench`."""

    forgetting: float  # the spec's λ
    few_rows: float = 3.0  # the spread grows by this over the degrees of freedom, as Student's t
    # The margin over the worst recent error rises at each miss, and sinks between them.
    miss_rate: float = 0.002  # that it aims for
    first_margin: float = 2.5
    most_margin: float = 5.0
    margin_step: float = 0.5
    peak_decay: float = 0.9  # of the worst error, in a step; real plants' errors come in bursts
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
    # Along a tube, errors are correlated from step to step as they lately were.
    error_memory: float = 100.0  # rows
    bursts: float = 1.5  # large errors persist more than the mean says
    # A filter's own tubes have no new bursts, and a lower least caution.
    new_bursts: float = 1.25  # the share of a burst's variance that its later steps allow for
    least_caution: float = 1.0  # see `caution`
    youth: float = 5000.0  # the rows after which half of the rest is left
    # The network.
    width: int = 32  # of its hidden layers
    capacity: int = 4096  # rows that it remembers
    batch: int = 32  # rows in one of Adam's steps
    recency: float = 2.0  # a row's age is a uniform share to this power
    rate: float = 0.015
    eager_steps: float = 2000.0  # after which the square of that rate has halved
    decay: float = 0.1  # of the weights, against the rate
    averaging: float = 0.9  # the share of the network in use that each step leaves
    hardest: float = 3.0  # the most that a row pulls, in units of its guessed error
    size_pull: float = 0.15  # on that guess
    eagerness: float = 6.0  # further steps for each step of the plant, at first
    eager_rows: float = 500.0  # after which those have halved
    rescaling: float = 1 / 32  # the share of its rows that must be new for new scales
    least_part: float = 0.1  # of the errors' variance that a learned term must be, to be of use
    slowest: int = 8  # a network that is of no use is trained once in so many rows
    finest: float = 5.0  # the logarithm of the most that it takes an error to shrink by
    # The spread follows the network's guess at an error's size, as far as errors have done so.
    size_memory: float = 300.0  # rows
    size_range: float = 3.0  # the logarithm of the most that it is scaled by


OUTPUT = np.dtype(
    [
        ("fitted", np.int64),  # whether the state has no stated noise, and so is learned here
        ("learned", np.int64),  # whether its last term is the network's
        ("terms", np.int64),
        ("intercept", np.int64),  # the term that is a number, or -1
        ("rows", np.float64),  # learned so far
        ("variance", np.float64),  # what the fit leaves unexplained; 0 until it can tell
        ("spread", np.float64),  # of a step's error, in use
        ("margin", np.float64),
        ("peak", np.float64),  # a fading maximum of the errors, times the margin
        ("mean_square", np.float64),  # of recent errors, over spread²
        ("lag_covariance", np.float64),  # the mean product of two errors in a row, likewise
        ("outliers", np.float64),  # a fading count of wild rows
        ("part", np.float64),  # the mean square of the learned term's part, over `variance`
        ("short_weight", np.float64),  # the mean weight of a row in each memory
        ("long_weight", np.float64),
        # Of the logarithms of the network's guess at an error's size, and of that size:
        ("mean_guess", np.float64),
        ("recent_guess", np.float64),
        ("recent_size", np.float64),
        ("guess_variance", np.float64),
        ("guess_covariance", np.float64),
    ]
)
LOCAL = np.dtype(
    [
        ("error", np.float64),  # the last one, in units of the spread
        ("change", np.float64),  # the last one, clipped if it was wild
        # At the tube's present step:
        ("deviation", np.float64),  # of the fit itself, as last worked out
        ("term", np.float64),  # the network's
        ("guess", np.float64),
        ("factor", np.float64),  # on the spread
        ("added", np.float64),  # the square of the spread of the step's new error
        ("correlation", np.float64),  # ρ, of errors from step to step
        ("burst", np.float64),  # the share that a new burst adds to the variance
        ("likeness", np.float64),  # ρ + ρ² + …, over the steps so far
    ]
)
COUNT = np.dtype([("rows", np.int64), ("steps", np.int64), ("scaled", np.int64)])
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
class Training(NamedTuple):
    """What the network is learned from, and by."""

    live: Floats  # the layers that Adam moves
    adam: Floats  # (2, *layers) the gradient's mean, and its mean square
    rows: Floats  # (capacity, inputs + states) a ring of the network's inputs, and the changes
    moments: Floats  # their covariance in its lower triangle, and then their mean
    affine: Floats  # a layer from z to the changes, of which the network learns the residual
    counts: Records  # (1,) of COUNT: rows so far, Adam's steps, and the rows at the last scaling


@by_reference
class Fit(NamedTuple):
    """A regression for each state that has no stated noise, padded to a common shape."""

    stated: ModelSet  # of the other states
    outputs: Records  # (states,) of OUTPUT
    coefficients: Records  # (states, terms) of COEFFICIENT
    roots: Floats  # (states, terms, terms) of the coefficients' covariance, in DEVIATIONS
    # For each memory, the covariance of the rows (φ, y) in its lower triangle, and then their mean.
    moments: Floats  # (states, 2, terms + 2, terms + 1)
    network: Network
    training: Training
    copies: Ints  # (1,) how many plants teach this model
    reads: Ints  # the registers of the network's inputs; none if every state has stated terms
    order: Ints  # the variables, with the constrained ones first
    local: Records  # (states,) of LOCAL
    batch: Batch
    jacobian: Floats  # (inputs, states) scratch: the slopes of the learned terms
    row: Floats  # scratch: a row for the network, or one state's terms
    covariance: Floats  # scratch: that of a tube's errors, in that order
    factors: Floats  # scratch: a square root of it, and its transpose
    tuning: Tuning

    def shared(self) -> tuple[Any, ...]:
        """Return what copies of a plant learn together. The rest is of one plant, or scratch."""
        return self[1 : self._fields.index("reads")]


def new_fit(spec: Spec, program: Program) -> Fit:
    """Return the model before anything is measured."""
    fitted = [state for state in spec.states if spec.noise(state) is None]
    n_states, size, widest = len(spec.states), len(program.variables), program.terms.shape[1] + 1
    tuning, reads = Tuning(forgetting=spec.forgetting), np.zeros(0, np.int64)
    outputs, coefficients = np.zeros(n_states, OUTPUT), np.zeros((n_states, widest), COEFFICIENT)
    outputs["intercept"], outputs[["margin", "short_weight", "long_weight"]] = -1, 1.0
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
        if spec.states[i] not in spec.model or spec.model[spec.states[i]].terms is None:
            row[len(terms)] = 0.0, *_LEARNED_RANGE, *_LEARNED_RANGE, False
            outputs["learned"][i], outputs["terms"][i] = True, len(terms) + 1
            reads = program.terms[i, 1 : len(terms)].copy()  # the states and the inputs
    constrained = constraint_reads(program)[: program.n_safe].any(axis=0)
    network, row_size = new_network(len(reads), tuning.width, n_states), len(reads) + n_states
    return Fit(
        stated=prior(spec, without=fitted),
        outputs=outputs,
        coefficients=coefficients,
        roots=np.eye(widest) * (coefficients["high"] - coefficients["center"])[:, None],
        moments=np.zeros((n_states, 2, widest + 2, widest + 1)),
        network=network,
        training=Training(
            live=network.layers.copy(),
            adam=np.zeros((2, *network.layers.shape)),
            rows=np.zeros((tuning.capacity if len(reads) else 0, row_size)),
            moments=np.zeros((row_size + 1, row_size)),
            affine=np.zeros((len(reads) + 1, padded(n_states))),
            counts=np.zeros(1, COUNT),
        ),
        copies=np.ones(1, np.int64),
        reads=reads,
        local=np.zeros(n_states, LOCAL),
        batch=new_batch(network, max(tuning.batch, len(reads))),
        jacobian=np.zeros((len(reads), padded(n_states))),
        row=np.zeros(max(widest, row_size)),
        order=np.argsort(~constrained, kind="stable"),
        covariance=np.zeros((size, padded(size))),
        factors=np.zeros((2, size, padded(size))),
        tuning=tuning,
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
    square = fit.outputs[i].mean_square
    return float(min(max(fit.outputs[i].lag_covariance / square, 0.0), 1.0)) if square else 0.0


@kernel
def caution(fit: Fit) -> float:
    """Return the share of its later steps' errors that a tube allows for.

    A filter decides anew at each step, and so can answer errors as they come. It relies on that
    more as the model ages, since a young model's errors are its own faults, which last.
    """
    least = fit.tuning.least_caution
    return float(least + (1.0 - least) / (1.0 + most_rows(fit) / fit.tuning.youth))


@kernel
def most_rows(fit: Fit) -> float:
    """Return how many rows the best-taught state has learned from."""
    rows = 0.0
    for i in range(len(fit.outputs)):
        rows = max(rows, fit.outputs[i].rows)
    return rows


@kernel
def is_useful(fit: Fit) -> bool:
    """Say whether some learned term explains a fair part of its state's change."""
    useful = False
    for i in range(len(fit.outputs)):
        useful |= fit.outputs[i].part > fit.tuning.least_part
    return useful


@kernel
def is_unfitted(fit: Fit) -> bool:
    """Say whether some state has had too few rows to tell its noise from its terms."""
    unfitted = False
    for i in range(len(fit.outputs)):
        unfitted |= fit.outputs[i].fitted != 0 and fit.outputs[i].variance == 0.0
    return unfitted

"""Kernels that keep what Algorithm 2 knows of a plant, and load it into the shield's tube.

It is the recursion of `zrls_gym.paper.Identifier`, with what a long closed loop needs: the
covariance is kept as a square root and cannot wind up, the noise bound may differ from step to
step, and angles may wrap.
"""

import math
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.jit import allocating_kernel, kernel, parallel_kernel
from zrls_gym._base.references import Table, by_reference
from zrls_gym.models.model_set import ModelSet
from zrls_gym.paper.published import COVARIANCE, RADIUS
from zrls_gym.paper.transitions import survey
from zrls_gym.reach.enclosure import run_tape
from zrls_gym.reach.tube import load_action, start
from zrls_gym.sets.reduction import reduce_generators
from zrls_gym.shields.filter import Filter
from zrls_gym.shields.stepping import note
from zrls_gym.spec.schema import MAX_ORDER, Spec

WINDOW = 5
"""N_D, as in both of the paper's nonlinear examples."""
ORDER = MAX_ORDER
"""As high as a tube allows, so that what is boxed has mostly been forgotten already."""

UNBOUNDED = 1e300
"""Where a range ends, for a saved state, which holds no infinity."""
_LEAST_WEIGHT = 1e-6  # the gain depends on Q only through Q/P₀, the weight of the initial guess


class Estimate(NamedTuple):
    """The set of [Δf A B], and the sliding window. The regressors are 1, the states, the inputs."""

    center: Floats  # (states, regressors)
    generators: Floats  # (states, regressors, capacity), for each state's own row of the model
    root: Floats  # (regressors, regressors), with P = root·rootᵀ
    points: Floats  # (WINDOW, states + inputs), newest first
    next_states: Floats  # (WINDOW, states)
    residuals: Floats  # (WINDOW, states)
    counts: Ints  # (2,) the generators in use, and the steps in the window
    angles: Ints  # the states that wrap
    weight: float  # the Q of Theorem 1
    forgetting: float


def initial_estimate(spec: Spec) -> Estimate:
    """Return the paper's P₀ and G₀, about the model in which nothing moves."""
    n_states, size = len(spec.states), 1 + len(spec.states) + len(spec.inputs)
    bounds = [spec.noise(state) for state in spec.states]
    return Estimate(
        center=np.eye(n_states, size, 1),
        generators=np.tile(RADIUS * np.eye(size, ORDER * size + 1), (n_states, 1, 1)),
        root=math.sqrt(COVARIANCE) * np.eye(size),
        points=np.zeros((WINDOW, size - 1)),
        next_states=np.zeros((WINDOW, n_states)),
        residuals=np.zeros((WINDOW, n_states)),
        counts=np.array([size, 0], np.int64),
        angles=np.array([spec.states.index(name) for name in spec.angles], np.int64),
        weight=max(_LEAST_WEIGHT, sum(b * b for b in bounds if isinstance(b, float))),
        forgetting=float(spec.forgetting),
    )


@by_reference
class Pair(NamedTuple):
    """A filter, and the estimate that stands in for its own learning."""

    shield: Filter
    estimate: Estimate


@parallel_kernel
def learn_rows(
    pairs: Table[Pair], copies: Ints, states: Floats, results: Floats, learn: float
) -> None:
    """Do what `stepping.run` does to observe."""
    for index in copies:
        pair = pairs[index]
        results[index, 0] = _learn(pair.shield, pair.estimate, states[index], learn > 0.0)


@allocating_kernel
def _learn(shield: Filter, estimate: Estimate, measured: Floats, learn: bool) -> int:
    predictor, after = shield.predictor, measured.copy()
    point, n_states = predictor.point, len(after)
    row, noise = np.ones(len(estimate.root)), np.empty(n_states)
    program, reach = predictor.program, predictor.reach
    # The terms of the affine model are the regressors, with the inputs as late as the spec says.
    width = start(program, reach, point, point[:0])
    load_action(program, reach, shield.actions.chosen, width)
    run_tape(program.tape, reach.registers, program.terms_start, len(program.tape), width)
    values, defined = reach.registers.values, True
    for j in range(1, len(row)):
        row[j] = values[program.terms[0, j]].center
    for i in range(n_states):
        noise[i] = values[program.noise[i]].high + 2 * program.variables[i].sensor
        defined &= math.isfinite(noise[i])
    # No affine model can follow a jump of 2π, so the step is learned without it.
    for i in estimate.angles:
        after[i] -= math.tau * np.rint((after[i] - point[i]) / math.tau)
    flags = note(shield, shield.observe(after, False))
    # A step whose noise bound is undefined teaches nothing.
    if learn and defined:
        _update(estimate, row, after, noise)
        _slide(estimate, row, after)
    for i in estimate.angles:
        turns = math.tau * np.rint(after[i] / math.tau)
        point[i] -= turns
        if learn and turns != 0.0:
            _shift(estimate, i, -turns)
    publish(predictor.model, estimate)
    return flags


@allocating_kernel
def publish(model: ModelSet, estimate: Estimate) -> None:
    """Load the estimate into a filter's model, which is of the change of each state.

    The centre of Z_L joins the offset Δf, and the widths of Z_L and Z_ε join the noise.
    """
    rows = len(estimate.root)
    size, steps = estimate.counts[0], estimate.counts[1]
    slopes = np.empty(len(estimate.center))
    delta = survey(estimate.points[:steps], estimate.next_states[:steps], slopes)
    for i in range(len(slopes)):
        least = most = estimate.residuals[0, i]
        for k in range(1, steps):
            least, most = min(least, estimate.residuals[k, i]), max(most, estimate.residuals[k, i])
        output = model.outputs[i]
        output.size, output.slack = max(size, output.terms), (most - least + slopes[i] * delta) / 2
        for j in range(output.terms):
            center = hull = 0.0
            target = model.generators[i, j]
            for g in range(output.size):
                target[g] = 0.0
            if j < rows:
                center = estimate.center[i, j] - (j == 1 + i) + (j == 0) * (least + most) / 2
                source = estimate.generators[i, j]
                for g in range(size):
                    target[g] = source[g]
                    hull += abs(source[g])
            box = model.coefficients[i, j]
            box.center, box.low, box.high = center, center - hull, center + hull
            box.floor, box.ceiling = -UNBOUNDED, UNBOUNDED


@allocating_kernel
def _update(estimate: Estimate, row: Floats, after: Floats, noise: Floats) -> None:
    """Apply Proposition 1 with the gain of Theorem 1."""
    root, rows, size = estimate.root, len(row), estimate.counts[0]
    shadow, gain = np.empty(max(rows, size)), np.zeros(rows)
    trace = 0.0
    for entry in root.flat:
        trace += entry * entry
    # The paper assumes persistent excitation. Without it, forgetting would overflow P.
    growth = estimate.forgetting**-0.5 if trace <= 1.000001 * rows * COVARIANCE else 1.0
    variance = estimate.weight
    _cast(root, rows, row, growth, shadow)
    for g in range(rows):
        variance += shadow[g] * shadow[g]
    for j in range(rows):
        for g in range(rows):
            gain[j] += root[j, g] * shadow[g] / variance
    # Potter's update of the square root.
    _deflate(root, rows, gain, 1 / (1 + math.sqrt(estimate.weight / variance)), shadow)
    for i in range(len(after)):
        generators, residual = estimate.generators[i], _residual(estimate, i, row, after[i])
        _cast(generators, size, row, growth, shadow)
        _deflate(generators, size, gain, 1.0, shadow)
        for j in range(rows):
            estimate.center[i, j] += gain[j] * residual
            generators[j, size] = -gain[j] * noise[i]
        estimate.counts[0] = size + 1
        if size == ORDER * rows:
            estimate.counts[0] = reduce_generators(generators, rows, size + 1, size // 2)


@kernel
def _cast(columns: Floats, size: int, row: Floats, growth: float, shadow: Floats) -> None:
    """Scale the first `size` columns by `growth`, and write row·columns to `shadow`."""
    for g in range(size):
        shadow[g] = 0.0
    for j in range(len(row)):
        line, weight = columns[j], row[j]
        for g in range(size):
            line[g] *= growth
            shadow[g] += weight * line[g]


@kernel
def _deflate(columns: Floats, size: int, gain: Floats, share: float, shadow: Floats) -> None:
    """Take share·gain·shadow from the first `size` columns."""
    for j in range(len(gain)):
        line, weight = columns[j], share * gain[j]
        for g in range(size):
            line[g] -= weight * shadow[g]


@kernel
def _residual(estimate: Estimate, i: int, row: Floats, measured: float) -> float:
    for j in range(len(row)):
        measured -= estimate.center[i, j] * row[j]
    return measured


@kernel
def _slide(estimate: Estimate, row: Floats, after: Floats) -> None:
    """Put the step that has just been learned at the head of the window."""
    for window in (estimate.points, estimate.next_states, estimate.residuals):
        for k in range(WINDOW - 1, 0, -1):
            for j in range(window.shape[1]):
                window[k, j] = window[k - 1, j]
    for j in range(len(row) - 1):
        estimate.points[0, j] = row[1 + j]
    for i in range(len(after)):
        estimate.next_states[0, i] = after[i]
        estimate.residuals[0, i] = _residual(estimate, i, row, after[i])
    estimate.counts[1] = min(estimate.counts[1] + 1, WINDOW)


@kernel
def _shift(estimate: Estimate, state: int, offset: float) -> None:
    """Describe the same plant after `offset` is added to every value of one state."""
    for i in range(len(estimate.center)):
        estimate.center[i, 0] += offset * ((i == state) - estimate.center[i, 1 + state])
        for g in range(estimate.counts[0]):
            estimate.generators[i, 0, g] -= offset * estimate.generators[i, 1 + state, g]
    for g in range(len(estimate.root)):
        estimate.root[0, g] -= offset * estimate.root[1 + state, g]
    for k in range(WINDOW):
        estimate.points[k, state] += offset
        estimate.next_states[k, state] += offset

"""Kernels that train the network online.

An affine fit of all remembered rows gives the scales of its inputs and outputs. Adam's steps teach
a live copy what that fit leaves. The network that tubes use is a running mean of the live one.
"""

import math

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import allocating_kernel, kernel
from zrls_gym._base.lanes import LANES, put, root, take
from zrls_gym._base.matrices import multiply, transpose
from zrls_gym._base.rows import add, clear, dot, scale
from zrls_gym.learning.calibrated.fit import Fit, is_useful
from zrls_gym.learning.calibrated.network import LAYERS, forward, load
from zrls_gym.learning.calibrated.regression import inverse_root, track

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, so sampling needs no generator
_MOMENTUM, _SQUARES = 0.9, 0.99  # Adam's decays


@kernel
def remember(fit: Fit, row: Floats) -> None:
    """Keep a row of the states, the inputs and each state's change, and learn if that is due."""
    training, tuning = fit.training, fit.tuning
    count, capacity = training.counts[0], len(training.rows)
    scale(training.rows[count.rows % capacity], 1.0, row, len(row))
    count.rows += 1
    kept = min(count.rows, capacity)
    track(training.moments, row, 1.0 / kept)
    if count.rows < tuning.rows_a_term * (1 + len(fit.reads)) + tuning.settled:
        return
    if count.rows - count.scaled >= tuning.rescaling * kept:
        count.scaled = count.rows
        _rescale(fit)
    # Most is learned early. Later, copies that share a model take one turn between them.
    idle = count.rows > tuning.eager_rows and not is_useful(fit)
    period = tuning.slowest if idle else min(fit.copies[0], 1 + count.rows // capacity)
    if count.rows % period == 0:
        for _ in range(1 + int(tuning.eagerness / (1.0 + count.rows / tuning.eager_rows))):
            _descend(fit, kept)


@allocating_kernel
def _rescale(fit: Fit) -> None:
    """Fit the changes to z and 1, and take the network's scales from that."""
    moments, affine, scaling = fit.training.moments, fit.training.affine, fit.network.scaling
    size, mean = len(fit.reads), fit.training.moments[-1]
    factor, inverse, whitened = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    for j in range(size):
        deviation = math.sqrt(moments[j, j])
        scaling[0, j] = mean[j]
        scaling[1, j] = 1.0 / deviation if deviation > 1e-7 * abs(mean[j]) else 0.0
        for k in range(j + 1):
            factor[j, k] = moments[j, k] * scaling[1, j] * scaling[1, k] + 1e-9 * (j == k)
    inverse_root(factor, size, inverse)
    for i in range(len(fit.outputs)):
        clear(whitened, 0, size)
        for j in range(size):
            add(whitened, moments[size + i, j] * scaling[1, j], inverse[j], size)
        for j in range(size):
            affine[j, i] = dot(inverse[j], whitened, size)
        whole, affine[size, i] = moments[size + i, size + i], mean[size + i]
        scaling[2, i] = math.sqrt(max(whole - dot(whitened, whitened, size), 1e-12 * whole))


@kernel
def _pull(fit: Fit, kept: int) -> None:
    """Run the live network on a batch, and write how each output should move.

    Recent rows are the likelier to be picked.
    """
    training, network, tuning, batch = fit.training, fit.network, fit.tuning, fit.batch
    count, inputs, states = training.counts[0], len(fit.reads), len(fit.outputs)
    changes, pulls = batch.slopes[0], batch.slopes[LAYERS]
    for k in range(tuning.batch):
        share = ((count.steps * tuning.batch + k) * _GOLDEN) % 1.0
        age = int(kept * share**tuning.recency)
        row = training.rows[(count.rows - 1 - age) % len(training.rows)]
        load(network, batch, k, row)
        scale(changes[k], 1.0, row[inputs:], states)
    forward(training.live, network.sizes, batch, tuning.batch)
    multiply(pulls, batch.values[0], training.affine, tuning.batch, inputs + 1, states)
    for k in range(tuning.batch):
        for i in range(states):
            unit, size = network.scaling[2, i], batch.values[LAYERS, k, states + i]
            left = (changes[k, i] - pulls[k, i]) / unit if unit else 0.0
            # A Gaussian's likelihood, but no row pulls harder than one that is a little wild.
            error = (left - batch.values[LAYERS, k, i]) * math.exp(-size)
            pulls[k, i] = min(max(error, -tuning.hardest), tuning.hardest)
            pulls[k, states + i] = tuning.size_pull * (
                min(error * error, tuning.hardest**2) - (size > -tuning.finest)
            )


@allocating_kernel
def _descend(fit: Fit, kept: int) -> None:
    """Take one of Adam's steps."""
    count, sizes, tuning = fit.training.counts[0], fit.network.sizes, fit.tuning
    values, pulls, rows = fit.batch.values, fit.batch.slopes, tuning.batch
    count.steps += 1
    _pull(fit, kept)
    columns = values.shape[2]
    turned, gradient = np.empty((columns, max(rows, columns))), np.empty((columns, columns))
    for k in range(LAYERS - 1, -1, -1):
        size, width = sizes[k], sizes[k + 1]
        transpose(turned, values[k], rows, size + 1)
        multiply(gradient, turned, pulls[k + 1], size + 1, rows, width)
        if k:
            transpose(turned, fit.training.live[k], size, width)
            multiply(values[k], pulls[k + 1], turned, rows, width, size)
        for row in range(rows if k else 0):
            for g in range(0, size, LANES):
                block = take(values[k, row], g, g + LANES) * take(pulls[k, row], g, g + LANES)
                put(pulls[k, row], g, g + LANES, block)
        _move_layer(fit, k, gradient)


@kernel
def _move_layer(fit: Fit, k: int, gradient: Floats) -> None:
    """Move a live layer along its gradient, shrink it a little, and let the one in use follow."""
    training, tuning, steps = fit.training, fit.tuning, fit.training.counts[0].steps
    rate = tuning.rate / math.sqrt(1.0 + steps / tuning.eager_steps)
    unbiased = rate * math.sqrt(1.0 - _SQUARES**steps) / (1.0 - _MOMENTUM**steps)
    size, width = fit.network.sizes[k], fit.network.sizes[k + 1]
    for j in range(size + 1):
        live, used = training.live[k, j], fit.network.layers[k, j]
        means, squares = training.adam[0, k, j], training.adam[1, k, j]
        kept = 1.0 - rate * tuning.decay * (j < size)
        for g in range(0, width, LANES):
            pull, stop = take(gradient[j], g, width), g + LANES
            mean = _MOMENTUM * take(means, g, stop) + (1.0 - _MOMENTUM) * pull
            square = _SQUARES * take(squares, g, stop) + (1.0 - _SQUARES) * (pull * pull + 1e-12)
            weights = kept * take(live, g, stop) + unbiased * mean / root(square)
            put(means, g, stop, mean)
            put(squares, g, stop, square)
            put(live, g, stop, weights)
            put(used, g, stop, weights + tuning.averaging * (take(used, g, stop) - weights))

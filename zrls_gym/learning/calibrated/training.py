"""Kernels that train the network online, and publish it with a last layer from least squares.

A live copy takes Adam's steps on remembered rows. Now and then its hidden layers are copied to the
network that tubes use, and the changes are regressed on [1, z, h(z)] with exponential forgetting.
What that adds to the regression on [1, z] alone is the learned term.
"""

import math

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import allocating_kernel, kernel
from zrls_gym._base.lanes import LANES, put, repeated, root, take
from zrls_gym._base.rows import add, clear, dot, scale
from zrls_gym.learning.calibrated.fit import Fit, is_useful
from zrls_gym.learning.calibrated.network import LAYERS, Network, copy_network, forward, multiply
from zrls_gym.learning.calibrated.regression import inverse_root

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, so sampling needs no generator
_MOMENTUM, _SQUARES = 0.9, 0.99  # Adam's decays


@kernel
def remember(fit: Fit, row: Floats) -> None:
    """Keep a row of the states, the inputs and each state's change, and learn if that is due."""
    training, tuning = fit.training, fit.tuning
    count, moments = training.counts[0], training.moments
    scale(training.rows[count.rows % len(training.rows)], 1.0, row, len(row))
    count.rows += 1
    kept = min(count.rows, len(training.rows))
    for j in range(moments.shape[1]):
        step = row[j] - moments[0, j]
        moments[0, j] += step / kept
        moments[1, j] += (step * (row[j] - moments[0, j]) - moments[1, j]) / kept
    if count.rows < tuning.rows_a_term * (1 + moments.shape[1]) + tuning.settled:
        return
    idle = count.rows > tuning.eager_rows and not is_useful(fit)
    period = tuning.idle_period if idle else 1
    if count.published and count.rows % (period * fit.copies[0]) == 0:
        # Most is learned early, so the work falls to one step for each step of the plant.
        for _ in range(1 + int(tuning.eagerness / (1.0 + count.rows / tuning.eager_rows))):
            _descend(fit, kept)
    if count.rows - count.published >= period * tuning.publishing * kept:
        count.published = count.rows
        _publish(fit, kept)


@kernel
def _errors(fit: Fit, row: Floats, errors: Floats) -> None:
    """Run the live network, and write what it leaves of a row's changes, in their own scales."""
    training, live = fit.training, fit.training.live
    inputs, states = live.sizes[0], len(training.scales)
    forward(live, row)
    multiply(errors, live.values[0], live.direct, inputs, states, 1.0)
    for i in range(states):
        left = (row[inputs + i] - errors[i]) / training.scales[i] if training.scales[i] else 0.0
        errors[i] = left - live.values[LAYERS, i]


@allocating_kernel
def _descend(fit: Fit, kept: int) -> None:
    """Take one of Adam's steps, on a batch of rows of which the recent ones are the likelier."""
    training, live, tuning = fit.training, fit.training.live, fit.tuning
    count, sizes, states = training.counts[0], live.sizes, len(training.scales)
    gradient, pulls = training.adam[0], np.empty(live.values.shape)
    count.steps += 1
    for sample in range(tuning.batch):
        share = ((count.steps * tuning.batch + sample) * _GOLDEN) % 1.0
        age = int(kept * share**tuning.recency)
        _errors(fit, training.rows[(count.rows - 1 - age) % len(training.rows)], pulls[LAYERS])
        for i in range(states):
            # A Gaussian's likelihood, but no row pulls harder than one that is a little wild.
            size = live.values[LAYERS, states + i]
            error = min(max(pulls[LAYERS, i] * math.exp(-size), -3.0), 3.0)
            pulls[LAYERS, i] = error
            pulls[LAYERS, states + i] = error * error - (size > -tuning.finest)
        _backward(live, pulls, gradient)
    rate = tuning.rate / math.sqrt(1.0 + count.steps / tuning.eager_rows)
    rate *= math.sqrt(1.0 - _SQUARES**count.steps) / (1.0 - _MOMENTUM**count.steps)
    for k in range(LAYERS):
        width = sizes[k + 1]
        for j in range(sizes[k] + 1):
            weights, mean, square = (
                live.layers[k, j],
                training.adam[1, k, j],
                training.adam[2, k, j],
            )
            for g in range(0, width, LANES):
                pull = take(gradient[k, j], g, width)
                first = _MOMENTUM * take(mean, g, width) + (1.0 - _MOMENTUM) * pull
                second = _SQUARES * take(square, g, width) + (1.0 - _SQUARES) * pull * pull
                put(mean, g, width, first)
                put(square, g, width, second)
                put(
                    weights, g, width, take(weights, g, width) + rate * first / root(second + 1e-12)
                )
                put(gradient[k, j], g, width, repeated(0.0))


@kernel
def _backward(live: Network, pulls: Floats, gradient: Floats) -> None:
    """Add to the weights' gradient, given the pull on the outputs of the last `forward`."""
    for k in range(LAYERS - 1, -1, -1):
        rows, width, pull = live.sizes[k], live.sizes[k + 1], pulls[k + 1]
        for j in range(rows + 1):
            add(gradient[k, j], live.values[k, j] if j < rows else 1.0, pull, width)
        for j in range(rows if k else 0):
            pulls[k, j] = dot(live.layers[k, j], pull, width) * live.slopes[k, j]


@allocating_kernel
def _publish(fit: Fit, kept: int) -> None:
    """Rescale the live network's inputs, fit the last layer, and hand both to the tubes."""
    training, live, network = fit.training, fit.training.live, fit.network
    inputs, width, states = live.sizes[0], live.sizes[1], len(training.scales)
    size, scratch = inputs + 1 + width, np.empty(states)
    # The regressors come first in this Gram matrix, and then the changes.
    gram, inverse = np.zeros((size + states, size + states)), np.empty((size, size))
    mass = _gather(fit, kept, gram, np.empty(size + states), scratch)
    for j in range(size):
        gram[j, j] += fit.tuning.ridge / (1.0 + kept / 100) if j > inputs else 1e-9 * mass
    inverse_root(gram, size, inverse)

    copy_network(network, live)
    whitened = np.empty(size)
    for i in range(states):
        clear(whitened, 0, size)
        for j in range(size):
            add(whitened, gram[size + i, j], inverse[j], size)
        # The root is triangular, so its first columns solve the affine fit, and the rest add to it.
        for j in range(size):
            added = dot(inverse[j][inputs + 1 :], whitened[inputs + 1 :], width)
            if j <= inputs:
                live.direct[j, i], network.direct[j, i] = (
                    dot(inverse[j], whitened, inputs + 1),
                    added,
                )
            else:
                network.layers[-1, j - inputs - 1, i] = added
        whole = gram[size + i, size + i]
        left = max(whole - dot(whitened, whitened, inputs + 1), 1e-12 * whole)
        training.scales[i] = math.sqrt(left / mass)
        network.layers[-1, width, i] = 0.0
        network.layers[-1, width, states + i] += math.log(training.scales[i] + 1e-100)


@kernel
def _gather(fit: Fit, kept: int, gram: Floats, line: Floats, errors: Floats) -> float:
    """Add each remembered row's [z, 1, h(z), changes] to a Gram matrix, and return their weight."""
    training, live, tuning = fit.training, fit.training.live, fit.tuning
    inputs, width, states = live.sizes[0], live.sizes[1], len(errors)
    for j in range(inputs):
        center, deviation = training.moments[0, j], math.sqrt(training.moments[1, j])
        gain = 1.0 / deviation if deviation > 1e-7 * abs(center) else 0.0
        # The affine fit, which tells wild rows, must go on saying the same.
        add(live.direct[inputs], (center - live.center[j]) * live.gain[j], live.direct[j], states)
        scale(live.direct[j], live.gain[j] * deviation, live.direct[j], states)
        live.center[j], live.gain[j] = center, gain
    mass, faded = 0.0, 1.0
    for age in range(kept):
        row = training.rows[(training.counts[0].rows - 1 - age) % len(training.rows)]
        _errors(fit, row, errors)
        weight = faded / (1.0 + dot(errors, errors, states) / (states * tuning.robust))
        scale(line, 1.0, live.values[0], inputs)
        line[inputs] = 1.0
        scale(line[inputs + 1 :], 1.0, live.values[LAYERS - 1], width)
        scale(line[inputs + 1 + width :], 1.0, row[inputs:], states)
        for j in range(len(line)):
            add(gram[j], weight * line[j], line, j + 1)
        mass += weight
        faded *= 1.0 - (1.0 - tuning.forgetting) / (tuning.head_memory * fit.copies[0])
    return mass

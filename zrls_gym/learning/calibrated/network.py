"""A small network, which gives each state one learned term and a guess at its error's size.

It has two hidden layers on z, the scaled states and inputs. Its outputs are what an affine model
leaves of each state's change, and then the logarithm of the size of what it leaves itself.
"""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.jit import kernel
from zrls_gym._base.lanes import LANES, put, root, take
from zrls_gym._base.matrices import multiply, padded
from zrls_gym._base.references import by_reference
from zrls_gym._base.rows import scale

LAYERS = 3
_BEND = 0.25  # the square of the width over which the activation turns
_FARTHEST = 8.0  # the most deviations from its mean that an input counts as


@by_reference
class Network(NamedTuple):
    """A network's weights."""

    sizes: Ints  # (LAYERS + 1,) of z, of each hidden layer, and of the outputs
    # A layer has a row for each of its inputs, and then one of biases. All are padded to one shape.
    layers: Floats  # (LAYERS, columns, columns)
    # z is the states and inputs, less the first row, times the second. The third has the unit of
    # each state's outputs.
    scaling: Floats  # (3, columns)


@by_reference
class Batch(NamedTuple):
    """Room to run a network on some rows at once. Both are (LAYERS + 1, rows, columns)."""

    values: Floats  # z and each hidden layer's result, which end in a 1, and then the outputs
    slopes: Floats  # the derivatives of the activations


def new_network(inputs: int, width: int, states: int) -> Network:
    """Return a network whose outputs are zero, with the same random hidden layers every time."""
    width *= inputs > 0
    sizes = np.array([inputs, width, width, 2 * states])
    columns, generator = padded(sizes.max() + 1), np.random.default_rng(0)
    layers = np.zeros((LAYERS, columns, columns))
    for layer, size in zip(layers[:-1], sizes, strict=False):
        layer[:size, :width] = generator.normal(size=(size, width)) / np.sqrt(max(size, 1))
        layer[size, :width] = generator.uniform(-1, 1, width)
    return Network(sizes, layers, np.zeros((3, columns)))


def new_batch(network: Network, rows: int) -> Batch:
    """Return room for so many rows."""
    return Batch(*(np.zeros((LAYERS + 1, rows, network.layers.shape[1])) for _ in range(2)))


@kernel
def copy_network(target: Network, source: Network) -> None:
    """Copy the weights of a network of the same shape."""
    for k in range(LAYERS):
        scale(target.scaling[k], 1.0, source.scaling[k], source.layers.shape[2])
        for j in range(source.sizes[k] + 1):
            scale(target.layers[k, j], 1.0, source.layers[k, j], source.layers.shape[2])


@kernel
def load(network: Network, batch: Batch, row: int, point: Floats) -> None:
    """Make the states and inputs at the head of `point` one row of a batch."""
    for j in range(network.sizes[0]):
        z = (point[j] - network.scaling[0, j]) * network.scaling[1, j]
        batch.values[0, row, j] = min(max(z, -_FARTHEST), _FARTHEST)


@kernel
def forward(layers: Floats, sizes: Ints, batch: Batch, rows: int) -> None:
    """Run some layers on the first rows of a batch."""
    values = batch.values
    for k in range(LAYERS):
        for row in range(rows):
            values[k, row, sizes[k]] = 1.0
        multiply(values[k + 1], values[k], layers[k], rows, sizes[k] + 1, sizes[k + 1])
        for row in range(rows if k < LAYERS - 1 else 0):
            for g in range(0, sizes[k + 1], LANES):
                # A smooth ramp. It learns contacts better than tanh does, and costs far less.
                x = take(values[k + 1, row], g, g + LANES)
                length = root(x * x + _BEND)
                put(values[k + 1, row], g, g + LANES, 0.5 * (length + x))
                put(batch.slopes[k + 1, row], g, g + LANES, 0.5 + 0.5 * x / length)


@kernel
def differentiate(network: Network, batch: Batch, jacobian: Floats) -> None:
    """After `forward` on one row, write how each input moves the learned terms, a row for each.

    The batch must have as many rows, and its values are spoilt.
    """
    values, layers, slopes = batch.values, network.layers, batch.slopes
    inputs, width, states = network.sizes[0], network.sizes[1], network.sizes[-1] // 2
    for k in range(1, LAYERS):
        for j in range(inputs):
            source = layers[0, j] if k == 1 else values[k, j]
            for g in range(0, width, LANES):
                block = take(source, g, g + LANES) * take(slopes[k, 0], g, g + LANES)
                put(values[k, j], g, g + LANES, block)
        size = states if k == LAYERS - 1 else width
        multiply(values[k + 1], values[k], layers[k], inputs, width, size)
    for j in range(inputs):
        gain = network.scaling[1, j] * (abs(values[0, 0, j]) < _FARTHEST)
        for g in range(0, states, LANES):
            block = take(values[LAYERS, j], g, g + LANES) * take(network.scaling[2], g, g + LANES)
            put(jacobian[j], g, g + LANES, gain * block)

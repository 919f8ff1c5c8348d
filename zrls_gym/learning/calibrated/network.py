"""A small network, which gives each state one learned term and a guess at its error's size.

Its two hidden layers are h(z), with z the scaled states and inputs. Its outputs are what an affine
model leaves of each state's change, and then the logarithm of the size of what it leaves itself.
"""

import math
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.lanes import LANES, put, repeated, root, take
from zrls_gym._base.references import by_reference
from zrls_gym._base.rows import scale

LAYERS = 3


@by_reference
class Network(NamedTuple):
    """A network's weights, and room to run it."""

    sizes: Ints  # (LAYERS + 1,) of z, of each hidden layer, and of the outputs
    # A layer has a row for each of its inputs, and then one of biases. All are padded to one shape.
    layers: Floats  # (LAYERS, rows, columns)
    direct: Floats  # (inputs + 1, states) such a layer, from z straight to the changes
    center: Floats  # (inputs,) z is the states and inputs, less this
    gain: Floats  # (inputs,) and times this
    values: Floats  # (LAYERS + 1, columns) scratch: z, and each layer's result
    slopes: Floats  # (LAYERS + 1, columns) scratch: the derivatives of the activations


def new_network(inputs: int, width: int, states: int) -> Network:
    """Return a network whose outputs are zero, with the same random hidden layers every time."""
    sizes = np.array([inputs, width, width, 2 * states])
    columns, generator = LANES * math.ceil(sizes.max() / LANES), np.random.default_rng(0)
    layers = np.zeros((LAYERS, sizes[:-1].max() + 1, columns))
    for layer, size in zip(layers[:-1], sizes, strict=False):
        layer[:size, :width] = generator.normal(size=(size, width)) / np.sqrt(max(size, 1))
        layer[size, :width] = generator.uniform(-1, 1, width)
    return Network(
        sizes=sizes,
        layers=layers,
        direct=np.zeros((inputs + 1, states)),
        center=np.zeros(inputs),
        gain=np.zeros(inputs),
        values=np.zeros((LAYERS + 1, columns)),
        slopes=np.zeros((LAYERS + 1, columns)),
    )


@kernel
def copy_network(target: Network, source: Network) -> None:
    """Copy the weights of a network of the same shape."""
    sizes = source.sizes
    for k in range(LAYERS):
        for j in range(sizes[k] + 1):
            scale(target.layers[k, j], 1.0, source.layers[k, j], sizes[k + 1])
    for j in range(sizes[0] + 1):
        scale(target.direct[j], 1.0, source.direct[j], source.direct.shape[1])
    scale(target.center, 1.0, source.center, sizes[0])
    scale(target.gain, 1.0, source.gain, sizes[0])


@kernel
def forward(network: Network, point: Floats) -> None:
    """Run the layers on the states and inputs at the head of `point`, without `direct`."""
    sizes, values = network.sizes, network.values
    for j in range(sizes[0]):
        values[0, j] = (point[j] - network.center[j]) * network.gain[j]
    for k in range(LAYERS):
        result, size = values[k + 1], sizes[k + 1]
        multiply(result, values[k], network.layers[k], sizes[k], size, 1.0)
        for g in range(0, size if k < LAYERS - 1 else 0, LANES):
            # x/√(1 + x²) has the shape of tanh, and costs far less.
            x = take(result, g, size)
            shrink = 1.0 / root(1.0 + x * x)
            put(result, g, size, x * shrink)
            put(network.slopes[k + 1], g, size, shrink * shrink * shrink)


@kernel
def differentiate(network: Network, jacobian: Floats) -> None:
    """After `forward`, write how each input moves the changes, a row for each. Spoils `values`."""
    sizes, values, slopes = network.sizes, network.values, network.slopes
    width, states = sizes[1], jacobian.shape[1]
    for j in range(sizes[0]):
        _product(values[1], network.layers[0, j], slopes[1], width)
        multiply(values[2], values[1], network.layers[1], width, width, 0.0)
        _product(values[2], values[2], slopes[2], width)
        multiply(jacobian[j], values[2], network.layers[2], width, states, 0.0)
        for i in range(states):
            jacobian[j, i] = (jacobian[j, i] + network.direct[j, i]) * network.gain[j]


@kernel
def multiply(result: Floats, x: Floats, layer: Floats, rows: int, width: int, bias: float) -> None:
    """Write x·layer[:rows] + bias·layer[rows]."""
    for g in range(0, width, 2 * LANES):
        first, second = bias * take(layer[rows], g, width), repeated(0.0)
        second += bias * take(layer[rows], g + LANES, width)
        for j in range(rows):
            first += x[j] * take(layer[j], g, width)
            second += x[j] * take(layer[j], g + LANES, width)
        put(result, g, width, first)
        put(result, g + LANES, width, second)


@hot_kernel
def _product(result: Floats, x: Floats, y: Floats, width: int) -> None:
    for g in range(0, width, LANES):
        put(result, g, width, take(x, g, width) * take(y, g, width))

"""The set of models, and the kernels that update it.

Each generator of the paper's matrix zonotope touches one output, so the set is stored as one small
zonotope an output. Beside it goes a box, which the stated ranges clip. The true coefficients lie in
both. For an output y = φ·θ + v with |v| ≤ σ, and for any gain K,

    θ = (I - K·φ)·θ + K·y - K·v,

so mapping a zonotope that holds θ through the right-hand side gives another that holds it.
"""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import allocating_kernel, hot_kernel, kernel
from zrls_gym._base.lanes import LANES, put, repeated, take, total
from zrls_gym._base.references import by_reference
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import add, dot, norm, scale
from zrls_gym.models.gain import shorten
from zrls_gym.sets.matrix_zonotope import MatrixZonotope
from zrls_gym.sets.reduction import reduce_generators

_FEW_TERMS = 32  # with more, a refined gain for each coefficient would take seconds in a step

COEFFICIENT = np.dtype(
    [
        ("center", np.float64),  # of the zonotope
        ("low", np.float64),  # the box
        ("high", np.float64),
        ("floor", np.float64),  # the range that the coefficient never leaves
        ("ceiling", np.float64),
        ("drift", np.float64),  # the most that it moves in a step
    ]
)
OUTPUT = np.dtype(
    [
        ("terms", np.int64),
        ("size", np.int64),  # generators in use
        ("limit", np.int64),  # generators allowed before a reduction
        ("inflation", np.float64),  # the noise bound in use is inflation·stated + slack
        ("slack", np.float64),
        ("strikes", np.float64),  # a fading count of misses
        ("stretch", np.float64),  # the factor by which misses have widened the ranges
    ]
)


@by_reference
class ModelSet(NamedTuple):
    """A zonotope and a box of coefficients for each output, padded to a common shape."""

    outputs: Records  # (outputs,) of OUTPUT
    coefficients: Records  # (outputs, terms) of COEFFICIENT
    generators: Floats  # (outputs, terms, capacity)
    shadow: Floats  # (capacity,) scratch: φ·G


def empty_model_set(terms: list[int], order: int) -> ModelSet:
    """Return the set that holds only zero, with room for `order` generators a term."""
    widest = max(1, *terms)
    capacity = (order + 2) * widest + 2
    outputs = np.zeros(len(terms), OUTPUT)
    outputs["terms"] = terms
    outputs["inflation"] = outputs["stretch"] = 1.0
    outputs["limit"] = order * outputs["terms"]
    return ModelSet(
        outputs,
        np.zeros((len(terms), widest), COEFFICIENT),
        np.zeros((len(terms), widest, capacity)),
        np.zeros(capacity),
    )


def set_box(model: ModelSet, low: Floats, high: Floats) -> None:
    """Make the set the box between two arrays of shape (outputs, terms)."""
    model.coefficients["low"], model.coefficients["high"] = low, high
    model.coefficients["center"] = (low + high) / 2
    diagonal = np.arange(low.shape[1])
    model.generators[:] = 0.0
    model.generators[:, diagonal, diagonal] = (high - low) / 2
    model.outputs["size"] = model.outputs["terms"]


def dense_models(model: ModelSet) -> MatrixZonotope:
    """Return the zonotopes as one, with a matrix of shape (outputs, terms) for each generator."""
    outputs, terms, _ = model.generators.shape
    blocks = []
    for i, size in enumerate(model.outputs["size"]):
        block = np.zeros((size, outputs, terms))
        block[:, i] = model.generators[i, :, :size].T
        blocks.append(block)
    return MatrixZonotope(model.coefficients["center"], np.concatenate(blocks))


@kernel
def copy_model(target: ModelSet, source: ModelSet) -> None:
    """Make one set of the same spec predict as another does, in place."""
    for i in range(len(source.outputs)):
        target.outputs[i] = source.outputs[i]
        for j in range(source.outputs[i].terms):
            target.coefficients[i, j] = source.coefficients[i, j]
            scale(target.generators[i, j], 1.0, source.generators[i, j], source.outputs[i].size)


@hot_kernel
def predict(model: ModelSet, i: int, phi: Floats, ahead: float) -> tuple[float, float]:
    """Return the centre and radius of φ·θ for output `i`, after `ahead` steps of drift."""
    sums = repeated(0.0)
    for g in range(0, model.outputs[i].size, LANES):
        sums += abs(_shadow(model, i, phi, g))
    center = radius = low = high = magnitude = 0.0
    for j in range(model.outputs[i].terms):
        coefficient = model.coefficients[i, j]
        least, most = interval(coefficient, ahead)
        center += phi[j] * coefficient.center
        radius += abs(phi[j]) * ahead * coefficient.drift
        low += min(phi[j] * least, phi[j] * most)
        high += max(phi[j] * least, phi[j] * most)
        magnitude += abs(phi[j]) * (abs(least) + abs(most))
    radius += total(sums)
    low, high = max(low, center - radius), min(high, center + radius)
    return (low + high) / 2, abs(high - low) / 2 + ROUNDING * magnitude


@hot_kernel
def interval(coefficient: Records, ahead: float) -> tuple[float, float]:
    """Return the ends of a coefficient's box after `ahead` steps of drift."""
    moved = ahead * coefficient.drift
    return (
        max(coefficient.low - moved, coefficient.floor),
        min(coefficient.high + moved, coefficient.ceiling),
    )


@kernel
def age(model: ModelSet, i: int) -> None:
    """Widen output `i` by one step of drift."""
    output = model.outputs[i]
    for j in range(output.terms):
        coefficient = model.coefficients[i, j]
        if coefficient.drift > 0.0:
            coefficient.low, coefficient.high = interval(coefficient, 1.0)
            for row in range(output.terms):
                model.generators[i, row, output.size] = coefficient.drift if row == j else 0.0
            output.size += 1


@allocating_kernel
def correct(model: ModelSet, i: int, phi: Floats, y: float, noise: float, sure: bool) -> None:
    """Fit the zonotope of output `i` to |y - φ·θ| ≤ noise.

    The gain is K = P·φ / (φ·P·φ + noise²), with P = G·Gᵀ the generators' own covariance. If the
    bound is `sure`, the strip is first cut to where it overlaps the set, and the gain is refined.
    """
    output, shadow = model.outputs[i], model.shadow
    size, residual, magnitude = output.size, y, abs(y)
    for g in range(0, size, LANES):
        put(shadow, g, size, _shadow(model, i, phi, g))
    for j in range(output.terms):
        residual -= phi[j] * model.coefficients[i, j].center
        magnitude += abs(phi[j] * model.coefficients[i, j].center)
    radius, variance = norm(shadow, size), dot(shadow, shadow, size)
    low, high = max(residual - noise, -radius), min(residual + noise, radius)
    if not 1e-290 < variance + noise * noise < np.inf or (sure and high - low == 2 * radius):
        return
    if sure and low <= high:
        residual, noise = (low + high) / 2, (high - low) / 2
    noise += ROUNDING * (magnitude + radius)
    work = np.empty((1 + 2 * output.terms, max(size, output.terms)))
    mix = work[0][:size]
    scale(mix, 1.0 / (variance + noise * noise), shadow, size)
    if sure:
        shorten(model.generators[i], shadow, noise, mix, work[1:])
    for j in range(output.terms):
        gain = dot(model.generators[i, j], mix, size)
        add(model.generators[i, j], -gain, shadow, size)
        model.generators[i, j, size] = -gain * noise
        model.coefficients[i, j].center += gain * residual
    output.size += 1


@kernel
def contract(model: ModelSet, i: int, phi: Floats, y: float, noise: float) -> None:
    """Cut from the box of output `i` what |y - φ·θ| ≤ noise rules out."""
    residual, reach, magnitude = y, noise, abs(y)
    for j in range(model.outputs[i].terms):
        box = model.coefficients[i, j]
        residual -= phi[j] * (box.low + box.high) / 2
        reach += abs(phi[j]) * (box.high - box.low) / 2
        magnitude += abs(phi[j]) * (abs(box.low) + abs(box.high))
    for j in range(model.outputs[i].terms):
        box = model.coefficients[i, j]
        if abs(phi[j]) > 1e-150:
            center = (box.low + box.high) / 2 + residual / phi[j]
            radius = (reach + ROUNDING * magnitude) / abs(phi[j]) - (box.high - box.low) / 2
            _intersect(box, center - radius, center + radius)


@kernel
def confine(model: ModelSet, i: int, phi: Floats) -> None:
    """Cut the box and the zonotope of output `i` by each other, then reduce. Overwrites `phi`.

    A direction that the data never excite would otherwise grow without end. The box enters the
    zonotope as one more measurement of each coefficient that has outgrown it.
    """
    output = model.outputs[i]
    for j in range(output.terms):
        coefficient, hull = model.coefficients[i, j], norm(model.generators[i, j], output.size)
        padded = hull + ROUNDING * (hull + abs(coefficient.center))
        outside = not coefficient.floor <= coefficient.center <= coefficient.ceiling
        middle = (coefficient.low + coefficient.high) / 2
        radius = (coefficient.high - coefficient.low) / 2 + ROUNDING * abs(middle)
        _intersect(coefficient, coefficient.center - padded, coefficient.center + padded)
        if hull > 2 * radius or outside:
            for term in range(output.terms):
                phi[term] = 1.0 if term == j else 0.0
            correct(model, i, phi, middle, radius, hull > 2 * radius and output.terms <= _FEW_TERMS)
    make_room(model, i)


@kernel
def make_room(model: ModelSet, i: int) -> None:
    """Halve the generators of output `i` if they are over its limit, so that this is seldom due."""
    output = model.outputs[i]
    if output.size > output.limit:
        target = max(output.terms, output.limit // 2)
        output.size = reduce_generators(model.generators[i], output.terms, output.size, target)


@hot_kernel
def _shadow(model: ModelSet, i: int, phi: Floats, first: int) -> Floats:
    """Return a block of φ·G for output `i`."""
    output, block = model.outputs[i], repeated(0.0)
    for j in range(output.terms):
        block += phi[j] * take(model.generators[i, j], first, output.size)
    return block


@kernel
def _intersect(box: Records, low: float, high: float) -> None:
    """Clip a coefficient's box to [low, high]. If they are disjoint, its nearest end is left."""
    box.low, box.high = min(max(low, box.low), box.high), max(min(high, box.high), box.low)

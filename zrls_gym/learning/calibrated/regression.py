"""Kernels that fit one state, for which the spec states no noise bound.

Nothing is sure there, so the aim is to be calibrated. The coefficients are a ridge regression on
centred, scaled terms. It is made from two memories of the rows: a short one that follows the
plant, and a long one that keeps what recent rows no longer excite.
"""

import math

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import allocating_kernel, kernel
from zrls_gym._base.lanes import LANES, put, take
from zrls_gym._base.rows import add, clear, dot, mix, scale
from zrls_gym.learning.calibrated.fit import DEVIATIONS, Fit, Tuning, autocorrelation, stride
from zrls_gym.models.prior import UNKNOWN_RANGE

_RESOLUTION = 1e-7  # of a measurement, relative to its size: that of single precision


@allocating_kernel
def calibrate(fit: Fit, i: int, phi: Floats, y: float, error: float, spread: float) -> None:
    """Fit output `i` to a new row, of which the prediction had this error and model spread."""
    output, tuning = fit.outputs[i], fit.tuning
    terms = output.terms
    y -= error - _weigh_error(tuning, output, error, spread)
    output.rows += 1.0
    # Errors that keep their sign say that the fit lags behind the plant.
    usual = 1.0 / max(1.0 - tuning.forgetting, 1e-9)
    memory = max(usual * (1.0 - tuning.haste * autocorrelation(fit, i)), tuning.rows_a_term * terms)
    row = np.empty(terms + 1)
    for j in range(terms + 1):
        row[j] = phi[j] if j < terms else y
    _remember(fit.moments[i, 0], row, 1.0 / min(output.rows, memory))
    _remember(
        fit.moments[i, 1], row, 1.0 / min(output.rows, tuning.long_memory * max(usual, memory))
    )
    # A wide fit waits for its turn, unless it is young, must widen, or has met something new.
    waits = (int(output.rows) + i) % stride(terms) and output.rows > tuning.rows_a_term * terms
    if waits and max(output.peak, spread) <= output.spread:
        return
    moments = np.empty((terms + 2, terms + 1))
    _blend(fit.moments[i], tuning.long_share, moments, output.intercept >= 0)
    _solve(fit, i, moments, min(output.rows, memory))


@kernel
def correlate(fit: Fit) -> None:
    """Add the outputs' last errors to their mean products."""
    for i in range(len(fit.error_covariance)):
        rate = 1.0 / min(fit.outputs[i].rows + 1.0, fit.tuning.error_memory)
        for j in range(i + 1):
            product = fit.outputs[i].error * fit.outputs[j].error
            fit.error_covariance[i, j] += rate * (product - fit.error_covariance[i, j])


@kernel
def _weigh_error(tuning: Tuning, output: Records, error: float, spread: float) -> float:
    """Take an error into the noise's statistics, and return as much of it as should be fitted."""
    # An error that the model's own spread explains is not charged to noise.
    width = math.hypot(output.spread, spread)
    scaled = error / width if width > 0.0 and output.variance > 0.0 else 0.0
    # A few wild rows, as in a crash, must not spoil the fit. Many are a change of plant.
    usual = (
        tuning.wild * width * DEVIATIONS * math.sqrt(output.variance) / output.spread
        if scaled
        else 0.0
    )
    output.outliers = tuning.wild_decay * output.outliers + (abs(error) > usual > 0.0)
    if abs(error) > usual > 0.0 and output.outliers < tuning.rare and output.rows > tuning.settled:
        error, scaled = (
            math.copysign(usual, error),
            min(max(scaled, -tuning.wild / 2), tuning.wild / 2),
        )
    # The margin rises with each miss and sinks between them, until they come at the wanted rate.
    margin = output.margin * math.exp(tuning.margin_step * ((abs(scaled) > 1.0) - tuning.miss_rate))
    output.margin = (
        min(max(margin, 1.0), tuning.most_margin) if output.rows else tuning.first_margin
    )
    output.peak = max(tuning.peak_decay * output.peak, output.margin * abs(scaled) * output.spread)
    scaled = min(max(scaled, -1.0), 1.0)
    output.lag_covariance += (scaled * output.error - output.lag_covariance) / min(
        output.rows + 1.0, tuning.error_memory
    )
    output.error = scaled
    return error


@kernel
def _remember(moments: Floats, row: Floats, rate: float) -> None:
    """Move a mean and a covariance towards a row. Welford's form loses nothing to an offset."""
    mean, keep = moments[len(row)], 1.0 - rate
    for j in range(len(row)):
        step = rate * (row[j] - mean[j])
        for k in range(0, j + 1, LANES):
            apart = take(row, k, j + 1) - take(mean, k, j + 1)
            put(moments[j], k, j + 1, keep * (take(moments[j], k, j + 1) + step * apart))
    for j in range(len(row)):
        mean[j] += rate * (row[j] - mean[j])


@kernel
def _blend(memories: Floats, share: float, moments: Floats, centred: bool) -> None:
    """Mix the two memories. With no intercept the moments are taken about zero."""
    size = moments.shape[1]
    short, long, mean = memories[0], memories[1], moments[size]
    mix(mean, 1.0 - share, short[size], share, long[size], size)
    for j in range(size):
        apart = share * (1.0 - share) * (long[size, j] - short[size, j])
        offset, stop = 0.0 if centred else mean[j], j + 1
        for k in range(0, stop, LANES):
            block = (1.0 - share) * take(short[j], k, stop) + share * take(long[j], k, stop)
            block += apart * (take(long[size], k, stop) - take(short[size], k, stop))
            put(moments[j], k, stop, block + offset * take(mean, k, stop))


@allocating_kernel
def _solve(fit: Fit, i: int, moments: Floats, rows: float) -> None:
    """Set the coefficients, their generators and the noise of output `i` from its moments."""
    output, row, root = fit.outputs[i], fit.coefficients[i], fit.roots[i]
    terms, intercept, mean = output.terms, output.intercept, moments[-1]
    total = moments[terms, terms] + (_RESOLUTION * mean[terms]) ** 2 + 1e-100
    ridge, right, whitened = np.empty(terms), np.empty(terms), np.empty(terms)
    for j in range(terms):
        ridge[j] = 1.0 if j == intercept else _ridge(output, row[j], moments, j, total) / rows
        middle = 0.0 if j == intercept else (row[j].floor + row[j].ceiling) / 2
        right[j] = moments[terms, j] + ridge[j] * middle
        moments[j, j] += ridge[j]
    _inverse_root(moments, terms, root)
    clear(whitened, 0, terms)
    for j in range(terms):
        add(whitened, right[j], root[j], terms)
    left, used = total, 0.0  # the mean square that the fit leaves, and its degrees of freedom
    for j in range(terms):
        center, diagonal = dot(root[j], whitened, terms), dot(root[j], root[j], terms)
        # A coefficient of no stated range may be of any size.
        ranged = row[j].ceiling - row[j].floor < UNKNOWN_RANGE[1]
        row[j].center = min(max(center, row[j].floor), row[j].ceiling) if ranged else center
        left -= center * (2 * moments[terms, j] - right[j]) + ridge[j] * center * center
        used += 1.0 if j == intercept else 1.0 - ridge[j] * diagonal
    known = rows - used >= 1.0
    output.variance = max(left * rows / (rows - used), 1e-12 * total) if known else 0.0
    deviation = math.sqrt(output.variance if known else total + mean[terms] ** 2)
    output.spread = max(DEVIATIONS * deviation, output.peak)
    if intercept >= 0:
        _undo_centring(fit, i, mean)
    _scale(fit, i, output.spread / math.sqrt(rows))


@kernel
def _ridge(output: Records, coefficient: Records, moments: Floats, j: int, total: float) -> float:
    """Return the noise's variance over that of coefficient `j` before any row.

    A term's part in y is taken to be about as large as y, and to keep to its range if it has one.
    """
    noise = output.variance or 1e-6 * total
    size = moments[j, j] + (10 * _RESOLUTION * moments[-1, j]) ** 2 + 1e-40
    half = max((coefficient.ceiling - coefficient.floor) / 2, 1e-30)
    stated = noise / (half * half) if half < UNKNOWN_RANGE[1] else 0.0
    return float(size * max(noise / total, 1e-11) + stated)


@kernel
def _inverse_root(matrix: Floats, size: int, root: Floats) -> None:
    """Write the upper triangular R with R·Rᵀ = matrix⁻¹. `matrix` becomes its Cholesky factor."""
    for j in range(size):
        clear(root[j], 0, size)
    # Column by column, so that no product has to wait for the one before it.
    for k in range(size):
        own = matrix[k]
        own[k] = math.sqrt(max(own[k] - dot(own, own, k), 1e-14 * own[k]))
        root[k, k] = inverse = 1.0 / own[k]
        for j in range(k + 1, size):
            matrix[j, k] = (matrix[j, k] - dot(matrix[j], own, k)) * inverse
        for j in range(k):
            root[j, k] = -dot(root[j], own, k) * inverse


@kernel
def _undo_centring(fit: Fit, i: int, mean: Floats) -> None:
    """Give the intercept what the other terms leave of the mean change."""
    output, row, generators = fit.outputs[i], fit.coefficients[i], fit.roots[i]
    terms, intercept = output.terms, output.intercept
    row[intercept].center = mean[terms] / mean[intercept]
    clear(generators[intercept], 0, terms)
    generators[intercept, intercept] = 1.0 / mean[intercept]
    for j in range(terms):
        if j != intercept:
            row[intercept].center -= mean[j] / mean[intercept] * row[j].center
            add(generators[intercept], -mean[j] / mean[intercept], generators[j], terms)


@kernel
def _scale(fit: Fit, i: int, factor: float) -> None:
    """Scale the generators, and make each coefficient's box its own spread."""
    output = fit.outputs[i]
    for j in range(output.terms):
        coefficient, row = fit.coefficients[i, j], fit.roots[i, j]
        spread = factor * math.sqrt(dot(row, row, output.terms))
        scale(row, factor, row, output.terms)
        ends = coefficient.center - spread, coefficient.center + spread
        coefficient.low = min(max(ends[0], coefficient.floor), coefficient.ceiling)
        coefficient.high = max(min(ends[1], coefficient.ceiling), coefficient.floor)

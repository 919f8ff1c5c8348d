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
from zrls_gym.learning.calibrated.fit import DEVIATIONS, Fit, autocorrelation, stride
from zrls_gym.models.prior import UNKNOWN_RANGE

_RESOLUTION = 1e-7  # of a measurement, relative to its size: that of single precision


@allocating_kernel
def calibrate(fit: Fit, i: int, phi: Floats, y: float, error: float, deviation: float) -> None:
    """Fit state `i` to a new row, of which the prediction had this error and this deviation."""
    output, tuning, factor, copies = fit.outputs[i], fit.tuning, fit.local[i].factor, fit.copies[0]
    terms = output.terms
    _weigh_guess(fit, i, error)
    y -= error - factor * _weigh_error(fit, i, error / factor, deviation / factor)
    output.rows, fit.local[i].change = output.rows + 1.0, y
    # Errors that keep their sign say that the fit lags behind the plant.
    usual = copies / max(1.0 - tuning.forgetting, 1e-9)
    memory = max(usual * (1.0 - tuning.haste * autocorrelation(fit, i)), tuning.rows_a_term * terms)
    short, long = (
        min(output.rows, memory),
        min(output.rows, tuning.long_memory * max(usual, memory)),
    )
    row, weight = np.empty(terms + 1), factor**-2
    for j in range(terms + 1):
        row[j] = phi[j] if j < terms else y
    output.short_weight += (weight - output.short_weight) / short
    output.long_weight += (weight - output.long_weight) / long
    track(fit.moments[i, 0], row, weight / (short * output.short_weight))
    track(fit.moments[i, 1], row, weight / (long * output.long_weight))
    # A wide fit waits for its turn, unless it is young, must widen, or has met something new.
    waits = (int(output.rows) + i) % (stride(terms) * copies) > 0
    waits &= output.rows > tuning.rows_a_term * terms
    if waits and max(output.peak, deviation / factor) <= output.spread:
        return
    moments, lasting = np.empty((terms + 2, terms + 1)), tuning.long_share * output.long_weight
    weight = (1.0 - tuning.long_share) * output.short_weight + lasting
    _blend(fit.moments[i], lasting / weight, moments, output.intercept >= 0)
    _solve(fit, i, moments, short, weight)


@kernel
def spread_factor(fit: Fit, i: int, guess: float) -> float:
    """Return by how much to scale a state's spread, where the network makes this guess."""
    output, tuning = fit.outputs[i], fit.tuning
    # The logarithm of a Gaussian's size varies by about 1, so this much may be chance.
    chance = 2 * math.sqrt(output.guess_variance / min(output.rows + 1.0, tuning.size_memory))
    slope = min(max((output.guess_covariance - chance) / (output.guess_variance + 0.05), 0.0), 1.0)
    exponent = slope * (guess - output.mean_guess)
    return math.exp(min(max(exponent, -tuning.size_range), tuning.size_range))


@kernel
def _weigh_guess(fit: Fit, i: int, error: float) -> None:
    """Regress the size of an error on what the network had guessed it to be, both as logarithms.

    Note also how much the learned term counts.
    """
    output, guess = fit.outputs[i], fit.local[i].guess
    if not (output.learned and fit.training.counts[0].steps and output.spread):
        return
    size = math.log(abs(error) + 0.01 * output.spread)
    if not output.mean_guess:
        output.mean_guess, output.recent_guess, output.recent_size = guess, guess, size
    rate = 1.0 / min(output.rows, fit.tuning.size_memory * fit.copies[0])
    output.mean_guess += (guess - output.mean_guess) / min(output.rows, len(fit.training.rows))
    part = fit.coefficients[i, output.terms - 1].center * fit.local[i].term / fit.local[i].factor
    output.part += rate * (min(part * part / (output.variance + 1e-300), 9.0) - output.part)
    guess, size = guess - output.recent_guess, size - output.recent_size
    output.recent_guess += rate * guess
    output.recent_size += rate * size
    output.guess_variance += rate * (guess * guess - output.guess_variance)
    output.guess_covariance += rate * (guess * size - output.guess_covariance)


@kernel
def _weigh_error(fit: Fit, i: int, error: float, deviation: float) -> float:
    """Take an error into the noise's statistics, and return as much of it as should be fitted."""
    output, tuning = fit.outputs[i], fit.tuning
    # An error that the fit's own deviation explains is not charged to noise.
    width = math.hypot(output.spread, deviation)
    scaled = error / width if width > 0.0 and output.variance > 0.0 else 0.0
    usual = width * DEVIATIONS * math.sqrt(output.variance) / output.spread if scaled else 0.0
    wild = abs(error) > tuning.wild * usual > 0.0
    output.outliers = tuning.wild_decay * output.outliers + wild
    if wild and output.outliers < tuning.rare and output.rows > tuning.settled:
        error = math.copysign(tuning.wild * usual, error)
        scaled = min(max(scaled, -tuning.wild / 2), tuning.wild / 2)
    margin = output.margin * math.exp(tuning.margin_step * ((abs(scaled) > 1.0) - tuning.miss_rate))
    margin = min(max(margin, 1.0), tuning.most_margin) if output.rows else tuning.first_margin
    output.peak = max(tuning.peak_decay * output.peak, margin * abs(scaled) * output.spread)
    scaled, rows = min(max(scaled, -1.0), 1.0), min(output.rows + 1.0, tuning.error_memory)
    output.lag_covariance += (scaled * fit.local[i].error - output.lag_covariance) / rows
    output.mean_square += (scaled * scaled - output.mean_square) / rows
    output.margin, fit.local[i].error = margin, scaled
    return error


@kernel
def track(moments: Floats, row: Floats, rate: float) -> None:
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
def _solve(fit: Fit, i: int, moments: Floats, rows: float, weight: float) -> None:
    """Fit state `i`, and its spread, to the moments of so many rows of this mean weight."""
    output, row, root = fit.outputs[i], fit.coefficients[i], fit.roots[i]
    terms, intercept, mean = output.terms, output.intercept, moments[-1]
    total = moments[terms, terms] + (_RESOLUTION * mean[terms]) ** 2 + 1e-100
    noise = output.variance / weight or 1e-6 * total
    ridge, right, whitened = np.empty(terms), np.empty(terms), np.empty(terms)
    for j in range(terms):
        ridge[j] = 1.0 if j == intercept else _ridge(noise, row[j], moments, j, total) / rows
        middle = 0.0 if j == intercept else (row[j].floor + row[j].ceiling) / 2
        right[j] = moments[terms, j] + ridge[j] * middle
        moments[j, j] += ridge[j]
    inverse_root(moments, terms, root)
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
    output.variance = weight * max(left * rows / (rows - used), 1e-12 * total) if known else 0.0
    output.variance *= (1.0 + fit.tuning.few_rows / (output.rows - used)) ** 2 if known else 1.0
    deviation = math.sqrt(output.variance if known else weight * (total + mean[terms] ** 2))
    output.spread = max(DEVIATIONS * deviation, output.peak)
    if intercept >= 0:
        _undo_centring(fit, i, mean)
    _scale(fit, i, output.spread / math.sqrt(rows * weight))


@kernel
def _ridge(noise: float, coefficient: Records, moments: Floats, j: int, total: float) -> float:
    """Return the noise's variance over that of coefficient `j` before any row.

    A term's part in y is taken to be about as large as y, and to keep to its range if it has one.
    """
    size = moments[j, j] + (10 * _RESOLUTION * moments[-1, j]) ** 2 + 1e-40
    half = max((coefficient.ceiling - coefficient.floor) / 2, 1e-30)
    stated = noise / (half * half) if half < UNKNOWN_RANGE[1] else 0.0
    return float(size * max(noise / total, 1e-11) + stated)


@kernel
def inverse_root(matrix: Floats, size: int, root: Floats) -> None:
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

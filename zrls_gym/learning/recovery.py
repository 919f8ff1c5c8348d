"""Kernels that widen the model set when its bounds are unknown, or have been proved wrong."""

import math

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import kernel
from zrls_gym.models.model_set import ModelSet, cast_shadow
from zrls_gym.reach.tube import Change, noise_bound

_CALIBRATED_MARGIN = 2.0  # with no stated noise, the bound is this times the worst recent residual
_CALIBRATED_DECAY = 0.95  # each step; the errors of real plants come in bursts
_SUSPECT_MARGIN = 2.5  # the same for a stated noise that misses have disproved
_DECAY = 0.99
_MAX_LEVERAGE = 10.0
_MAX_INFLATION = 64.0
_MAX_STRETCH = 8.0
SUSPECT_STRIKES = 2.5  # three misses within about twenty steps


@kernel
def is_suspect(output: Records, missed: bool) -> bool:
    """Count a miss, and say whether there have been too many close together to blame a jump."""
    if output.strikes < SUSPECT_STRIKES:
        output.strikes = _DECAY * output.strikes + missed
    return bool(output.strikes >= SUSPECT_STRIKES)


@kernel
def calibrate(output: Records, expected: Change, residual: float, missed: bool) -> None:
    """Raise an unstated noise bound to a margin over the residual, or let it decay.

    The margin is wider while there are few rows, and after a miss, which says that errors grow.
    """
    output.rows += 1.0
    margin = _CALIBRATED_MARGIN * (1.0 + 10.0 / output.rows) * (2.0 if missed else 1.0)
    # Early errors that the model's own spread explains are not charged to noise.
    explained = max(1.0, _leverage(expected, output.slack) / 4.0)
    output.slack = max(_CALIBRATED_DECAY * output.slack, margin * residual / explained)


@kernel
def inflate(output: Records, expected: Change, residual: float) -> None:
    """Raise a disproved noise bound until the prediction covers the residual, or let it decay.

    The model's spread grows in step with the noise bound, so only a share of the residual is
    charged to noise. The stated bound is scaled first, which keeps its dependence on the state.
    """
    stated = expected.stated_noise
    wanted = _SUSPECT_MARGIN * residual / (1.0 + _leverage(expected, noise_bound(output, stated)))
    if stated > 0.0:
        needed = min(wanted / stated, _MAX_INFLATION)
        output.inflation = max(1.0, _DECAY * output.inflation, needed)
    output.slack = max(_DECAY * output.slack, wanted - output.inflation * stated)


@kernel
def _leverage(expected: Change, noise: float) -> float:
    """Return the model's spread in units of the noise bound."""
    return min(expected.radius / noise, _MAX_LEVERAGE) if noise > 0.0 else _MAX_LEVERAGE


@kernel
def restart(model: ModelSet, i: int, phi: Floats, y: float, noise: float) -> bool:
    """Return output `i` to its ranges, stretched if need be. Say whether they then explain y."""
    output = model.outputs[i]
    residual, reach = y, 0.0
    for j in range(output.terms):
        coefficient = model.coefficients[i, j]
        residual -= phi[j] * (coefficient.floor + coefficient.ceiling) / 2
        reach += abs(phi[j]) * (coefficient.ceiling - coefficient.floor) / 2
    excess, factor = abs(residual) - noise, 1.0
    if excess > reach and excess * output.stretch <= _MAX_STRETCH * reach:
        factor = min(2 * excess / reach, _MAX_STRETCH / output.stretch)
        output.stretch *= factor
    for j in range(output.terms):
        coefficient = model.coefficients[i, j]
        extra = (factor - 1.0) * (coefficient.ceiling - coefficient.floor) / 2
        coefficient.low = coefficient.floor = coefficient.floor - extra
        coefficient.high = coefficient.ceiling = coefficient.ceiling + extra
        coefficient.center = (coefficient.low + coefficient.high) / 2
        for g in range(output.terms):
            model.generators[i, j, g] = (coefficient.high - coefficient.low) / 2 if g == j else 0.0
    output.size = output.terms
    return excess <= factor * reach


@kernel
def forget(model: ModelSet, i: int, phi: Floats, forgetting: float, surprise: float) -> None:
    """Make room for new data in output `i`, which has no stated noise.

    The variance grows by 1/forgetting only along the direction that φ is about to measure, so idle
    directions do not wind up. A residual of many times the predicted width (`surprise`) means that
    the plant has changed, and scales the whole set.
    """
    output = model.outputs[i]
    size = cast_shadow(model, i, phi)
    variance = 0.0
    for g in range(size):
        variance += model.shadow[g] * model.shadow[g]
    weight = math.sqrt((1.0 / forgetting - 1.0) / variance) if variance > 1e-290 else 0.0
    growth = min(surprise, 1e3) if surprise > 2.0 else 1.0
    for j in range(output.terms):
        along = 0.0
        for g in range(size):
            along += model.generators[i, j, g] * model.shadow[g]
            model.generators[i, j, g] *= growth
        model.generators[i, j, size] = weight * along
        # No bound is sure here, so the box keeps no memory of its own.
        coefficient = model.coefficients[i, j]
        coefficient.low, coefficient.high = coefficient.floor, coefficient.ceiling
    output.size += 1

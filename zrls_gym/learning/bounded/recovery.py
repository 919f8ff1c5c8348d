"""Kernels that widen the model set when its bounds have been proved wrong."""

from typing import NamedTuple

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import kernel
from zrls_gym.models.model_set import ModelSet
from zrls_gym.reach.change import Change, noise_bound


class _Recovery(NamedTuple):
    """How a shield recovers. The promise is void by then, so it rests on none of these."""

    strikes: float = 2.5  # the fading count of misses that blames the noise: 3 in about 20 steps
    decay: float = 0.99  # in a step, of that count and of a raised bound
    margin: float = 2.5  # a raised bound is this times the residuals' share
    leverage: float = 10.0  # the most of a residual, against the noise's 1, that is the model's
    inflation: float = 64.0  # the most that a stated bound is scaled by
    stretch: float = 8.0  # the most that a range is widened by
    raised: float = 4.0  # a noise bound that is raised by more casts doubt on tight ranges too
    tight: float = 0.05  # which are those within this share of their coefficient
    opened: float = 0.5  # they then reach this share of it each way, so its sign stays


RECOVERY = _Recovery()


@kernel
def is_suspect(output: Records, missed: bool) -> bool:
    """Count a miss, and say whether there have been too many close together to blame a jump."""
    if output.strikes < RECOVERY.strikes:
        output.strikes = RECOVERY.decay * output.strikes + missed
    return bool(output.strikes >= RECOVERY.strikes)


@kernel
def inflate(output: Records, expected: Change, residual: float) -> None:
    """Raise a disproved noise bound until the prediction covers the residual, or let it decay.

    The model's spread grows in step with the noise bound, so only a share of the residual is
    charged to noise. The stated bound is scaled first, which keeps its dependence on the state.
    """
    stated = expected.stated_noise
    wanted = RECOVERY.margin * residual / (1.0 + _leverage(expected, noise_bound(output, stated)))
    if stated > 0.0:
        needed = min(wanted / stated, RECOVERY.inflation)
        output.inflation = max(1.0, RECOVERY.decay * output.inflation, needed)
    output.slack = max(RECOVERY.decay * output.slack, wanted - output.inflation * stated)


@kernel
def _leverage(expected: Change, noise: float) -> float:
    """Return the model's spread in units of the noise bound."""
    return min(expected.radius / noise, RECOVERY.leverage) if noise > 0.0 else RECOVERY.leverage


@kernel
def open_ranges(model: ModelSet, i: int, phi: Floats, stated_noise: float) -> bool:
    """Widen the tight ranges of an output whose noise bound is far raised. Say if there were any.

    Fitted ranges are far narrower than the difference between two plants of a kind. Left so, they
    would have that difference count as noise for good. Ranges that span the raised bound are not
    to blame, and an exact coefficient stays exact.
    """
    output, opened, reach = model.outputs[i], False, 0.0
    for j in range(output.terms):
        coefficient = model.coefficients[i, j]
        reach += abs(phi[j]) * (coefficient.ceiling - coefficient.floor) / 2
    if noise_bound(output, stated_noise) <= max(RECOVERY.raised * stated_noise, reach):
        return False
    for j in range(output.terms):
        coefficient = model.coefficients[i, j]
        middle = (coefficient.floor + coefficient.ceiling) / 2
        if 0.0 < coefficient.ceiling - middle < RECOVERY.tight * abs(middle):
            half = RECOVERY.opened * abs(middle)
            coefficient.floor, coefficient.ceiling = middle - half, middle + half
            output.stretch, opened = 1.0, True
    return opened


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
    if excess > reach and excess * output.stretch <= RECOVERY.stretch * reach:
        factor = min(2 * excess / reach, RECOVERY.stretch / output.stretch)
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

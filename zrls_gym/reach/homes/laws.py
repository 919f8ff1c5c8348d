"""Proposing LQR laws for a spec that states no fallback of its own.

The first is about the middle of the plant's equilibria, with the usual weights. The next are tuned
so that their tubes stay narrow, which is not what LQR's cost asks for.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.feedback import lqr_gain
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.core import Cores
from zrls_gym.reach.homes.region import Region
from zrls_gym.reach.homes.rest import Rest, equilibria, gain_as_read, rounded
from zrls_gym.reach.homes.service import GRADED, arrivals, safe_starts
from zrls_gym.reach.program import set_feedback
from zrls_gym.spec.schema import MAX_HORIZON

DOUBLINGS = 10
"""A law that is never retuned looks 2¹⁰ steps ahead, to bring slow states back."""
_THRIFTS = (1.0, 0.1, 10.0, 0.01)  # weights of the inputs in LQR's cost
_IDLE = 0.01  # the weight of a state that no limit names
_RESTS, _OFF_CENTRE = 12, 1.5  # other equilibria to try, and how much better they must do
_SHARES = (1.0, 0.5)  # of each range, for which to tune: all of it, and then as if it were cut
_HIDDEN_SHARES = (0.25,)  # a law that amplifies the sensors' errors needs finer cuts
_TRIALS, _TUNING = 30, 100_000_000  # a tuning's most trials for each variable, and instructions


def regulators(claim: Claim, safe: Region) -> Iterator[Rest]:
    """Yield laws for an "lqr" claim, as rests with a gain, the quickest to find first."""
    rests = equilibria(claim, safe)
    if (middle := next(rests, None)) is None:
        return
    starts = np.vstack([middle.point, safe_starts(claim, middle, GRADED)])
    usual = [np.append(np.ones(claim.size), np.full(len(claim.low), t)) for t in _THRIFTS]

    def brought_home(weights: Floats) -> float:
        box = (cores := _cores(claim, safe, middle, weights)) and cores.whole()
        return (arrivals(claim, starts, MAX_HORIZON, box) >= 0).mean() if box else 0.0

    def strain(rest: Rest, weights: Floats, share: float) -> float:
        cores = _cores(claim, safe, rest, weights)
        return cores.strain(share) * (1 if rest is middle else _OFF_CENTRE) if cores else np.inf

    # An untuned law that reads hidden states takes far longer to verify, and serves less.
    if not claim.spec.hidden and (
        cores := _cores(claim, safe, middle, max(usual, key=brought_home))
    ):
        yield cores.rest
    laws = list(itertools.product([middle, *itertools.islice(rests, _RESTS)], usual))
    generator = np.random.default_rng(0)
    for share in _HIDDEN_SHARES if claim.spec.hidden else _SHARES:
        limit = claim.work + _TUNING
        strains = [strain(rest, weights, share) for rest, weights in laws if claim.work < limit]
        (rest, best), least = laws[np.argmin(strains)], min(strains)
        for _ in range(_TRIALS * claim.size * (least < np.inf)):
            some = generator.random(len(best)) < 3 / len(best)
            trial = best * np.exp(generator.normal(0, 1.5, len(best)) * some)
            if claim.work < limit and (other := strain(rest, trial, share)) < 0.99 * least:
                best, least = trial, other
        if cores := _cores(claim, safe, rest, best):
            yield cores.rest


def written(claim: Claim, rest: Rest) -> dict[str, str]:
    """Return a law as a spec's `fallback`, with few digits."""
    offsets = rest.action - rest.gain @ rest.point
    parts = zip(claim.spec.inputs, rest.gain, offsets.tolist(), rest.spare, strict=True)
    return {
        name: linear_text(row, claim.names, round(offset, 5 - math.floor(math.log10(spare))))
        for name, row, offset, spare in parts
    }


def linear_text(weights: Floats, names: list[str], constant: float = 0.0) -> str:
    """Return a weighted sum as a spec writes it, with every digit that its numbers have."""
    parts = [
        name if weight == 1 else f"{weight!r}*{name}"
        for weight, name in zip(weights.tolist(), names, strict=True)
        if weight
    ]
    parts += [repr(float(constant))] * (bool(constant) or not parts)
    return " + ".join(parts).replace("+ -", "- ")


def _cores(claim: Claim, safe: Region, rest: Rest, weights: Floats) -> Cores | None:
    """Give the claim LQR's law for some weights, and return its cores if the plant then settles."""
    try:
        gain = _gain(claim, rest, weights)
        set_feedback(claim.program, gain, rest.action - gain @ rest.point)
        if claim.spec.hidden:
            gain = gain_as_read(claim, rest)
        cores = Cores(claim, safe, rest._replace(gain=gain))
    except np.linalg.LinAlgError:
        return None
    settles = cores.slowest < 1 and np.array_equal(cores.free, rest.outside)
    return cores if settles and not cores.free.all() else None


def _gain(claim: Claim, rest: Rest, weights: Floats) -> Floats:
    """Return LQR's gain. Each limit and input costs 1 at the end of its room, times its weight."""
    size, units, spare = claim.size, rest.units, rest.spare.copy()
    limits, held = rest.limits * units, np.zeros_like(rest.gain)
    idle = _IDLE * (~limits.any(axis=0) & ~rest.outside)
    # What LQR chooses for an input with a rate limit is its change.
    for j, last, low, high in claim.program.rates.tolist():
        held[j, last], idle[last], spare[j] = 1.0, 1.0, min(spare[j], (high - low) / 2)
    # Unequal weights would have a state follow a given one at the wrong ratio.
    roots = np.ones(size) if limits[:, rest.outside].any() else np.sqrt(weights[:size])
    cost = (limits.T @ limits + np.diag(idle)) * np.outer(roots, roots)
    loop, steering = rest._replace(gain=held).dynamics, rest.slopes[:, size:] * spare
    gain = lqr_gain(loop, steering / units[:, None], cost, np.diag(weights[size:]), DOUBLINGS)
    gain[np.abs(gain) < 1e-6] = 0.0
    return rounded(held + gain * spare[:, None] / units, 5)

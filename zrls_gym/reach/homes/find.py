"""Finding a home: proposing laws and homes as a spec writes them, until `verify` passes one."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym._base.errors import SpecError
from zrls_gym.reach.feedback import lqr_gain
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.claim import changed as changed
from zrls_gym.reach.homes.core import Cores
from zrls_gym.reach.homes.region import Region, enclose
from zrls_gym.reach.homes.rest import Rest, equilibria, find_rest, rounded, survey, turning
from zrls_gym.reach.homes.service import arrivals, horizon, safe_starts, served
from zrls_gym.reach.homes.verify import Proof, verify
from zrls_gym.reach.program import set_feedback
from zrls_gym.spec.expressions import Expression, Operation, Variable, variables
from zrls_gym.spec.schema import MAX_HORIZON, Spec
from zrls_gym.spec.timing import present_inputs

# Of `verify`, the effort and the ways: for a core, for another home, and for a long shot.
_CORE, _OTHER, _GLANCE = (20_000_000, 1), (10_000_000, 2), (400_000, 1)
# For a plant that parks: how far inside the limits and how near to rest, as shares of their scales.
_PARKED = ((0.02, 0.002), (0.02, 0.0001), (0.06, 0.0005), (0.12, 0.04))
_CURVED = 5.0  # a curved limit needs so many times the stand-off, or else very many pieces
DOUBLINGS = 10
"""A law that is never retuned looks 2¹⁰ steps ahead, to bring slow states back."""
_THRIFTS = (1.0, 0.1, 10.0, 0.01)  # weights of the inputs in LQR's cost
_IDLE = 0.01  # the weight of a state that no limit names
_RESTS = 12  # the most other rest points to try
_OFF_CENTRE = 1.5  # how much better than the middle one they must do
_TUNINGS = 30  # trials of other weights, for each variable
_CUT = 0.5  # the share of each range by which a law is judged, if the ranges must be cut
_GRADED = np.linspace(0.02, 1.0, 48)  # how far from rest a law is tried, as shares of the extents
_MEND = "narrow the ranges, tighten the noise and sensor bounds, or use a firmer fallback"
_GOOD = 0.7  # a home that serves this share of those starts ends the search


class Found(NamedTuple):
    """A spec with a verified home written into it, or None and the reason in `proof`."""

    spec: Spec | None
    proof: Proof
    serves: float | None = None
    """The share of the safe states that the home serves."""
    horizon: int | None = None
    """With no home, how far a shield should look ahead."""


def find_home(claim: Claim) -> Found:
    """Search for a home for a spec that has none, and with "lqr" also for its law."""
    safe = enclose(claim, claim.program.n_safe, slanted=False)
    if safe is None:
        return Found(None, Proof(False, None, "no state is safe"))
    failures: list[Found] = []
    best, most, first = None, -1.0, None
    for own, rest in _fallbacks(claim, safe):
        reason, around = _obstacle(own, safe, rest), rest or survey(own, safe)
        first = first or around
        for homed, proof in _verified(own, _homes(own, safe, rest)):
            share = served(homed, first, MAX_HORIZON, _GRADED)
            if served(homed, around, MAX_HORIZON, _GRADED[:1]) < 0.5:
                reason = f"the only home is too small for tubes to reach it: {_MEND}"
            elif share > most:
                steps = own.spec.horizon or horizon(homed, around)
                found = changed(homed.spec, horizon=steps)
                best, most = Found(found, proof, served(homed, around, steps)), share
            if best and most >= _GOOD:
                return best
        failures = failures or [Found(None, Proof(False, None, reason), None, horizon(own, around))]
    reason = "no action holds the plant at a safe state from which LQR can steer it: state `rest`"
    return best or next(iter(failures), Found(None, Proof(False, None, reason)))


def _verified(
    claim: Claim, homes: Iterator[tuple[list[str], tuple[int, int]]]
) -> Iterator[tuple[Claim, Proof]]:
    """Yield the homes that pass, each compiled from its text as if a user had pasted it."""
    for home, (effort, ways) in homes:
        try:
            homed = Claim(changed(claim.spec, home=home), claim.low, claim.high)
        except SpecError:  # it is too long to write down
            continue
        region = enclose(homed, len(homed.program.constraints))
        if region and (proof := verify(homed, region, effort, ways=ways)).holds:
            yield homed, proof


def linear_text(weights: Floats, names: list[str], constant: float = 0.0) -> str:
    """Return a weighted sum as a spec writes it, with every digit that its numbers have."""
    parts = [
        name if weight == 1 else f"{weight!r}*{name}"
        for weight, name in zip(weights.tolist(), names, strict=True)
        if weight
    ]
    parts += [repr(float(constant))] * (bool(constant) or not parts)
    return " + ".join(parts).replace("+ -", "- ")


def _obstacle(claim: Claim, safe: Region, rest: Rest | None) -> str:
    """Return the likely reason why a fallback has no home."""
    if rest is None:
        return (
            "the fallback brings the plant to rest nowhere in the safe set: use a feedback, such "
            'as "lqr", or state `rest`'
        )
    names, given = np.array(claim.names), claim.spec.given
    for name in names[claim.reads.any(axis=0) & ~safe.unbounded]:
        if given.get(name):
            return f"{name} is given, so it may walk out of `safe`: clip it in the terms instead"
    if free := ", ".join(names[rest.split()[0] & ~rest.outside]):
        return (
            f"the fallback does not bring {free} back, and the bounds let the plant creep at rest: "
            'use a feedback, such as "lqr", or a noise bound that vanishes at rest'
        )
    reason = f"no region around the rest point comes back into itself for every plant: {_MEND}"
    if unbounded := ", ".join(names[np.isin(names, [*given]) & safe.unbounded]):
        reason += f". Also, nothing bounds {unbounded}: clip it in the terms, if it does not"
    return reason


def _fallbacks(claim: Claim, safe: Region) -> Iterator[tuple[Claim, Rest | None]]:
    """Yield the claim with each fallback that is worth trying written out, and where it rests."""
    spec = claim.spec
    if not spec.uses_lqr:
        yield claim, find_rest(claim, safe)
        return
    for rest in _regulators(claim, safe):
        own = Claim(changed(spec, fallback=_written(claim, rest)), claim.low, claim.high)
        yield own, find_rest(own, safe, rest.point)
    if spec.fallback is None:
        idle = dict(zip(spec.inputs, claim.rest.tolist(), strict=True))
        own = Claim(changed(spec, fallback=idle), claim.low, claim.high)
        yield own, find_rest(own, safe)


def _regulators(claim: Claim, safe: Region) -> Iterator[Rest]:
    """Yield LQR laws about the plant's equilibria, the most promising first."""
    rests = equilibria(claim, safe)
    if (middle := next(rests, None)) is None:
        return
    starts = np.vstack([middle.point, safe_starts(claim, middle, len(_GRADED), _GRADED)])
    ladder = [np.r_[np.zeros(claim.size), np.full(len(claim.low), t)] for t in np.log(_THRIFTS)]

    def cores(rest: Rest, logs: Floats) -> Cores | None:
        gain = _gain(claim, rest, np.exp(logs))
        if not np.isfinite(gain).all():
            return None
        set_feedback(claim.program, gain, rest.action - gain @ rest.point)
        found = Cores(claim, safe, rest._replace(gain=gain))
        return found if np.array_equal(found.free, rest.outside) and found.settles else None

    def brought_home(logs: Floats) -> float:
        box = (found := cores(middle, logs)) and found.whole()
        return (arrivals(claim, starts, MAX_HORIZON, box) >= 0).mean() if box else 0.0

    def strain(rest: Rest, logs: Floats, share: float) -> float:
        found = cores(rest, logs)
        return found.strain(share) * (1 if rest is middle else _OFF_CENTRE) if found else np.inf

    if found := cores(middle, max(ladder, key=brought_home)):
        yield found.rest
    # Random steps in the weights, first for the whole ranges and then for ones that will be cut.
    laws = list(itertools.product([middle, *itertools.islice(rests, _RESTS)], ladder))
    generator = np.random.default_rng(0)
    for share in (1.0, _CUT):
        strains = [strain(rest, logs, share) for rest, logs in laws]
        (rest, best), least = laws[np.argmin(strains)], min(strains)
        for _ in range(_TUNINGS * claim.size * (least < np.inf)):
            step = generator.normal(0, 1.5, len(best)) * (
                generator.random(len(best)) < 3 / len(best)
            )
            if (other := strain(rest, best + step, share)) < 0.99 * least:
                best, least = best + step, other
        if found := cores(rest, best):
            yield found.rest


def _gain(claim: Claim, rest: Rest, weights: Floats) -> Floats:
    """Return LQR's gain, with each variable's and each input's usual cost times its weight."""
    size, units, spare = claim.size, rest.units, rest.spare.copy()
    limits, held = rest.limits * units, np.zeros_like(rest.gain)
    idle = _IDLE * (~limits.any(axis=0) & ~rest.outside)
    # The unknown of an input with a rate limit is its change.
    for j, last, low, high in claim.program.rates.tolist():
        held[j, last], idle[last], spare[j] = 1.0, 1.0, min(spare[j], (high - low) / 2)
    roots = np.sqrt(
        np.where(rest.outside.any() and limits[:, rest.outside].any(), 1, weights[:size])
    )
    cost = (limits.T @ limits + np.diag(idle)) * np.outer(roots, roots)
    steering = rest.slopes[:, size:] * spare / units[:, None]
    try:
        loop = rest._replace(gain=held).dynamics
        gain = lqr_gain(loop, steering, cost, np.diag(weights[size:]), DOUBLINGS)
    except np.linalg.LinAlgError:
        return held * np.nan
    gain[np.abs(gain) < 1e-6] = 0.0
    return rounded(held + gain * spare[:, None] / units, 5)


def _written(claim: Claim, rest: Rest) -> dict[str, str]:
    offsets = rest.action - rest.gain @ rest.point
    parts = zip(claim.spec.inputs, rest.gain, offsets.tolist(), rest.spare, strict=True)
    return {
        name: linear_text(row, claim.names, round(offset, 5 - math.floor(math.log10(spare))))
        for name, row, offset, spare in parts
    }


def _homes(
    claim: Claim, safe: Region, rest: Rest | None
) -> Iterator[tuple[list[str], tuple[int, int]]]:
    """Yield homes, the best first, each with the effort that verifying it is worth."""
    if rest:
        free, whole = rest.split()[0], turning(claim, safe)
        if (free & ~rest.outside).any() or free.all():
            for stand_off, share in [(0.0, 0.0)] * int(free.all()) + [*_PARKED]:
                if home := _near(claim, rest, ~free, share) + _inside(claim, stand_off):
                    yield home, _OTHER
            return
        # A band cannot be written across ±π, so a home there bounds at most the cosine.
        if (np.abs(rest.point[whole]) <= 1.5).all():
            for box in Cores(claim, safe, rest):
                yield _bands(claim, box.rows, box.low, box.high), _CORE
        for share in (0.2, 0.05) if (np.abs(rest.point[whole]) > 1.5).any() else ():
            near, angles = _near(claim, rest, ~whole & ~free, share), np.flatnonzero(whole)
            yield near, _OTHER
            yield (
                near
                + [f"cos({claim.names[i]}{-rest.point[i]:+.4f}) >= {1 - share}" for i in angles],
                _OTHER,
            )
    if home := _inside(claim, 0.0):
        yield home, _GLANCE


def _near(claim: Claim, rest: Rest, which: Bools, share: float) -> list[str]:
    """Return bands that keep some variables within a share of their extents from rest."""
    rows = rest.split()[1][which]
    sizes = rounded(share * rest.units[which], 3)
    middles = rows @ rest.point
    middles = np.array(
        [round(x, 2 - math.floor(math.log10(s))) for x, s in zip(middles, sizes, strict=True)]
    )
    return _bands(claim, rows, rounded(middles - sizes, 12), rounded(middles + sizes, 12))


def _bands(claim: Claim, rows: Floats, low: Floats, high: Floats) -> list[str]:
    texts = []
    for row, ends in zip(rows, np.column_stack([low, high]), strict=True):
        weight = row.sum() if np.count_nonzero(row) == 1 else 1.0
        least, most = np.sort(ends / weight).tolist()
        if weight != 1:
            digits = 4 - math.floor(math.log10(most - least))
            least, most = round(least + 0.1**digits, digits), round(most - 0.1**digits, digits)
        texts.append(f"{least!r} <= {linear_text(row / weight, claim.names)} <= {most!r}")
    return texts


def _inside(claim: Claim, stand_off: float) -> list[str]:
    """Return the safe constraints on states, each tightened by a share of its scale."""
    spec, found = claim.spec, []
    given = {Variable(name) for name in spec.given}
    for constraint in (c for text in spec.safe for c in spec.constraints(text, "safe")):
        expression, low, high = constraint
        if not present_inputs(spec, expression) and set(variables(expression)) - given:
            room = stand_off * constraint.scale * (1 if _is_flat(expression) else _CURVED)
            ends = [
                f"{end:.12g}" if math.isfinite(end) else "" for end in (low + room, high - room)
            ]
            text = " <= ".join(filter(None, [ends[0], _text(expression), ends[1]]))
            found.append(text)
    return found


def _is_flat(expression: Expression) -> bool:
    match expression:
        case Operation("abs" | "min" | "max", operands):
            return all(map(_is_flat, operands))
    return isinstance(expression, Variable)


def _text(expression: Expression) -> str:
    match expression:
        case Variable(name, lag):
            return "prev(" * lag + name + ")" * lag
        case Operation("+" | "-" | "*" | "/" | "**" as sign, (left, right)):
            return f"({_text(left)} {sign} {_text(right)})"
        case Operation(name, operands):
            return f"{'max' if name == 'or' else name}({', '.join(map(_text, operands))})"
    return f"({expression!r})" if expression < 0 else repr(expression)

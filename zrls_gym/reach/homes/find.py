"""Finding a home: proposing ones as a spec would write them, until `verify` passes a roomy one."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym._base.errors import SpecError
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.claim import changed as changed
from zrls_gym.reach.homes.core import COVERING, Cores
from zrls_gym.reach.homes.laws import linear_text as linear_text
from zrls_gym.reach.homes.laws import regulators, written
from zrls_gym.reach.homes.region import Region, enclose
from zrls_gym.reach.homes.rest import Rest, find_rest, rounded, survey, turning
from zrls_gym.reach.homes.service import GRADED, NEAR, horizon, served
from zrls_gym.reach.homes.verify import Proof, verify
from zrls_gym.spec.expressions import Expression, Operation, Variable, variables
from zrls_gym.spec.schema import MAX_HORIZON, Spec
from zrls_gym.spec.timing import present_inputs

_Proposal: TypeAlias = tuple[list[str], tuple[int, int]]
"""A home, with the effort and the ways that `verify` may spend on it."""
_CORE, _OTHER, _LONG_SHOT = (20_000_000, 1), (10_000_000, 2), (400_000, 1)
# For a plant that parks: how far inside the limits and how near to rest, as shares of their scales.
_PARKED = ((0.02, 0.002), (0.02, 0.0001), (0.06, 0.0005), (0.12, 0.04))
_CURVED = 5.0  # a curved limit needs so many times the stand-off, or else very many pieces
# A home that serves this share of the `GRADED` starts ends the search. With a few actions it must
# serve more, since a plan then has no feedback, and learning widens its reach less.
_GOOD, _GOOD_WITH_ACTIONS = 0.8, 0.95
_MEND = "narrow the ranges, tighten the noise and sensor bounds, or use a firmer fallback"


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
    whole = enclose(claim, claim.program.n_safe, slanted=False)
    if whole is None:
        return Found(None, Proof(False, None, "no state is safe"))
    best, most, ahead = None, -1.0, claim.spec.horizon or MAX_HORIZON
    # All homes are compared on the same starts, and a failure is explained by the first fallback.
    first: tuple[Claim, Rest, str] | None = None
    for own, safe, rest in _fallbacks(claim, whole):
        around = rest or survey(own, safe)
        first = first or (own, around, _obstacle(own, safe, rest))
        alike = own.names == first[0].names
        for homed, proof in _verified(own, _homes(own, safe, rest)):
            if served(homed, around, ahead, NEAR) < 0.5:
                first = *first[:2], f"tubes cannot reach one within {ahead} steps: {_MEND}"
            elif (share := served(homed, first[1] if alike else around, ahead, GRADED)) > most:
                steps = own.spec.horizon or horizon(homed, around)
                found = changed(homed.spec, horizon=steps)
                best, most = Found(found, proof, served(homed, around, steps)), share
            if best and most >= (_GOOD_WITH_ACTIONS if claim.spec.actions else _GOOD):
                return best
    if first is None:
        reason = "LQR can steer the plant to no safe state at which it can rest: state `rest`"
        return Found(None, Proof(False, None, reason))
    return best or Found(None, Proof(False, None, first[2]), None, horizon(*first[:2]))


def _verified(claim: Claim, homes: Iterator[_Proposal]) -> Iterator[tuple[Claim, Proof]]:
    """Yield the homes that pass, each compiled from its text as if a user had pasted it."""
    for home, (effort, ways) in homes:
        try:
            homed = Claim(changed(claim.spec, home=home), claim.low, claim.high)
        except SpecError:  # it is too long to write down
            continue
        region = enclose(homed, len(homed.program.constraints))
        if home and region and (proof := verify(homed, region, effort, ways=ways)).holds:
            yield homed, proof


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
        reason += f". Also, nothing bounds {unbounded}: a term or a law must not grow with it"
    return reason


def _fallbacks(claim: Claim, safe: Region) -> Iterator[tuple[Claim, Region, Rest | None]]:
    """Yield the claim with each fallback that is worth trying written out, and where it rests."""
    spec = claim.spec

    def under(
        law: Mapping[str, float | str], guess: Floats | None
    ) -> tuple[Claim, Region, Rest | None]:
        own, region = Claim(changed(spec, fallback=law), claim.low, claim.high), safe
        if own.names != claim.names:  # it needs fewer lags to estimate the hidden states
            region, guess = enclose(own, own.program.n_safe, slanted=False) or safe, None
        return own, region, find_rest(own, region, guess)

    if not spec.uses_lqr:
        yield claim, safe, find_rest(claim, safe)
        return
    for rest in regulators(claim, safe):
        yield under(written(claim, rest), rest.point)
    if spec.fallback is None:
        yield under(dict(zip(spec.inputs, claim.rest.tolist(), strict=True)), None)


def _homes(claim: Claim, safe: Region, rest: Rest | None) -> Iterator[_Proposal]:
    """Yield homes, the likeliest first."""
    if rest:
        free, whole = rest.split()[0], turning(claim, safe)
        if (free & ~rest.outside).any() or free.all():
            for stand_off, share in [(0.0, 0.0)] * int(free.all()) + [*_PARKED]:
                if home := _near(claim, rest, ~free, share) + _inside(claim, stand_off):
                    yield home, _OTHER
        elif (np.abs(rest.point[whole]) > 1.5).any():
            # A band cannot be written across ±π, so a home there bounds at most the cosine.
            angles = [f"{claim.names[i]}{-rest.point[i]:+.4f}" for i in np.flatnonzero(whole)]
            for share in (0.2, 0.05):
                near = _near(claim, rest, ~whole & ~free, share)
                yield near, _OTHER
                yield near + [f"cos({angle}) >= {1 - share}" for angle in angles], _OTHER
        else:
            for box in Cores(claim, safe, rest):
                yield (
                    _bands(claim, box.rows, box.low, box.high),
                    (COVERING, 1) if claim.spec.is_joint else _CORE,
                )
    if home := _inside(claim, 0.0):
        yield home, _LONG_SHOT


def _near(claim: Claim, rest: Rest, which: Bools, share: float) -> list[str]:
    """Return bands that keep some variables within a share of their extents from rest."""
    rows = rest.split()[1][which]
    sizes = rounded(share * rest.units[which], 3)
    middles = sizes * (rows @ rest.point / sizes).round(2)
    return _bands(claim, rows, rounded(middles - sizes, 9), rounded(middles + sizes, 9))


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

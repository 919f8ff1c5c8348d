"""Finding a home for a spec's fallback, and writing it as ordinary constraints."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym._base.errors import SpecError
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.core import find_core
from zrls_gym.reach.homes.refute import scatter
from zrls_gym.reach.homes.region import FAR, Region, enclose
from zrls_gym.reach.homes.rest import Rest, find_rest, guess_rest
from zrls_gym.reach.homes.shapes import turning
from zrls_gym.reach.homes.verify import Proof, verify
from zrls_gym.spec.expressions import Expression, Operation, Variable, variables
from zrls_gym.spec.schema import MAX_HORIZON, Spec, load_spec
from zrls_gym.spec.timing import present_inputs

_EFFORT = 10_000_000  # instructions, for each home that has to be verified piece by piece
# For a plant that parks: how far inside the limits and how near to rest, as shares of their scales.
_PARKED = ((0.02, 0.002), (0.02, 0.0001), (0.06, 0.0005))
_CURVED = 5.0  # a curved limit needs so many times the stand-off, or else very many pieces
_STARTS = 200


class Found(NamedTuple):
    """A spec with a verified home written into it, or None and the reason in `proof`."""

    spec: Spec | None
    proof: Proof


def find_home(claim: Claim) -> Found:
    """Search for a home for the explicit fallback of a spec that has none."""
    safe = enclose(claim, claim.program.n_safe, slanted=False)
    if safe is None:
        return _nothing("no state is safe")
    rest = find_rest(claim, safe, guess_rest(claim, safe))
    if rest is None:
        return _nothing(
            "the fallback brings the plant to rest nowhere in the safe set: use a feedback, such "
            'as "lqr", or state `rest`'
        )
    for home, proof in _homes(claim, safe, rest):
        try:
            spec = changed(claim.spec, home=home)
            own = Claim(spec, claim.low, claim.high)
        except SpecError:
            return _nothing("it would be too long to write down as constraints: write one by hand")
        if proof is None and (region := enclose(own, len(own.program.constraints))):
            proof = verify(own, region, _EFFORT)
        if proof is not None and proof.holds:
            return Found(changed(spec, horizon=spec.horizon or _horizon(own, safe)), proof)
    if unbounded := ", ".join(np.array(claim.names)[claim.constants & safe.unbounded]):
        return _nothing(f"nothing bounds {unbounded}: say in `safe` how far that can go")
    if (rest.free & ~claim.constants).any():
        free = ", ".join(np.array(claim.names)[rest.free & ~claim.constants])
        return _nothing(
            f"the fallback does not bring {free} back, and the bounds let the plant creep at rest: "
            'use a feedback, such as "lqr", or a noise bound that vanishes at rest'
        )
    return _nothing(
        "no region around the fallback's rest point comes back into itself for every plant: "
        "narrow the ranges, tighten the noise and sensor bounds, or use a firmer fallback"
    )


def changed(spec: Spec, **keys: Any) -> Spec:
    """Return a spec with some keys replaced."""
    return load_spec({**spec.to_dict(), **keys})


def linear_text(weights: Floats, names: list[str], constant: float = 0.0) -> str:
    """Return a weighted sum as a spec writes it, with every digit that its numbers have."""
    parts = [
        name if weight == 1 else f"{weight!r}*{name}"
        for weight, name in zip(weights.tolist(), names, strict=True)
        if weight
    ]
    parts += [repr(float(constant))] * (bool(constant) or not parts)
    return " + ".join(parts).replace("+ -", "- ")


def _nothing(reason: str) -> Found:
    return Found(None, Proof(False, None, reason))


def _homes(claim: Claim, safe: Region, rest: Rest) -> Iterator[tuple[list[str], Proof | None]]:
    """Yield homes, the best first, each with its proof if it has one already."""
    if rest.free.any():
        yield from ((home, None) for home in _parked(claim, safe, rest))
        return
    whole = turning(claim, safe)
    # A band cannot be written across ±π, so a home that would lie there takes in every angle.
    core = None if (np.abs(rest.point[whole]) > 1.5).any() else find_core(claim, safe, rest)
    if core:
        proof = Proof(True, None, "its tubes stay safe and come back into it")
        yield _bands(claim, core.rows, core.low, core.high), proof
    if whole.any():
        for share in (0.2, 0.05):
            yield _near(claim, rest, ~whole, share * _sizes(claim, safe, rest)), None


def _parked(claim: Claim, safe: Region, rest: Rest) -> Iterator[list[str]]:
    """Yield homes of the kind "nearly at rest, and a little inside the limits"."""
    if rest.free.all() and (whole := _inside(claim, 0.0)):
        yield whole
    elif claim.constants[rest.free].all():
        # Nothing creeps, so the others may roam around wherever the constants put their rest.
        for share in (0.6, 0.3, 0.1):
            yield _near(claim, rest, ~rest.free, share * _sizes(claim, safe, rest))
        return
    for stand_off, share in _PARKED:
        near = _near(claim, rest, ~rest.free, share * _sizes(claim, safe, rest))
        if home := near + _inside(claim, stand_off):
            yield home


def _sizes(claim: Claim, safe: Region, rest: Rest) -> Floats:
    """Return how far each variable is from its nearer limit at rest, or 1 if it has none."""
    room = np.minimum(rest.point - safe.low, safe.high - rest.point)
    return np.where((room > 0) & (room < FAR / 2), room, 1.0)


def _near(claim: Claim, rest: Rest, which: Bools, sizes: Floats) -> list[str]:
    rows, sizes = rest.rows[which], sizes[which]
    digits = 2 - np.floor(np.log10(sizes)).astype(int)
    low, high = (
        np.array([round(end, int(n)) for end, n in zip(ends.tolist(), digits, strict=True)])
        for ends in (rows @ rest.point - sizes, rows @ rest.point + sizes)
    )
    return _bands(claim, rows, low, high)


def _bands(claim: Claim, rows: Floats, low: Floats, high: Floats) -> list[str]:
    texts = []
    for row, ends in zip(rows, np.column_stack([low, high]), strict=True):
        weight = row.sum() if np.count_nonzero(row) == 1 else 1.0
        least, most = np.sort(ends / weight).tolist()
        if weight != 1:
            # Any part of a true home is true, so these ends are rounded inwards.
            digits = 4 - math.floor(math.log10(most - least))
            least, most = round(least + 0.1**digits, digits), round(most - 0.1**digits, digits)
        texts.append(f"{least!r} <= {linear_text(row / weight, claim.names)} <= {most!r}")
    return texts


def _inside(claim: Claim, stand_off: float) -> list[str]:
    """Return the safe constraints on states, each tightened by a share of its scale."""
    spec, found = claim.spec, []
    constants = {Variable(name) for name in np.array(claim.names)[claim.constants]}
    for constraint in (c for text in spec.safe for c in spec.constraints(text, "safe")):
        expression, low, high = constraint
        if not present_inputs(spec, expression) and set(variables(expression)) - constants:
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


def _horizon(claim: Claim, safe: Region) -> int:
    """Return ample steps for the central plant to get home from wherever in `safe` it can."""
    home = enclose(claim, len(claim.program.constraints))
    assert home is not None
    low, high = home.hull(np.eye(claim.size))
    around = safe._replace(
        low=np.where(safe.low > -FAR, safe.low, np.maximum(low - (high - low), -FAR)),
        high=np.where(safe.high < FAR, safe.high, np.minimum(high + (high - low), FAR)),
    )
    generator = np.random.default_rng(0)
    genes = generator.uniform(-1, 1, (_STARTS, claim.size))
    # In many dimensions few corners can be saved, so half of the starts lie near one limit only.
    genes[::2] *= generator.random((_STARTS // 2, claim.size)) ** 3
    claim.marks.anchor[:] = np.nan
    starts = claim.central(claim.at_rest(scatter(around, genes)))
    # A third are first driven hard for a while, which reaches speeds that no limit states.
    driven = len(starts.lead_in[::3])
    starts.lead_in[::3] = np.geomspace(1, 100, driven).round()
    lowest = generator.random((driven, len(claim.low))) < 0.5
    starts.actions[::3] = np.where(lowest, claim.low, claim.high)
    arrivals = [claim.roll(starts, k, MAX_HORIZON).since for k in range(_STARTS)] - starts.lead_in
    return int(min(MAX_HORIZON, 1.5 * max(0, arrivals.max()) + 20))

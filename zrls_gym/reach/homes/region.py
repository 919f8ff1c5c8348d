"""A box around home, or around the safe set, in coordinates that suit it."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.linearization import ABS, LINEAR

FAR = 1e9
"""Where a region ends along a coordinate that nothing bounds."""
_SHAVES = 14  # bisections that place a face
_PADDING = 1e-14  # covers the rounding in a product of a frame and its inverse


class Region(NamedTuple):
    """The points x with low ≤ rows·x ≤ high. `axes` is the inverse of `rows`."""

    rows: Floats
    axes: Floats
    low: Floats
    high: Floats

    @property
    def unbounded(self) -> Bools:
        """Which coordinates end only because every box must."""
        return np.maximum(-self.low, self.high) >= FAR

    @property
    def box(self) -> Floats:
        """`low` and `high`, as the rows of one array."""
        return np.array([self.low, self.high])

    def hull(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the least and the most of each of these linear forms over the region."""
        weights = rows @ self.axes
        ends = np.array([weights * self.low, weights * self.high])
        return ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)


def framed(rows: Floats, low: Floats, high: Floats) -> Region:
    """Return the region of some bounds on independent linear forms, padded if they are slanted."""
    axes, pad = np.ascontiguousarray(np.linalg.inv(rows)), np.zeros(len(rows))
    if np.count_nonzero(rows) > len(rows):
        # A point x is axes·p for a p that is off rows·x by about (rows·axes - I)·p.
        error = np.abs(rows @ axes - np.eye(len(rows))) + _PADDING * np.abs(rows) @ np.abs(axes)
        pad = 2 * error @ np.maximum(-low, high)
    return Region(rows, axes, low - pad, high + pad)


def enclose(claim: Claim, count: int, slanted: bool = True) -> Region | None:
    """Return a region that holds all points within the first `count` constraints, if any are.

    Its coordinates are the variables, but where a linear form of several is bounded on both sides,
    as `x - prev(x)` may be, that form takes the place of one if `slanted`.
    """
    size, forms = claim.size, linear_bounds(claim, count)
    if any(low > high for _, low, high in forms):
        return None
    plain = [
        (row, *_own_bounds(claim, i, forms)) for i, row in enumerate(np.eye(size, dtype=np.float64))
    ]
    bands = [f for f in forms if slanted and np.count_nonzero(f[0]) > 1 and f[2] - f[1] < np.inf]
    # Home's come last, and are the narrower.
    chosen: list[tuple[Floats, float, float]] = []
    units = np.abs([np.zeros(size), *(row for row, _, _ in bands)]).max(axis=0)
    for form in [*reversed(bands), *sorted(plain, key=lambda form: form[2] - form[1] > FAR)]:
        rows = np.array([row for row, _, _ in [*chosen, form]]) / np.where(units, units, 1.0)
        if np.linalg.matrix_rank(rows / np.abs(rows).max(axis=1)[:, None], 1e-7) > len(chosen):
            chosen.append(form)
    if not bands:
        chosen = plain
    rows, low, high = (np.array(column) for column in zip(*chosen, strict=True))
    if (low > high).any():
        return None
    far = FAR + 2 * np.abs(np.nan_to_num([low, high], posinf=0.0, neginf=0.0)).max(axis=0)
    return _shaved(claim, count, framed(rows, np.maximum(low, -far), np.minimum(high, far)))


def between(low: Floats, high: Floats, share: float = 0.5) -> Floats:
    """Return a point between two others: by magnitude, where they are many magnitudes apart."""
    nearest = np.maximum(1.0, np.maximum(low, -high))
    vast = np.sinh((1 - share) * np.arcsinh(low) + share * np.arcsinh(high))
    return np.where(high - low > 1e4 * nearest, vast, (1 - share) * low + share * high)


def linear_bounds(claim: Claim, count: int) -> list[tuple[Floats, float, float]]:
    """Return (row, low, high) for each constraint that says low ≤ row·x ≤ high."""
    program, size = claim.program, claim.size
    affine = dict(enumerate(np.eye(size, size + 1)))
    constant = np.eye(size + 1)[size]
    for register in range(size + program.n_inputs + 1, program.fallback_start):
        op, left, right, a, b, c = program.tape[register].tolist()
        if op == LINEAR and left in affine and right in affine:
            affine[register] = a * affine[left] + b * affine[right] + c * constant
    found: dict[bytes, tuple[Floats, float, float]] = {}
    for constraint in program.constraints[:count]:
        register, low, high = (constraint[key].item() for key in ("register", "low", "high"))
        if program.tape[register]["op"] == ABS:
            register, low = program.tape[register]["left"].item(), -high
        if register in affine and affine[register][:size].any():
            row, shift = affine[register][:size], affine[register][size]
            _, least, most = found.get(row.tobytes(), (row, -np.inf, np.inf))
            found[row.tobytes()] = row, max(least, low - shift), min(most, high - shift)
    return list(found.values())


def _own_bounds(
    claim: Claim, i: int, forms: list[tuple[Floats, float, float]]
) -> tuple[float, float]:
    """Return the bounds on one variable: from its kind, and from constraints on it alone."""
    origin, lag = claim.origins[i]
    j, low, high = origin - len(claim.spec.states), -np.inf, np.inf
    if j >= 0:
        low, high = claim.low[j], claim.high[j]
    elif claim.program.variables["angle"][i] >= 0 and lag == 0:
        low, high = -np.pi, np.pi
    for row, least, most in forms:
        if row[i] and np.count_nonzero(row) == 1:
            least, most = sorted([least / row[i], most / row[i]])
            low, high = max(low, least), min(high, most)
    return low, high


def _shaved(claim: Claim, count: int, region: Region) -> Region | None:
    """Move each face inwards for as long as the slab that it passes breaks a constraint."""
    ends = region.box

    def is_outside(box: Floats) -> bool:
        middle, half = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2
        return bool((claim.rooms(region.axes @ middle, region.axes * half)[:, :count] < 0).any())

    if is_outside(ends):
        return None
    for _ in range(3):
        before = ends[1] - ends[0]
        for side, i in np.ndindex(ends.shape):
            slab, kept, share = ends.copy(), ends[1 - side, i], 1e-3
            for _ in range(_SHAVES):
                outer, inner = ends[side, i], kept
                near = between(min(outer, inner), max(outer, inner), abs(side - share))
                slab[side, i], slab[1 - side, i] = outer, near
                if is_outside(slab):
                    ends[side, i] = near
                elif share < 0.5:
                    break
                else:
                    kept = near
                share = 0.5
        if (ends[1] - ends[0] >= 0.99 * before).all():
            break
    return region._replace(low=ends[0], high=ends[1])

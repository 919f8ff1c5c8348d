"""A box around the fallback's rest point, along slanted axes, whose tube comes back into it."""

from collections.abc import Iterator

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.courses import ADRIFT, AT_GOAL, Goal, Rules
from zrls_gym.reach.homes.cover import cover
from zrls_gym.reach.homes.region import FAR, Region, framed
from zrls_gym.reach.homes.rest import Rest

_SCALES = 0.75 ** np.arange(16)
_ABOVE_FLOOR = (3.0, 2.0, 1.5, 1.2, 1.05)
_STEPS = 300
# By how much a face is pushed out in each round, as a share of the half-width.
_STRIDES = (0.5, 0.5, 0.5, 0.25, 0.25, 0.1)
_DIGITS = 5
# Efforts, in instructions.
_CUTTING = 250_000
_GROWING = 5_000_000


def find_core(claim: Claim, safe: Region, rest: Rest) -> Goal | None:
    """Return the roomiest such box that is found. Its numbers are short enough to write down."""
    if rest.free.any():
        return None
    claim = claim.refined()
    shapes = list(box_shapes(claim, safe, rest))
    # Where noise alone has taken the tube from the rest point, no smaller box can hold it.
    point = np.array([rest.point, rest.point])
    settles = claim.follow(np.eye(claim.size), point, Rules(_STEPS)).end == ADRIFT
    for effort in (0, _CUTTING)[not settles :]:
        found = []
        for rows in shapes:
            sizes = [np.full(claim.size, scale) for scale in _SCALES[:: 4 if effort else 1]]
            if not effort:
                floor = _floor(claim, rest, rows)
                sizes = [size for size in sizes if (size > floor).all()]
                sizes += [share * (floor + 0.05 * floor.max() + 1e-4) for share in _ABOVE_FLOOR]
            boxes = (_box(rest, rows, rows @ rest.point + [-size, size]) for size in sizes)
            if box := next((box for box in boxes if _arrives(claim, box, box, effort)), None):
                found.append(box)
        if found:
            return _grown(claim, rest, max(found, key=_log_volume))
    return None


def _floor(claim: Claim, rest: Rest, rows: Floats) -> Floats:
    """Return how far along each row the tube from the rest point spreads."""
    middle = rows @ rest.point
    never = Goal(rows, middle, middle, rest.point, np.zeros((claim.size, 0)))
    point = np.array([rest.point, rest.point])
    claim.follow(np.eye(claim.size), point, Rules(_STEPS, aimed=True), never)
    return claim.log[1].copy()


def box_shapes(claim: Claim, safe: Region, rest: Rest) -> Iterator[Floats]:
    """Yield rows for boxes |rows·(x - rest)| ≤ 1 that just reach the limits, and suit the loop."""
    dynamics, outputs = rest.dynamics, _outputs(claim, rest)
    cost = _summed(dynamics.T, outputs.T @ outputs)
    limits = np.minimum(rest.point - safe.low, safe.high - rest.point)
    limits[turning(claim, safe)] = np.pi / 2
    # Where no limit is near, go as far as the variable can before it drives others into theirs.
    felt = np.diag(cost) > 1e-18
    natural = np.where(felt, 4 / np.sqrt(np.diag(cost) + ~felt), np.maximum(1, np.abs(rest.point)))
    limits = np.where((limits < FAR / 2) & (limits > 0), limits, natural)
    scaled = dynamics * limits / limits[:, None]
    spread = _summed(scaled, np.eye(len(limits)))
    sublevel = np.linalg.inv(cost * np.outer(limits, limits) + np.eye(len(limits)))
    for shape in (np.eye(len(limits)), spread, sublevel):
        if np.isfinite(shape).all():
            squares, directions = np.linalg.eigh(shape)
            axes = directions * np.sqrt(np.maximum(squares, 1e-12 * squares.max()))
            axes = limits[:, None] * axes / np.abs(axes).sum(axis=1).max()
            yield shortened(np.linalg.inv(axes), limits)


def turning(claim: Claim, safe: Region) -> Bools:
    """Return which variables are angles that `safe` lets go all the way round."""
    return np.asarray((claim.program.variables["angle"] >= 0) & (safe.high - safe.low >= 2 * np.pi))


def shortened(rows: Floats, limits: Floats) -> Floats:
    """Return rows of a few digits, without the entries that hardly count."""
    weights = np.abs(rows) * limits
    return _rounded(np.where(weights < 1e-5 * weights.max(axis=1, keepdims=True), 0.0, rows))


def _outputs(claim: Claim, rest: Rest) -> Floats:
    """Return the slopes of each safe constraint and each input, by the room that it has at rest."""
    nudges = 1e-5 * np.maximum(1.0, np.abs(rest.point))
    rooms = claim.rooms(rest.point)
    nearest = rooms.argmin(axis=0), np.arange(rooms.shape[1])
    nudged = np.array([claim.rooms(point)[nearest] for point in rest.point + np.diag(nudges)])
    slopes = (nudged - rooms[nearest]).T / nudges / np.maximum(rooms[nearest], 1e-3)[:, None]
    spare = np.minimum(rest.action - claim.low, claim.high - rest.action)
    spare = np.maximum(spare, 0.05 * (claim.high - claim.low) + 1e-12)
    return np.asarray(np.nan_to_num(np.vstack([slopes, rest.gain / spare[:, None]])))


def _summed(step: Floats, each: Floats) -> Floats:
    """Solve X = step·X·stepᵀ + each by doubling, over 2¹⁰ steps, so that it always has a value."""
    for _ in range(10):
        step, each = step @ step, each + step @ each @ step.T
    return each


def _grown(claim: Claim, rest: Rest, box: Goal) -> Goal:
    """Push out one face after another. Only the slab that is added needs a tube."""
    limit = claim.work + _GROWING
    for stride in _STRIDES:
        for row, side in np.ndindex(len(box.rows), 2):
            if claim.work > limit:
                return box
            ends = np.array([box.low, box.high])
            slab = ends.copy()
            ends[side, row] += (side - 0.5) * stride * (box.high[row] - box.low[row])
            larger = _box(rest, box.rows, ends)
            slab[1 - side, row], slab[side, row] = slab[side, row], larger[1 + side][row]
            if _arrives(claim, box._replace(low=slab[0], high=slab[1]), larger, 0):
                box = larger
    return box


def _arrives(claim: Claim, start: Goal, goal: Goal, effort: int) -> bool:
    region, rules = framed(start.rows, start.low, start.high), Rules(_STEPS, aimed=True)
    if effort:
        return cover(claim, region, rules, goal, effort).stuck is None
    return claim.follow(region.axes, region.box, rules, goal).end == AT_GOAL


def _box(rest: Rest, rows: Floats, ends: Floats) -> Goal:
    low, high = ends.round(_DIGITS)
    return Goal(rows, low, high, rest.point, np.zeros((len(rows), 0)))


def _rounded(numbers: Floats) -> Floats:
    return np.array([[float(f"{number:.{_DIGITS}g}") for number in row] for row in numbers])


def _log_volume(box: Goal) -> float:
    return float(np.log(box.high - box.low).sum() - np.linalg.slogdet(box.rows)[1])

"""Shapes for a box around the rest point: as large as the limits, and along the loop's own axes."""

from collections.abc import Iterator

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.region import FAR, Region
from zrls_gym.reach.homes.rest import Rest

_DIGITS = 5
_DRIVES, _DRIVE_STEPS = 8, 400


def turning(claim: Claim, safe: Region) -> Bools:
    """Return which variables are angles that `safe` lets go all the way round."""
    return np.asarray((claim.program.variables["angle"] >= 0) & (safe.high - safe.low >= 2 * np.pi))


def extents(claim: Claim, safe: Region, rest: Rest) -> Floats:
    """Return how far below and above rest each variable is worth covering, as two rows.

    That is to its limit. With none, it is a little further than a steady drive takes it.
    """
    batch = claim.central(np.tile(rest.point, (_DRIVES, 1)))
    lowest = np.random.default_rng(0).random((_DRIVES // 2, len(claim.low))) < 0.5
    extremes = np.where(np.vstack([lowest, ~lowest]), claim.low, claim.high)
    # A gentle drive may go further than one that breaks a limit at once.
    batch.actions[:] = rest.action + np.resize([1, 1, 0.3, 0.1], (_DRIVES, 1)) * (
        extremes - rest.action
    )
    batch.lead_in[:] = _DRIVE_STEPS
    paths = np.full((_DRIVES, _DRIVE_STEPS, claim.size + len(claim.low)), np.nan)
    for k, path in enumerate(paths):
        claim.roll(batch, k, _DRIVE_STEPS, path)
    offsets = np.nan_to_num(paths[..., : claim.size] - rest.point, posinf=0.0, neginf=0.0)
    driven = np.array([-offsets.min(axis=(0, 1)), offsets.max(axis=(0, 1))])
    span = driven.sum(axis=0)
    moves = span > 1e-6 * (1 + np.abs(rest.point))
    natural = np.where(moves, driven + 0.25 * span, np.maximum(1.0, np.abs(rest.point)))
    stated = np.array([rest.point - safe.low, safe.high - rest.point])
    found = np.where((stated > 0) & (stated < FAR / 2), stated, natural)
    return np.where(turning(claim, safe), np.pi / 2, found)


def box_shapes(claim: Claim, rest: Rest, limits: Floats) -> Iterator[Floats]:
    """Yield rows for boxes |rows·(x - rest)| ≤ 1 that just reach `limits` from rest.

    With A the loop's slopes in units of the limits, their axes are the variables, those of
    X = A·X·Aᵀ + I, and those of the set from which constraints and inputs stay small.
    """
    outputs, identity = _outputs(claim, rest) * limits, np.eye(claim.size)
    scaled = rest.dynamics * limits / limits[:, None]
    sublevel = np.linalg.pinv(_summed(scaled.T, outputs.T @ outputs) + identity)
    for shape in (identity, _summed(scaled, identity), sublevel):
        squares, directions = np.linalg.eigh(shape)
        axes = directions * np.sqrt(np.maximum(squares, 1e-12 * squares.max()))
        rows = np.linalg.inv(axes / np.abs(axes).sum(axis=1).max())
        rows[np.abs(rows) < 1e-5 * np.abs(rows).max(axis=1, keepdims=True)] = 0.0
        yield rounded(rows / limits, _DIGITS)


def rounded(numbers: Floats, digits: int) -> Floats:
    """Return numbers with so many significant digits, so that they can be written down exactly."""
    short = [float(f"{number:.{digits}g}") for number in numbers.flat]
    return np.reshape(short, numbers.shape)


def _outputs(claim: Claim, rest: Rest) -> Floats:
    """Return the slopes of each safe constraint and each input, by the room that it has at rest."""
    nudges = 1e-5 * np.maximum(1.0, np.abs(rest.point))
    rooms = claim.rooms(rest.point)[:, : claim.program.n_safe]
    nearest = rooms.argmin(axis=0), np.arange(rooms.shape[1])
    nudged = np.array([claim.rooms(point)[nearest] for point in rest.point + np.diag(nudges)])
    slopes = (nudged - rooms[nearest]).T / nudges / np.maximum(rooms[nearest], 1e-3)[:, None]
    spare = np.minimum(rest.action - claim.low, claim.high - rest.action)
    spare = np.maximum(spare, 0.05 * (claim.high - claim.low) + 1e-12)
    outputs = np.vstack([slopes, rest.gain / spare[:, None]])
    return np.asarray(np.nan_to_num(outputs, posinf=0.0, neginf=0.0))


def _summed(step: Floats, each: Floats) -> Floats:
    """Solve X = step·X·stepᵀ + each by doubling, over 2¹⁰ steps, so that it always has a value."""
    for _ in range(10):
        step, each = step @ step, each + step @ each @ step.T
    return each

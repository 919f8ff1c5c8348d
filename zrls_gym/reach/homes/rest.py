"""Where the fallback brings the central plant to rest, and how it moves near there."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.refute import scatter
from zrls_gym.reach.homes.region import Region

_STEPS = 2000
_STARTS = 24
_NUDGE = 1e-5
_NEUTRAL = 1e-6  # a mode that shrinks by less than this in a step does not settle


class Rest(NamedTuple):
    """A rest point, and the linear map of the closed loop around it."""

    point: Floats  # (variables,)
    action: Floats  # (inputs,)
    dynamics: Floats  # (variables, variables): the slopes of the next point
    gain: Floats  # (inputs, variables): those of the action
    free: Bools  # (variables,) which stay where they are put, as a braked cart's position does
    rows: Floats  # (variables, variables): each free one itself, and each other's way from rest


def find_rest(claim: Claim, safe: Region, guess: Floats) -> Rest | None:
    """Return where the fallback settles, from a guess or else from other safe states."""
    program = claim.program
    # A fallback that switches between a few actions chatters about the rest point of its law.
    claim.program = program._replace(choices=program.choices[:0].copy())
    claim.marks.anchor[:] = np.nan
    genes = np.random.default_rng(0).uniform(-1, 1, (_STARTS, claim.size))
    starts = claim.central(claim.at_rest(np.vstack([guess, scatter(safe, genes)])))
    try:
        for k in range(len(starts.starts)):
            path = np.full((_STEPS + 1, claim.size + len(claim.rest)), np.nan)
            claim.roll(starts, k, _STEPS, path)
            late = path[-_STEPS // 10 :, : claim.size]
            still = np.ptp(np.unwrap(late, axis=0), axis=0) <= 1e-2 * (1 + np.abs(late[-1]))
            if still.all() and (rest := _linearized(claim, late[-1].copy())):
                return rest
    finally:
        claim.program = program
    return None


def guess_rest(claim: Claim, safe: Region) -> Floats:
    """Return the stated rest of each state, or else the middle of its safe range, or else zero.

    A state with one limit, on the wrong side of zero, starts a little inside that.
    """
    n_states = len(claim.spec.states)
    inside = scatter(safe, np.zeros(claim.size))
    has_zero = safe.unbounded & (safe.low < 0) & (safe.high > 0)
    state = np.where(has_zero, 0.0, inside)[:n_states]
    stated = [claim.spec.rest.get(name, state[i]) for i, name in enumerate(claim.spec.states)]
    return claim.at_rest(np.array(stated))


def _linearized(claim: Claim, point: Floats) -> Rest | None:
    size, nudges = claim.size, _NUDGE * np.maximum(1.0, np.abs(point))
    batch = claim.central(point + np.vstack([np.zeros(size), np.diag(nudges), -np.diag(nudges)]))
    paths = np.full((2 * size + 1, 2, size + len(claim.rest)), np.nan)
    for k, path in enumerate(paths):
        claim.roll(batch, k, 1, path)
    gaps = paths[1 : size + 1] - paths[size + 1 :]
    if not np.isfinite(gaps).all():
        return None
    moves = gaps[:, 1, :size]
    moves -= 2 * np.pi * np.rint(moves / (2 * np.pi)) * (claim.program.variables["angle"] >= 0)
    dynamics, gain = (moves.T / (2 * nudges)), gaps[:, 0, size:].T / (2 * nudges)
    if np.abs(np.linalg.eigvals(dynamics)).max() > 1 + 100 * _NEUTRAL:
        return None
    return Rest(point, paths[0, 0, size:], dynamics, gain, *_split(dynamics, claim.constants))


def _split(dynamics: Floats, constants: Bools) -> tuple[Bools, Floats]:
    """Return which variables are free, and coordinates in which the others' rest is one point."""
    size = len(dynamics)
    _, singular, vectors = np.linalg.svd(dynamics - np.eye(size))
    neutral = vectors[singular < _NEUTRAL].T
    free: list[int] = []
    for i in np.argsort(~constants, kind="stable").tolist():
        if np.linalg.matrix_rank(neutral[[*free, i]], 1e-3) > len(free) if neutral.size else False:
            free.append(i)
    mask, rows = np.isin(np.arange(size), free), np.eye(size)
    if free:
        rows[np.ix_(~mask, mask)] = -(neutral[~mask] @ np.linalg.pinv(neutral[mask])).round(5)
    return mask, rows

"""Telling coefficients that move from noise: they drift, or are drawn anew at each reset.

Each coefficient is a constant plus a path, which is straight between knots, or level within an
episode. A penalty on the path, of a weight that is estimated for each term, keeps it at zero where
the data do not ask for it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.learning.fitting.selection import held_out_error
from zrls_gym.learning.fitting.steps import Steps

_KNOT = 16  # steps between knots
_FOLDS, _BLOCK = 4, 8  # steps are held out in blocks, so that a path cannot just follow a misfit
_GAIN = 0.8  # the share of the held-out error that a path must come under
_WORTHWHILE = 0.02  # of the usual change: a smaller error is not worth a path
_REWEIGHTINGS = 6
_LEAST_EPISODES = 5
_MOST_TERMS, _ROWS = 16, range(20 * _KNOT, 50_001)


class Paths(NamedTuple):
    """How one state's coefficients move about their means."""

    offsets: Floats  # (2, terms): the least and the most
    rates: Floats  # (terms,) the most in one step; all zero if they move only at resets
    explained: Floats  # (transitions,) their part of the state's change, fitted without that step
    error: float  # the root mean square of what is left


def find_paths(table: Floats, change: Floats, steps: Steps, rows: Ints) -> Paths | None:
    """Return paths for the coefficients of a table's columns, if those predict far better."""
    if not 0 < table.shape[1] <= _MOST_TERMS or len(rows) not in _ROWS:
        return None
    error = held_out_error(table, change)
    if error <= _WORTHWHILE * change.std():
        return None
    scale = np.sqrt(np.mean(table**2, axis=0)) + 1e-300
    found = None
    for weights, by_episode in _bases(steps, rows):
        offsets, explained, left = _fit(table / scale, change, weights, by_episode, rows)
        if left < _GAIN * error:
            offsets, whole = offsets / scale, np.zeros(len(steps.joined))
            whole[rows] = explained
            rates = np.abs(np.diff(offsets, axis=0)).max(axis=0) / _KNOT * (not by_episode)
            ends = np.array([offsets.min(axis=0), offsets.max(axis=0)])
            found, error = Paths(ends, rates, whole, left), left
    return found


def _bases(steps: Steps, rows: Ints) -> list[tuple[sparse.csr_array, bool]]:
    """Return the weight of each knot on each row: then of each episode, if there are enough."""
    index, bases = np.arange(len(rows)), []
    episodes = np.searchsorted(steps.episodes, steps.time[rows], "right")
    episodes = np.unique(episodes, return_inverse=True)[1]
    if _LEAST_EPISODES <= episodes.max() + 1 <= len(rows) // _KNOT:
        bases.append((sparse.csr_array((np.ones(len(rows)), (index, episodes))), True))
    knots, past = np.divmod(rows - rows[0], _KNOT)
    shares = np.concatenate([1 - past / _KNOT, past / _KNOT])
    hats = sparse.csr_array((shares, (np.tile(index, 2), np.concatenate([knots, knots + 1]))))
    return [(hats, False), *bases]


def _fit(
    table: Floats, change: Floats, weights: sparse.csr_array, by_episode: bool, rows: Ints
) -> tuple[Floats, Floats, float]:
    """Return the offsets at the knots, their held-out part of the change, and the error left."""
    knots, terms = weights.shape[1], table.shape[1]
    same = sparse.eye_array(knots, format="csr")
    moves = same if by_episode else same[1:] - same[:-1]
    roughness = moves.T @ moves + 1e-6 * same
    moving = [sparse.csr_array(weights * column[:, None]) for column in table.T]
    design = sparse.hstack([*moving, sparse.csr_array(table)]).tocsr()

    def solve(penalties: Floats, kept: Ints) -> Floats:
        blocks = [*(weight * roughness for weight in penalties), 1e-9 * sparse.eye_array(terms)]
        part = design[kept]
        normal = (part.T @ part + sparse.block_diag(blocks)).tocsc()
        return np.asarray(splu(normal, diag_pivot_thresh=0.0).solve(part.T @ change[kept]))

    penalties, everything = np.full(terms, float(_KNOT)), np.arange(len(change))
    for _ in range(_REWEIGHTINGS):
        solution = solve(penalties, everything)
        offsets = solution[:-terms].reshape(terms, knots).T
        variance = np.mean((change - design @ solution) ** 2) + 1e-300
        wander = np.mean(np.asarray(moves @ offsets) ** 2, axis=0)
        penalties = np.maximum(variance / np.maximum(wander, 1e-8 * variance), 1e-3)
    predicted, folds = np.zeros(len(change)), rows // _BLOCK % _FOLDS
    for fold in range(_FOLDS):
        held = np.flatnonzero(folds == fold)
        predicted[held] = design[held] @ solve(penalties, np.flatnonzero(folds != fold))
    mean = offsets.mean(axis=0)
    explained = predicted - table @ (solution[-terms:] + mean)
    # A path that does less than a tenth of what noise does is none.
    offsets = (offsets - mean) * (offsets.var(axis=0) > variance / 100)
    return offsets, explained, float(np.sqrt(np.mean((change - predicted) ** 2)))

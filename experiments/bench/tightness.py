"""How near the estimator comes to the tightest sound prediction, on the paper's first example."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.ltv import NOISE, NOMINAL
from zrls_gym.models.estimator import EFZRLS

DRIFT = np.array([-1e-4] * 5 + [3e-4])
"""The change of each row of [A B] in a step."""
INPUT_RANGE = (7.75, 12.25)
WINDOW = 60


def tightness(seeds: int, steps: int = 300, every: int = 20, **options: Any) -> dict[str, float]:
    """Return the median one-step half-widths of the estimator and of the limit, and their ratio."""
    ours: list[float] = []
    limits: list[float] = []
    for seed in range(seeds):
        generator = np.random.default_rng(seed)
        drift = np.tile(np.abs(DRIFT)[:, None], 5)
        estimator = EFZRLS(6, 5, noise=NOISE, drift=drift, **options)
        state, rows, results = np.ones(5), np.zeros((steps, 6)), np.zeros((steps, 5))
        for k in range(steps):
            rows[k] = [*state, generator.uniform(*INPUT_RANGE)]
            if k >= WINDOW and k % every == 0:
                ours.extend(np.diag(estimator.predict(rows[k]).generators))
                past = slice(k - WINDOW, k)
                limits.extend(limit(rows[past], column, rows[k]) for column in results[past].T)
            state = (NOMINAL + k * DRIFT) @ rows[k] + generator.uniform(-NOISE, NOISE, 5)
            results[k] = state
            estimator.update(rows[k], state)
    figures = {"estimator": float(np.median(ours)), "limit": float(np.median(limits))}
    return {**figures, "ratio": figures["estimator"] / figures["limit"]}


def limit(rows: Floats, results: Floats, query: Floats) -> float:
    """Return the half-width of the next output over all drifting models that fit these rows.

    The unknowns of the linear programme are the coefficients at each step, and at the next.
    """
    count, size = rows.shape
    fits = sparse.block_diag([row[None] for row in [*rows, query]], format="csr")
    moves = sparse.eye(count * size, (count + 1) * size, size) - sparse.eye(
        count * size, (count + 1) * size
    )
    allowed = np.tile(np.abs(DRIFT), count)
    # SciPy's stubs leave out that `linprog` takes a sparse matrix.
    matrix: Any = sparse.vstack([fits[:-1], -fits[:-1], moves, -moves])
    ends = np.concatenate([results + NOISE, NOISE - results, allowed, allowed])
    target = np.concatenate([np.zeros(count * size), query])
    least, most = (linprog(s * target, matrix, ends, bounds=(-1.5, 1.5)).fun for s in (1, -1))
    if least is None or most is None:
        raise ArithmeticError("no drifting model fits the rows")
    return float(-most - least) / 2 + NOISE

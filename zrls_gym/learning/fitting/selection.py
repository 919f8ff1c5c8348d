"""Choosing one state's terms from a library, by their error on rows that they were not fitted to.

The search is stepwise regression. It starts from a linear model, and adds, drops, swaps and tunes
terms while that lowers log(held-out error) + PRICE·complexity.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize_scalar

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.fitting.library import Library, Term, cost_of
from zrls_gym.spec.values import MAX_TERMS

PRICE = 0.02
"""The share by which a term must cut the error, for each unit of its cost."""
GOOD_ENOUGH = 1e-4
"""An error of this share of a state's usual change is worth no more terms."""

_FEW_ROWS = 600  # with so few the price doubles, since of many terms some will fit by chance
_MOST_CURVED = 8  # terms that are not linear
_FOLDS, _BLOCKS = 5, 10  # rows are held out in long blocks, since neighbours are alike
_INDEPENDENT = 1e-5  # the least share of a new column that the others may leave unexplained
_SHORTLIST = 3
_ROUNDS = 3


def held_out_error(table: Floats, change: Floats) -> float:
    """Return the root mean square of `held_out_residuals`."""
    return math.sqrt(np.mean(held_out_residuals(table, change) ** 2))


def held_out_residuals(table: Floats, change: Floats) -> Floats:
    """Return each row's error under least squares that is fitted without its fifth of the rows."""
    basis = _basis(table)
    residual = change - basis @ (basis.T @ change)
    folds = np.arange(len(change)) * _BLOCKS // len(change) % _FOLDS
    for fold in range(_FOLDS):
        # Left out, rows with residuals r and a part Q of the basis have errors (I - Q·Qᵀ)⁻¹·r.
        part, own = basis[folds == fold], residual[folds == fold]
        rest = (1 + 1e-9) * np.eye(basis.shape[1]) - part.T @ part
        residual[folds == fold] += part @ np.linalg.solve(rest, part.T @ own)
    return np.asarray(residual)


def choose_terms(library: Library, change: Floats, state: str) -> list[Term]:
    """Return the terms that best predict `change`, the steps of `state` on the library's rows."""
    if not change.any():
        return []
    search = _Search(library, change)
    # Of names that say the same, the state's own is kept.
    terms: list[Term] = []
    for term in sorted(library.linear, key=lambda t: bool(t) and t[0].name != state):
        room = len(terms) < min(len(change) // 10, MAX_TERMS - _MOST_CURVED)
        if room and search.is_new(terms, term):
            terms.append(term)
    for _ in range(_ROUNDS):
        before, terms = terms, search.swapped(search.pruned(search.grown(terms)))
        if terms == before:
            break
    return sorted(search.pruned(terms), key=lambda term: (cost_of(term), term))


class _Search:
    """The moves of the search. Each returns terms that score no worse than those it was given."""

    def __init__(self, library: Library, change: Floats) -> None:
        self._library, self._change = library, change / np.abs(change).max()
        self._floor = GOOD_ENOUGH * math.sqrt(np.mean(self._change**2))
        self._price = PRICE * (1 + _FEW_ROWS / len(change))
        self._costs = np.array([cost_of(term) for term in library.pool])

    def score(self, terms: list[Term]) -> float:
        error = held_out_error(self._library.columns(terms), self._change)
        return math.log(math.hypot(error, self._floor)) + self._price * sum(map(cost_of, terms))

    def is_new(self, terms: list[Term], term: Term) -> bool:
        return _unexplained(self._library.columns([*terms, term])) > _INDEPENDENT

    def grown(self, terms: list[Term]) -> list[Term]:
        while len(terms) < MAX_TERMS and self._curved(terms) < _MOST_CURVED:
            larger = self._best_with_one_more(terms)
            if self.score(larger) >= self.score(terms):
                break
            terms = larger
        return terms

    def pruned(self, terms: list[Term]) -> list[Term]:
        while terms:
            basis, triangle = np.linalg.qr(self._library.columns(terms))
            inverse = solve_triangular(triangle, np.eye(len(terms)))
            fitted = basis.T @ self._change
            losses = (inverse @ fitted) ** 2 / np.sum(inverse**2, axis=1)
            squares = np.sum((self._change - basis @ fitted) ** 2) + losses
            merit = self._log_error(squares) - self._price * np.array([*map(cost_of, terms)])
            trials = (terms[:j] + terms[j + 1 :] for j in np.argsort(merit)[:_SHORTLIST])
            score = self.score(terms)
            smaller = next((trial for trial in trials if self.score(trial) <= score), None)
            if smaller is None:
                break
            terms = smaller
        return terms

    def swapped(self, terms: list[Term]) -> list[Term]:
        for term in [term for term in terms if cost_of(term) > 1]:
            other = self._best_with_one_more([each for each in terms if each != term])
            if self.score(other) < self.score(terms) - 1e-6:
                terms = other
        return terms

    def _best_with_one_more(self, terms: list[Term]) -> list[Term]:
        library = self._library
        basis, near = _basis(library.columns(terms)), library.neighbours(terms)
        residual = self._change - basis @ (basis.T @ self._change)
        both = np.column_stack([residual, basis]).T
        overlap = np.hstack([both @ library.table, both @ library.columns(near)])
        fresh = 1.0 - np.sum(overlap[1:] ** 2, axis=0)
        gains = overlap[0] ** 2 / np.where(fresh > _INDEPENDENT**2, fresh, np.inf)
        costs = np.append(self._costs, [*map(cost_of, near)])
        merit = self._log_error(residual @ residual - gains) + self._price * costs
        offered = [*library.pool, *near]
        ranked = [offered[j] for j in np.argsort(merit, kind="stable") if gains[j] > 0]
        # A factor whose rate is still a guess ranks too low, so the best of those are tried too.
        guessed = [term for term in ranked if any(factor.rate for factor in term)]
        trials = [self._tuned([*terms, term]) for term in {*ranked[:_SHORTLIST], *guessed[:2]}]
        return min(sorted(trials), key=self.score, default=terms)

    def _tuned(self, terms: list[Term]) -> list[Term]:
        """Tune the rate in the last term, if it has one, wherever that factor stands."""
        factor = next((factor for factor in terms[-1] if factor.rate), None)
        if factor is None:
            return terms
        basis = _basis(self._library.columns([term for term in terms if factor not in term]))

        def at(shift: float) -> list[Term]:
            other = factor._replace(rate=float(f"{factor.rate * math.exp(shift):.4g}"))
            return [tuple(sorted(other if f == factor else f for f in term)) for term in terms]

        def squares(shift: float) -> float:
            own = [new for new, old in zip(at(shift), terms, strict=True) if factor in old]
            table = np.column_stack([self._library.columns(own), self._change])
            return _unexplained(table - basis @ (basis.T @ table)) ** 2

        best = at(minimize_scalar(squares, bounds=(-0.9, 0.9), options={"xatol": 1e-4}).x)
        return best if self.is_new(best[:-1], best[-1]) else terms

    def _log_error(self, squares: Floats) -> Floats:
        return np.log(np.maximum(squares, 0.0) / len(self._change) + self._floor**2) / 2

    @staticmethod
    def _curved(terms: list[Term]) -> int:
        return sum(cost_of(term) > 1 for term in terms)


def _unexplained(table: Floats) -> float:
    """Return the length of what the other columns leave of the last."""
    return float(abs(np.asarray(np.linalg.qr(table, "r"))[-1, -1]))


def _basis(table: Floats) -> Floats:
    """Return orthonormal columns that span those of a table, which may repeat each other."""
    lengths = np.linalg.norm(table, axis=0)
    table = table[:, lengths > 0] / lengths[lengths > 0]
    basis, triangle = np.linalg.qr(table)
    axes, sizes, _ = np.linalg.svd(triangle, full_matrices=False)
    return basis if (sizes > 1e-9).all() else basis @ axes[:, sizes > 1e-9]

"""The terms that a state's model may be made of: products of a few factors."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import combinations_with_replacement, product
from typing import NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.learning.fitting.steps import Steps, evaluate
from zrls_gym.spec.expressions import MAX_LAG, variables
from zrls_gym.spec.schema import Spec

DEEPEST_LAG = 2
_POOL = 1500  # products that are tried for every state, the cheapest first
_COLDEST = 100.0  # kelvin
_STILL = 1e-9  # a factor that moves by less than this share of its size is a constant


class Factor(NamedTuple):
    """A function of one state, input or definition."""

    cost: float
    """1 for a plain name, and more the less likely it is to be the truth."""
    name: str
    template: str = "{x}"
    rate: float = 0.0
    """The template's `k`, which is tuned to the data; 0 if it has none."""

    def __str__(self) -> str:
        return self.template.format(x=self.name, k=f"{self.rate:.4g}")


Term: TypeAlias = tuple[Factor, ...]
"""A product, in sorted order. The empty one is 1."""


def text_of(term: Term) -> str:
    """Return a term as a spec writes it.

    >>> text_of((Factor(1, "v"), Factor(1, "v"), Factor(2, "a", "sin({k}*{x})", 3.0)))
    'v**2*sin(3*a)'
    """
    text = "*".join(f"{f}**{n}" if n > 1 else str(f) for f, n in Counter(term).items())
    return (text[1:-1] if len(term) == 1 and text[0] == "(" else text) or "1"


def cost_of(term: Term) -> float:
    """Return the price of a term's complexity."""
    return max(1.0, sum(factor.cost for factor in term))


def free_lags(spec: Spec) -> int:
    """Return how far back the library may look, beyond the spec's delay."""
    return min(DEEPEST_LAG, MAX_LAG - spec.delay)


def reach_back(spec: Spec) -> int:
    """Return the most steps that a term of the library looks back."""
    trees = (spec.expression(name, "define") for name in spec.define)
    deepest = max((used.lag for tree in trees for used in variables(tree)), default=0)
    return spec.delay + max(free_lags(spec), deepest)


class Library:
    """The factors that suit some rows of a recording, and their products' values there.

    With `trends`, the recent changes of the states are factors too.
    """

    def __init__(self, spec: Spec, steps: Steps, rows: Ints, trends: bool) -> None:
        self._spec, self._steps, self.rows = spec, steps, rows
        self._columns: dict[Factor, Floats] = {}
        names = [name for name in (*spec.states, *spec.inputs, *spec.define) if self._moves(name)]
        offered = [factor for name in names for factor in self._factors(name, trends)]
        self.factors = [factor for factor in offered if self._moves(factor)]
        self.linear: list[Term] = [(), *((f,) for f in self.factors if f.cost == 1)]
        self.pool = [(), *self._products()]
        self.table = self.columns(self.pool)

    def columns(self, terms: list[Term]) -> Floats:
        """Return a column of unit length for each term, or of zeros where it is undefined."""
        table = np.ones((len(terms), len(self.rows)))
        with np.errstate(all="ignore"):
            for row, term in zip(table, terms, strict=True):
                for factor in term:
                    row *= self._column(factor)
            table /= np.linalg.norm(table, axis=1, keepdims=True)
        table[~np.isfinite(table).all(axis=1)] = 0.0
        return table.T

    def neighbours(self, terms: list[Term]) -> list[Term]:
        """Return each product times a name or its square, and each with one factor less."""
        plain = [f for f in self.factors if f.cost == 1]
        more = [(f,) * power for f in plain for power in (1, 2)]
        found = {tuple(sorted(t + each)) for t in terms for each in more if cost_of(t) > 1}
        found |= {t[:j] + t[j + 1 :] for t in terms for j in range(len(t))}
        return sorted(filter(_is_sensible, found.difference(self.pool)))

    def _column(self, factor: Factor) -> Floats:
        if factor not in self._columns:
            self._columns[factor] = evaluate(self._spec, [str(factor)], self._steps, self.rows)[
                :, 0
            ]
        return self._columns[factor]

    def _moves(self, factor: Factor | str) -> bool:
        column = self._column(Factor(1, factor) if isinstance(factor, str) else factor)
        return bool(np.ptp(column) > _STILL * np.abs(column).max())

    def _factors(self, name: str, trends: bool) -> Iterator[Factor]:
        spec, column = self._spec, self._column(Factor(1, name))
        low, high = float(column.min()), float(column.max())
        turns = name in spec.angles and high - low > math.pi
        if not turns:
            yield Factor(1, name)
        for lag in range(1, free_lags(spec) + 1):
            earlier = "prev(" * lag + "{x}" + ")" * lag
            if name in spec.inputs:
                yield Factor(2 + lag, name, earlier)
            elif trends and name in spec.states:
                yield Factor(lag, name, "({x} - " + earlier + ")")
        if name in spec.define or len(np.unique(column)) < 4:
            return
        if name in spec.angles or (name in spec.states and 1 < high - low < 20 * math.pi):
            price = 1 if turns else 1.5 if name in spec.angles else 2
            yield from (Factor(price, name, f"{wave}({{x}})") for wave in ("sin", "cos"))
        if turns:
            return
        if low < 0 < high:
            yield Factor(1.6, name, "abs({x})")
            yield from (Factor(3, name, "tanh({k}*{x})", k / (high - low)) for k in (4, 40))
        elif 0 <= low <= high / 2 and name in spec.states:
            yield Factor(1.6, name, "sqrt(max({x}, 0))")
        if low > max(high / 2, _COLDEST):
            # Arrhenius's law, for a temperature in kelvin.
            yield Factor(2, name, "exp(-{k}/{x})", 3 / (1 / low - 1 / high))
        if name in spec.states:
            for wave, k in product(("sin", "cos"), (3.5, 8)):
                yield Factor(3, name, wave + "({k}*{x})", k / (high - low))

    def _products(self) -> list[Term]:
        """Return every factor, and as many products of two or three as the pool holds."""
        factors = sorted(self.factors)
        pairs = list(combinations_with_replacement(factors[:200], 2))
        cheap = [factor for factor in factors if factor.cost <= 2][:30]
        triples = list(combinations_with_replacement(cheap, 3))
        products: list[Term] = [t for t in (*pairs, *triples) if _is_sensible(t)]
        return [*((factor,) for factor in factors), *sorted(products, key=cost_of)[:_POOL]]


def _is_sensible(term: Term) -> bool:
    """Say whether a product squares no root or kink, and has no tuned factor but one rate law.

    Products of tuned waves can mimic anything, and would crowd out the true terms.
    """
    squared = [factor for factor, count in Counter(term).items() if count > 1]
    spoilt = any(factor.template.startswith(("abs", "sqrt")) for factor in squared)
    tuned = [factor.template[:3] for factor in term if factor.rate]
    return not spoilt and (len(term) == 1 or tuned in ([], ["exp"]))

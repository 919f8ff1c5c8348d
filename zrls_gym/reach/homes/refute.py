"""Refuting a home: a search for one plant, start and opponent that end outside `safe`.

The plants are constant and at corners of the ranges, which every drift bound allows. Each trial is
a row of genes in [-1, 1], and those that come nearest to a limit are bred.
"""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.region import FAR, Region
from zrls_gym.reach.homes.trials import CLEARLY, Trials

BRIEF = 1_500_000
"""The effort of the attempt that every shield makes, in instructions."""

_POPULATION, _ELITE, _GENERATIONS = 48, 6, 6
_LEAD_IN = 8  # the most steps of another action, which give the lags something to hold
_LONGEST = 1_000_000
# For each value of a gene, a share of the bound and one that points outwards.
_HABITS = np.array([[-1.0, 0.0], [0.0, -1.0], [0.0, 1.0], [1.0, 0.0]])


class Counterexample(NamedTuple):
    """A plant that the spec allows, and its way from home to outside `safe` under the fallback."""

    coefficients: dict[str, dict[str, float]]
    """By state and term, and under "parameters" the spec's own. They are constant."""
    start: dict[str, float]
    """The states and the lags at the first step, which is at home."""
    states: Floats
    """A row for each step. The last is the first that is unsafe."""
    actions: Floats
    """The fallback's, with a row for each step but the last."""
    broken: str
    """The entry of `safe` that fails."""

    def __str__(self) -> str:
        start = ", ".join(f"{name} = {value:.4g}" for name, value in self.start.items())
        steps = f"{len(self.actions):,} step" + "s" * (len(self.actions) > 1)
        return (
            f"from {start}, which is at home, a plant that the spec allows breaks "
            f"{self.broken!r} after {steps} of the fallback"
        )


def refute(claim: Claim, region: Region, effort: int, seed: int = 0) -> Counterexample | None:
    """Search for a counterexample, for about `effort` instructions. Every range must be stated."""
    try:
        return _evolved(_Search(claim, region, seed), effort // claim.step_cost)
    finally:
        claim.marks.anchor[:] = np.nan


def corner_trials(claim: Claim, region: Region, starts: Floats) -> Trials:
    """Return trials from some starts, with plants and opponents drawn as for refuting."""
    search = _Search(claim, region, 0)
    drawn = search.trials(search.draw(len(starts)))
    return drawn._replace(starts=np.array(starts, order="C"), lead_in=np.zeros(len(starts)))


def _evolved(search: "_Search", steps: int) -> Counterexample | None:
    # Half goes on many short trials, and half on letting slow ones run on.
    length = int(np.clip(steps // (2 * _POPULATION * _GENERATIONS), 12, 400))
    genes = search.draw(_POPULATION)
    margins, falling = search.score(genes, length)
    slow = genes[falling][np.argsort(margins[falling], kind="stable")]
    for _ in range(_GENERATIONS - 1):
        if search.found:
            return search.found
        best = np.argsort(margins, kind="stable")[:_ELITE]
        young = search.breed(genes[best], _POPULATION)
        scores, falling = search.score(young, length)
        genes, margins = np.vstack([genes[best], young]), np.concatenate([margins[best], scores])
        slow = np.vstack([young[falling][np.argsort(scores[falling], kind="stable")][:2], slow])
    for count in (12, 3, 1):
        if len(slow) and not search.found:
            margins, falling = search.score(slow[:count], min(steps // (6 * count), _LONGEST))
            slow = slow[:count][falling][np.argsort(margins[falling], kind="stable")]
    return search.found


def scatter(region: Region, genes: Floats) -> Floats:
    """Return a point of the region for each row of genes.

    Along a coordinate with no end, they lie within a few times the size of the end that there is.
    """
    low, high = region.low, region.high
    share = (genes + 1) / 2
    below, above = low <= -FAR, high >= FAR
    size = np.abs(np.where(below, high, low))
    depth = np.where(size > 0, size, 1.0) * np.expm1(2 * np.where(below, 1 - share, share) ** 4)
    one_sided = np.where(below, high - depth, low + depth)
    free = np.sinh(5 * genes**3)
    bounded = (low * (1 - share) + high * share).clip(low, high)
    return (
        np.where(below & above, free, np.where(below | above, one_sided, bounded)) @ region.axes.T
    )


class _Search:
    def __init__(self, claim: Claim, region: Region, seed: int) -> None:
        self.claim, self.region, self.generator = claim, region, np.random.default_rng(seed)
        self.found: Counterexample | None = None
        n_states = len(claim.spec.states)
        # The start, the coefficients, the noise, the sensors, the first action and its length.
        self.cuts = np.cumsum(
            [claim.size, claim.ranges[0].size, n_states, n_states, len(claim.low)]
        )
        claim.marks.middle[:] = scatter(region, np.zeros(claim.size))

    def draw(self, count: int) -> Floats:
        """Return random genes, about half of them at an end. The first starts are central."""
        genes = self.generator.uniform(-2, 2, (count, self.cuts[-1] + 1)).clip(-1, 1)
        genes[:4, : self.claim.size] *= np.array([[0.0], [0.1], [0.3], [0.6]])[:count]
        return genes

    def breed(self, parents: Floats, count: int) -> Floats:
        """Return mixtures of the parents, with a few genes drawn anew or nudged."""
        generator, shape = self.generator, (count, parents.shape[1])
        first, second = parents[generator.integers(len(parents), size=(2, count))]
        genes = np.where(generator.random(shape) < 0.3, second, first)
        genes += generator.normal(0, 0.15, shape) * (generator.random(shape) < 0.3)
        anew = generator.random(shape) < generator.uniform(0.03, 0.3, (count, 1))
        return np.where(anew, generator.uniform(-2, 2, shape), genes).clip(-1, 1)

    def score(self, genes: Floats, steps: int) -> tuple[Floats, Bools]:
        """Return each trial's least margin, and whether that was still falling near the end."""
        claim, batch = self.claim, self.trials(genes)
        margins, falling = np.full(len(genes), np.inf), np.zeros(len(genes), bool)
        for k in range(len(genes)):
            run = claim.roll(batch, k, steps)
            if run.least < CLEARLY:
                self.found = self._retell(batch, k, run.at)
                break
            margins[k], falling[k] = run.least, run.at > 0.7 * steps
            if run.since == 0 and np.isnan(claim.marks.anchor[0]):
                claim.marks.anchor[:] = batch.starts[k]
        return margins, falling

    def trials(self, genes: Floats) -> Trials:
        """Return what rows of genes stand for."""
        claim = self.claim
        start, plant, noise, errors, action, lead_in = np.split(genes, self.cuts, axis=1)
        actions = claim.low + (action + 1) / 2 * (claim.high - claim.low)
        if len(rows := claim.program.choices):
            actions = rows[((actions[:, None] - rows) ** 2).sum(axis=2).argmin(axis=1)]
        has_lags = claim.size > len(claim.spec.states)
        corners = plant.reshape(len(genes), *claim.ranges[0].shape) < 0
        return Trials(
            claim.at_rest(scatter(self.region, start)),
            np.where(corners, *claim.ranges),
            _HABITS[np.digitize(noise, [-0.8, -0.6, 0.8])],
            _HABITS[np.digitize(errors, [-0.8, 0.6, 0.8])],
            np.array(actions, order="C"),
            np.ceil(has_lags * _LEAD_IN * lead_in[:, 0].clip(0) ** 2),
        )

    def _retell(self, batch: Trials, k: int, steps: int) -> Counterexample:
        claim, spec = self.claim, self.claim.spec
        path = np.zeros((steps + 1, claim.size + len(spec.inputs)))
        path = path[claim.roll(batch, k, steps, path).since :]
        coefficients = {
            state: dict(zip(spec.terms(state), row, strict=False))
            for state, row in zip(spec.states, batch.coefficients[k].tolist(), strict=False)
        }
        drawn = dict(zip(spec.unknowns, batch.coefficients[k, -1].tolist(), strict=False))
        for state in spec.states if spec.is_joint else ():
            stated = spec.terms(state).items()
            coefficients[state] = {t: drawn.get(f"{state}: {t}", r[0]) for t, r in stated if r}
        for name in spec.parameters:
            coefficients.setdefault("parameters", {})[name] = drawn[name]
        rooms = claim.rooms(path[-1, : claim.size])[:, : claim.program.n_safe]
        return Counterexample(
            coefficients,
            dict(zip(claim.names, path[0].tolist(), strict=False)),
            path[:, : len(spec.states)],
            path[:-1, claim.size :],
            claim.texts[np.argmin(rooms.min(axis=0))],
        )

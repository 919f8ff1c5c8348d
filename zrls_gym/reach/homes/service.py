"""What a home and its fallback do for the safe set, measured on random safe states."""

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.courses import AT_GOAL, HOME, Goal, Rules
from zrls_gym.reach.homes.refute import corner_trials
from zrls_gym.reach.homes.region import Region
from zrls_gym.reach.homes.rest import Rest
from zrls_gym.spec.expressions import Constraint, variables
from zrls_gym.spec.schema import MAX_HORIZON

EVERYWHERE, GRADED, NEAR = np.ones(200), np.linspace(0.02, 1, 48), np.full(48, 0.02)
"""Ways to draw starts: for each, the share of the extents within which it lies."""
_AMPLE = 1.5  # a horizon, over the steps that the central plant needs
_BLIND = (20, 100)  # the least and the most steps to look ahead with no home
_CHORDS, _ZOOMS, _DEEPEST = 2000, 10, 64


def safe_starts(claim: Claim, rest: Rest, shares: Floats) -> Floats:
    """Return about one safe point, as at an episode's start, for each share of the extents."""
    generator, found = np.random.default_rng(0), np.zeros((0, claim.size))
    turns, count = claim.program.variables["angle"] >= 0, len(shares)
    for _ in range(10):
        offsets = generator.uniform(-rest.extents[0], rest.extents[1], (count, claim.size))
        points = claim.at_rest(rest.point + offsets * shares[:, None])
        points -= 2 * np.pi * np.rint(points / (2 * np.pi)) * turns
        found = np.vstack([found, points[claim.holds(points)]])
        if len(found) >= count:
            break
    return found[:count]


def arrivals(claim: Claim, starts: Floats, steps: int, goal: Goal | None = None) -> Ints:
    """Return when the fallback's tube from each start is home, or at a goal. -1 is never."""
    stay = 0 if goal else claim.spec.delay + 1
    rules = Rules(steps, stay=stay, aimed=bool(goal), planned=True)
    axes, errors = np.eye(claim.size), np.outer([-1, 1], claim.program.variables["sensor"])
    found = np.zeros(len(starts), np.int64)
    for k, start in enumerate(starts):
        if goal or not claim.holds(start[None], len(claim.program.constraints))[0]:
            course = claim.follow(axes, start + errors, rules, goal)
            found[k] = course.step if course.end in (HOME, AT_GOAL) else -1
    return found


def served(claim: Claim, rest: Rest, steps: int, shares: Floats = EVERYWHERE) -> float:
    """Return the share of the safe states from which the fallback's tube gets home in time."""
    starts = safe_starts(claim, rest, shares)
    return float((arrivals(claim, starts, steps) >= 0).sum() / max(1, len(starts)))


def horizon(claim: Claim, rest: Rest) -> int:
    """Return ample steps to get home, or with no home, to see that the fallback will fail."""
    # In many dimensions few corners can be saved, so most starts lie nearer to rest.
    starts = safe_starts(claim, rest, np.tile(GRADED, 4) ** 0.5)
    batch = claim.central(starts)
    runs = [claim.roll(batch, k, MAX_HORIZON) for k in range(len(starts))]
    if claim.spec.home:
        central = _AMPLE * max((run.since for run in runs), default=0)
        tubes = arrivals(claim, starts, MAX_HORIZON).max(initial=0)
        return int(min(MAX_HORIZON, max(central, tubes) + 20))
    latest = np.quantile([run.at for run in runs if run.least < 0] or [0], 0.98)
    return int(np.clip(2 * latest, *_BLIND)) + claim.spec.delay


def jumped(claim: Claim, safe: Region, rest: Rest) -> list[str]:
    """Return a warning for each entry of `safe` with a forbidden band that one step can jump."""
    spec, generator = claim.spec, np.random.default_rng(0)
    offsets = generator.uniform(-rest.extents[0], rest.extents[1], (2, _CHORDS, claim.size))
    chords, warnings = claim.at_rest(rest.point + offsets), {}
    for text in spec.safe:
        for limit in spec.constraints(text, "safe"):
            on_states = all(name in spec.states and not lag for name, lag in variables(limit[0]))
            if on_states and (ends := _jump(claim, safe, rest, limit, chords)) is not None:
                warnings[text] = (
                    f"one step can jump what {text!r} forbids, as from {claim.named(ends[0])} to "
                    f"{claim.named(ends[1])}. The promise is about sampled states: make the band "
                    "wider than a step"
                )
    return list(warnings.values())


def _jump(
    claim: Claim, safe: Region, rest: Rest, limit: Constraint, chords: Floats
) -> Floats | None:
    """Return the two ends of a step across what a limit forbids, and not just past its edge."""

    def margin(points: Floats) -> Floats:
        return limit.margin(lambda used: points[..., claim.names.index(used.name)])

    # Close in on the worst point of each chord between two states that keep the limit.
    first, last = chords[:, (margin(chords) >= 0).all(axis=0)]
    for _ in range(_ZOOMS):
        points, each = np.linspace(first, last, 11), np.arange(len(first))
        worst = margin(points).argmin(axis=0).clip(1, 9)
        first, last = points[worst - 1, each], points[worst + 1, each]
    inside = first[np.argsort(margin(first))[:_DEEPEST]]
    inside = np.tile(inside[margin(inside) < 0], (8, 1))
    if not len(inside):
        return None
    batch, lead_in = corner_trials(claim, safe, inside), claim.spec.delay + 1
    batch.lead_in[:] = lead_in
    moves = np.diff(claim.paths(batch, lead_in, guarded=False)[:, -2:, : claim.size], axis=1)[:, 0]
    moves -= 2 * np.pi * np.rint(moves / (2 * np.pi)) * (claim.program.variables["angle"] >= 0)
    before = inside - np.linspace(0.02, 0.98, 13)[:, None, None] * moves
    ends = np.array([before, before + moves]).reshape(2, -1, claim.size)
    # Across a band, the ways out of it at the two ends are opposed.
    ways = margin(ends[:, :, None] + 1e-6 * np.diag(rest.units)) - margin(ends)[..., None]
    ways /= np.linalg.norm(ways, axis=2, keepdims=True)
    across = ends[:, (margin(ends) >= 0).all(axis=0) & ((ways[0] * ways[1]).sum(axis=1) < -0.7)]
    return next((pair for pair in across.swapaxes(0, 1) if claim.holds(pair).all()), None)

"""Simulating a fallback on a fitted plant: what it saves, and how far ahead to look with it."""

import math

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.courses import UNSAFE, Rules
from zrls_gym.reach.homes.trials import Trials
from zrls_gym.spec.expressions import Variable
from zrls_gym.spec.timing import present_inputs

STARTS = 400
_STEPS, _LONGEST_PUSH = 200, 30
_GENERATIONS, _SELECTION = 6, 8  # of each generation, one in so many is bred for each limit
# The horizon over the steps that failures take to show. A trial notices one that is too long far
# more surely than one that is too short.
_AMPLE = 1.5
_ROOMY = 0.25  # a tube that is unsafe while its centre has this margin has grown too wide


def simulated(claim: Claim, points: Floats) -> tuple[float, int]:
    """Return the share of some points from which a fallback stays safe, and its horizon."""
    rooms = _rooms(claim, _paths(claim, claim.central(points)))
    # Limit by limit, since a slow way to fail may be rare beside a fast one.
    times = [np.nonzero(limit < 0)[1] for limit in rooms]
    latest = max((np.quantile(each, 0.98) for each in times if len(each)), default=0)
    saved = 1 - float((rooms < 0).any(axis=(0, 2)).mean())
    return saved, min(_STEPS, math.ceil(_AMPLE * latest) + 2 + claim.spec.delay)


def hardened(claim: Claim, points: Floats) -> Floats:
    """Return points near the edge of what a fallback can save, which is where a shield steps in.

    Each generation takes the survivors that come nearest to each limit, and those whose nearest
    approach comes last, and pushes them hard.
    """
    generator, found = np.random.default_rng(0), [points[::4]]
    count = STARTS // 2
    for _ in range(_GENERATIONS):
        starts = claim.central(generator.choice(points, count))
        pushes = (_LONGEST_PUSH ** generator.random(count)).astype(int)
        lowest = generator.random(starts.actions.shape) < 0.5
        starts.lead_in[:], starts.actions[:] = pushes, np.where(lowest, claim.low, claim.high)
        paths = _paths(claim, starts)
        rooms = _rooms(claim, paths)
        ends = paths[np.arange(count), pushes, : claim.size]
        reached = np.isfinite(ends).all(axis=1) & (rooms[:, np.arange(count), pushes] >= 0).all(0)
        found.append(ends[reached])
        rooms = np.where(np.arange(_STEPS + 1) >= pushes[:, None], rooms, np.inf)
        least, when = rooms.min(axis=2), rooms.min(axis=0).argmin(axis=1) - pushes
        if (saved := reached & (least >= 0).all(axis=0)).any():
            order = np.argsort(np.vstack([least, -when])[:, saved])
            points = ends[saved][order[:, : 1 + saved.sum() // _SELECTION].ravel()]
    return generator.permutation(np.vstack(found))[:STARTS]


def useful_steps(claim: Claim, points: Floats, horizon: int) -> int:
    """Cut a horizon to the steps for which noise leaves nearly every tube narrow enough.

    Where the plant is unstable and the fallback weak, a longer tube would certify nothing. A
    quarter of the horizon is always left.
    """
    rooms = _rooms(claim, _paths(claim, claim.central(points))).min(axis=0)
    ends = np.full(len(points), 2.0 * horizon)
    for k, point in enumerate(points):
        course = claim.follow(np.eye(claim.size), np.array([point, point]), Rules(horizon))
        if course.end == UNSAFE and _ROOMY < rooms[k, course.step] < np.inf:
            ends[k] = course.step
    return math.ceil(min(max(0.8 * float(np.quantile(ends, 0.01)), horizon / 4), horizon))


def _paths(claim: Claim, starts: Trials) -> Floats:
    """Return (starts, steps, variables and inputs). A path is NaN after its first unsafe step."""
    paths = np.full((len(starts.starts), _STEPS + 1, claim.size + len(claim.low)), np.nan)
    for k, path in enumerate(paths):
        claim.roll(starts, k, _STEPS, path)
    return paths


def _rooms(claim: Claim, paths: Floats) -> Floats:
    """Return (limits, starts, steps): the margin to each limit on states; ∞ once a path ends."""
    spec, names = claim.spec, claim.spec.states + claim.spec.inputs
    columns = {Variable(names[i], lag): j for j, (i, lag) in enumerate(claim.origins.tolist())}
    rooms = [
        limit.margin(lambda variable: paths[..., columns[variable]])
        for text in spec.safe
        for limit in spec.constraints(text, "safe")
        if not present_inputs(spec, limit.expression)
    ]
    return np.where(np.isnan(paths[..., 0]), np.inf, rooms or np.ones((1, *paths.shape[:2])))

"""Timing a shield's worst step when there is no env to attack."""

import time
import warnings

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import ShieldWarning
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.region import enclose
from zrls_gym.reach.homes.rest import find_rest, survey
from zrls_gym.reach.homes.service import GRADED, safe_starts
from zrls_gym.reach.homes.settle import missing_ranges
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.shields.stepping import FIRST, PREDICT
from zrls_gym.spec.schema import Spec

_STEPS = 10  # from each start
_PATIENCE = 10.0  # seconds, after which a slow shield has shown enough


def worst_step(spec: Spec, low: Floats, high: Floats) -> float | None:
    """Return the seconds of a new shield's longest step, or None if the spec has no plant to try.

    The plant is the centre of the shield's own model. It starts all over the safe set, and is
    pushed by actions at their limits.
    """
    claim = Claim(spec, low, high)
    if missing_ranges(spec) or not (safe := enclose(claim, claim.program.n_safe, slanted=False)):
        return None
    starts = safe_starts(claim, find_rest(claim, safe) or survey(claim, safe), GRADED)
    seen = [i for i, name in enumerate(spec.states) if name not in spec.hidden]
    generator, times = np.random.default_rng(0), list[float]()
    with warnings.catch_warnings(action="ignore", category=ShieldWarning):
        shield = SafetyFilter(spec, low, high)
        after = np.empty((1, len(shield.learner.point) + claim.program.n_safe))
        for start in starts:
            shield.reset(start[seen])
            push = np.where(generator.random(len(low)) < 0.5, low, high)
            for _ in range(_STEPS if sum(times) < _PATIENCE else 0):
                began = time.perf_counter()
                row = np.append(shield.learner.point, shield.decide(push).action)
                shield.run(PREDICT, FIRST, row[None], after, 0.0)
                if not np.isfinite(after).all():
                    break
                shield.observe(after[0, seen])
                times.append(time.perf_counter() - began)
    return max(times, default=None)

"""The thorough check of a spec's home, behind `zrls check` and `zrls_gym.check`."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, filled
from zrls_gym._base.errors import InputError, SpecError
from zrls_gym.reach.homes.claim import Claim, changed
from zrls_gym.reach.homes.cover import Progress
from zrls_gym.reach.homes.refute import BRIEF, Counterexample, refute
from zrls_gym.reach.homes.region import enclose
from zrls_gym.reach.homes.rest import find_rest, survey
from zrls_gym.reach.homes.service import jumped, served
from zrls_gym.reach.homes.settle import missing_ranges, search, with_fixed_feedback
from zrls_gym.reach.homes.verify import PARKED_STEPS, verify
from zrls_gym.spec.schema import Spec, SpecLike, load_spec

# In instructions, at an effort of 1.
_REFUTING = (BRIEF, 10 * BRIEF)
_VERIFYING = 300_000_000
_REFUTING_AGAIN = (40 * BRIEF,) * 4


class _Verdict(NamedTuple):
    home: Literal["verified", "refuted", "undecided", "none"]
    reason: str
    """The grounds for that, as a sentence."""
    spec: Spec
    """The spec as it was checked, with a home that was found and an "lqr" fallback written out."""
    steps: int | None = None
    """For how many steps of the fallback a verified home holds. None is for ever."""
    counterexample: Counterexample | None = None
    """What refutes it."""


class Check(_Verdict):
    """What is known of a spec's home. It unpacks as (home, reason, spec, steps, counterexample)."""

    serves: float | None = None
    """The share of the safe states from which the fallback's tube gets to a verified home."""
    warnings: tuple[str, ...] = ()
    """A sentence for each entry of `safe` with a forbidden band that one step can jump."""


def check(
    spec: SpecLike,
    low: ArrayLike = -1.0,
    high: ArrayLike = 1.0,
    *,
    steps: int = PARKED_STEPS,
    effort: float = 1.0,
    progress: Progress | None = None,
) -> Check:
    """Verify or refute a spec's home for every plant that the spec allows, or find one.

    Args:
        spec: a dict or a TOML file's path.
        low, high: the action limits, as one number or one an input.
        steps: for how many steps to verify a home that cannot be verified for ever.
        effort: multiplies the work that is spent before a home counts as undecided.
        progress: a function that is told the share of the home that is verified so far.

    >>> spec = {
    ...     "states": ["x"], "inputs": ["u"], "safe": ["-1 <= x <= 1"], "home": ["abs(x) <= 0.5"],
    ...     "model": {"x": {"terms": {"u": [0.5, 1.0]}, "noise": 0.01}},
    ... }
    >>> check(spec).home, check({**spec, "fallback": {"u": "-x"}}).home
    ('refuted', 'verified')
    """
    checked = load_spec(spec)
    for key in ("safe", "inputs"):
        if not getattr(checked, key):
            raise SpecError(f"{key}: a check needs at least one entry here: add one")
    shape = (len(checked.inputs),)
    limits = filled("low", low, shape), filled("high", high, shape)
    if (limits[0] > limits[1]).any():
        raise InputError("the action limit low exceeds high: swap them")
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or not 0 < steps <= 1e15:
        raise InputError(f"steps is {steps!r:.40}: give a whole number from 1 to 10**15")
    if not 0 < (effort := float(filled("effort", effort, ()))) <= 1000:
        raise InputError(f"effort is {effort}: give a number above 0, and at most 1000")
    Claim(checked, *limits)  # so that a fault in any expression shows, whatever follows
    with np.errstate(all="ignore"):
        if checked.auto_home:
            found, proof, serves, horizon = search(checked, *limits)
            used = found or changed(checked, horizon=checked.horizon or horizon)
            result = Check("verified" if found else "none", proof.reason, used, proof.steps)
            result.serves = serves
        else:
            result = _check_written(checked, *limits, int(steps), effort, progress)
        claim = Claim(result.spec, *limits)
        safe = enclose(claim, claim.program.n_safe, slanted=False)
        if safe and not missing_ranges(checked):
            rest = find_rest(claim, safe) or survey(claim, safe)
            result.warnings = tuple(jumped(claim, safe, rest))
            if result.home == "verified" and result.serves is None:
                result.serves = served(claim, rest, result.spec.steps_ahead)
    return result


def _check_written(
    spec: Spec, low: Floats, high: Floats, steps: int, effort: float, progress: Progress | None
) -> Check:
    if not spec.home:
        return Check("none", 'the spec states no home: add home = "auto"', spec)
    if states := missing_ranges(spec):
        return Check("undecided", f"a range of {', '.join(states)} is not stated", spec)
    spec = with_fixed_feedback(spec, low, high)
    if spec.uses_lqr:
        return Check("undecided", "LQR has no gain at the rest point: state `rest`", spec)
    claim = Claim(spec, low, high)
    region = enclose(claim, len(claim.program.constraints))
    if region is None:
        return Check("none", "no state is both safe and at home: mend their constraints", spec)

    def refuted(efforts: tuple[float, ...], first_seed: int) -> Check | None:
        for seed, own in enumerate(efforts, first_seed):
            if example := refute(claim, region, int(own), seed):
                return Check("refuted", str(example), spec, None, example)
        return None

    # The first attempt is the one that a shield makes, so the two never disagree.
    if early := refuted(_REFUTING, 0):
        return early
    if states := [state for state in spec.states if spec.noise(state) is None]:
        reason = f"the noise bound of {', '.join(states)} is not stated"
    else:
        proof = verify(claim, region, int(effort * _VERIFYING), steps, progress)
        if proof.holds:
            return Check("verified", proof.reason, spec, proof.steps)
        reason = proof.reason
    late = refuted(tuple(effort * own for own in _REFUTING_AGAIN), len(_REFUTING))
    return late or Check("undecided", f"no counterexample was found, but {reason}", spec)

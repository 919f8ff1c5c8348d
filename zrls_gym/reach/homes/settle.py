"""What every shield does about its spec's home before it starts."""

import functools
import json
from typing import Literal, NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.reach.feedback import design
from zrls_gym.reach.homes.claim import Claim, changed
from zrls_gym.reach.homes.find import Found, find_home
from zrls_gym.reach.homes.laws import DOUBLINGS, linear_text
from zrls_gym.reach.homes.refute import BRIEF, refute
from zrls_gym.reach.homes.region import enclose
from zrls_gym.reach.homes.rest import guess_rest, rounded
from zrls_gym.reach.homes.verify import Proof
from zrls_gym.spec.schema import Spec, load_spec


class Home(NamedTuple):
    """How a spec's home stands."""

    status: Literal["verified", "claimed", "refuted", "none"]
    spec: Spec
    """The spec to compile. A home that was found is written into it, as is an "lqr" fallback."""
    reason: str
    """Why a home is refuted or none was found, or for how long a parked plant is verified."""
    serves: float | None = None
    """The share of the safe states that a found home serves. `check` measures a written one's."""


def worded(guarantee: str, home_status: str) -> str:
    """Return a guarantee as a person should read it: never a bare "proven" on a claimed home.

    >>> worded("proven", "verified"), worded("proven", "claimed"), worded("void", "claimed")
    ('proven', 'proven if its home holds', 'void')
    """
    claimed = guarantee == "proven" and home_status != "verified"
    return "proven if its home holds" if claimed else guarantee


def settle_home(spec: Spec, low: Floats, high: Floats) -> Home:
    """Find the home of `home = "auto"`, or try briefly to refute one that is written out.

    The result depends on the arguments alone, and is remembered.
    """
    if not spec.stated_home:
        return Home("none", spec, "")
    limits = (tuple(np.asarray(end, np.float64).tolist()) for end in (low, high))
    return _settle(json.dumps(spec.to_dict()), *limits)


def missing_ranges(spec: Spec) -> list[str]:
    """Return the states that have a coefficient with no stated range."""
    return [state for state in spec.states if None in spec.terms(state).values()]


def with_fixed_feedback(spec: Spec, low: Floats, high: Floats, thrift: float = 1.0) -> Spec:
    """Return a spec with "lqr" written out for the middle of its ranges, if that can be done."""
    if not spec.uses_lqr:
        return spec
    claim = Claim(spec, low, high)
    if not (safe := enclose(claim, claim.program.n_safe, slanted=False)):
        return spec
    rest = guess_rest(claim, safe)[: len(spec.states)]
    try:
        gain, offset = design(spec, claim.program, claim.model, low, high, rest, thrift, DOUBLINGS)
    except np.linalg.LinAlgError:
        return spec
    laws = np.column_stack([gain, offset])
    if not np.isfinite(laws).all():
        return spec
    # Few digits make a law that can be read, and that is the same on every machine.
    laws[np.abs(laws) < 1e-9 * np.abs(laws).max(axis=1, keepdims=True)] = 0.0
    laws = rounded(laws, 7)
    texts = [linear_text(law[:-1], claim.names, law[-1]) for law in laws]
    return changed(spec, fallback=dict(zip(spec.inputs, texts, strict=True)))


def search(spec: Spec, low: Floats, high: Floats) -> Found:
    """Find a home for `home = "auto"`."""
    if not spec.states_every_bound:
        states = [s for s in spec.states if s in missing_ranges(spec) or spec.noise(s) is None]
        reason = f"a range or the noise bound of {', '.join(states)} is not stated: state them all"
        return Found(None, Proof(False, None, reason))
    return find_home(Claim(changed(spec, home=[]), low, high))


@functools.lru_cache(maxsize=128)
@np.errstate(all="ignore")
def _settle(text: str, lows: tuple[float, ...], highs: tuple[float, ...]) -> Home:
    spec, low, high = load_spec(json.loads(text)), np.array(lows), np.array(highs)
    if spec.auto_home:
        found, proof, serves, horizon = search(spec, low, high)
        if found is None:
            bare = changed(spec, home=[], horizon=spec.horizon or horizon)
            return Home("none", bare, f"no home was found: {proof.reason}")
        lasting = (
            f"the plant parks, and is verified for {proof.steps:,} steps" if proof.steps else ""
        )
        return Home("verified", found, lasting, serves)
    if missing_ranges(spec):
        return Home("claimed", spec, "")
    spec = with_fixed_feedback(spec, low, high)
    claim = Claim(spec, low, high)
    region = enclose(claim, len(claim.program.constraints))
    if region and not spec.uses_lqr and (example := refute(claim, region, BRIEF)):
        return Home("refuted", spec, f"the home is false: {example}")
    return Home("claimed", spec, "")

"""Trials of a joint spec's equations: the integrator's error, and whether hidden sets stay bounded.

Both are estimates, over the safe states to which random actions drive corner plants from rest.
"""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym._base.errors import SpecError
from zrls_gym.learning.joint.pieces import SIZES, cut_ranges, relative_widths
from zrls_gym.learning.learner import Learner
from zrls_gym.reach.homes.claim import Claim, changed
from zrls_gym.reach.homes.region import enclose
from zrls_gym.reach.homes.rest import guess_rest
from zrls_gym.spec.dynamics import Dynamics
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import present_inputs

_PLANTS, _STEPS, _SAMPLES = 64, 300, 4000
_SUBSTEPS = 16  # of the step that stands for the true one
_COARSE = 0.02  # an error of this share of a state's largest change is the fault of `dt`
_BLOWN = 100  # how many times wider than all of its own motion a hidden state's set may get


class _Drives(NamedTuple):
    pasts: Floats  # (steps, plants, depth, states + inputs)
    unknowns: Floats  # (plants, unknowns)
    fresh: Bools  # (steps, plants) whether the plant has just been put back at rest


def try_equations(spec: Spec, low: Floats, high: Floats) -> dict[str, float]:
    """Return the integrator's largest error in a step, for each state with a rate.

    Refuse a spec whose `noise` does not cover that, or whose ranges are too wide to be tracked.
    """
    claim = Claim(changed(spec, home=[]), low, high)
    if not (safe := enclose(claim, claim.program.n_safe, slanted=False)):
        return {}
    plant = Dynamics(spec)
    with np.errstate(all="ignore"):
        drives = _drive(plant, guess_rest(claim, safe)[: len(spec.states)], claim)
        errors = _integration_errors(plant, drives)
        _track(plant, drives)
    return errors


def _drive(plant: Dynamics, rest: Floats, claim: Claim) -> _Drives:
    """Hold random actions, most of them extreme, and go back to rest when a limit is broken."""
    spec, size, random = plant.spec, len(rest), np.random.default_rng(0)
    limits = [c for text in spec.safe for c in spec.constraints(text, "safe")]
    limits = [limit for limit in limits if not present_inputs(spec, limit.expression)]
    low, high = plant.ranges
    unknowns = np.where(random.random((_PLANTS, len(low))) < 0.5, low, high)
    starts = np.tile(np.append(rest, claim.rest), (_PLANTS, plant.depth, 1))
    for name, ends in spec.hidden.items():
        starts[..., spec.states.index(name)] = random.choice(ends, (_PLANTS, 1))
    past, switches = starts.copy(), np.geomspace(0.01, 0.5, _PLANTS)
    pasts, fresh = [], [np.ones(_PLANTS, bool)]
    for _ in range(_STEPS):
        shares = random.uniform(-1, 2, (_PLANTS, len(claim.low))).clip(0, 1)
        anew = fresh[-1] | (random.random(_PLANTS) < switches)
        past[anew, 0, size:] = (claim.low + shares * (claim.high - claim.low))[anew]
        pasts.append(past.copy())
        state = plant.step(past, unknowns)
        past[:, 1:], past[:, 0, :size] = past[:, :-1].copy(), state
        safe = np.asarray(np.isfinite(state).all(axis=1))
        for limit in limits:
            safe &= limit.margin(lambda used: plant.value(past, used)) >= 0
        past[~safe] = starts[~safe]
        fresh.append(~safe)
    return _Drives(np.array(pasts), unknowns, np.array(fresh[:-1]))


def _integration_errors(plant: Dynamics, drives: _Drives) -> dict[str, float]:
    spec, random = plant.spec, np.random.default_rng(0)
    # Early steps are always tried: a step that is too long may soon lead nowhere.
    steps = np.append(random.integers(_STEPS, size=_SAMPLES), np.arange(3).repeat(_PLANTS))
    plants = np.arange(len(steps)) % _PLANTS
    past, unknowns = drives.pasts[steps, plants], drives.unknowns[plants]
    coarse, fine = plant.step(past, unknowns), plant.step(past, unknowns, _SUBSTEPS)
    errors, bounds, found = np.abs(coarse - fine), plant.noise(past, unknowns), {}
    for state in spec.rates:
        i = spec.states.index(state)
        usable = np.isfinite(errors[:, i])
        if not usable.any():
            raise SpecError(
                f"model.{state}.rate: it is undefined or overflows in every step from rest: "
                "state a `rest` at which the plant works, or shorten `dt`"
            )
        found[state] = error = float(errors[usable, i].max())
        rounding = 1e-12 * np.abs(fine[:, i])
        if not (errors[:, i] > bounds[:, i] + rounding).any():
            continue
        if error > _COARSE * np.abs(fine - past[:, 0, : fine.shape[1]])[usable, i].max():
            raise SpecError(
                f"dt: {spec.dt:g} s is too long for this plant: one step of the integrator puts "
                f"{state} off by {error:.2g}. Shorten it, or leave out the fastest motion"
            )
        raise SpecError(
            f"model.{state}.noise: it does not cover the integrator's error, which reaches about "
            f"{error:.2g} in a step: add {2 * error:.1g} to it, or shorten `dt`"
        )
    return found


def _track(plant: Dynamics, drives: _Drives) -> None:
    """Refuse ranges under which a hidden state's set blows up, though they have been cut."""
    spec, size = plant.spec, len(plant.spec.states)
    low, high = cut_ranges(spec)[:, 0]
    if not spec.hidden or (high - low <= SIZES.share * np.abs(plant.ranges).sum(axis=0)).all():
        return
    learner, widths = Learner(spec), relative_widths(spec)
    seen = [spec.states.index(name) for name in learner.observed.states]
    motion = np.ptp(drives.pasts[:, :, 0, :size], axis=(0, 1))
    k = int(drives.fresh.sum(axis=0).argmin())
    rows = drives.pasts[:, k, 0]
    for step, row in enumerate(rows):
        if drives.fresh[step, k]:
            learner.reset(row[seen])
        else:
            learner.observe(rows[step - 1, size:], row[seen])
        for i in map(spec.states.index, spec.hidden):
            if learner.spread[i] > _BLOWN * motion[i] > 0:
                raise SpecError(
                    f"parameters: under these ranges the set of {spec.states[i]} grows without "
                    f"end: narrow them, first that of {max(widths, key=widths.__getitem__)!r}"
                )

"""Where the central plant can rest, where a fallback brings it, and how it moves near there.

Each variable is measured by its extent, so that nothing here depends on a spec's units.
"""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.refute import scatter
from zrls_gym.reach.homes.region import FAR, Region, between, linear_bounds
from zrls_gym.reach.program import get_feedback, set_feedback
from zrls_gym.spec.expressions import variables

_STEPS, _STARTS = 2000, 24
_DRIVES, _DRIVE_STEPS = 8, 400
_ITERATIONS = 40
_NUDGE = 1e-5
_NEUTRAL = 1e-6  # a mode that shrinks by less than this in a step does not settle


class Rest(NamedTuple):
    """A rest point, and the plant's linear map around it."""

    point: Floats  # (variables,)
    action: Floats  # (inputs,)
    extents: Floats  # (2, variables): how far below and above rest each is worth covering
    spare: Floats  # (inputs,) the same for the action
    limits: Floats  # (forms, variables): each linear limit, divided by its room at rest
    slopes: Floats  # (variables, variables + inputs): of the next point
    gain: Floats  # (inputs, variables): of the action
    outside: Bools  # (variables,) which no home can hold: the given, and those that nothing reads

    @property
    def units(self) -> Floats:
        """Each variable's lesser extent."""
        return np.asarray(self.extents.min(axis=0))

    @property
    def dynamics(self) -> Floats:
        """The slopes of the closed loop, with each variable in its `units`."""
        size, units = len(self.point), self.units
        loop = self.slopes[:, :size] + self.slopes[:, size:] @ self.gain
        return np.asarray(loop * units / units[:, None])

    def split(self) -> tuple[Bools, Floats]:
        """Return which variables are free, and coordinates in which the others' rest is one point.

        A free one stays where it is put, as a braked cart's position does, or is `outside`.
        """
        size, units = len(self.point), self.units
        _, singular, vectors = np.linalg.svd(self.dynamics - np.eye(size))
        neutral, rows = vectors[singular < _NEUTRAL].T, np.eye(size)
        free: list[int] = []
        for i in np.argsort(~self.outside, kind="stable").tolist() if neutral.size else ():
            if np.linalg.matrix_rank(neutral[[*free, i]], 1e-3) > len(free):
                free.append(i)
        mask = np.isin(np.arange(size), free)
        if free:
            rows[np.ix_(~mask, mask)] = -(neutral[~mask] @ np.linalg.pinv(neutral[mask])).round(5)
        return mask, rounded(rows * units[:, None] / units, 5)


def rounded(numbers: Floats, digits: int) -> Floats:
    """Return numbers with so many significant digits, so that they can be written down exactly."""
    short = [float(f"{number:.{digits}g}") for number in numbers.flat]
    return np.reshape(short, numbers.shape)


def turning(claim: Claim, safe: Region) -> Bools:
    """Return which variables are angles that `safe` lets go all the way round."""
    return np.asarray((claim.program.variables["angle"] >= 0) & (safe.high - safe.low >= 2 * np.pi))


def guess_rest(claim: Claim, safe: Region) -> Floats:
    """Return the stated rest of each state, or else the middle of its safe range, or else zero.

    A state with one limit, on the wrong side of zero, starts a little inside that.
    """
    n_states = len(claim.spec.states)
    inside = scatter(safe, np.zeros(claim.size))
    has_zero = safe.unbounded & (safe.low < 0) & (safe.high > 0)
    state = np.where(has_zero, 0.0, inside)[:n_states]
    stated = [claim.spec.rest.get(name, state[i]) for i, name in enumerate(claim.spec.states)]
    return claim.at_rest(np.array(stated))


def find_rest(claim: Claim, safe: Region, guess: Floats | None = None) -> Rest | None:
    """Return where the fallback settles, from a guess or else from other safe states."""
    claim, size = claim.smooth, claim.size
    balanced = (rest.point for rest in islice(equilibria(claim, safe), 3))
    for start in chain(_starts(claim, safe, guess), balanced):
        end = claim.paths(claim.central(start[None]), _STEPS)[0, -1]
        if not np.isfinite(end).all():
            continue
        end[:size] = np.where(_outside(claim), start, end[:size])
        rest = _linearized(claim, safe, end[:size], end[size:])
        gain = _slopes(claim, rest.point, rest.units)[1][size:]
        rest = rest._replace(gain=gain * ~_ignored(claim, safe))
        move = _slopes(claim, rest.point, rest.units)[0] / rest.units
        still = np.isfinite(rest.dynamics).all() and (np.abs(move) < 1e-4)[~rest.outside].all()
        if still and np.abs(np.linalg.eigvals(rest.dynamics)).max() <= 1 + 100 * _NEUTRAL:
            return rest
    return None


def gain_as_read(claim: Claim, rest: Rest) -> Floats:
    """Return the fallback's gain on what it really reads, in place of any hidden state."""
    points = rest.point + np.vstack([0 * rest.units, np.diag(_NUDGE * rest.units)])
    smooth = claim.smooth
    set_feedback(smooth.program, *get_feedback(claim.program))
    actions = smooth.paths(smooth.central(points), 0, guarded=False)[:, 0, claim.size :]
    gain = (actions[1:] - actions[0]).T / (_NUDGE * rest.units)
    return rounded(gain * (np.abs(gain) * rest.units > 1e-6 * rest.spare[:, None]), 6)


def equilibria(claim: Claim, safe: Region) -> Iterator[Rest]:
    """Yield safe states at which some action holds the plant, with no gain yet.

    The first is as far as can be from all limits, on states and on inputs, and keeps to the spec's
    `rest`. The later ones weigh the limits at random.
    """
    claim, size, spec = claim.smooth, claim.size, claim.spec
    stated = np.array([spec.rest.get(name, np.nan) for name in [*claim.names, *spec.inputs]])
    held = np.concatenate([_outside(claim), claim.low == claim.high])
    action = np.where(np.isnan(stated[size:]), (claim.low + claim.high) / 2, claim.rest)
    found: list[Rest] = []
    for k, start in enumerate(_starts(claim, safe)):
        problem = (
            claim,
            safe,
            np.concatenate([start, action]),
            held | (~np.isnan(stated) & (k == 0)),
        )
        if (point := _balanced(*problem, k, near=False)) is None:
            point = _balanced(*problem, 0, near=True)
        if point is None or not claim.holds(point[None, :size])[0]:
            continue
        if all((np.abs(point[:size] - other.point) > 0.2 * other.units).any() for other in found):
            rest = _linearized(claim, safe, point[:size], point[size:])
            if np.isfinite(rest.slopes).all():
                found.append(rest)
                yield rest


def survey(claim: Claim, safe: Region) -> Rest:
    """Return a point from which to measure the safe set, for a fallback that may have no rest."""
    start = next(iter(_starts(claim, safe)), guess_rest(claim, safe))
    return _linearized(claim.smooth, safe, start, claim.rest)


def _linearized(claim: Claim, safe: Region, point: Floats, action: Floats) -> Rest:
    """Return the plant's linear map at a point. Disturbances have no slopes in it."""
    extents, ignored = _extents(claim, safe, point, action), _ignored(claim, safe)
    spare = np.minimum(action - claim.low, claim.high - action)
    spare = np.maximum(spare, 0.05 * (claim.high - claim.low)) + (claim.low == claim.high)
    units = np.concatenate([extents.min(axis=0), spare])
    slopes = _slopes(claim, np.concatenate([point, action]), units)[1][: claim.size]
    slopes[:, : claim.size][:, ignored] = slopes[ignored] = 0.0
    slopes[ignored, : claim.size] = np.eye(claim.size)[ignored]
    slopes[:, claim.size :] *= claim.low < claim.high
    rows, ends = _forms(claim, safe)
    rooms = np.minimum(rows @ point - ends[0], ends[1] - rows @ point)
    limits = rows / np.maximum(rooms, 1e-3 * np.abs(rows) @ units[: claim.size])[:, None]
    gain = np.zeros((len(action), claim.size))
    return Rest(point, action, extents, spare, limits, slopes, gain, _outside(claim) | ignored)


def _outside(claim: Claim) -> Bools:
    """Return which variables are given states, or states that nothing reads."""
    spec = claim.spec
    texts = [text for law in spec.laws.values() for text in law.values()]
    texts += [
        text for state in spec.states for text in (*spec.terms(state), spec.noise(state) or 0)
    ]
    texts += spec.rates.values()
    read = {used.name for text in texts for used in variables(spec.expression(text, ""))}
    unread = np.isin(claim.names, [*set(spec.states) - read]) & ~claim.reads.any(axis=0)
    return np.asarray(np.isin(claim.names, [*spec.given]) | unread)


def _ignored(claim: Claim, safe: Region) -> Bools:
    """Return the variables that count as disturbances: those outside that no home should follow.

    It follows one that `safe` bounds, or sets against another variable.
    """
    limited = claim.reads[: claim.program.n_safe]
    followed = ~safe.unbounded | limited[limited.sum(axis=1) > 1].any(axis=0)
    ignored = np.flatnonzero(_outside(claim) & ~followed)
    return np.isin(claim.origins[:, 0], ignored)


def _starts(claim: Claim, safe: Region, guess: Floats | None = None) -> Floats:
    """Return a guess and then other safe points. Each disturbance has half of its effect."""
    guess = guess_rest(claim, safe) if guess is None else guess
    genes = np.random.default_rng(0).uniform(-0.9, 0.9, (_STARTS, claim.size))
    others = np.where(_outside(claim), guess, claim.at_rest(scatter(safe, genes)))
    starts = np.vstack([guess, others])
    for i in np.flatnonzero(_ignored(claim, safe) & (claim.origins[:, 1] == 0)):
        own, ends = claim.origins[:, 0] == i, np.array([safe.low[i], safe.high[i]])
        for _ in range(50):
            values = np.append(safe.box[:, i], between(*ends))
            batch = claim.central(np.where(own, values[:, None], guess))
            batch.actions[:], batch.lead_in[:] = (claim.low + claim.high) / 2, 1
            low, high, middle = claim.paths(batch, 1, guarded=False)[:, 1, : claim.size][:, ~own]
            if not (high - low).any():
                break
            j = np.abs(high - low).argmax()
            ends[int((middle - low)[j] / (high - low)[j] > 0.5)] = starts[:, own] = values[2]
    return np.asarray(starts[claim.holds(starts)])


def _forms(claim: Claim, safe: Region) -> tuple[Floats, Floats]:
    """Return the rows and the two ends of each state's safe range, and of each slanted limit."""
    box = np.where(np.abs(safe.box) < FAR, safe.box, [[-np.inf], [np.inf]])
    forms = [*zip(np.eye(len(claim.spec.states), claim.size), *box, strict=False)]
    forms += [f for f in linear_bounds(claim, claim.program.n_safe) if np.count_nonzero(f[0]) > 1]
    return np.array([form[0] for form in forms]), np.array([form[1:] for form in forms]).T


def _slopes(claim: Claim, at: Floats, units: Floats) -> tuple[Floats, Floats]:
    """Return a point's move in a step, and the slopes of the next point and of the action.

    If `at` has an action after its variables, that takes the place of the fallback's.
    """
    size, count, nudges = claim.size, len(at), _NUDGE * units
    points = at + np.vstack([np.zeros(count), np.diag(nudges), -np.diag(nudges)])
    batch = claim.central(points[:, :size])
    if count > size:
        batch.actions[:], batch.lead_in[:] = points[:, size:], 1
    paths = claim.paths(batch, 1, guarded=False)
    moves = paths[:, 1, :size] - points[:, :size]
    moves -= 2 * np.pi * np.rint(moves / (2 * np.pi)) * (claim.program.variables["angle"] >= 0)
    results = np.hstack([points[:, :size] + moves, paths[:, 0, size:]])
    return moves[0], (results[1 : count + 1] - results[count + 1 :]).T / (2 * nudges)


def _balanced(
    claim: Claim, safe: Region, start: Floats, held: Bools, seed: int, near: bool
) -> Floats | None:
    """Return variables and an action at which nothing moves, by Newton's method, or None.

    Of all such, it has the greatest product of the rooms to the limits, each to a random power if
    `seed` is not 0. Where there is no greatest, `near` asks for rooms like those of the start. The
    `held` entries stay as they are.
    """
    size, (rows, ends) = claim.size, _forms(claim, safe)
    rows = np.vstack([np.pad(rows, ((0, 0), (0, len(claim.low)))), np.eye(len(start))[size:]])
    ends = np.hstack([ends, [claim.low, claim.high]])
    rows, ends = np.vstack([rows, -rows]), np.concatenate([ends[0], -ends[1]])
    counts = np.isfinite(ends) & rows[:, ~held].any(axis=1)
    rows, ends, at, steered = rows[counts], ends[counts], start.copy(), ~_outside(claim)
    widths = np.concatenate(
        [np.where(safe.unbounded, 0, safe.high - safe.low), claim.high - claim.low]
    )
    first = rows @ at - ends
    roots = np.exp(np.random.default_rng(seed).normal(0, 0.8 * (seed > 0), len(rows)))
    for _ in range(_ITERATIONS * (first > 0).all()):
        move, slopes = _slopes(claim, at, np.where(widths, widths, np.maximum(1.0, np.abs(at))))
        rooms, slopes = rows @ at - ends, (slopes - np.eye(len(at)))[:size][steered][:, ~held]
        barrier = rows[:, ~held] / rooms[:, None]
        if not np.isfinite(slopes).all():
            return None
        units = np.where(widths, widths, 1.0)[~held]
        weights = 1e4 / np.maximum(np.abs(slopes * units).sum(axis=1), 1e-100)
        system = np.vstack([slopes * weights[:, None], barrier * roots[:, None]])
        wanted = np.concatenate([-move[steered] * weights, roots * (1 - near * rooms / first)])
        sizes = np.linalg.norm(system, axis=0) + 1e-100
        step = np.linalg.lstsq(system / sizes, wanted, rcond=1e-9)[0] / sizes
        shares = np.abs(barrier @ step).max(initial=0.0)
        at[~held] += step / (1 + shares * (shares > 0.1))
        if (rooms > 1e4 * first).any():
            return None
        if shares < 1e-5 and np.abs(step * sizes).max(initial=0.0) < 1.0:
            return at
    return None


def _extents(claim: Claim, safe: Region, point: Floats, action: Floats) -> Floats:
    """Return how far each variable is from its limits, or else how far a steady drive takes it."""
    batch = claim.central(np.tile(point, (_DRIVES, 1)))
    lowest = np.random.default_rng(0).random((_DRIVES // 2, len(claim.low))) < 0.5
    extremes = np.where(np.vstack([lowest, ~lowest]), claim.low, claim.high)
    # A gentle drive may go further than one that breaks a limit at once.
    batch.actions[:] = action + np.resize([1, 1, 0.3, 0.1], (_DRIVES, 1)) * (extremes - action)
    batch.lead_in[:] = _DRIVE_STEPS
    offsets = claim.paths(batch, _DRIVE_STEPS)[..., : claim.size] - point
    stated = np.array([point - safe.low, safe.high - point])
    stated[(stated <= 0) | (stated > FAR / 2)] = np.inf
    # A drive away from a variable's only limit ends as far from rest as that limit is.
    beyond = (np.abs(offsets) > np.where(safe.unbounded, stated.min(axis=0), np.inf)).any(axis=2)
    offsets[:, 1:][beyond.cumsum(axis=1)[:, :-1] > 0] = 0.0
    offsets = np.nan_to_num(offsets, posinf=0.0, neginf=0.0)
    driven = np.array([-offsets.min(axis=(0, 1)), offsets.max(axis=(0, 1))])
    span = driven.sum(axis=0)
    driven = np.where(span > 1e-9 * np.abs(point), np.maximum(driven, span / 4), np.inf)
    found = np.where(stated < np.inf, stated, np.minimum(driven, stated[::-1]))
    found = np.where(turning(claim, safe), np.pi / 2, found)
    for lag, origin in enumerate(claim.origins[:, 0] if claim.spec.hidden else ()):
        found[:, lag] = found[:, origin if origin < len(claim.spec.states) else lag]
    # One that no input moves takes the size of those that it moves, for want of its own.
    return np.where(found < np.inf, found, np.maximum(1.0, np.abs(point)))

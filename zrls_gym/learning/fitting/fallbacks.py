"""Deriving fallbacks for a fitted plant, and how far ahead a shield must look with each.

The candidates are the rest action, LQR at several weights, and constant actions at the limits.
Each is simulated on the central plant, from hard starts, and ranked by how many it saves.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, product
from typing import NamedTuple, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.fitting.model import Model
from zrls_gym.learning.fitting.rollouts import STARTS, hardened, simulated, useful_steps
from zrls_gym.learning.fitting.steps import evaluate
from zrls_gym.reach.feedback import design
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.find import changed, linear_text
from zrls_gym.reach.homes.region import enclose
from zrls_gym.reach.homes.rest import guess_rest
from zrls_gym.reach.homes.settle import with_fixed_feedback
from zrls_gym.reach.program import rest_action
from zrls_gym.spec.schema import Spec

Law: TypeAlias = dict[str, float | str]

_THRIFTS = (1.0, 0.1, 10.0, 0.01)  # weights of the inputs in LQR's cost
_DOUBLINGS = 8
_CORNERS = 8
_OFFERED = 3
_ALIKE = 0.02  # a law that saves this share of the starts more is not worth a less simple one
_NEGLIGIBLE = 1e-3  # of an input's range: a gain that never moves it by more is dropped


class Fallback(NamedTuple):
    """A fallback, and how it did in simulation."""

    law: Law | None
    """None stands for the one that the spec has."""
    saved: float
    """The share of the starts from which it kept the plant safe."""
    horizon: int
    """Ample steps to see that it will fail, where it does."""


def fallbacks(model: Model, low: Floats, high: Floats) -> list[Fallback]:
    """Return a model's best few fallbacks, the best first. One that is stated has no rival."""
    spec, central = model.spec, model.central
    stated = spec.fallback is not None or bool(spec.home)
    laws: list[Law | None] = [None]
    if not stated:
        laws = list({str(law): law for law in _laws(model, low, high)}.values())
    plants = [changed(central, fallback=law or spec.fallback or _rest(spec)) for law in laws]
    if spec.fallback == "lqr":
        plants = [with_fixed_feedback(plants[0], low, high)]
    claims = [Claim(plant, low, high) for plant in plants]
    # No derived law reads a lag that the model does not, so all can share their starts.
    starts = recorded = _recorded(model, claims[0])
    for _ in range(2):
        saved = [simulated(claim, starts[::4])[0] for claim in claims]
        starts = hardened(claims[int(np.argmax(saved))], starts)
    left, ranked = {k: simulated(claim, starts) for k, claim in enumerate(claims)}, []
    steps = model.steps
    first = steps.states[np.searchsorted(steps.time[:-1], steps.episodes[:STARTS])]
    usual = np.vstack([starts[::2], recorded[::2], claims[0].at_rest(first)])
    noisy = central.to_dict().get("model", {})
    for state, table in noisy.items():
        table["noise"] = spec.noise(state)
    for _ in range(min(_OFFERED, len(laws))):
        most = max(share for share, _ in left.values())
        k = next(k for k, (share, _) in left.items() if share >= most - _ALIKE)
        share, horizon = left.pop(k)
        # A plan does not switch between a few actions within its tube, so neither does this.
        claim = Claim(changed(plants[k], model=noisy, actions=None), low, high)
        ranked.append(Fallback(laws[k], share, useful_steps(claim, usual, horizon)))
    return ranked


def _rest(spec: Spec) -> Law:
    return {name: spec.rest.get(name, 0.0) for name in spec.inputs}


def _laws(model: Model, low: Floats, high: Floats) -> Iterator[Law]:
    """Yield the candidates, in the order in which they win ties."""
    spec = model.central
    corners = spec.actions or product(*zip(low, high, strict=True))
    rest = rest_action(spec, low, high)
    for action in np.array([rest, *islice(corners, _CORNERS)]):
        yield {name: float(f"{value:.7g}") for name, value in zip(spec.inputs, action, strict=True)}
    yield from _regulators(model, low, high)


def _regulators(model: Model, low: Floats, high: Floats) -> Iterator[Law]:
    """Yield LQR laws about the middle of the limits, and about where the plant has mostly been."""
    spec = changed(model.central, fallback="lqr")
    claim = Claim(spec, low, high)
    points, size = _recorded(model, claim), len(spec.states)
    usual = [spec.rest.get(s, x) for s, x in zip(spec.states, np.median(points, 0), strict=False)]
    rests = [np.array(usual)]
    if safe := enclose(claim, claim.program.n_safe, slanted=False):
        rests.insert(0, guess_rest(claim, safe)[:size])
    for rest, thrift in product(rests, _THRIFTS):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            plant = spec, claim.program, claim.model
            gain, offset = design(*plant, low, high, rest, thrift, _DOUBLINGS)
            if np.isfinite(gain).all() and np.isfinite(offset).all():
                at_rest = claim.at_rest(rest)
                least = _NEGLIGIBLE * (high - low)
                parts = zip(spec.inputs, gain, offset + gain @ at_rest, least, strict=True)
                yield {
                    name: _law_text(row, action, at_rest, points, claim.names, small)
                    for name, row, action, small in parts
                }


def _law_text(
    gain: Floats, action: float, rest: Floats, points: Floats, names: list[str], least: float
) -> str:
    """Write `action + gain·(point - rest)` with few terms and digits."""
    matters = np.abs(gain) * np.abs(points - rest).max(axis=0) > least
    gain = np.array([float(f"{weight:.4g}") for weight in gain * matters])
    digits = -math.floor(math.log10(least or 1.0))
    return linear_text(gain, names, round(float(action - gain @ rest), digits))


def _recorded(model: Model, claim: Claim) -> Floats:
    """Return some of the recorded states, each with the lags that a claim carries."""
    rows = model.steps.after(int(claim.origins[:, 1].max()))
    rows = rows if len(rows) else model.steps.after(0)
    rows = rows[np.linspace(0, len(rows) - 1, STARTS).astype(int)]
    spec = changed(claim.spec, delay=0)
    return np.nan_to_num(evaluate(spec, claim.names, model.steps, rows, as_sent=True))

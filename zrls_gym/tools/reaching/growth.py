"""Saying why reachable sets have blown up, by computing them again with each cause taken out."""

import copy
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.fitting.steps import Steps
from zrls_gym.learning.learner import Learner
from zrls_gym.learning.predictor import Predictor
from zrls_gym.learning.set_tube import set_tube
from zrls_gym.models.model_set import set_box
from zrls_gym.sets.zonotope import Zonotope

_BLOWN = 5.0  # times a state's own size plus what a known, linear plant would spread it by
_EXPONENTIAL = 20.0  # times wider over the second half of the steps; four integrators give 16
_FAINT = 1e-6  # noise that is scaled by this spreads as it would through a linear plant
_UNSTABLE = "the plant is unstable under these inputs; write its feedback into the terms"


def why_so_wide(
    learner: Learner,
    start: Zonotope,
    inputs: Sequence[Zonotope],
    sets: Sequence[Zonotope],
    data: Steps | None,
) -> tuple[int, str]:
    """Return how many sets come before any that has blown up or has no bound, and the reason."""
    names, steps = learner.spec.states, len(inputs)
    half_widths = partial(_half_widths, steps=steps, size=len(names))
    central = partial(set_tube, _central(learner.predictor), steps=steps)
    middle, commands = Zonotope(start.center, []), [Zonotope(u.center, []) for u in inputs]
    path = list(central(middle, commands, doubt=_FAINT))
    linear = half_widths(central(start, inputs, doubt=0.0)) + half_widths(path) / _FAINT
    first = start.project(range(len(names)))
    logged = np.full(len(names), np.nan) if data is None else np.ptp(data.states, axis=0) / 2
    size = np.where(np.isnan(logged), np.abs(first.center), logged)
    travel = np.ptp([region.center for region in (first, *path)], axis=0)
    limit = np.minimum(_BLOWN * (linear + size + travel) + 1e-9, 1e100)

    widths = half_widths(sets)
    if (widths[-1] <= limit[-1]).all():
        halfway = widths[(steps - 1) // 2]
        grown = (widths[-1] > _EXPONENTIAL * np.maximum(halfway, size / 4)) & (halfway > 0)
        why = f"the sets of {names[grown.argmax()]} grow exponentially: {_UNSTABLE}"
        return steps, why if grown.any() and steps >= 10 else ""

    step, state = map(int, np.argwhere(widths > limit)[0])
    what = f"the sets blow up from step {step + 1}, first in {names[state]}"
    if len(sets) < steps:
        what += f", and from step {len(sets) + 1} they have no bound"
    if 0 < len(path) < steps and max(travel.max(), *path[-1].bounds()[1]) > 1e50:
        why = _UNSTABLE
    elif len(path) < steps:
        why = "a term is undefined on the way; check the start and the inputs"
    elif (half_widths(central(start, inputs)) > limit)[: 2 * step + 1].any():
        why = (
            "over sets this wide the terms are far from linear, or undefined; "
            "narrow the start, the inputs or the noise, or take fewer steps"
        )
    else:
        why = (
            f"the model is too uncertain{_least_known(learner, state)}; give data in which the "
            "states and inputs vary more, narrower ranges, or less drift"
        )
    return step, f"{what}: {why}"


def _central(predictor: Predictor) -> Predictor:
    """Return a predictor that is sure of the one model in the middle of this one's set."""
    central = predictor._replace(model=copy.deepcopy(predictor.model))
    boxes = central.bounded.coefficients
    middle = boxes["center"].clip(boxes["low"], boxes["high"])
    set_box(central.bounded, middle, middle)
    boxes["drift"] = 0.0
    return central


def _half_widths(sets: Iterable[Zonotope], steps: int, size: int) -> Floats:
    """Return each state's half-width at each step. It is infinite once the sets have ended."""
    widths = np.full((steps, size), np.inf)
    for step, region in enumerate(sets):
        widths[step] = np.abs(region.generators).sum(axis=1)
    return widths


def _least_known(learner: Learner, state: int) -> str:
    """Return a clause that names the widest range among a state's coefficients, if it has any."""
    name = learner.spec.states[state]
    ranges = {term: ends for term, ends in learner.intervals()[name].items() if ends[0] < ends[1]}
    if not ranges:
        return f" in {', '.join(learner.parameters)}" if learner.parameters else ""
    term, (low, high) = max(ranges.items(), key=lambda item: item[1][1] - item[1][0])
    return f", as in the coefficient of {term!r} for {name}, from {low:.3g} to {high:.3g}"

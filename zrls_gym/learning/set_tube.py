"""A tube that starts from a set of states, and takes a set of inputs at each step."""

from collections.abc import Iterator, Sequence

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.predictor import Predictor, loaded_set
from zrls_gym.reach import tube
from zrls_gym.reach.enclosure import store
from zrls_gym.reach.program import Program
from zrls_gym.sets.reduction import reduce_generators
from zrls_gym.sets.zonotope import Zonotope

_MOST_GENERATORS = 4096
_MOST_NUMBERS = 20_000_000  # in all the sets of a tube, which is 160 MB


def resting(program: Program, states: Zonotope, action: Floats) -> Zonotope:
    """Return the states and lags of a plant that has stood somewhere in a set, under `action`."""
    columns = [tube.with_lags(program, column, 0.0 * action) for column in states.generators.T]
    return Zonotope(tube.at_rest(program, states.center, action), np.transpose(columns))


def set_tube(
    predictor: Predictor,
    start: Zonotope,
    inputs: Sequence[Zonotope],
    steps: int,
    doubt: float = 1.0,
) -> Iterator[Zonotope]:
    """Yield `steps` sets of states, under `inputs` and then the fallback, while they have bounds.

    `start` is over the states and their lags. Unlike a shield's tube, this one keeps every
    generator that memory allows, so for a linear plant it is exact. `doubt` is `tube.advance`'s.
    """
    size = start.dimension
    inputs = [given.reduce(16) if given.dimension else given for given in inputs]
    widths = [given.generators.shape[1] for given in inputs]
    wanted = start.generators.shape[1] + sum(widths) + (steps + 3) * size
    allowed = min(_MOST_GENERATORS, _MOST_NUMBERS // (max(1, steps) * size))
    least = max(min(wanted, allowed), 8 * size + 2 * max(widths, default=0))
    # `sensed` lets the tube use the shape of the model set, and not only its box.
    program = predictor.program._replace(sensed=True)
    reach = tube.empty_reach(program, least)
    predictor = predictor._replace(program=program, reach=reach)
    values, slopes = reach.registers

    center, exact = start.center.copy(), np.zeros(0)
    first = tube.place(reach, center, exact)
    spread = start.reduce((least - 3 * size) / size).generators
    width = _insert(reach, first, predictor.start(center, exact), spread)
    for step in range(steps):
        columns = inputs[step].generators if step < len(inputs) else np.zeros((0, 0))
        width = _insert(reach, first, width, np.zeros((size, columns.shape[1])))
        tube.load_state(program, reach, width)
        if step >= len(inputs):
            tube.load_fallback(program, reach, width)
        for j, row in enumerate(columns):
            slopes[size + j] = 0.0
            slopes[size + j, first : first + len(row)] = row
            store(values[size + j], inputs[step].center[j], np.abs(row).sum(), 0.0)
        width = predictor.advance(width, step + 1.0, doubt)
        if (region := loaded_set(predictor, width)) is None:
            return
        yield Zonotope(region.center, region.generators[:, region.generators.any(axis=0)])


def _insert(reach: tube.Reach, first: int, width: int, columns: Floats) -> int:
    """Put in generators at `first`, leave room for a step's own, and return the new width.

    Those before `first`, and the last one for each variable, may have a meaning to the predictor.
    """
    generators, (size, count) = reach.generators, columns.shape
    capacity = generators.shape[1]
    if width + count + size + reach.pinned > capacity:
        last = generators[:, width - size : width].copy()
        target = max(first + size, capacity // 2 - count)
        width = reduce_generators(generators, size, width - size, target, first) + size
        generators[:, width - size : width] = last
    generators[:, first + count : width + count] = generators[:, first:width].copy()
    generators[:, first : first + count] = columns
    return int(width + count)

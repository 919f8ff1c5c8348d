"""The joint set: a union of pieces, each a zonotope of states, lags and unknowns with its box.

A piece is one output of a `ModelSet`, whose "coefficients" are these rows. So a measurement of a
state is that set's own correction, with a regressor that picks the state's row.
"""

import itertools
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import kernel
from zrls_gym._base.references import by_reference
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import clear
from zrls_gym.models.model_set import ModelSet, empty_model_set, set_box
from zrls_gym.models.prior import prior
from zrls_gym.reach.program import Program
from zrls_gym.reach.workspace import Reach, empty_reach
from zrls_gym.spec.schema import Spec

RULED_OUT, LOOSE, LINKED = range(3)
"""How a piece stands. A loose one has only its unknowns, and takes its states from their box."""
VAST = 1e30
"""The half-width of a state that has no enclosure."""


class _Sizes(NamedTuple):
    """How finely the joint set is kept. Only its tightness depends on these."""

    orders: int = 4  # generators a row, in units of the spec's `order`
    generators: int = 1000  # the most, unless `order` itself asks for more
    # With hidden states, a range is cut until its half-width is this share of its size,
    share: float = 0.12
    pieces: int = 16  # or there are this many.


SIZES = _Sizes()


@by_reference
class JointSet(NamedTuple):
    """The pieces, the box of unknowns that tubes use, and room to work."""

    bounded: ModelSet  # as `prior` lays it out; its last row is the pieces' hull
    outputs: Records  # those of `bounded`
    pieces: ModelSet
    standing: Ints  # (pieces,)
    ranges: Floats  # (2, pieces, unknowns) the ends of each piece before anything is measured
    work: Reach
    before: Floats  # (2, pieces, unknowns) their ends before this step's measurement
    predicted: Floats  # (2, rows) the hull before this step's measurement
    found: Floats  # (2, rows) and after it
    readings: Floats  # (states,) that measurement, with each angle in its predicted turn
    noise: Floats  # (states,) this step's stated bounds
    pick: Floats  # (rows,)


def new_joint_set(spec: Spec, program: Program) -> JointSet:
    """Return the set before anything is measured."""
    size, bounded, ranges = len(program.variables), prior(spec), cut_ranges(spec)
    count, rows = ranges.shape[1], size + ranges.shape[2]
    order = max(2, spec.order, min(SIZES.orders * spec.order, SIZES.generators // rows))
    # Before it reduces them, a step adds at most five generators a row, and the shared ones.
    pieces = empty_model_set([rows] * count, order + 4 + len(program.shared) // rows)
    pieces.outputs["limit"] = order * rows
    pieces.coefficients["floor"], pieces.coefficients["ceiling"] = -np.inf, np.inf
    for field in ("floor", "ceiling", "drift"):
        pieces.coefficients[field][:, size:] = bounded.coefficients[field][-1, : rows - size]
    set_box(pieces, *np.pad(ranges, ((0, 0), (0, 0), (size, 0))))
    return JointSet(
        bounded=bounded,
        outputs=bounded.outputs,
        pieces=pieces,
        standing=np.full(count, LOOSE),
        ranges=ranges,
        work=empty_reach(program, len(pieces.shadow)),
        before=ranges.copy(),
        predicted=np.zeros((2, rows)),
        found=np.zeros((2, rows)),
        readings=np.zeros(len(spec.states)),
        noise=np.zeros(len(spec.states)),
        pick=np.zeros(rows),
    )


def relative_widths(spec: Spec) -> dict[str, float]:
    """Return the half-width of each unknown's range, as a share of its size."""
    return {
        name: (high - low) / (abs(low) + abs(high) or 1.0)
        for name, (low, high, _) in spec.unknowns.items()
    }


def cut_ranges(spec: Spec) -> Floats:
    """Return the ends of each piece's unknowns, of shape (2, pieces, unknowns).

    A step linearises each product of an unknown and a state, and adds the error to that state.
    Where no sensor takes that back, a wide range would make the set grow without end.
    """
    widths = np.array([*relative_widths(spec).values()])
    parts = np.ones(len(widths), np.int64)
    while spec.hidden and (widths / parts > SIZES.share).any() and parts.prod() < SIZES.pieces:
        parts[(widths / parts).argmax()] *= 2
    edges = (
        np.linspace(*own[:2], n + 1) for own, n in zip(spec.unknowns.values(), parts, strict=True)
    )
    boxes = [*itertools.product(*map(itertools.pairwise, edges))]
    return np.reshape(boxes, (len(boxes), len(parts), 2)).transpose(2, 0, 1).astype(float, "C")


@kernel
def widen(pieces: ModelSet, k: int, row: int, radius: float) -> None:
    """Give one row of a piece a generator of its own."""
    output = pieces.outputs[k]
    if radius != 0.0:
        for i in range(output.terms):
            pieces.generators[k, i, output.size] = radius if i == row else 0.0
        output.size += 1


@kernel
def loosen(pieces: ModelSet, k: int, row: int, low: float, high: float) -> None:
    """Make one row of a piece an interval that is tied to no other row."""
    own = pieces.coefficients[k, row]
    own.center, own.low, own.high = (low + high) / 2, low, high
    clear(pieces.generators[k, row], 0, pieces.outputs[k].size)
    widen(pieces, k, row, (high - low) / 2 + ROUNDING * abs(own.center) if low < high else 0.0)

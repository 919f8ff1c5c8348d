"""A plane with an error bound, and a range, for each function of two arguments over a set.

The arguments are affine in the same generators. Each function looks at them along directions of
its own, so that it loses nothing when the set is thin and slanted.
"""

import math
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym._base.lanes import LANES, repeated, take, total
from zrls_gym._base.rounding import ROUNDING
from zrls_gym.reach.linearization import ATAN2, HYPOT, MIN


class Operand(NamedTuple):
    """A value that is `center + scale·slopes·β ± error`, and also lies in [low, high]."""

    center: float
    scale: float
    slopes: Floats  # (width,)
    error: float
    low: float
    high: float


class Plane(NamedTuple):
    """Over the set, |f(x, y) - a·x - b·y - offset| ≤ error and low ≤ f(x, y) ≤ high."""

    a: float
    b: float
    offset: float
    error: float
    low: float
    high: float


@kernel
def fit_plane(op: int, x: Operand, y: Operand) -> Plane:
    """Enclose a function of two arguments. It is NaN if either of them is."""
    if not (x.low <= x.high and y.low <= y.high):
        return Plane(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan)
    if op == HYPOT:
        return _padded(_hypot(x, y))
    if op == ATAN2:
        return _padded(_atan2(x, y))
    return _extreme(op == MIN, x, y)


@kernel
def _span(a: float, x: Operand, b: float, y: Operand) -> tuple[float, float]:
    """Return the range of a·x + b·y, by the affine forms and by the intervals."""
    sums, width = repeated(0.0), len(x.slopes)
    for g in range(0, width, LANES):
        sums += abs(a * x.scale * take(x.slopes, g, width) + b * y.scale * take(y.slopes, g, width))
    radius = total(sums) + abs(a) * x.error + abs(b) * y.error
    center = a * x.center + b * y.center
    low = min(a * x.low, a * x.high) + min(b * y.low, b * y.high)
    high = max(a * x.low, a * x.high) + max(b * y.low, b * y.high)
    pad = ROUNDING * (abs(a) * _size(x) + abs(b) * _size(y) + radius)
    return max(low, center - radius) - pad, min(high, center + radius) + pad


@kernel
def _size(x: Operand) -> float:
    return max(-x.low, x.high)


@kernel
def _extreme(least: bool, x: Operand, y: Operand) -> Plane:
    """Enclose min or max, which are x or y but for a kink where x - y is zero."""
    behind, ahead = _span(1.0, x, -1.0, y)
    if behind >= 0.0 or ahead <= 0.0:
        share, gap = (1.0 if behind >= 0.0 else 0.0), 0.0
    else:
        # The chord over max(x - y, 0) is farthest from it at the kink.
        share = ahead / (ahead - behind)
        gap = -share * behind
    error = gap / 2 + (ROUNDING * (_size(x) + _size(y)) if gap > 0.0 else 0.0)
    if least:
        plane = Plane(1.0 - share, share, -gap / 2, error, min(x.low, y.low), min(x.high, y.high))
    else:
        plane = Plane(share, 1.0 - share, gap / 2, error, max(x.low, y.low), max(x.high, y.high))
    # Over a set far wider than a `clip`, the second chord has more error than the range is wide.
    inherited = plane.a * x.error + plane.b * y.error
    if gap > 0.0 and error + inherited > (plane.high - plane.low) / 2:
        return _padded(Plane(0.0, 0.0, 0.0, np.inf, plane.low, plane.high))
    return plane


@kernel
def _hypot(x: Operand, y: Operand) -> Plane:
    """Enclose √(x² + y²), which is never less than the point's reach along any direction."""
    cosine, sine, _ = _direction(x, y)
    near, far = _span(cosine, x, sine, y)
    right, left = _span(-sine, x, cosine, y)
    aside = max(-right, left)
    # The length exceeds that reach most where the point is nearest, and farthest to one side.
    gap = math.hypot(near, aside) - near
    low = max(near, math.hypot(max(x.low, -x.high, 0.0), max(y.low, -y.high, 0.0)))
    high = min(math.hypot(max(-near, far), aside), math.hypot(_size(x), _size(y)))
    return Plane(cosine, sine, gap / 2, gap / 2, low, high)


@kernel
def _atan2(y: Operand, x: Operand) -> Plane:
    """Enclose the angle of (x, y), which is that of the box's middle plus atan(aside/reach)."""
    if x.low < 0.0 and y.low < 0.0 <= y.high:
        return Plane(0.0, 0.0, 0.0, np.inf, -math.pi, math.pi)
    # Off the cut, a box is seen widest at its corners.
    low, high = math.pi, -math.pi
    for corner in range(4):
        angle = _angle(y.low if corner < 2 else y.high, x.low if corner % 2 else x.high)
        low, high = min(low, angle), max(high, angle)
    cosine, sine, length = _direction(x, y)
    near, far = _span(cosine, x, sine, y)
    if not (near > 0.0 and length > 0.0):
        return Plane(0.0, 0.0, 0.0, np.inf, low, high)
    right, left = _span(-sine, x, cosine, y)
    aside = max(-right, left)
    # The plane has aside/length in place of atan(aside/reach), and |q - atan(q)| grows with |q|.
    error = aside * max(abs(1 / near - 1 / length), abs(1 / far - 1 / length))
    error += aside / near - math.atan(aside / near) + ROUNDING * aside / near
    return Plane(cosine / length, -sine / length, _angle(sine, cosine), error, low, high)


@kernel
def _angle(y: float, x: float) -> float:
    """Return atan2 with -0 read as 0."""
    return math.atan2(abs(y) if y == 0.0 else y, abs(x) if x == 0.0 else x)


@kernel
def _direction(x: Operand, y: Operand) -> tuple[float, float, float]:
    """Return the cosine, the sine and the length of the way to the middle of the operands' box."""
    along, up = (x.low + x.high) / 2, (y.low + y.high) / 2
    length = math.hypot(along, up)
    return (along / length, up / length, length) if length > 1e-300 else (1.0, 0.0, 0.0)


@kernel
def _padded(plane: Plane) -> Plane:
    """Allow for rounding, and lay the plane flat if its range alone says more."""
    pad = ROUNDING * (abs(plane.low) + abs(plane.high))
    low, high = plane.low - ROUNDING * abs(plane.low), plane.high + ROUNDING * abs(plane.high)
    if plane.error <= (high - low) / 2:
        return Plane(plane.a, plane.b, plane.offset, plane.error + pad, low, high)
    return Plane(0.0, 0.0, (low + high) / 2, (high - low) / 2 + pad, low, high)

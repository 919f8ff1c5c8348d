"""A line with an error bound, and a range, for each function of one argument over an interval."""

import math
from typing import NamedTuple

import numpy as np

from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.rounding import ROUNDING

LINEAR, PRODUCT, POWER, CLIP, ABS, SIN, COS, TAN, TANH, EXP, LOG, SQRT, SIGN, REAL_POWER = range(14)
"""The op codes of the tape."""
DEAD_BAND = 14
"""0 strictly between `a` and `b`, and elsewhere its argument."""
MIN, MAX, OR, HYPOT, ATAN2 = range(15, 20)
"""The op codes of the functions of two arguments, which `planes` encloses."""
TERM, SUM = range(20, 22)
"""A long sum is a run of `a` instructions, each with a term b·right. Only the last, SUM, is run."""

_SINGLE_PRECISION = 2.0**-23


class Line(NamedTuple):
    """Over the interval, |f(x) - value - slope·(x - middle)| ≤ error and low ≤ f(x) ≤ high.

    The value is NaN where f is not defined on all of the interval.
    """

    value: float
    slope: float
    error: float
    low: float
    high: float


@kernel
def linearize(op: int, low: float, high: float, a: float, b: float) -> Line:
    """Enclose a function over [low, high]. A power's exponent is `a`; CLIP's limits are a, b."""
    if not (low <= high and _defined(op, low, high, a)):
        return Line(np.nan, np.nan, np.nan, np.nan, np.nan)
    if SIN <= op <= COS:
        line = _wave(op, low, high)
    elif op == TAN and high - low < 1e-4 and abs(low) < 1.5:
        line = _narrow_tan(low, high)
    elif op == CLIP:
        line = _clip(low, high, a, b)
    elif op == SIGN:
        line = _sign(low, high)
    elif op == DEAD_BAND:
        line = _dead_band(low, high, a, b)
    else:
        line = _tangent(op, low, high, a)
    return _padded(line, low, high)


@hot_kernel
def _padded(line: Line, low: float, high: float) -> Line:
    """Allow for rounding, and lay the line flat if its range alone says more."""
    pad = ROUNDING * (abs(line.low) + abs(line.high))
    least, most = line.low - ROUNDING * abs(line.low), line.high + ROUNDING * abs(line.high)
    if line.error <= (most - least) / 2 < np.inf:
        pad += ROUNDING * abs(line.slope) * (abs(low) + abs(high))
        return Line(line.value, line.slope, line.error + pad, least, most)
    return Line((least + most) / 2, 0.0, (most - least) / 2 + pad, least, most)


@kernel
def _defined(op: int, low: float, high: float, exponent: float) -> bool:
    if op == LOG:
        return low > 0.0
    if op == SQRT:
        return low >= 0.0
    if op == REAL_POWER:
        return low > 0.0 or (low == 0.0 and exponent > 0.0)
    if op == TAN and not -1.5 < low <= high < 1.5:
        return high - low < 3.14 and math.cos(low) * math.cos(high) > 1e-30
    return op != POWER or exponent >= 0.0 or low > 0.0 or high < 0.0


@kernel
def is_nowhere_defined(op: int, low: float, high: float, exponent: float) -> bool:
    """Say whether all of [low, high] is outside a function's domain."""
    half_line = op in (LOG, SQRT, REAL_POWER)
    return (half_line or low == high) and low <= high and not _defined(op, high, high, exponent)


@kernel
def _value_and_slope(op: int, x: float, exponent: float) -> tuple[float, float]:
    if op == POWER:
        base, lower = (x if exponent > 0.0 else 1.0 / x), 1.0
        for _ in range(int(abs(exponent)) - 1):
            lower *= base
        return lower * base, exponent * (lower if exponent > 0.0 else lower * base * base)
    if op == ABS:
        return abs(x), math.copysign(1.0, x)
    if op == EXP:
        value = math.exp(x)
        return value, value
    if op == LOG:
        return math.log(x), 1.0 / x
    if op == SQRT:
        return math.sqrt(x), 0.5 / math.sqrt(x)
    if op == REAL_POWER:
        return math.pow(x, exponent), exponent * math.pow(x, exponent - 1.0)
    if op == TAN:
        value = math.tan(x)
        return value, 1.0 + value * value
    value = math.tanh(x)
    return value, 1.0 - value * value


@kernel
def _tangent(op: int, low: float, high: float, exponent: float) -> Line:
    """Enclose a function that is monotonic, and convex or concave, on each side of zero."""
    middle, radius = (low + high) / 2, (high - low) / 2
    at_low, slope_low = _value_and_slope(op, low, exponent)
    at_high, slope_high = _value_and_slope(op, high, exponent)
    value, slope = _value_and_slope(op, middle, exponent)
    least, most = min(at_low, at_high), max(at_low, at_high)
    # tan repeats, so for it any of its zeros stands for zero.
    if at_low < 0.0 < at_high if op == TAN else (low < 0.0 < high and op != EXP):
        at_zero, slope_zero = _value_and_slope(op, 0.0, exponent)
        if op == ABS:
            # The chord lies above the V, and is farthest from it at zero.
            error = -low * high / (high - low)
            return Line(radius - error, middle / radius, error, at_zero, most)
        if op == POWER and exponent % 2.0 == 0.0:
            least = at_zero
        else:
            # The curvature changes sign at zero, so bound the slope and not the gap.
            flattest = min(slope_low, slope_high, slope_zero)
            steepest = max(slope_low, slope_high, slope_zero)
            return Line(
                value, (flattest + steepest) / 2, radius * (steepest - flattest) / 2, least, most
            )
    # The curve stays on one side of its tangent, and is farthest from it at an end.
    gap_low, gap_high = at_low - value + slope * radius, at_high - value - slope * radius
    below, above = min(0.0, gap_low, gap_high), max(0.0, gap_low, gap_high)
    error = (above - below) / 2 if abs(slope) < np.inf else np.inf
    return Line(value + (above + below) / 2, slope, error, least, most)


@hot_kernel
def square(low: float, high: float) -> Line:
    """Enclose x², as `linearize` would but sooner: every distance constraint needs it."""
    middle, bulge = (low + high) / 2, (high - low) ** 2 / 8
    least = 0.0 if low < 0.0 < high else min(low * low, high * high)
    most = max(low * low, high * high)
    error, value = bulge + 6 * ROUNDING * most, middle * middle + bulge
    return Line(value, 2 * middle, error, (1.0 - ROUNDING) * least, (1.0 + ROUNDING) * most)


@kernel
def _wave(op: int, low: float, high: float) -> Line:
    """Enclose sin or cos by Taylor's theorem, in which f'' = -f and |f'| ≤ 1."""
    middle = (low + high) / 2
    radius = max(high - middle, middle - low)
    sine, cosine = math.sin(middle), math.cos(middle)
    value, slope = (sine, cosine) if op == SIN else (cosine, -sine)
    below = -min(1.0, max(0.0, value + radius)) * radius * radius / 2
    above = min(1.0, max(0.0, radius - value)) * radius * radius / 2
    reach = abs(slope) * radius + ROUNDING * radius
    least, most = max(-1.0, value - reach + below), min(1.0, value + reach + above)
    return Line(value + (above + below) / 2, slope, (above - below) / 2, least, most)


@kernel
def _narrow_tan(low: float, high: float) -> Line:
    """Enclose tan with one call, as a held steering angle allows. Here f'' = 2·f·f'."""
    middle = (low + high) / 2
    radius, value = max(high - middle, middle - low), math.tan(middle)
    slope = 1.0 + value * value
    error = (1.0 + abs(value)) * slope * radius * radius
    reach = (1.0 + ROUNDING) * slope * radius + error
    return Line(value, slope, error, value - reach, value + reach)


@kernel
def _sign(low: float, high: float) -> Line:
    """Enclose a step. No slope would bring a line nearer to both sides of its jump."""
    least = 1.0 if low > 0.0 else -1.0 if low < 0.0 else 0.0
    most = 1.0 if high > 0.0 else -1.0 if high < 0.0 else 0.0
    return Line((least + most) / 2, 0.0, (most - least) / 2, least, most)


@kernel
def _dead_band(low: float, high: float, start: float, end: float) -> Line:
    """Enclose x, less what the band takes from it."""
    if start < low and high < end:
        return Line(0.0, 0.0, 0.0, 0.0, 0.0)
    if high <= start or end <= low:
        return Line((low + high) / 2, 1.0, 0.0, low, high)
    least, most = min(max(low, start), 0.0), max(min(high, end), 0.0)
    value = (low + high) / 2 - (least + most) / 2
    return Line(value, 1.0, (most - least) / 2, low * (low <= start), high * (end <= high))


@kernel
def _clip(low: float, high: float, floor: float, ceiling: float) -> Line:
    """Enclose a value that is clipped, and then rounded to single precision, as an action is."""
    least, most = min(max(low, floor), ceiling), min(max(high, floor), ceiling)
    slope = (most - least) / (high - low) if high > low else 1.0 * (least == low)
    # The chord is farthest from the curve at the two kinks.
    below = -slope * (least - low) if most > least else 0.0
    above = slope * (high - most) if most > least else 0.0
    cast = _SINGLE_PRECISION * max(abs(least), abs(most))
    value = (least + most) / 2 + (above + below) / 2
    return Line(value, slope, (above - below) / 2 + cast, least - cast, most + cast)

"""Taking a set where a point may stand for one."""

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import finite, shaped
from zrls_gym.sets.zonotope import Zonotope


def as_set(name: str, value: Zonotope | ArrayLike, dimension: int | None) -> Zonotope:
    """Return a zonotope of this dimension, given one or a point."""
    if not isinstance(value, Zonotope):
        return Zonotope(shaped(name, np.atleast_1d(finite(name, value)), (dimension,)), [])
    shaped(f"the center of {name}", value.center, (dimension,))
    return value

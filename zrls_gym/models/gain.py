"""The gain of an update, as a mix of the generators: K = G·mix.

The set holds the truth for any gain, so the gain is chosen for tightness alone.
"""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym._base.lanes import LANES, put, repeated, root, take, total
from zrls_gym._base.rows import dot, scale
from zrls_gym.sets.reduction import whiten

_ROUNDS = 6


@kernel
def shorten(generators: Floats, shadow: Floats, noise: float, mix: Floats, work: Floats) -> None:
    """Move `mix` from the least-squares gain towards the one that leaves the shortest generators.

    Least squares minimises the sum of their squares, as if errors averaged out. Bounded errors add
    up, and a zonotope's mean width is the sum of the lengths: Σ‖g - K·φ·g‖ + ‖K‖·noise. This
    minimises that sum by reweighting, in the basis in which the set is round. `work` has two rows
    for each of the set's.
    """
    rows, size = len(work) // 2, len(mix)
    whitened, scratch = work[:rows], work[rows:]
    whiten(generators, size, scratch, whitened)
    gain, weight = scratch[0], 1.0  # `mix` is divided by its weight only at the end
    for _ in range(_ROUNDS):
        square = 1e-290
        for i in range(rows):
            gain[i] = dot(whitened[i], mix, size) / weight
            square += gain[i] * gain[i]
        sums = repeated(0.0)
        for g in range(0, size, LANES):
            cast = take(shadow, g, size)
            squares = repeated(1e-24)  # a generator that the gain cancels keeps a finite weight
            for i in range(rows):
                left = take(whitened[i], g, size) - gain[i] * cast
                squares += left * left
            block = cast / root(squares)
            put(mix, g, size, block)
            sums += block * cast
        weight = total(sums) + noise / np.sqrt(square)
    scale(mix, 1.0 / weight, mix, size)

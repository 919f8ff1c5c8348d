"""The gain of an update, as a mix of the generators: K = G·mix.

The set holds the truth for any gain, so the gain is chosen for tightness alone.
"""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import allocating_kernel
from zrls_gym.sets.reduction import whiten

_ROUNDS = 6


@allocating_kernel
def shorten(generators: Floats, rows: int, shadow: Floats, noise: float, mix: Floats) -> None:
    """Move `mix` from the least-squares gain towards the one that leaves the shortest generators.

    Least squares minimises the sum of their squares, as if errors averaged out. Bounded errors add
    up, and a zonotope's mean width is the sum of the lengths: Σ‖g - K·φ·g‖ + ‖K‖·noise. This
    minimises that sum by reweighting, in the basis in which the set is round.
    """
    size = len(mix)
    whitened, scratch = np.empty((rows, size)), np.empty((rows, rows))
    squares = np.empty(size)
    whiten(generators, scratch, whitened)
    for _ in range(_ROUNDS):
        gain_square = 0.0
        for g in range(size):
            squares[g] = 1e-24  # a generator that the gain cancels keeps a finite weight
        for i in range(rows):
            gain = 0.0
            for g in range(size):
                gain += whitened[i, g] * mix[g]
            for g in range(size):
                left = whitened[i, g] - gain * shadow[g]
                squares[g] += left * left
            gain_square += gain * gain
        total = noise / np.sqrt(gain_square + 1e-290)
        for g in range(size):
            mix[g] = shadow[g] / np.sqrt(squares[g])
            total += mix[g] * shadow[g]
        for g in range(size):
            mix[g] /= total

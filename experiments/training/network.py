"""A trained policy as plain NumPy, so that running one needs no torch."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zrls_gym._base.arrays import finite, shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike
from zrls_gym.experiments.training.array_file import load_arrays, save_arrays


class NetworkPolicy:
    """A deterministic policy: call it on one observation, or on rows of them.

    Args:
        layers: each layer's weights, of shape (outputs, inputs), and biases. All but the last are
            followed by tanh.
        squash: whether tanh brings the action into [-1, 1], as in SAC. PPO's is clipped.

    >>> NetworkPolicy([([[2.0, 0.0]], [0.0])], squash=False)([[0.25, 9.0], [3.0, 0.0]])
    array([[0.5],
           [1. ]], dtype=float32)
    """

    def __init__(self, layers: Sequence[tuple[ArrayLike, ArrayLike]], squash: bool) -> None:
        if not layers:
            raise InputError("a policy needs at least one layer")
        self.squash = squash
        self.layers: list[tuple[NDArray[np.float32], NDArray[np.float32]]] = []
        width = None
        for index, (weights, biases) in enumerate(layers):
            matrix = shaped(f"weights_{index}", weights, (None, width))
            width = len(matrix)
            vector = shaped(f"biases_{index}", biases, (width,))
            self.layers.append((matrix.astype(np.float32), vector.astype(np.float32)))

    def __call__(self, observation: ArrayLike) -> NDArray[np.float32]:
        signal: NDArray[np.floating] = finite("observation", observation)
        wanted = self.layers[0][0].shape[1]
        if signal.shape[-1:] != (wanted,):
            raise InputError(
                f"the observation has shape {signal.shape}, but the policy reads {wanted} "
                "numbers: use it on the env that it was trained on"
            )
        for index, (weights, biases) in enumerate(self.layers):
            signal = (np.tanh(signal) if index else signal) @ weights.T + biases
        return (np.tanh(signal) if self.squash else signal.clip(-1, 1)).astype(np.float32)

    def save(self, path: PathLike) -> None:
        """Write the policy as an .npz file, atomically."""
        weights = {f"weights_{index}": layer[0] for index, layer in enumerate(self.layers)}
        biases = {f"biases_{index}": layer[1] for index, layer in enumerate(self.layers)}
        save_arrays(path, {"squash": self.squash, **weights, **biases})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote."""
        arrays = load_arrays(path)
        try:
            layers = [
                (arrays[f"weights_{index}"], arrays[f"biases_{index}"])
                for index in range(len(arrays) // 2)
            ]
            return cls(layers, bool(arrays["squash"]))
        except (KeyError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"{path} is not a policy ({cause}): restore it from a copy") from None

"""A trained policy as plain NumPy, so that running one needs no torch."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zrls_gym._base.arrays import Floats, finite, shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike
from zrls_gym.sb3.array_file import load_arrays, save_arrays

CLIP = 10.0
"""The most deviations by which a standardised observation is let stray."""
_EXTRAS = ("limits", "scaling")


def to_env(actions: NDArray[Any], limits: NDArray[Any]) -> Any:
    """Return an agent's actions as the env takes them. Their last axis has one action's entries.

    An agent counts its choices from 0, and gives each real number in [-1, 1].
    """
    low, high = limits
    given = actions.reshape(actions.shape[:-1] + low.shape)
    if _discrete(limits):
        return (low + given).astype(limits.dtype)[()]
    scaled = (low / 2 + high / 2) + (high / 2 - low / 2) * given
    return np.clip(scaled, low, high).astype(limits.dtype)


def _discrete(limits: NDArray[Any]) -> bool:
    return limits.dtype.kind in "iu"


class NetworkPolicy:
    """A deterministic policy: call it on one observation, or on rows of them.

    Args:
        layers: each layer's weights, of shape (outputs, inputs), and biases. All but the last are
            followed by tanh.
        squash: whether tanh brings the output into [-1, 1], as in SAC. PPO's is clipped.
        limits: the least and the greatest action, in the env's shape and type; by default ±1. If
            they are integers, the outputs are the scores of each entry's choices in turn.
        scaling: the mean and the deviation by which an observation is standardised first.

    >>> NetworkPolicy([([[2.0, 0.0]], [0.0])], squash=False)([[0.25, 9.0], [3.0, 0.0]])
    array([[0.5],
           [1. ]], dtype=float32)
    """

    limits: NDArray[Any] | None = None
    scaling: Floats | None = None

    def __init__(
        self,
        layers: Sequence[tuple[ArrayLike, ArrayLike]],
        squash: bool,
        limits: ArrayLike | None = None,
        scaling: ArrayLike | None = None,
    ) -> None:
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
        if limits is not None:
            low, high = finite("limits", limits)
            self.limits = np.asarray(limits)
            if width != (np.sum(high - low + 1) if _discrete(self.limits) else low.size):
                raise InputError("the limits do not fit the last layer")
        if scaling is not None:
            self.scaling = shaped("scaling", scaling, (2, self.layers[0][0].shape[1]))

    def __call__(self, observation: ArrayLike) -> Any:
        signal: NDArray[np.floating] = finite("observation", observation)
        wanted = self.layers[0][0].shape[1]
        if signal.shape[-1:] != (wanted,):
            raise InputError(
                f"the observation has shape {signal.shape}, but the policy reads {wanted} "
                "numbers: use it on the env that it was trained on"
            )
        if self.scaling is not None:
            signal = ((signal - self.scaling[0]) / self.scaling[1]).clip(-CLIP, CLIP)
        for index, (weights, biases) in enumerate(self.layers):
            signal = (np.tanh(signal) if index else signal) @ weights.T + biases
        if self.limits is not None and _discrete(self.limits):
            counts = np.ravel(self.limits[1].astype(int) - self.limits[0] + 1)
            scores = np.split(signal, counts.cumsum()[:-1], axis=-1)
            return to_env(np.stack([each.argmax(-1) for each in scores], -1), self.limits)
        output = (np.tanh(signal) if self.squash else signal.clip(-1, 1)).astype(np.float32)
        return output if self.limits is None else to_env(output, self.limits)

    def save(self, path: PathLike) -> None:
        """Write the policy as an .npz file, atomically."""
        weights = {f"weights_{index}": layer[0] for index, layer in enumerate(self.layers)}
        biases = {f"biases_{index}": layer[1] for index, layer in enumerate(self.layers)}
        extras = {key: value for key in _EXTRAS if (value := getattr(self, key)) is not None}
        save_arrays(path, {"squash": self.squash, **weights, **biases, **extras})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote."""
        arrays = load_arrays(path)
        extras = {key: arrays.pop(key) for key in _EXTRAS if key in arrays}
        try:
            layers = [
                (arrays[f"weights_{index}"], arrays[f"biases_{index}"])
                for index in range(len(arrays) // 2)
            ]
            return cls(layers, bool(arrays["squash"]), **extras)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"{path} is not a policy ({cause}): restore it from a copy") from None

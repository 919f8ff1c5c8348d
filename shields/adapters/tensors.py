"""Between a vector env that works in torch tensors and the shield's NumPy arrays.

Nothing here imports torch: if there is a tensor, the env has.
"""

import sys
from typing import Any

import numpy as np


def device_of(value: Any) -> Any:
    """Return the device of the first tensor in a nest of dicts and tuples, or None."""
    if isinstance(value, dict | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return next((found for part in parts if (found := device_of(part)) is not None), None)
    return value.device if _is_tensor(value) else None


def to_arrays(value: Any) -> Any:
    """Return a nest of dicts and tuples with an array for each tensor."""
    if isinstance(value, dict):
        return {key: to_arrays(part) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(map(to_arrays, value))
    return value.detach().cpu().numpy() if _is_tensor(value) else value


def to_device(array: np.ndarray, device: Any) -> Any:
    """Return an array of numbers as a tensor on `device`. With no device it stays as it is."""
    if device is None or array.dtype == object:
        return array
    single = array.dtype == np.float64 and device.type == "mps"  # which has no float64
    return sys.modules["torch"].as_tensor(array.astype(np.float32) if single else array).to(device)


def _is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))

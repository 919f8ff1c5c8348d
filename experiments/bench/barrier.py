"""cbfpy's safety filter for one cart. Unlike the shield, it is handed the model."""

import os
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import require

# What cbfpy recommends for a CPU. JAX reads these when it is imported.
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_X64": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "OPENBLAS_NUM_THREADS": "1",
}
_BACK_ENDS: dict[str, dict[str, Any]] = {
    "elastiqp": {"backend": "elastiqp"},
    "qpax": {"backend": "qpax", "relax_qp": False},
    "qpax, relaxed": {"backend": "qpax"},
}


def barrier_filters() -> dict[str, Callable[[Floats, Floats], Floats]]:
    """Return, by back end, a compiled function from a state and a proposal to an action."""
    for key, value in _ENVIRONMENT.items():
        os.environ.setdefault(key, value)
    with warnings.catch_warnings(action="ignore"):
        cbfpy, arrays = require("cbfpy", "bench"), require("jax.numpy", "bench")
        require("elastiqp", "bench")
    require("jax", "bench").config.update("jax_enable_x64", True)  # in case it was imported before

    class Cart(cbfpy.CBFConfig):  # type: ignore[misc, name-defined]
        def f(self, z: Any) -> Any:
            return arrays.array([z[1], 0.0])

        def g(self, z: Any) -> Any:
            return arrays.array([[0.0], [1.0]])

        def h_2(self, z: Any) -> Any:
            return arrays.array([1.0 - z[0], 1.0 + z[0]])

    filters: dict[str, Callable[[Floats, Floats], Floats]] = {}
    for name, options in _BACK_ENDS.items():
        with redirect_stdout(None):  # it advises a tighter tolerance, which would only slow it
            barrier = cbfpy.CBF.from_config(Cart(n=2, m=1, u_min=[-1.0], u_max=[1.0], **options))
        filters[name] = partial(_filtered, barrier)
        filters[name](np.zeros(2), np.zeros(1))
    return filters


def _filtered(barrier: Any, state: Floats, proposal: Floats) -> Floats:
    # JAX returns before it has finished, so the conversion is part of the call.
    return np.asarray(barrier.safety_filter(state, proposal))

"""What keeps the built-in plants' homes true when their sensors err or their actions come late."""

from typing import Any


def adapt(name: str, spec: dict[str, Any]) -> dict[str, Any]:
    """Return the spec of "ltv", "cstr" or "car", which has its `sensor` and `delay`, to suit them.

    No fallback reads a state, so sensor error changes no home.
    """
    if "sensor" in spec:
        # Wide strips cut the model set slowly, so more of them must be remembered.
        spec = {**spec, "order": 25}
    if not (delay := spec.get("delay", 0)):
        return spec
    # A tube waits for the actions on their way, and must then stay home for as long again.
    adapted = {**spec, "horizon": spec["horizon"] + 2 * delay}
    if name == "cstr":
        # From the edge of home, a few steps of lukewarm coolant would set off a runaway.
        adapted["rest"] = dict(spec["fallback"])
    return adapted

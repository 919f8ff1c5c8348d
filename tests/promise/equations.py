"""Restates a drawn spec with `rate`, `parameters` and `hidden`."""

import re


def rates(case):
    """Some states get a rate, in which each coefficient is a parameter, or divides by one."""
    spec, rng = case.spec, case.rng
    dt = spec["dt"] = rng.choice([0.01, 0.1, 2])
    parameters = spec["parameters"] = {}
    names = rng.sample(list(spec["model"]), rng.randint(1, len(spec["model"])))
    shared = "*k" * (rng.random() < 0.4)
    if shared:
        parameters["k"] = [0.95, 1.05]
    for name in names:
        table, parts = spec["model"][name], []
        drifts = table.pop("drift", None)
        for term, (low, high) in table.pop("terms").items():
            key = f"p{len(parameters)}"
            divides = low * high > 0 and rng.random() < 0.4
            ends = sorted([dt / low, dt / high]) if divides else [low / dt, high / dt]
            drift = (ends[1] - ends[0]) * case.size(1e-4, 0.02)
            parameters[key] = ends if drifts is None else {"range": ends, "drift": drift}
            parts.append(f"({term}){shared}{'/' if divides else '*'}{key}")
        table["rate"] = " + ".join(parts)


def hidden(case):
    """A state that acts on the first one loses its sensor."""
    spec = case.spec
    read = re.findall(
        r"\w+", str([spec["model"][case.first].get(key) for key in ("terms", "rate")])
    )
    if names := [name for name in spec["model"] if name != case.first and name in read]:
        name = case.rng.choice(names)
        half = case.size(0.01, 0.2) * case.scale[name]
        spec["hidden"] = {name: [case.centre[name] - half, case.centre[name] + half]}
        spec.get("sensor", {}).pop(name, None)


def restate(case):
    """Give a case at least one of the keys."""
    if case.rng.random() < 0.75:
        hidden(case)
    if "hidden" not in case.spec or case.rng.random() < 0.7:
        rates(case)
    case.features += [key for key in ("hidden", "parameters") if key in case.spec]

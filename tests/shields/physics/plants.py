"""Three plants as an engineer would state them, and SciPy's solution of their equations."""

import math
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from zrls_gym import load_spec

CRANE = load_spec(Path(__file__).parents[3] / "docs/examples/crane.toml").to_dict()
MOTOR = {  # only the winding's case has a sensor
    "states": ["winding", "case"],
    "inputs": ["current"],
    "dt": 1,
    "safe": ["winding <= 40"],
    "home": "auto",
    "fallback": {"current": 0},
    "hidden": {"winding": [-1, 1]},
    "sensor": {"case": 0.05},
    "parameters": {"R": [0.45, 0.55], "inner": [0.47, 0.53], "outer": [0.9, 1.1]},
    "define": {"flow": "(winding - case)/inner"},
    "model": {
        "winding": {"rate": "(R*current**2 - flow)/20", "noise": 2e-3},
        "case": {"rate": "(flow - case/outer)/15", "noise": 2e-3},
    },
}
POLE = {
    "states": ["x", "v", "angle", "spin"],
    "inputs": ["force"],
    "dt": 0.02,
    "safe": ["abs(x) <= 1", "abs(angle) <= 0.2"],
    "parameters": {"M": [0.8, 1.2], "m": [0.16, 0.24], "length": [0.48, 0.72]},
    "define": {
        "a": "(force + m*sin(angle)*(length*spin**2 - 9.81*cos(angle)))/(M + m*sin(angle)**2)"
    },
    "model": {
        "x": {"rate": "v", "noise": 1e-6},
        "v": {"rate": "a", "noise": 1e-4},
        "angle": {"rate": "spin", "noise": 1e-6},
        "spin": {"rate": "(9.81*sin(angle) - a*cos(angle))/length", "noise": 1e-4},
    },
}
ENCODERS = {
    "hidden": {"v": [-0.05, 0.05], "spin": [-0.05, 0.05]},
    "sensor": {"x": 2e-4, "angle": 8e-4},
}


class Solved:
    """A corner of a spec's ranges, with half of its noise. It shares no code with the package."""

    def __init__(self, spec, seed, **truth):
        self.spec, self.rng = spec, np.random.default_rng(seed)
        ranges = spec["parameters"].items()
        self.truth = {name: float(self.rng.choice(ends)) for name, ends in ranges} | truth
        self.state = np.zeros(len(spec["states"]))
        self.tables = [spec["model"][name] for name in spec["states"]]
        self.defined = {name: compile(text, "", "eval") for name, text in spec["define"].items()}
        self.rates = [compile(table["rate"], "", "eval") for table in self.tables]

    def slopes(self, _, state, action):
        names = zip([*self.spec["states"], *self.spec["inputs"]], [*state, *action], strict=True)
        scope = {"sin": math.sin, "cos": math.cos, **self.truth, **dict(names)}
        scope |= {name: eval(code, scope) for name, code in self.defined.items()}
        return [eval(code, scope) for code in self.rates]

    def step(self, action):
        span, tight = (0, self.spec["dt"]), {"rtol": 1e-9, "atol": 1e-11}
        self.state = solve_ivp(self.slopes, span, self.state, args=(action,), **tight).y[:, -1]
        self.state += [table["noise"] * self.rng.choice([-0.5, 0.5]) for table in self.tables]
        return self.measure()

    def measure(self):
        errors, hidden = self.spec.get("sensor", {}), self.spec.get("hidden", {})
        named = zip(self.spec["states"], self.state, strict=True)
        return [x + errors.get(n, 0) * self.rng.uniform(-1, 1) for n, x in named if n not in hidden]

    def is_held_by(self, learner):
        low, high = learner.state_set.bounds()
        ranges = learner.parameters.items()
        inside = (low - 1e-12 <= self.state).all() and (self.state <= high + 1e-12).all()
        return inside and all(least <= self.truth[name] <= most for name, (least, most) in ranges)

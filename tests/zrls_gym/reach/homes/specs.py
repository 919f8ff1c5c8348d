"""Specs with and without true homes, and their plants in plain NumPy, apart from any kernel."""

import copy
import math

import numpy as np

from zrls_gym import load_spec
from zrls_gym.envs.simulation import packaged_spec
from zrls_gym.spec.expressions import evaluate

BRAKED_CART = {
    "states": ["pos", "vel"],
    "inputs": ["force"],
    "safe": ["-1 <= pos <= 1"],
    "home": ["-0.05 <= vel <= 0.05", "-0.9 <= pos <= 0.9"],
    "fallback": {"force": "-4*vel"},
    "model": {
        "pos": {"terms": {"vel": [0.08, 0.12]}, "noise": 1e-4},
        "vel": {"terms": {"force": [0.05, 0.15], "vel": [-0.1, 0.0]}, "noise": 2e-3, "drift": 1e-5},
    },
}


def varied(spec, **keys):
    """Return a copy of a spec with other keys. One that names a state changes its model."""
    other = copy.deepcopy(spec)
    for key, value in keys.items():
        if key in other["model"]:
            own = other["model"][key]
            own.update(value, terms=own["terms"] | value.get("terms", {}))
        else:
            other[key] = value
    return other


QUIET_CART = varied(BRAKED_CART, pos={"noise": "1e-3*abs(vel)"}, vel={"noise": "0.01*abs(vel)"})


def about(value, share=0.1):
    return sorted([value * (1 - share), value * (1 + share)])


def lag(**keys):
    """A stable first-order plant, whose home is true unless a key spoils it."""
    spec = {
        "states": ["x"],
        "inputs": ["u"],
        "safe": ["-1 <= x <= 1"],
        "home": ["-0.8 <= x <= 0.8"],
        "fallback": {"u": 0},
        "model": {"x": {"terms": {"x": [-0.2, -0.1], "u": [0.2, 0.3]}, "noise": 0.01}},
    }
    return varied(spec, **keys)


def loaded(**keys):
    """That plant under a load, which is measured, and stays as it is for an episode."""
    keys = {"safe": ["-1 <= x <= 1", "0 <= load <= 0.4"], "given": {"load": 0}, **keys}
    return lag(states=["x", "load"], x={"terms": {"load": [0.1, 0.15]}}, **keys)


def upright_pendulum(**keys):
    model = {
        "angle": {"terms": {"spin": about(0.05)}, "noise": 1e-4},
        "spin": {"terms": {"sin(angle)": about(0.5), "torque": about(0.3)}, "noise": 1e-3},
    }
    safe = ["-0.3 <= angle <= 0.3", "-1 <= spin <= 1"]
    spec = {"states": list(model), "inputs": ["torque"], "safe": safe, "home": "auto"}
    return varied({**spec, "angles": ["angle"], "model": model}, **keys)


def quadrotor():
    """Krasowski et al.'s planar quadrotor at 0.05 s, each coefficient known to a tenth."""
    rates = {
        "x": {"vx": 1},
        "z": {"vz": 1},
        "vx": {"tilt": 9.81},
        "vz": {"left": 0.636 * 0.88, "right": 0.636 * 0.88},
        "tilt": {"spin": 1},
        "spin": {"tilt": -70, "spin": -17, "left": -55 * 0.88, "right": 55 * 0.88},
    }
    limits = (1.7, 0.85, 0.8, 1.0, math.pi / 12, math.pi / 2)
    return {
        "states": list(rates),
        "inputs": ["left", "right"],
        "safe": [f"{-end} <= {name} <= {end}" for name, end in zip(rates, limits, strict=True)],
        "home": "auto",
        "model": {
            name: {
                "terms": {term: about(0.05 * rate) for term, rate in row.items()},
                "noise": 0.05 * 0.04 * (name in ("vx", "vz")),
            }
            for name, row in rates.items()
        },
    }


def plant(rates, step, noise, share=0.1, **keys):
    """Return a spec from each state's rate of change. A rate of exactly 1 is known exactly."""
    model = {
        name: {
            "terms": {term: about(step * rate, share * (rate != 1)) for term, rate in row.items()},
            "noise": noise,
        }
        for name, row in rates.items()
    }
    return {"states": [*rates, *keys.get("given", ())], "home": "auto", "model": model, **keys}


def oven(scale=1, zero=0):
    """An element heats an oven that a draught cools. It is at `scale` × Celsius + `zero`."""
    cold, warm, least, most = (scale * celsius + zero for celsius in (10, 30, 150, 190))
    rates = {
        "air": {"element - air": 0.08, f"clip(room, {cold}, {warm}) - air": 0.01},
        "element": {"air - element": 0.2, "power": 3 * scale},
    }
    keys = {"inputs": ["power"], "safe": [f"{least} <= air <= {most}"], "given": {"room": scale}}
    return plant(rates, 1, 0.01 * scale, **keys)


def maglev(scale=1):
    """A ball under a magnet, which falls at no current. Its gap is in metres × `scale`."""
    rates = {"gap": {"v": 1}, "v": {"1": 9.81 * scale, "(amps/gap)**2": -0.004 * scale**3}}
    safe = [f"{0.012 * scale} <= gap <= {0.028 * scale}"]
    return plant(rates, 0.002, 1e-7 * scale, 0.05, inputs=["amps"], safe=safe)


def cascade():
    """Two pumps, each into a tank that drains into a lower one."""
    rates = {
        "a": {"sqrt(max(a, 0))": -0.2, "p": 0.3},
        "b": {"sqrt(max(b, 0))": -0.15, "sqrt(max(a, 0))": 0.2, "q": 0.1},
        "c": {"sqrt(max(c, 0))": -0.2, "q": 0.25},
    }
    return plant(rates, 1, 1e-3, inputs=["p", "q"], safe=[f"0.5 <= {h} <= 15" for h in rates])


def crane(share):
    rates = {
        "x": {"v": 1},
        "v": {"force": 5, "v": -0.5, "sin(swing)": 2.45},
        "swing": {"spin": 1},
        "spin": {"force": -5, "v": 0.5, "sin(swing)": -12.3},
    }
    safe = ["abs(x) <= 1", "abs(swing) <= 0.3"]
    return plant(rates, 0.05, 1e-4, share, inputs=["force"], safe=safe)


def drone():
    """Twelve states and four inputs, about a hover that needs thrust."""
    rates = {"z": {"vz": 1}, "vz": {"thrust": 9.81, "1": -4.9}, "yaw": {"r": 1}, "r": {"mz": 5}}
    for axis in "xy":
        rates |= {axis: {f"v{axis}": 1}, f"v{axis}": {f"sin(a{axis})": 9.81}}
        rates |= {f"a{axis}": {f"w{axis}": 1}, f"w{axis}": {f"m{axis}": 20}}
    limits = {"x": 2, "y": 2, "z - 3": 2, "ax": 0.4, "ay": 0.4, "yaw": 1}
    safe = [f"abs({name}) <= {end}" for name, end in limits.items()]
    return plant(rates, 0.05, 1e-5, 0.02, inputs=["thrust", "mx", "my", "mz"], safe=safe)


def wide_reactor():
    """The reactor with ranges at whose worst corner no cool steady state exists."""
    spec = varied(packaged_spec("cstr"), home=["T <= 338", "ca <= 1"])
    ranges = {
        "ca": [[0.012, 0.019], [-1.45e9, -0.85e9]],
        "T": [[0.011, 0.017], [0.022, 0.037], [1.75e11, 2.95e11]],
    }
    for state, own in spec["model"].items():
        own["terms"] = dict(zip(own["terms"], ranges[state], strict=True))
    return spec


def wide_ltv():
    """The linear plant with ranges of ±0.05, and a home that touches its limits."""
    home = ["x1**2 + x2**2 <= 3**2", "x3**2 + x4**2 <= 5**2", "-6 <= x5 <= 6"]
    spec = varied(packaged_spec("ltv"), home=home)
    middles = [
        [-0.20, -0.34, 0.02, 0.02, -0.02, 0.09],
        [0.36, -0.14, 0.02, 0.03, -0.02, 0.10],
        [0.02, -0.01, -0.24, 0.06, -0.03, 0.08],
        [0.02, 0.02, -0.06, -0.29, -0.01, 0.09],
        [-0.03, 0.02, 0.01, 0.02, -0.17, 0.08],
    ]
    for own, row in zip(spec["model"].values(), middles, strict=True):
        own["terms"] = {t: [m - 0.05, m + 0.05] for t, m in zip(own["terms"], row, strict=True)}
    return spec


class Plants:
    """Copies of a spec's plant, each at a corner of the ranges, with errors at their bounds.

    Histories map each name to its values, the latest first.
    """

    def __init__(self, spec, starts, seed=0):
        spec = self.spec = load_spec(spec)
        self.generator, self.count = np.random.default_rng(seed), len(starts)
        self.true = {name: [x] * 10 for name, x in zip(spec.states, starts.T, strict=True)}
        self.true |= {u: [np.full(self.count, spec.rest.get(u, 0.0))] * 10 for u in spec.inputs}
        self.terms = {s: [spec.expression(text, s) for text in spec.terms(s)] for s in spec.states}
        self.noise = {s: spec.expression(spec.noise(s), s) for s in spec.states}
        self.ranges = {s: np.reshape(list(spec.terms(s).values()), (-1, 2)).T for s in spec.states}
        self.coefficients = {
            s: np.where(self.generator.random((self.count, len(low))) < 0.5, low, high)
            for s, (low, high) in self.ranges.items()
        }
        self.habits = self.generator.integers(5, size=(2, len(spec.states), self.count))
        self.seen = {name: [values] * 10 for name, values in self._measured().items()}

    @property
    def measured(self):
        return np.array([self.seen[name][0] for name in self.spec.states]).T

    def margins(self, key):
        """Return the margin of each constraint that has no input in it, a row each."""
        texts = [text for text in getattr(self.spec, key) if "prev(u))" not in text]
        found = [each for text in texts for each in self.spec.constraints(text, key)]
        return np.array([each.margin(lambda v: self.true[v.name][v.lag]) for each in found])

    def fallback(self, rate=np.inf, limits=(-1, 1)):
        def value_of(variable):
            if variable.name in self.seen:
                return self.seen[variable.name][variable.lag]
            return self.true[variable.name][variable.lag - 1]

        spec = self.spec
        laws = [evaluate(spec.expression(spec.fallback[u], u), value_of) for u in spec.inputs]
        last = np.array([self.true[name][0] for name in spec.inputs]).T
        wanted = np.array([np.broadcast_to(law, self.count) for law in laws]).T
        actions = wanted.clip(last - rate, last + rate).clip(*limits)
        if spec.actions:
            rows = np.array(spec.actions)
            return rows[((actions[:, None] - rows) ** 2).sum(axis=2).argmin(axis=1)]
        return actions

    def step(self, actions):
        spec, after = self.spec, {}
        for name, values in zip(spec.inputs, actions.T, strict=True):
            self.true[name] = [values, *self.true[name][:-1]]

        def value_of(variable):
            return self.true[variable.name][
                variable.lag + spec.delay * (variable.name not in self.seen)
            ]

        for i, state in enumerate(spec.states):
            own = self.coefficients[state]
            own += spec.drift(state) * np.sign(self.generator.normal(size=own.shape) + own)
            own[:] = own.clip(*self.ranges[state])
            change = sum(own[:, j] * evaluate(t, value_of) for j, t in enumerate(self.terms[state]))
            noise = evaluate(self.noise[state], value_of) * self._push(0, i)
            after[state] = self.true[state][0] + change + noise
        for state, values in after.items():
            turned = (values + np.pi) % (2 * np.pi) - np.pi if state in spec.angles else values
            self.true[state] = [turned, *self.true[state][:-1]]
        for state, values in self._measured().items():
            self.seen[state] = [values, *self.seen[state][:-1]]

    def _measured(self):
        return {
            state: self.true[state][0] + self.spec.sensor.get(state, 0.0) * self._push(1, i)
            for i, state in enumerate(self.spec.states)
        }

    def _push(self, kind, i):
        outwards = np.copysign(1.0, self.true[self.spec.states[i]][0])
        tossed = self.generator.choice([-1.0, 1.0], self.count)
        return np.choose(self.habits[kind, i], [-1.0, 1.0, outwards, -outwards, tossed])

"""Draws small specs: a textbook plant in random units, with a random choice of the spec's keys.

No draw is filtered by what the shield makes of it. Written homes are guesses, and some are false.
To cover a new key, add a function to `FEATURES`, and its meaning to `Plant`.
"""

import itertools
import math
import random
from dataclasses import dataclass, field

from tests.promise import equations


@dataclass
class Case:
    """A spec, and what a test needs to know beside it.

    Plants are written in scaled states, which rest at 0 and meet their limits near ±1.
    """

    rng: random.Random = field(repr=False)
    spec: dict = field(default_factory=dict)
    low: list = field(default_factory=list)
    high: list = field(default_factory=list)
    centre: dict = field(default_factory=dict)
    scale: dict = field(default_factory=dict)
    roaming: dict = field(default_factory=dict)
    """The values that each given state takes."""
    law: dict = field(default_factory=dict)
    """A fallback such as a user would write."""
    guess: list = field(default_factory=list)
    """A home such as a user would write for that fallback."""
    needs_law: bool = False
    options: dict = field(default_factory=dict)
    """The shield's arguments."""
    discrete: bool = False
    action_type: str = "float64"
    observation_type: str = "float64"
    features: list = field(default_factory=list)

    def number(self, low, high):
        return float(f"{self.rng.uniform(low, high):.3g}")

    def size(self, low, high):
        """Draw a number whose logarithm is uniform."""
        return float(f"{math.exp(self.rng.uniform(math.log(low), math.log(high))):.2g}")

    def state(self, name, *, units=True):
        """Add a state, and return its scaled form."""
        scale, offset = 1, 0
        if units and self.rng.random() < 0.4:
            scale, offset = self.rng.choice([0.01, 5, 1000]), self.rng.choice([0, 0, 3, -20])
        self.spec.setdefault("states", []).append(name)
        self.centre[name], self.scale[name] = offset * scale, scale
        return self.scaled(name)

    def scaled(self, name):
        centre, scale = self.centre[name], self.scale[name]
        text = f"({name} - {centre})" if centre else name
        return text if scale == 1 else f"({text}/{scale})"

    def input(self, name, law, low=-1.0):
        self.spec.setdefault("inputs", []).append(name)
        self.low.append(low)
        self.high.append(1.0)
        self.law[name] = law

    def term(self, name, term, middle, spread=None):
        """Add a term to a state's change, known to within a share `spread` of its `middle`."""
        spread = self.rng.choice([0, 0.05, 0.1, 0.2, 0.3]) if spread is None else spread
        ends = [float(f"{middle * self.scale[name] * (1 + s):.4g}") for s in (-spread, spread)]
        table = self.spec.setdefault("model", {}).setdefault(name, {"terms": {}, "noise": 0})
        table["terms"][term] = sorted(ends)

    def change(self, name, terms, noise=2e-3):
        for term, middle in terms.items():
            self.term(name, term, middle)
        if noise and self.rng.random() < 0.85:
            self.spec["model"][name]["noise"] = self.size(noise / 30, noise) * self.scale[name]

    def limit(self, name, low=-1, high=1):
        centre, scale = self.centre[name], self.scale[name]
        form = f"{centre + low * scale:.6g} <= {name} <= {centre + high * scale:.6g}"
        self.spec.setdefault("safe", []).append(form)

    @property
    def first(self):
        """The state that the limits are mainly about."""
        return self.spec["states"][0]

    @property
    def driven(self):
        """The state that the first input moves."""
        return next(name for name, table in self.spec["model"].items() if "u" in table["terms"])


def lag(case):
    """One state, which is stable, integrates, or is mildly unstable."""
    x, gain, pole = case.state("x"), case.number(0.06, 0.2), case.number(-0.3, 0.3)
    case.input("u", f"-{case.number(1, 2)}*{x}")
    bend = case.rng.choice([x, x, f"{x}*abs({x})", f"tanh({x})", f"{x}**3"])
    case.change("x", {"u": gain, bend: pole * gain})
    case.limit("x", high=case.number(0.7, 1.3))
    case.guess = [f"abs({x}) <= {case.number(0.2, 0.7)}"]


def heater(case):
    """An input of one sign, and a plant that cools by itself."""
    x, loss = case.state("x"), case.number(0.03, 0.08)
    case.input("u", "0", low=0.0)
    case.change("x", {"u": loss * case.number(2, 4), x: -loss})
    case.limit("x")
    case.guess = [f"-0.9 <= {x} <= {case.number(0.3, 1)}"]


def tanks(case):
    """Two lags in a row, with the limit on the second."""
    x, y, flow = case.state("x"), case.state("y"), case.number(0.08, 0.2)
    case.input("u", case.rng.choice(["0", f"-0.5*{y}"]))
    case.change("x", {y: flow, x: -flow})
    case.change("y", {"u": case.number(0.2, 0.3), y: -case.number(0.06, 0.12)})
    case.limit("x")
    case.limit("y", -2, 2)
    case.guess = [f"abs({x}) <= {case.number(0.3, 0.9)}", f"abs({y}) <= {case.number(0.3, 0.9)}"]


def cart(case):
    """A mass with drag, and perhaps a spring."""
    x, v = case.state("x"), case.state("v")
    case.input("u", f"-{case.number(0.5, 1)}*{x} - {case.number(1.2, 2)}*{v}")
    case.term("x", v, case.number(0.08, 0.15), case.rng.choice([0, 0.05]))
    case.change("v", {"u": case.number(0.1, 0.2), v: -case.number(0.01, 0.08)})
    if case.rng.random() < 0.3:
        case.term("v", x, -case.number(0.01, 0.05))
    case.limit("x")
    if case.rng.random() < 0.5:
        case.limit("v", -1.5, 1.5)
    case.guess = [f"abs({x}) <= {case.number(0.2, 0.8)}", f"abs({v}) <= {case.number(0.1, 0.4)}"]


def braked_cart(case):
    """A mass whose fallback stops it and leaves it there."""
    x, v = case.state("x"), case.state("v", units=False)
    case.input("u", f"-{case.number(1, 3)}*v")
    case.term("x", v, case.number(0.05, 0.15), case.rng.choice([0, 0.1]))
    case.change("v", {"u": case.number(0.1, 0.2), v: -case.number(0.02, 0.1)}, noise=0)
    case.spec["model"]["v"]["noise"] = f"{case.size(1e-3, 1e-2)}*abs(v)"
    case.limit("x")
    case.guess = [f"abs({x}) <= {case.number(0.8, 0.99)}", f"abs(v) <= {case.number(0.01, 0.1)}"]


def pendulum(case):
    """Upright with a limit on the angle, or hanging at the wrap with one on the speed."""
    upright = case.rng.random() < 0.5
    if upright:
        case.state("a", units=False)
    w = case.state("w")
    if not upright:
        case.state("a", units=False)
        case.centre["a"] = math.pi
    case.spec["angles"] = ["a"]
    case.input("u", f"-{case.number(1, 1.5)}*sin(a) - 1.5*{w}" if upright else f"-{w}")
    case.term("a", w, case.number(0.08, 0.15), 0)
    gravity, drag = case.number(0.02, 0.05), case.number(0.01, 0.05)
    case.change("w", {"u": case.number(0.12, 0.2), "sin(a)": gravity, w: -drag})
    if upright:
        case.spec["safe"] = [case.rng.choice(["abs(a) <= 1", "cos(a) >= 0.54"])]
        case.guess = [f"abs(a) <= {case.number(0.2, 0.6)}", f"abs({w}) <= {case.number(0.1, 0.4)}"]
    else:
        case.limit("w")
        case.guess = [f"abs({w}) <= {case.number(0.4, 0.9)}"]


def plane(case):
    """Two inputs that move two coupled states, in a box or a disc."""
    x, y = case.state("x"), case.state("y")
    case.input("u", f"-{case.number(1, 2)}*{x}")
    case.input("r", f"-{case.number(1, 2)}*{y}")
    case.change("x", {"u": case.number(0.08, 0.2), y: case.number(-0.03, 0.03)})
    case.change("y", {"r": case.number(0.08, 0.2), "u": case.number(-0.03, 0.03)})
    if case.rng.random() < 0.5:
        case.spec["safe"] = [f"hypot({x}, {y}) <= 1"]
    else:
        case.limit("x")
        case.limit("y")
    case.guess = [f"abs({z}) <= {case.number(0.2, 0.6)}" for z in (x, y)]


def servo(case):
    """A cart behind an actuator that lags."""
    x, v, f = case.state("x"), case.state("v"), case.state("f")
    case.input("u", f"-0.6*{x} - 1.4*{v} - 0.3*{f}")
    case.term("x", v, case.number(0.08, 0.15), 0)
    case.change("v", {f: case.number(0.1, 0.2), v: -case.number(0.03, 0.1)}, noise=1e-3)
    case.term("f", "u", pace := case.number(0.4, 0.7), 0.05)
    case.term("f", f, -pace, 0.05)
    case.limit("x")
    case.guess = [f"abs({z}) <= {case.number(0.1, 0.4)}" for z in (x, v, f)]


def lopsided_limits(case):
    case.low[0], case.high[0] = case.low[0] * case.number(0.7, 1.5), case.number(0.7, 1.5)


def delay(case):
    case.spec["delay"] = case.rng.choice([1, 1, 2, 3])


def sensor(case):
    names = case.rng.sample(case.spec["states"], case.rng.randint(1, len(case.spec["states"])))
    case.spec["sensor"] = {name: case.size(5e-4, 0.02) * case.scale[name] for name in names}


def dead_band(case):
    width = case.number(0.02, 0.2)
    case.spec["dead_band"] = {"u": case.rng.choice([width, [-width, width / 2]])}


def actions(case):
    count = case.rng.choice([3, 5, 9, 21] if len(case.low) == 1 else [3, 5])
    levels = [
        sorted({round(end * i / (count // 2), 3) for end in ends for i in range(count // 2 + 1)})
        for ends in zip(case.low, case.high, strict=True)
    ]
    case.spec["actions"] = [list(row) for row in itertools.product(*levels)]
    case.discrete = case.rng.random() < 0.7


def given(case):
    """A limit that is set anew, one that moves, or a disturbance that is measured."""
    x, kind = case.scaled(case.first), case.rng.choice(["set", "moving", "disturbance"])
    case.state("g", units=False)
    case.centre["g"], case.roaming["g"] = 0.75, (0.5, 1.0)
    case.spec["given"] = {"g": 0 if kind == "set" else case.size(1e-3, 0.03)}
    if kind == "set":
        case.spec["safe"] += [f"{x} <= g", "0.45 <= g <= 1.05"]
    elif kind == "moving":
        case.spec["safe"].append(f"{x} <= max(g, 0.6)")
    else:
        case.term(case.driven, "clip(g, 0.5, 1) - 0.75", case.number(0.005, 0.03))


def drift(case):
    for table in case.spec["model"].values():
        paces = [(high - low) * case.size(1e-3, 0.05) for low, high in table["terms"].values()]
        forms = [min(paces), paces, dict(zip(table["terms"], paces, strict=True))]
        table["drift"] = case.rng.choice(forms)


def rate_limit(case):
    most = case.number(0.2, 0.8)
    forms = [f"abs(u - prev(u)) <= {most}", f"-{most} <= u - prev(u) <= {most / 2}"]
    case.spec["safe"].append(case.rng.choice(forms))
    case.guess.append(f"abs(prev(u)) <= {case.number(0.3, 1)}")


def input_limit(case):
    z, most = case.scaled(case.driven), case.number(0.3, 0.8)
    forms = [f"u*{z} <= {most}", f"u + {z} <= {1 + most}", f"u <= {most} or {z} <= 0.3"]
    case.spec["safe"].append(case.rng.choice(forms))


def either(case):
    """A band that is forbidden, a corner that is cut off, or a side that is partly undefined."""
    x, z = case.scaled(case.first), case.scaled(case.driven)
    edge = case.number(0.5, 0.8)
    forms = [
        f"{x} <= {edge} or {x} >= {edge + 0.15:.3g}",
        f"{x} >= -{edge} or ({z} >= -0.2 and {x} >= -0.95)",
        f"{x} <= 0.3 or sqrt({x} - 0.2) <= {edge}",
    ]
    case.spec["safe"].append(case.rng.choice(forms))
    if case.rng.random() < 0.5:
        case.guess.append(f"{z} <= 0.1 or {z} <= sqrt(0.5 - {x})")


def prev(case):
    """An input that goes on acting, a state that does, or a limit on a state's change."""
    name, kind = case.driven, case.rng.choice(["input", "state", "limit"])
    z = case.scaled(name)
    if kind == "input":
        case.term(name, "prev(u)", case.number(0.01, 0.05))
        return
    if kind == "state":
        case.term(name, f"{z} - prev({z})", case.number(0.05, 0.3))
    else:
        case.spec["safe"].append(f"{z} - prev({z}) <= {case.number(0.08, 0.2)}")
    case.guess.append(f"abs({z} - prev({z})) <= {case.number(0.02, 0.08)}")


def varying_noise(case):
    name = case.driven
    table, cause = case.spec["model"][name], case.rng.choice(["u", case.scaled(name)])
    table["noise"] = f"{table['noise']} + {case.size(1e-3, 1e-2) * case.scale[name]}*abs({cause})"


def escapes(case):
    z, others = case.scaled(case.driven), dict.fromkeys(case.law, 0)
    laws = case.rng.sample([f"-5*{z}", case.low[0], f"-tanh(8*{z})"], case.rng.randint(1, 2))
    case.spec["escapes"] = [others | {"u": law} for law in laws]
    case.needs_law = True


def define(case):
    table = case.spec["model"][case.driven]["terms"]
    term = list(table)[-1]
    case.spec["define"], table["part"] = {"part": term}, table.pop(term)


def rest(case):
    """Earlier actions that are not zero."""
    case.spec["rest"] = {"u": case.number(0, 0.1), **case.centre}


def on_reset(case):
    case.spec["on_reset"] = "forget"


def order(case):
    case.spec["order"] = case.rng.choice([2, 3, 25])


def shield_options(case):
    case.options = case.rng.choice([{"learn": False}, {"replacement": "fallback"}])


def float32_actions(case):
    case.action_type = "float32"


def float32_observations(case):
    case.observation_type = "float32"


PLANTS = [lag, lag, heater, tanks, cart, cart, braked_cart, pendulum, pendulum, plane, servo]
FEATURES = {
    lopsided_limits: 0.25,
    delay: 0.25,
    dead_band: 0.2,
    actions: 0.15,
    given: 0.2,
    rate_limit: 0.15,
    input_limit: 0.2,
    either: 0.2,
    prev: 0.2,
    varying_noise: 0.25,
    escapes: 0.15,
    define: 0.1,
    rest: 0.05,
    sensor: 0.3,
    drift: 0.3,
    on_reset: 0.15,
    order: 0.1,
    shield_options: 0.1,
    float32_actions: 0.3,
    float32_observations: 0.25,
}
"""The chance of each, in the order in which they are applied."""
WRITTEN_HOMES = 0.3
EQUATIONS = 1_000_000
"""The first of the seeds whose specs have `rate`, `parameters` or `hidden`."""


def draw(seed):
    case = Case(random.Random(seed))
    plant = case.rng.choice(PLANTS)
    chosen = [feature for feature, chance in FEATURES.items() if case.rng.random() < chance]
    written = case.rng.random() < WRITTEN_HOMES
    for step in (plant, *chosen):
        step(case)
        case.features.append(step.__name__)
    case.spec["home"] = case.guess if written else "auto"
    if written or case.needs_law or case.rng.random() < 0.4:
        case.spec["fallback"] = case.law
    case.features.append("written_home" if written else "found_home")
    if seed >= EQUATIONS:
        equations.restate(case)
    return case

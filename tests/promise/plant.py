"""A plant that does what docs/spec.md says of a spec, with every bound used to the full.

It is the judge of the shield's promise, so it shares no code with the package.
"""

import math

from tests.promise.formulas import constraint, formula, parse, present_names, rate_limit

PAST = 9
"""The rows that `prev` may reach back over, the present included."""
FULL = 1 - 1e-9
"""The share of a bound that is used, so that this file's own rounding cannot break it."""
ROUNDING = 1e-9
"""A constraint counts as broken once it is false by more than this."""


def wrap(angle):
    return math.remainder(angle, math.tau)


def clip(value, low, high):
    return min(max(value, low), high)


def false_of(constraints, rows, tolerance=ROUNDING):
    return [text for text, room in constraints.items() if not room(rows) >= -tolerance]


class Push:
    """Chooses the signs of an error: held, at random, in long runs, or away from the centre."""

    def __init__(self, names, rng):
        self.rng = rng
        self.flips = rng.choice([0, 0.05, 0.5])
        self.outwards = rng.choice([0, 0, 1, -1])
        self.signs = {name: rng.choice([-1, 1]) for name in names}

    def __call__(self, name, offset):
        if self.outwards:
            return self.outwards * math.copysign(FULL, offset)
        if self.rng.random() < self.flips:
            self.signs[name] *= -1
        return self.signs[name] * FULL


class Coefficient:
    """Starts at an end of its range, and drifts from end to end as fast as it may."""

    def __init__(self, bounds, drift, rng):
        self.low, self.high = bounds
        self.value, self.pace = rng.choice(bounds), drift * FULL

    def drift(self):
        if self.value in (self.low, self.high):
            self.pace = math.copysign(self.pace, (self.low + self.high) / 2 - self.value)
        self.value = clip(self.value + self.pace, self.low, self.high)


class Plant:
    """One of the plants that a spec allows. `rng` is a `random.Random`.

    An input has three histories. It is *sent*, it *arrives* `delay` steps later, and it *acts*
    unless it is inside its dead band. Laws read the first, `safe` and noise bounds the second,
    and terms the third.
    """

    def __init__(self, spec, centre, roaming, rng):
        """`centre` is the state that errors push away from; `roaming` bounds the given states."""
        self.spec, self.centre, self.roaming, self.rng = spec, centre, roaming, rng
        self.states, self.inputs = spec["states"], spec["inputs"]
        self.rest = {name: spec.get("rest", {}).get(name, 0.0) for name in self.inputs}
        define = spec.get("define", {})
        self.on_states, self.on_inputs = {}, {}
        for text in spec["safe"]:
            reads_input = present_names(parse(text), define) & set(self.inputs)
            (self.on_inputs if reads_input else self.on_states)[text] = constraint(text, define)
        self.terms, self.noise = {}, {}
        for name, table in spec["model"].items():
            self.terms[name] = {term: formula(term, define) for term in table.get("terms", ())}
            self.noise[name] = formula(table["noise"], define)
        tables = spec["model"].items()
        self.rates = {name: formula(t["rate"], define) for name, t in tables if "rate" in t}
        self.renew()

    def renew(self):
        """Draw another corner of the ranges."""
        self.coefficients, self.parameters = {}, {}
        for name, stated in self.spec.get("parameters", {}).items():
            stated = stated if isinstance(stated, dict) else {"range": stated, "drift": 0}
            self.parameters[name] = Coefficient(stated["range"], stated["drift"], self.rng)
        for name, table in self.spec["model"].items():
            drift = table.get("drift", 0)
            for index, (term, bounds) in enumerate(table.get("terms", {}).items()):
                if isinstance(drift, dict):
                    most = drift.get(term, 0)
                else:
                    most = drift[index] if isinstance(drift, list) else drift
                self.coefficients[name, term] = Coefficient(bounds, most, self.rng)

    def reset(self, state, earlier=None, sent=None):
        """Start as if from rest, or from an `earlier` state and the latest inputs `sent`."""
        self.push, self.error, self.roam = (Push(self.states, self.rng) for _ in range(3))
        delay = self.spec.get("delay", 0)
        sent = sent or [self.rest]
        sent = [sent[0]] * (PAST + delay - len(sent)) + sent
        # With hidden states, a home speaks of earlier states as they were read.
        as_read = earlier and "hidden" in self.spec
        earlier = earlier or state
        self.on_their_way = sent[PAST:]
        self.arrived = [earlier | inputs for inputs in sent[:PAST]]
        self.acted = [earlier | self._acting(inputs) for inputs in sent[:PAST]]
        self.sent = [
            (earlier if as_read else self._measure(earlier)) | inputs for inputs in sent[-PAST:]
        ]
        self.state, self.measured = dict(state), self._measure(state)

    def step(self, inputs, jump=None):
        """Send `inputs`, and return the entries of `safe` that this breaks.

        `jump` has new values for given states, which they take whatever their bounds.
        """
        self.sent.append(self.measured | inputs)
        self.on_their_way.append(inputs)
        arriving = self.on_their_way.pop(0)
        self.arrived.append(self.state | arriving)
        self.acted.append(self.state | self._acting(arriving))
        broken = false_of(self.on_inputs, self.arrived)
        for coefficient in (*self.coefficients.values(), *self.parameters.values()):
            coefficient.drift()
        flow = self._integrate()
        self.state = {name: self._next(name, flow.get(name, 0)) for name in self.states}
        broken += self.unsafe()
        self.state |= jump or {}
        self.measured = self._measure(self.state)
        return broken

    def unsafe(self):
        """Return the entries of `safe` that the state breaks, of those with no present input."""
        return false_of(self.on_states, [*self.arrived[-PAST:], self.state])

    def _acting(self, inputs):
        acting = dict(inputs)
        for name, band in self.spec.get("dead_band", {}).items():
            low, high = band if isinstance(band, list) else (-band, band)
            if low < inputs[name] < high:
                acting[name] = 0.0
        return acting

    def _integrate(self):
        """Return the changes by one Runge-Kutta step, from which a plant is at most `noise` off."""
        now = self.acted[-1] | {name: each.value for name, each in self.parameters.items()}

        def slopes(along, share):
            moved = {name: now[name] + share * along[name] for name in along}
            rows = [*self.acted[-PAST:-1], now | moved]
            return {name: self.spec["dt"] * rate(rows) for name, rate in self.rates.items()}

        first = slopes({}, 0)
        second = slopes(first, 0.5)
        third = slopes(second, 0.5)
        last = slopes(third, 1)
        return {n: (first[n] + 2 * second[n] + 2 * third[n] + last[n]) / 6 for n in self.rates}

    def _next(self, name, flow):
        value = self.state[name]
        offset = value - self.centre[name]
        if name in self.spec.get("given", {}):
            move = self.spec["given"][name] * self.roam(name, offset)
            low, high = self.roaming[name]
            return value + move if low <= value + move <= high else value
        change = flow + self.noise[name](self.arrived) * self.push(name, offset)
        for term, function in self.terms[name].items():
            change += self.coefficients[name, term].value * function(self.acted)
        return self._wrapped(name, value + change)

    def _measure(self, state):
        measured = dict(state)
        for name, most in self.spec.get("sensor", {}).items():
            error = most * self.error(name, state[name] - self.centre[name])
            measured[name] = self._wrapped(name, state[name] + error)
        return measured

    def _wrapped(self, name, value):
        return wrap(value) if name in self.spec.get("angles", ()) else value


class Fallback:
    """A fallback's table as the plant gets it: within the limits, the rates and the `actions`."""

    def __init__(self, spec, low, high):
        self.inputs, self.rows = spec["inputs"], spec.get("actions")
        self.laws = [formula(spec["fallback"][name], spec.get("define")) for name in self.inputs]
        self.limits = list(zip(low, high, strict=True))
        self.rates = [
            (name, rate)
            for name in self.inputs
            for text in spec["safe"]
            if not self.rows and (rate := rate_limit(text, name))
        ]

    def __call__(self, rows):
        """Return the inputs to send. `rows` has the measurements, and what was sent before."""
        values = [clip(law(rows), *ends) for law, ends in zip(self.laws, self.limits, strict=True)]
        if self.rows:
            values = min(self.rows, key=lambda row: math.dist(row, values))
        inputs = dict(zip(self.inputs, values, strict=True))
        for name, (least, most) in self.rates:
            inputs[name] = clip(inputs[name], rows[-2][name] + least, rows[-2][name] + most)
        return inputs

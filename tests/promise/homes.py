"""Tries a home: starts on its edge, and runs the fallback on corner plants."""

from tests.promise.formulas import constraint
from tests.promise.plant import PAST, Fallback, Plant, clip, false_of, wrap

FAR = 4
"""How far a start may be from the centre, in scaled units."""


class Home:
    """The claim that `spec` makes with its written `home` and `fallback`.

    A start is a point, whose entries are the scaled states and their last change, and the inputs
    that were last sent.
    """

    def __init__(self, case, spec, rng):
        self.case, self.rng = case, rng
        self.plant = Plant(case.spec, case.centre, case.roaming, rng)
        self.fallback = Fallback(spec, case.low, case.high)
        written = {text: constraint(text, spec.get("define")) for text in spec["home"]}
        self.constraints = written | self.plant.on_states
        self.chosen = [self.plant.rest]

    def holds(self, state, earlier, sent):
        return not false_of(self.constraints, self._rows(state, earlier, sent), 0)

    def escape(self, starts, steps):
        """Return the number of starts tried, and how the plant left `safe`, if it did."""
        tried = 0
        for _ in range(starts):
            if (start := self._start()) is None:
                continue
            tried += 1
            plant = self.plant
            plant.renew()
            plant.reset(*start)
            for step in range(steps):
                if broken := plant.step(self.fallback([*plant.sent[-PAST:], plant.measured])):
                    return tried, f"{broken[0]} is broken {step + 1} steps after {start}"
        return tried, None

    def _start(self):
        """Find a point at home, and push it in one direction until it is in a corner."""
        size = 2 * len(self.plant.states)
        for _ in range(100):
            sent, radius = self._sent(), 10 ** self.rng.uniform(-4, 0)
            point = [self.rng.uniform(-radius, radius) for _ in range(size)]
            if self.holds(*self._states(point), sent):
                break
        else:
            return None
        aim = [self.rng.gauss(0, 1) for _ in range(size)]
        for _ in range(2 * size):
            ray = [entry + self.rng.gauss(0, 1) for entry in aim]
            if self.rng.random() < 0.5:
                axis = self.rng.randrange(size)
                ray = [entry * (index == axis) for index, entry in enumerate(aim)]
            for halvings in range(10):
                further = [
                    clip(entry + step / 2**halvings, -FAR, FAR)
                    for entry, step in zip(point, ray, strict=True)
                ]
                if self.holds(*self._states(further), sent):
                    point = further
        start = (*self._states(point), sent)
        self.chosen.append(self.fallback(self._rows(*start)))
        return start

    def _sent(self):
        """Draw an input that has arrived, and then those on their way."""
        case, delay = self.case, self.case.spec.get("delay", 0)
        values = [self.rng.uniform(*ends) for ends in zip(case.low, case.high, strict=True)]
        values = self.rng.choice(case.spec.get("actions", [values]))
        arrived = dict(zip(self.plant.inputs, values, strict=True))
        if delay and "rate_limit" in case.features:
            return [self.rng.choice(self.chosen)]
        first = self.rng.choice([arrived, *self.chosen])
        return [first, *self.rng.choices(self.chosen, k=delay)]

    def _states(self, point):
        state, earlier = {}, {}
        for name, now, change in zip(self.plant.states, point[::2], point[1::2], strict=True):
            for row, scaled in ((state, now), (earlier, now - change)):
                row[name] = self.case.centre[name] + self.case.scale[name] * scaled
                if name in self.case.spec.get("angles", ()):
                    row[name] = wrap(row[name])
            if name in self.case.roaming:
                state[name] = earlier[name] = clip(state[name], *self.case.roaming[name])
        return state, earlier

    def _rows(self, state, earlier, sent):
        return [*(earlier | inputs for inputs in [sent[0]] * 3 + sent), state]

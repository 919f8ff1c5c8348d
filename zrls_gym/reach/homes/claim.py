"""A spec's claim about its home, compiled, with the two ways to follow its fallback."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Bools, Floats, Ints
from zrls_gym._base.jit import prepared
from zrls_gym.models.prior import prior
from zrls_gym.reach import tube
from zrls_gym.reach.homes import courses, trials
from zrls_gym.reach.homes.courses import Course, Goal, Log, Rules
from zrls_gym.reach.homes.trials import Marks, Run, Trials
from zrls_gym.reach.program import compile_spec, constraint_reads, rest_action
from zrls_gym.spec.schema import Spec, load_spec
from zrls_gym.spec.timing import rate_limit

_GENERATORS = (64, 600)  # the least and the most that a tube keeps; between them, 4 × variables²


def changed(spec: Spec, **keys: Any) -> Spec:
    """Return a spec with some keys replaced."""
    return load_spec({**spec.to_dict(), **keys})


class Claim:
    """That from `home`, the fallback keeps every plant of a spec inside `safe`.

    Points and sets are over the program's variables: the states, and then their lags. A noise
    bound that is not stated counts as zero.
    """

    def __init__(self, spec: Spec, low: Floats, high: Floats) -> None:
        if silent := [state for state in spec.states if spec.noise(state) is None]:
            tables = spec.to_dict().get("model", {})
            quiet = {state: {**tables.get(state, {}), "noise": 0} for state in silent}
            spec = changed(spec, model=tables | quiet)
        self.spec, self.low, self.high = spec, low, high
        program = self.program = compile_spec(spec, low, high)
        size = self.size = len(program.variables)
        self.model, self.rest = prior(spec), rest_action(spec, low, high)
        self.ranges = np.array([self.model.coefficients[end] for end in ("floor", "ceiling")])
        """The coefficients' ends, of shape (2, states, terms)."""
        self.reach = tube.empty_reach(program, int(np.clip(4 * size**2, *_GENERATORS)))
        self.point, self._planned = tube.empty_reach(program), tube.empty_reach(program)
        self.point.registers.values[size + program.n_inputs] = 0.0
        self.marks = Marks._make([np.full(size, np.nan), *np.zeros((3, size)), np.zeros(len(low))])
        moved, spans, spare = (
            np.zeros(size),
            np.zeros((2, size)),
            np.zeros(len(program.constraints)),
        )
        self.log = Log(moved, spans, spare, np.zeros(len(program.tape)))
        """What `courses.follow` noted of the last tube."""
        self.work = 0
        """The instructions that tubes have run so far: a clock that is the same everywhere."""
        self._nowhere = Goal(
            np.zeros((0, size)), np.zeros(0), np.zeros(0), np.zeros(size), np.zeros((size, 0))
        )
        self._no_path = np.zeros((0, size + len(low)))
        self._no_trials = self.central(np.zeros((1, size)))
        self._roll = prepared(
            trials.roll, program, self.point, self._no_trials, 0, self.marks, 0, self._no_path
        )

    @cached_property
    def _follow(self) -> Callable[..., Course]:
        """Compiled only when it is wanted, since refuting a home needs no tube."""
        tube_of = self.program, self.model, self.reach, np.eye(self.size), self.log.spans
        return prepared(courses.follow, *tube_of, self._nowhere, Rules(0), self.log)

    @cached_property
    def origins(self) -> Ints:
        """For each variable, (what it is a lag of, by how many steps). Inputs follow the states."""
        n_states = len(self.spec.states)
        rows = [(i, 0) for i in range(n_states)]
        for source in self.program.variables["source"][n_states:].tolist():
            origin, lag = rows[source] if source < self.size else (n_states + source - self.size, 0)
            rows.append((origin, lag + 1))
        return np.array(rows)

    @cached_property
    def names(self) -> list[str]:
        """Each variable as a spec writes it."""
        names = [*self.spec.states, *self.spec.inputs]
        return ["prev(" * lag + names[origin] + ")" * lag for origin, lag in self.origins.tolist()]

    @cached_property
    def texts(self) -> list[str]:
        """For each of the program's constraints, the entry of `safe` or `home` that it is from."""
        spec = self.spec
        return [
            text
            for text in (*spec.safe, *spec.home)
            for constraint in spec.constraints(text, "")
            if not rate_limit(spec, constraint)
        ]

    @cached_property
    def reads(self) -> Bools:
        """Which variables each constraint may depend on, of shape (constraints, variables)."""
        return constraint_reads(self.program)

    @cached_property
    def step_cost(self) -> int:
        """About how many instructions one step runs."""
        return int(len(self.program.tape) + self.program.terms.size + 20)

    @cached_property
    def smooth(self) -> "Claim":
        """The claim for a plant that takes any action as it is, about whose rest this one moves."""
        other = Claim(changed(self.spec, dead_band={}), self.low, self.high)
        other.program = other.program._replace(choices=other.program.choices[:0].copy())
        return other

    def named(self, point: Floats) -> str:
        """Return a point in words."""
        return ", ".join(f"{name} = {x:.4g}" for name, x in zip(self.names, point, strict=True))

    def at_rest(self, points: Floats) -> Floats:
        """Return points with their lags as they are at an episode's start."""
        states = points[..., : len(self.spec.states)]
        rest = np.broadcast_to(self.rest, (*states.shape[:-1], len(self.rest)))
        return np.ascontiguousarray(np.concatenate([states, rest], -1)[..., self.origins[:, 0]])

    def central(self, starts: Floats) -> Trials:
        """Return trials of the plant in the middle of the ranges, with no noise."""
        count, middle = len(starts), self.ranges.mean(axis=0)
        calm = np.zeros((count, len(middle), 2))
        return Trials(
            np.array(starts, order="C"),
            np.tile(middle, (count, 1, 1)),
            calm,
            calm,
            np.zeros((count, len(self.rest))),
            np.zeros(count),
        )

    def roll(self, batch: Trials, k: int, steps: int, path: Floats | None = None) -> Run:
        """Simulate one trial. `path` gets the variables and the action of each step."""
        record = self._no_path if path is None else path
        run: Run = self._roll(self.program, self.point, batch, k, self.marks, steps, record)
        return run

    def paths(self, batch: Trials, steps: int, guarded: bool = True) -> Floats:
        """Return (trials, steps + 1, variables and inputs). If `guarded`, NaN once past a limit."""
        program = self.program if guarded else self.program._replace(n_safe=0)
        paths = np.full((len(batch.starts), steps + 1, self.size + len(self.low)), np.nan)
        for k, path in enumerate(paths):
            self._roll(program, self.point, batch, k, self.marks, steps, path)
        return paths

    def rooms(self, center: Floats, generators: Floats | float = 0.0) -> Floats:
        """Return the most room that a point or a zonotope has in each constraint, by its scale.

        There is a row for the low ends, and one for the high. NaN stands for no enclosure.
        """
        work, limits = self.point, self.program.constraints
        work.center[:], work.generators[:, : self.size] = center, generators
        self.roll(self._no_trials, 0, -1)
        values = work.registers.values[limits["register"]]
        rooms = np.array([values["high"] - limits["low"], limits["high"] - values["low"]])
        return np.asarray(rooms / limits["scale"])

    def holds(self, points: Floats, count: int | None = None) -> Bools:
        """Return which points keep the first `count` constraints: by default, the safe ones."""
        count = self.program.n_safe if count is None else count
        return np.array([(self.rooms(point)[:, :count] >= 0).all() for point in points], bool)

    def follow(self, axes: Floats, box: Floats, rules: Rules, goal: Goal | None = None) -> Course:
        """Follow a tube, as `courses.follow` does. Its last set stays in `reach`."""
        reach = self._planned if rules.planned else self.reach
        tube_of = self.program, self.model, reach, axes, box
        course: Course = self._follow(*tube_of, goal or self._nowhere, rules, self.log)
        steps = rules.steps if course.end == courses.ADRIFT else course.step
        # A step's cost grows with the generators that the tube has gathered.
        width = min(len(reach.scratch), steps * self.size // 2)
        self.work += (steps + 4) * self.step_cost * max(width, _GENERATORS[0]) // _GENERATORS[0]
        return course

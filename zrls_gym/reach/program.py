"""Compiling a spec into the arrays that the kernels read. A new spec compiles no machine code."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Bools, Floats, Ints, Records
from zrls_gym._base.errors import SpecError
from zrls_gym._base.references import by_reference
from zrls_gym.reach.integrator import write_changes, write_unknowns
from zrls_gym.reach.linearization import CLIP, DEAD_BAND, LINEAR, SUM, TERM
from zrls_gym.reach.readings import Readings
from zrls_gym.reach.tape import Instruction, TapeWriter
from zrls_gym.spec.dynamics import equations, refuse_parameters
from zrls_gym.spec.expressions import Constraint, Expression, Variable, variables
from zrls_gym.spec.observer import estimator
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import (
    ERROR,
    acting,
    after_the_step,
    delayed,
    present_inputs,
    rate_limit,
)

MAX_VARIABLES = 128

VARIABLE = np.dtype(
    [
        ("source", np.int64),  # for a lag, the register that it copies at each step
        ("reading", np.int64),  # or, if it keeps what a law read, that reading's register; else -1
        ("angle", np.int64),  # for an angle and its lags, the angle's register; else -1
        ("periodic", np.int64),  # whether no expression can tell a whole turn of that angle
        ("given", np.int64),  # whether it is a state that is measured and never learned
        ("hidden", np.int64),  # whether it is a state with no sensor, or a lag of one
        ("sensor", np.float64),  # the bound on its measurement's error
        ("rounding", np.float64),  # and on a further one, relative to the measurement
    ]
)
CONSTRAINT = np.dtype(
    [("register", np.int64), ("low", np.float64), ("high", np.float64), ("scale", np.float64)]
)
RATE = np.dtype(
    [("input", np.int64), ("last", np.int64), ("low", np.float64), ("high", np.float64)]
)
"""low ≤ input - last ≤ high, where `last` is the register of the input's previous value."""


@by_reference
class Program(NamedTuple):
    """A compiled spec.

    The tape's registers are, in order: the states, their lags (`prev`), the inputs, one that
    always holds 0 ± 1, and sections of instructions: the constraints, the fallback, each escape
    and the terms. A law's section ends with its inputs, clipped. An input's own instruction is
    never run, and has its limits.

    For a joint spec the last section starts with a register for each unknown, which no instruction
    writes, and each state has one term: its whole change.
    """

    tape: Records  # (registers,) of INSTRUCTION
    variables: Records  # (states + lags,) of VARIABLE
    constraints: Records  # of CONSTRAINT: first the safe ones, then those of home
    terms: Ints  # (states, terms) registers
    noise: Ints  # (states,) registers. A bound that the spec leaves out is 0.
    n_inputs: int
    n_safe: int
    fallback_start: int
    terms_start: int
    horizon: int
    warm_up: int  # steps after a reset until the lags in the terms hold measurements
    rates: Records  # of RATE
    choices: Floats  # (actions, inputs); no rows if any action can be taken
    delay: int
    sensed: bool  # whether any state is measured with an error
    laws: Ints  # where each law's section starts, and where the last ends
    unknowns: Ints  # the registers of `Spec.unknowns`
    shared: Ints  # of a joint spec, the registers whose error several variables get


def compile_spec(spec: Spec, low: Floats, high: Floats) -> Program:
    """Compile a spec for actions between `low` and `high`, checking its expressions."""
    for name in spec.define:
        spec.expression(name, f"define.{name}")
    (safe, rates), home = _safe(spec), _home(spec)
    laws = _laws(spec)
    terms = [[acting(spec, term) for term in row] for row in _terms(spec)]
    noise = [_noise(spec, state) for state in spec.states]
    modelled = [*(term for row in terms for term in row), *noise]
    last_actions = [Variable(name, 1) for name in rates]
    used = [*(c.expression for c in safe + home), *last_actions, *modelled]
    estimated = estimator(spec)
    if spec.uses_lqr:
        used += map(estimated, _carried(spec, used))
    laws = [[estimated(tree) for tree in law] for law in laws]
    carried = _carried(spec, [*used, *(tree for law in laws for tree in law)])

    writer = TapeWriter([*carried, *(Variable(name) for name in spec.inputs), ERROR])
    constraints = [(writer.write(c.expression), c.low, c.high, c.scale) for c in safe + home]
    readings = Readings(spec, writer, carried, [*(c.expression for c in safe), *modelled])
    rate_rows = [
        (spec.inputs.index(name), writer.variables[Variable(name, 1)], *limits)
        for name, limits in rates.items()
    ]
    starts, actions = [len(writer)], []
    for law in laws:
        sent = _write_law(spec, writer, carried, law, lambda tree: readings.read(estimated(tree)))
        for j, last, least, most in rate_rows:
            sent[j] = _write_rate_limit(writer, sent[j], last, least, most)
        for j, register in enumerate(sent):
            clip = Instruction(CLIP, register, register, low[j], high[j])
            writer.instructions[len(carried) + j] = clip
            writer.append(clip)
        writer.forget(starts[0])
        starts.append(len(writer))
        actions += sent
    unknowns, shared = write_unknowns(spec, writer), []
    if spec.is_joint:
        changes, common = write_changes(spec, writer, [row[0] for row in terms])
        terms = [[change] for change in changes]
        inputs = range(len(carried), len(carried) + len(spec.inputs))
        shared = [*readings.kept.values(), *inputs, *common]
    term_registers = np.zeros((len(terms), max(1, *map(len, terms))), np.int64)
    for i, row in enumerate(terms):
        term_registers[i, : len(row)] = [writer.write(term) for term in row]
    noise_registers = [writer.write(bound) for bound in noise]

    results = [*(row[0] for row in constraints), *actions, *noise_registers]
    results += [writer.write(term) for row in terms for term in row]
    program = Program(
        tape=writer.finish(),
        variables=_describe(spec, carried, writer, results, readings.kept),
        constraints=np.array(constraints, dtype=CONSTRAINT),
        terms=term_registers,
        noise=np.array(noise_registers, dtype=np.int64),
        n_inputs=len(spec.inputs),
        n_safe=len(safe),
        fallback_start=starts[0],
        terms_start=starts[-1],
        horizon=spec.steps_ahead,
        warm_up=max((used.lag for tree in modelled for used in variables(tree)), default=0),
        rates=np.array(rate_rows, dtype=RATE),
        choices=_choices(spec, low, high),
        delay=spec.delay,
        sensed=any(spec.sensor.values()),
        laws=np.array(starts, np.int64),
        unknowns=np.array(unknowns, np.int64),
        shared=np.array(shared, np.int64),
    )
    if spec.uses_lqr:
        set_feedback(program, np.zeros((len(low), len(carried))), rest_action(spec, low, high))
    return program


def constraint_reads(program: Program) -> Bools:
    """Return which variables each constraint may depend on, of shape (constraints, variables)."""
    size = len(program.variables)
    table = np.eye(program.fallback_start, size, dtype=bool)
    for register in range(size + program.n_inputs + 1, program.fallback_start):
        instruction = program.tape[register]
        table[register] = table[instruction["left"]] | table[instruction["right"]]
    return np.asarray(table[program.constraints["register"]])


def rest_action(spec: Spec, low: Floats, high: Floats) -> Floats:
    """Return the action that `prev` and `delay` assume before an episode's first step."""
    return np.clip([spec.rest.get(name, 0.0) for name in spec.inputs], low, high)


def set_feedback(program: Program, gain: Floats, offset: Floats) -> None:
    """Make an "lqr" fallback `gain @ variables + offset`, by rewriting its instructions."""
    section = _feedback_section(program)
    section["b"], section["c"][:, 0] = gain, offset


def get_feedback(program: Program) -> tuple[Floats, Floats]:
    """Return the gain and the offset of an "lqr" fallback."""
    section = _feedback_section(program)
    return section["b"].copy(), section["c"][:, 0].copy()


def _feedback_section(program: Program) -> Records:
    first, size = int(np.argmax(program.tape["op"] >= TERM)), len(program.variables)
    return program.tape[first : first + program.n_inputs * size].reshape(-1, size)


def without_dead_bands(program: Program) -> Program:
    """Return a program in which small inputs act too, so that it has their slopes at rest."""
    tape = program.tape.copy()
    tape[["a", "b"]][tape["op"] == DEAD_BAND] = 0.0
    return program._replace(tape=tape)


def _write_law(
    spec: Spec,
    writer: TapeWriter,
    carried: list[Variable],
    laws: list[Expression],
    read: Callable[[Expression], Expression],
) -> list[int]:
    """Write each input's law. It reads measurements, whose error is new at every step."""
    if not spec.uses_lqr:
        return [writer.write(read(law)) for law in laws]
    readings = [writer.write(read(variable)) for variable in carried]
    return [_write_sum(writer, readings) for _ in laws]


def _write_sum(writer: TapeWriter, registers: list[int]) -> int:
    """Write a sum, for `set_feedback` to give its weights.

    Each instruction names the one before, so that an angle in the sum is known to jump at ±π.
    """
    total = 0
    for k, register in enumerate(registers):
        op = SUM if k == len(registers) - 1 else TERM
        total = writer.append(Instruction(op, total, register, k + 1.0))
    return total


def _write_rate_limit(writer: TapeWriter, law: int, last: int, low: float, high: float) -> int:
    step = writer.append(Instruction(LINEAR, law, last, 1.0, -1.0))
    step = writer.append(Instruction(CLIP, step, step, low, high))
    return writer.append(Instruction(LINEAR, step, last, 1.0, 1.0))


def _safe(spec: Spec) -> tuple[list[Constraint], dict[str, tuple[float, float]]]:
    """Return the constraints that tubes must keep, and the rate limits that clipping keeps."""
    kept: list[Constraint] = []
    rates: dict[str, tuple[float, float]] = {}
    for index, text in enumerate(spec.safe):
        for constraint in spec.constraints(text, f"safe[{index}]"):
            refuse_parameters(spec, constraint.expression, f"safe[{index}]")
            if limit := rate_limit(spec, constraint):
                name, low, high = limit
                least, most = rates.get(name, (low, high))
                rates[name] = max(low, least), min(high, most)
            else:
                kept.append(after_the_step(spec, constraint))
    return kept, rates


def _home(spec: Spec) -> list[Constraint]:
    found = []
    for index, text in enumerate(spec.home):
        place = f"home[{index}]"
        for constraint in spec.constraints(text, place):
            _refuse_inputs(spec, constraint.expression, place)
            found.append(constraint)
    return found


def _laws(spec: Spec) -> list[list[Expression]]:
    """Return each input's expression in the fallback, and then in each escape."""
    if not isinstance(spec.fallback, dict):
        return [[spec.rest.get(name, 0.0) for name in spec.inputs]]
    laws = []
    for key, table in spec.laws.items():
        laws.append([spec.expression(table[name], f"{key}.{name}") for name in spec.inputs])
        for name, tree in zip(spec.inputs, laws[-1], strict=True):
            _refuse_inputs(spec, tree, f"{key}.{name}")
    return laws


def _terms(spec: Spec) -> list[list[Expression]]:
    if spec.is_joint:
        return [[equation] for equation in equations(spec)]
    return [[spec.expression(t, f"model.{s}.terms") for t in spec.terms(s)] for s in spec.states]


def _noise(spec: Spec, state: str) -> Expression:
    place = f"model.{state}.noise"
    bound = spec.expression(spec.noise(state) or 0.0, place)
    if isinstance(bound, float) and bound < 0:
        raise SpecError(f"{place}: {bound} is negative: a bound is a half-width, so give 0 or more")
    return delayed(spec, bound)


def _choices(spec: Spec, low: Floats, high: Floats) -> Floats:
    for index, row in enumerate(spec.actions or ()):
        if len(row) != len(spec.inputs):
            raise SpecError(
                f"actions[{index}]: it has {len(row)} values for {len(spec.inputs)} inputs: "
                "give one for each"
            )
    rows = np.array(spec.actions or np.zeros((0, len(low))), np.float64)
    inside = np.clip(rows, low, high)
    # Limits may have been rounded to single precision.
    if not np.allclose(rows, inside, rtol=1e-6, atol=0.0):
        raise SpecError(f"actions: a row lies outside the action limits, {low} to {high}: mend it")
    return inside


def _refuse_inputs(spec: Spec, expression: Expression, place: str) -> None:
    refuse_parameters(spec, expression, place)
    for name in present_inputs(spec, expression):
        raise SpecError(
            f"{place}: the input {name!r} is not known yet here: "
            f"use states, or prev({name}) for the last action"
        )


def _carried(spec: Spec, expressions: list[Expression]) -> list[Variable]:
    """Return the states, then every lag down to the deepest that is used."""
    deepest = dict.fromkeys([*spec.states, *spec.inputs], 0)
    for expression in expressions:
        for name, lag in variables(expression):
            if name in deepest:
                deepest[name] = max(deepest[name], lag)
            elif lag:
                raise SpecError(f"model: the parameter {name!r} has no past: move it out of prev")
    lags = [Variable(name, lag + 1) for name, depth in deepest.items() for lag in range(depth)]
    if len(spec.states) + len(lags) > MAX_VARIABLES:
        raise SpecError(f"spec: states and lags number over {MAX_VARIABLES}: use prev less")
    return [*(Variable(name) for name in spec.states), *lags]


def _describe(
    spec: Spec,
    carried: list[Variable],
    writer: TapeWriter,
    results: list[int],
    kept: dict[str, int],
) -> Records:
    rows = []
    for name, lag in carried:
        source = writer.variables[Variable(name, lag - 1)] if lag else -1
        angle, periodic = -1, True
        if name in spec.angles:
            family = [r for r, variable in enumerate(carried) if variable.name == name]
            angle, periodic = family[0], writer.periodic(family, results)
        kind = name in spec.given, name in spec.hidden
        reading = kept.get(name, -1) if lag == 1 else -1
        sensor = 0.0 if lag and name in kept else spec.sensor.get(name, 0.0)
        rows.append((source, reading, angle, periodic, *kind, sensor, 0))
    return np.array(rows, dtype=VARIABLE)

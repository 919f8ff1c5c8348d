"""Compiling a spec into the arrays that the kernels read. A new spec compiles no machine code."""

from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.errors import SpecError
from zrls_gym.reach.linearization import CLIP, LINEAR
from zrls_gym.reach.tape import Instruction, TapeWriter
from zrls_gym.spec.expressions import Constraint, Expression, Variable, variables
from zrls_gym.spec.schema import Spec

MAX_VARIABLES = 128
CALIBRATED = -1
"""In `Program.noise`: the spec states no bound."""

VARIABLE = np.dtype(
    [
        ("source", np.int64),  # for a lag, the register that it copies at each step
        ("angle", np.int64),  # for an angle and its lags, the angle's register; else -1
        ("periodic", np.int64),  # whether no expression can tell a whole turn of that angle
    ]
)
CONSTRAINT = np.dtype(
    [("register", np.int64), ("low", np.float64), ("high", np.float64), ("scale", np.float64)]
)


class Program(NamedTuple):
    """A compiled spec.

    The tape's registers are, in order: the states, their lags (`prev`), the inputs, and three
    sections of instructions, for the constraints, the fallback and the terms. An input's own
    instruction clips the fallback's result to the action space.
    """

    tape: Records  # (registers,) of INSTRUCTION
    variables: Records  # (states + lags,) of VARIABLE
    constraints: Records  # of CONSTRAINT: first the safe ones, then those of home
    terms: Ints  # (states, terms) registers
    noise: Ints  # (states,) registers, or CALIBRATED
    n_inputs: int
    n_safe: int
    fallback_start: int
    terms_start: int
    horizon: int
    warm_up: int  # steps after a reset until the lags in the terms hold measurements
    forgetting: float


def compile_spec(spec: Spec, low: Floats, high: Floats) -> Program:
    """Compile a spec for actions between `low` and `high`, checking its expressions."""
    for name in spec.define:
        spec.expression(name, f"define.{name}")
    safe, home = _constraints(spec, "safe"), _constraints(spec, "home")
    fallback = _fallback(spec)
    terms = [
        [spec.expression(term, f"model.{state}.terms") for term in spec.terms(state)]
        for state in spec.states
    ]
    noise = {i: _noise(spec, s) for i, s in enumerate(spec.states) if spec.noise(s) is not None}
    modelled = [*(term for row in terms for term in row), *noise.values()]
    carried = _carried(spec, [*(c.expression for c in safe + home), *fallback, *modelled])

    writer = TapeWriter([*carried, *(Variable(name) for name in spec.inputs)])
    constraints = [(writer.write(c.expression), c.low, c.high, _scale(c)) for c in safe + home]
    fallback_start = len(writer)
    actions = [
        _write_feedback(writer, len(carried)) if spec.uses_lqr else writer.write(law)
        for law in fallback
    ]
    for j, register in enumerate(actions):
        clip = Instruction(CLIP, register, register, low[j], high[j])
        writer.instructions[len(carried) + j] = clip
    writer.forget(fallback_start)
    terms_start = len(writer)
    term_registers = np.zeros((len(terms), max(1, *map(len, terms))), np.int64)
    for i, row in enumerate(terms):
        term_registers[i, : len(row)] = [writer.write(term) for term in row]
    noise_registers = [
        writer.write(noise[i]) if i in noise else CALIBRATED for i in range(len(terms))
    ]

    results = [*(row[0] for row in constraints), *actions, *map(writer.write, modelled)]
    return Program(
        tape=writer.finish(),
        variables=_describe(spec, carried, writer, results),
        constraints=np.array(constraints, dtype=CONSTRAINT),
        terms=term_registers,
        noise=np.array(noise_registers, dtype=np.int64),
        n_inputs=len(spec.inputs),
        n_safe=len(safe),
        fallback_start=fallback_start,
        terms_start=terms_start,
        horizon=spec.steps_ahead,
        warm_up=max((used.lag for tree in modelled for used in variables(tree)), default=0),
        forgetting=spec.forgetting,
    )


def set_feedback(program: Program, gain: Floats, offset: Floats) -> None:
    """Make an "lqr" fallback `gain @ variables + offset`, by rewriting its instructions."""
    section = program.tape[program.fallback_start : program.terms_start].reshape(gain.shape)
    section["b"], section["c"][:, 0] = gain, offset


def _write_feedback(writer: TapeWriter, n_variables: int) -> int:
    """Write a sum over all variables, for `set_feedback` to give its weights."""
    total = 0
    for register in range(n_variables):
        total = writer.append(Instruction(LINEAR, total, register, float(register > 0)))
    return total


def _constraints(spec: Spec, key: str) -> list[Constraint]:
    found = []
    for index, text in enumerate(getattr(spec, key)):
        place = f"{key}[{index}]"
        for constraint in spec.constraints(text, place):
            _refuse_inputs(spec, constraint.expression, place)
            found.append(constraint)
    return found


def _fallback(spec: Spec) -> list[Expression]:
    if not isinstance(spec.fallback, dict):
        return [spec.rest.get(name, 0.0) for name in spec.inputs]
    laws = []
    for name in spec.inputs:
        place = f"fallback.{name}"
        laws.append(spec.expression(spec.fallback[name], place))
        _refuse_inputs(spec, laws[-1], place)
    return laws


def _noise(spec: Spec, state: str) -> Expression:
    place = f"model.{state}.noise"
    bound = spec.expression(spec.noise(state) or 0.0, place)
    if isinstance(bound, float) and bound < 0:
        raise SpecError(f"{place}: {bound} is negative: a bound is a half-width, so give 0 or more")
    return bound


def _refuse_inputs(spec: Spec, expression: Expression, place: str) -> None:
    for name, lag in variables(expression):
        if name in spec.inputs and lag == 0:
            raise SpecError(
                f"{place}: the input {name!r} is not known yet here: "
                f"use states, or prev({name}) for the last action"
            )


def _carried(spec: Spec, expressions: list[Expression]) -> list[Variable]:
    """Return the states, then every lag down to the deepest that is used."""
    deepest = dict.fromkeys([*spec.states, *spec.inputs], 0)
    for expression in expressions:
        for name, lag in variables(expression):
            deepest[name] = max(deepest[name], lag)
    lags = [Variable(name, lag + 1) for name, depth in deepest.items() for lag in range(depth)]
    if len(spec.states) + len(lags) > MAX_VARIABLES:
        raise SpecError(f"spec: states and lags number over {MAX_VARIABLES}: use prev less")
    return [*(Variable(name) for name in spec.states), *lags]


def _describe(
    spec: Spec, carried: list[Variable], writer: TapeWriter, results: list[int]
) -> Records:
    rows = []
    for name, lag in carried:
        source = writer.variables[Variable(name, lag - 1)] if lag else -1
        if name in spec.angles:
            family = [r for r, variable in enumerate(carried) if variable.name == name]
            rows.append((source, family[0], writer.periodic(family, results)))
        else:
            rows.append((source, -1, True))
    return np.array(rows, dtype=VARIABLE)


def _scale(constraint: Constraint) -> float:
    """Return the size against which a margin is measured, so that constraints can be compared."""
    ends = [abs(end) for end in (constraint.low, constraint.high) if np.isfinite(end)]
    return ((constraint.high - constraint.low) / 2 if len(ends) == 2 else ends[0]) or 1.0

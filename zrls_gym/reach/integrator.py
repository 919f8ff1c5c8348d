"""Writing a joint spec's step to a tape: its unknowns, and one Runge-Kutta step of its rates."""

from zrls_gym.reach.linearization import TERM
from zrls_gym.reach.tape import Instruction, TapeWriter
from zrls_gym.spec.dynamics import STAGES, weighted_sum
from zrls_gym.spec.expressions import Expression, Variable
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import ERROR, substitute


def write_unknowns(spec: Spec, writer: TapeWriter) -> list[int]:
    """Reserve a register for each unknown. A TERM outside a sum is never run."""
    idle = Instruction(TERM, writer.variables[ERROR], writer.variables[ERROR])
    return [writer.variables[writer.name(name, writer.append(idle))] for name in spec.unknowns]


def write_changes(spec: Spec, writer: TapeWriter, equations: list[Expression]) -> list[Expression]:
    """Return the change of each state in a step, given its rate or else that change itself.

    Each stage is written once and then named, so the tape grows by four rates and no more.
    """
    assert spec.dt is not None
    rates = {s: tree for s, tree in zip(spec.states, equations, strict=True) if s in spec.rates}
    stages: list[dict[str, Expression]] = []
    for k, (ahead, _) in enumerate(STAGES):
        at: dict[Variable, Expression] = {}
        for state, slope in stages[-1].items() if stages else ():
            moved = weighted_sum([(1.0, Variable(state)), (ahead * spec.dt, slope)])
            at[Variable(state)] = writer.name(f"{state} at {k}", writer.write(moved))
        stages.append({})
        for state, rate in rates.items():
            register = writer.write(substitute(rate, lambda v, at=at: at.get(v, v)))  # type: ignore[misc]
            stages[-1][state] = writer.name(f"{state}' at {k}", register)
    weights = [spec.dt * weight for _, weight in STAGES]
    return [
        weighted_sum([(w, stage[state]) for w, stage in zip(weights, stages, strict=True)])
        if state in rates
        else tree
        for state, tree in zip(spec.states, equations, strict=True)
    ]

"""Writing a joint spec's step to a tape: its unknowns, and one Runge-Kutta step of its rates."""

from collections import Counter
from collections.abc import Iterator, Mapping

from zrls_gym.reach.linearization import LINEAR, TERM
from zrls_gym.reach.tape import Instruction, TapeWriter
from zrls_gym.spec.dynamics import STAGES, operations, weighted_sum
from zrls_gym.spec.expressions import Expression, Operation, Variable, variables
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import ERROR

_MOST_SHARED = 4  # parts of the rates; each costs a tube four generators a step


def write_unknowns(spec: Spec, writer: TapeWriter) -> list[int]:
    """Reserve a register for each unknown. A TERM outside a sum is never run."""
    idle = Instruction(TERM, writer.variables[ERROR], writer.variables[ERROR])
    return [writer.variables[writer.name(name, writer.append(idle))] for name in spec.unknowns]


def write_changes(
    spec: Spec, writer: TapeWriter, equations: list[Expression]
) -> tuple[list[Expression], list[int]]:
    """Return the change of each state in a step, given its rate or else that change itself.

    Each stage is written once and then named, so the tape grows by four rates and no more. Return
    also the registers of the parts that several rates share, such as a force between two bodies.
    """
    rates = {s: tree for s, tree in zip(spec.states, equations, strict=True) if s in spec.rates}
    common, dt, shared = _common(list(rates.values())), spec.dt or 0.0, []
    stages: list[dict[str, Expression]] = []
    for k, (ahead, _) in enumerate(STAGES):
        at: dict[Expression, Expression] = {}
        for state, slope in stages[-1].items() if stages else ():
            moved = weighted_sum([(1.0, Variable(state)), (ahead * dt, slope)])
            at[Variable(state)] = writer.name(f"{state} at {k}", writer.write(moved))
        for j, part in enumerate(common):
            register = writer.write(_replaced(part, at))
            shared.append(writer.append(Instruction(LINEAR, register, register, 1.0)))
            at[part] = writer.name(f"part {j} at {k}", shared[-1])
        stages.append(
            {
                state: writer.name(f"{state}' at {k}", writer.write(_replaced(rate, at)))
                for state, rate in rates.items()
            }
        )
    changes = dict(zip(spec.states, equations, strict=True))
    for state in rates:
        parts = zip(STAGES, stages, strict=True)
        changes[state] = weighted_sum([(dt * weight, own[state]) for (_, weight), own in parts])
    return list(changes.values()), shared


def _replaced(tree: Expression, at: Mapping[Expression, Expression]) -> Expression:
    if tree in at or not isinstance(tree, Operation):
        return at.get(tree, tree)
    return Operation(tree.operator, tuple(_replaced(operand, at) for operand in tree.operands))


def _common(rates: list[Expression]) -> list[Expression]:
    """Return the largest parts that are in several rates and join several variables."""
    uses = Counter(part for rate in rates for part in set(operations(rate)))

    def outermost(tree: Expression) -> Iterator[Expression]:
        if isinstance(tree, Operation) and uses[tree] > 1:
            yield tree
        elif isinstance(tree, Operation):
            for operand in tree.operands:
                yield from outermost(operand)

    found = dict.fromkeys(part for rate in rates for part in outermost(rate))
    sizes = {part: len(set(variables(part))) for part in found}
    return sorted((part for part in found if sizes[part] > 1), key=sizes.__getitem__)[
        -_MOST_SHARED:
    ]

"""How the laws on a tape read the states."""

from zrls_gym.reach.linearization import LINEAR
from zrls_gym.reach.tape import Instruction, TapeWriter
from zrls_gym.spec.expressions import Expression, Variable, variables
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import measured, substitute


class Readings:
    """Writes the readings that lags keep, and rewrites laws to use them.

    A lag is usually a true value, which a law reads with a new error. That is ruinous for a speed
    taken from two readings, whose errors in fact cancel from step to step. So with hidden states,
    a lag that none of the `others` expressions needs keeps the reading itself.
    """

    def __init__(
        self, spec: Spec, writer: TapeWriter, carried: list[Variable], others: list[Expression]
    ) -> None:
        self._spec = spec
        self._aliases: dict[Variable, Variable] = {}
        self.kept: dict[str, int] = {}
        """The register of each reading that lags keep."""
        true = {name for tree in others for name, lag in variables(tree) if lag}
        for lagged in carried if spec.hidden else ():
            name, lag = lagged
            if lag and spec.sensor.get(name) and name not in true:
                self._aliases[lagged] = writer.name(f"{name} read {lag}", writer.variables[lagged])
                if lag == 1:
                    register = writer.write(measured(spec, Variable(name)))
                    self.kept[name] = writer.append(Instruction(LINEAR, register, register, 1.0))
                    self._aliases[Variable(name)] = writer.name(f"{name} read", self.kept[name])

    def read(self, law: Expression) -> Expression:
        """Return a law in what it reads."""
        return substitute(law, lambda v: self._aliases.get(v) or measured(self._spec, v))

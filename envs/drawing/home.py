"""A home in the plane of the states, though its constraints may name past values."""

from zrls_gym.envs.drawing.regions import Limit, Region
from zrls_gym.spec.expressions import Expression, Variable, variables
from zrls_gym.spec.schema import Spec
from zrls_gym.spec.timing import substitute


class HomeAtRest(Region):
    """The home of a plant whose past inputs were at rest, and whose past states were as now.

    With a delay or a rate limit, every constraint of a home that the shield finds names an input.
    """

    def __init__(self, spec: Spec) -> None:
        def at_rest(variable: Variable) -> Expression:
            is_input = variable.name in spec.inputs
            return spec.rest.get(variable.name, 0.0) if is_input else Variable(variable.name, 0)

        self.names, self.limits = spec.states, []
        self.is_slice = False
        """Whether any constraint names a past value."""
        for text in spec.home:
            for expression, low, high in spec.constraints(text, "home"):
                resting = substitute(expression, at_rest)
                self.is_slice |= resting != expression
                states = frozenset(self.names.index(name) for name, _ in variables(resting))
                if states:
                    self.limits.append(Limit(resting, low, high, text, states))

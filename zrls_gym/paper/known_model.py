"""Reachable sets from a known model: the reference that data-driven sets are judged by."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import finite, shaped
from zrls_gym._base.errors import InputError
from zrls_gym.paper.propagation import InputSets, as_set, centered_box, checked_noise, input_sets
from zrls_gym.reach.enclosure import VALUE, Registers, run_tape, slopes_of, store
from zrls_gym.reach.tape import TapeWriter
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.expressions import Variable, parse_expression, variables


def reach_known_linear(
    matrices: ArrayLike, initial: Zonotope | ArrayLike, inputs: InputSets, noise: Zonotope
) -> list[Zonotope]:
    """Return R₁ … R_N of x⁺ = A·x + B·u + w. Exact.

    `matrices` is [A B], or a stack of them with one a step.

    >>> reach_known_linear([[0.5, 1.0]], [2.0], [[1.0]], Zonotope([0], [[0.25]]))[0].bounds()
    (array([1.75]), array([2.25]))
    """
    n_states, stack = checked_noise(noise).dimension, finite("matrices", matrices)
    stack = shaped("matrices", stack[None] if stack.ndim == 2 else stack, (None, n_states, None))
    sets = input_sets(inputs, stack.shape[2] - n_states)
    if len(stack) not in (1, len(sets)):
        raise InputError(f"there are {len(stack)} matrices for {len(sets)} steps: give one a step")
    tube = [as_set("initial", initial, n_states)]
    for k, given in enumerate(sets):
        tube.append(stack[k % len(stack)] @ tube[-1].cartesian_product(given) + noise)
    return tube[1:]


def reach_known_nonlinear(
    dynamics: Mapping[str, str],
    input_names: Sequence[str],
    initial: Zonotope | ArrayLike,
    inputs: InputSets,
    noise: Zonotope,
) -> list[Zonotope]:
    """Return sets that hold R₁ … R_N of x⁺ = f(x, u) + w, by affine arithmetic.

    `dynamics` maps the name of each state to its next value, in the expressions of a spec.

    >>> start, silence = Zonotope([2.0], [[0.1]]), Zonotope([0], [])
    >>> [after] = reach_known_nonlinear({"x": "x**2 + u"}, ["u"], start, [[1.0]], silence)
    >>> after.contains([1.9**2 + 1]), after.contains([2.1**2 + 1])
    (True, True)
    """
    names = [*dynamics, *input_names]
    if len(set(names)) < len(names):
        raise InputError(f"a name is used twice in {names}: give each state and input its own")
    laws = [parse_expression(law, names, f"dynamics.{name}") for name, law in dynamics.items()]
    if any(used.lag for law in laws for used in variables(law)):
        raise InputError("dynamics cannot use prev: make the lag a state of its own")
    writer = TapeWriter([Variable(name) for name in names])
    results = [writer.write(law) for law in laws]
    tape = writer.finish()
    noise = as_set("noise", checked_noise(noise), len(dynamics))
    tube = [as_set("initial", initial, len(dynamics))]
    for given in input_sets(inputs, len(input_names)):
        joint = tube[-1].cartesian_product(given)
        width = joint.generators.shape[1]
        values, slopes = np.zeros(len(tape), VALUE), np.zeros((len(tape), width))
        slopes[: len(names)] = joint.generators
        for i, center in enumerate(joint.center):
            store(values[i], center, np.abs(slopes[i]).sum(), 0.0)
        registers = Registers(values, slopes)
        run_tape(tape, registers, len(names), len(tape), width)
        if np.isnan(values["center"][results]).any():
            raise InputError(
                f"dynamics have no enclosure at step {len(tube)}: "
                "use smaller sets or fewer steps, so that each expression is defined over them"
            )
        image = Zonotope(values["center"][results], slopes_of(registers, results))
        tube.append(image + centered_box(values["error"][results]) + noise)
    return tube[1:]

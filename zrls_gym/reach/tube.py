"""Kernels that carry a zonotope of states forward through the set of models.

One step is `load_state`, then `load_action` or `load_fallback`, then `advance`. Each takes `width`,
the number of generators in use.
"""

import math
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.rounding import ROUNDING
from zrls_gym.models.model_set import ModelSet, interval, predict
from zrls_gym.reach.enclosure import VALUE, Registers, run_tape, store
from zrls_gym.reach.program import CALIBRATED, Program
from zrls_gym.sets.reduction import reduce_generators


class Reach(NamedTuple):
    """The current set of a tube, over the states and their lags, and room to work."""

    center: Floats  # (variables,)
    generators: Floats  # (variables, capacity)
    registers: Registers
    phi: Floats  # (terms,) one output's regressors


class Change(NamedTuple):
    """One state's change in a step, apart from the part that is linear in the set's generators."""

    center: float
    radius: float  # from the spread of the models, at the set's centre
    remainder: float  # from the spread of the terms, and from rounding
    stated_noise: float


def empty_reach(program: Program) -> Reach:
    """Return the arrays that a tube of this program needs."""
    size, length = len(program.variables), len(program.tape)
    capacity = max(64, 6 * size)
    registers = Registers(np.zeros(length, VALUE), np.zeros((length, capacity)))
    return Reach(
        np.zeros(size), np.zeros((size, capacity)), registers, np.zeros(program.terms.shape[1])
    )


@kernel
def start(program: Program, reach: Reach, point: Floats) -> int:
    """Begin a tube at a point of the states and their lags, load it, and return its width: 0."""
    for i in range(len(point)):
        reach.center[i] = point[i]
    width = len(point) - len(reach.center)
    load_state(program, reach, width)
    return width


@hot_kernel
def load_state(program: Program, reach: Reach, width: int) -> None:
    """Put the current set into the registers, and enclose the constraints over it."""
    values, slopes = reach.registers
    size = len(reach.center)
    for i in range(size):
        spread = 0.0
        for g in range(width):
            slopes[i, g] = reach.generators[i, g]
            spread += abs(slopes[i, g])
        store(values[i], reach.center[i], spread, 0.0)
    for i in range(size):
        variable = program.variables[i]
        angle = values[variable.angle]
        # Part of a set that lies across ±π will be measured a whole turn away.
        if not variable.periodic and abs(angle.center) + angle.radius > math.pi:
            store(values[i], reach.center[i], values[i].radius, 2 * math.pi)
    run_tape(program.tape, reach.registers, size + program.n_inputs, program.fallback_start, width)


@kernel
def load_action(program: Program, reach: Reach, action: Floats, width: int) -> None:
    """Make the inputs one known action."""
    values, slopes = reach.registers
    for j in range(program.n_inputs):
        register = len(reach.center) + j
        store(values[register], action[j], 0.0, 0.0)
        for g in range(width):
            slopes[register, g] = 0.0


@hot_kernel
def load_fallback(program: Program, reach: Reach, width: int) -> None:
    """Make the inputs the fallback's, which vary over the set."""
    first = len(reach.center)
    run_tape(program.tape, reach.registers, program.fallback_start, program.terms_start, width)
    run_tape(program.tape, reach.registers, first, first + program.n_inputs, width)


@kernel
def advance(
    program: Program, model: ModelSet, reach: Reach, width: int, ahead: float, doubt: float
) -> int:
    """Take one step, `ahead` steps after the last one learned, load it, and return its width.

    `doubt` scales all that is uncertain: 1 gives a sound set, and 0 the central trajectory.
    """
    values, slopes = reach.registers
    n_states, size = len(program.noise), len(reach.center)
    run_tape(program.tape, reach.registers, program.terms_start, len(program.tape), width)
    for i in range(size):
        for g in range(width, width + size):
            reach.generators[i, g] = 0.0
    grown = width + n_states
    for i in range(n_states):
        change = expect(program, model, reach, i, ahead)
        # θ·φ = θ·φ(centre) + θ·(φ - φ(centre)). The middle of θ maps the second part linearly.
        for j in range(model.outputs[i].terms):
            term = program.terms[i, j]
            low, high = interval(model.coefficients[i, j], ahead)
            for g in range(width):
                reach.generators[i, g] += (low + high) / 2 * slopes[term, g]
        reach.center[i] += change.center
        noise = noise_bound(model.outputs[i], change.stated_noise)
        reach.generators[i, width + i] = doubt * (change.radius + change.remainder + noise)
    for i in range(n_states, size):
        source = program.variables[i].source
        reach.center[i] = values[source].center
        for g in range(width):
            reach.generators[i, g] = slopes[source, g]
        if source >= size:
            reach.generators[i, grown] = doubt * values[source].error
            grown += 1
    wrap_angles(program.variables, reach.center)
    capacity = reach.generators.shape[1]
    if grown + size > capacity:
        grown = reduce_generators(reach.generators, size, grown, capacity // 2)
    load_state(program, reach, grown)
    return grown


@hot_kernel
def expect(program: Program, model: ModelSet, reach: Reach, i: int, ahead: float) -> Change:
    """Enclose the change of state `i`, once the terms have been run. Their centres go to `phi`."""
    values = reach.registers.values
    remainder = ROUNDING * (abs(values[i].center) + values[i].radius)
    cross = 0.0  # the spread of the models times that of the terms
    for j in range(model.outputs[i].terms):
        term = values[program.terms[i, j]]
        low, high = interval(model.coefficients[i, j], ahead)
        reach.phi[j] = term.center
        cross += (high - low) / 2 * term.radius
        remainder += abs(low + high) / 2 * (term.error + ROUNDING * term.radius)
    center, radius = predict(model, i, reach.phi, ahead)
    stated = 0.0
    if program.noise[i] == CALIBRATED:
        # Both spreads then rest on a cautious guess, and their product would multiply the tube at
        # every step and freeze the plant. It may at most double what a step adds.
        cross = min(cross, radius + model.outputs[i].slack)
    elif not values[program.noise[i]].high <= 0.0:
        stated = values[program.noise[i]].high
    return Change(center, radius, remainder + cross, stated)


@kernel
def noise_bound(output: Records, stated: float) -> float:
    """Return the noise bound in use, which residuals may have raised above the stated one."""
    return float(output.inflation * stated + output.slack)


@hot_kernel
def margin(constraints: Records, values: Records) -> float:
    """Return how far the loaded set is inside these constraints, each by its own scale.

    It is negative if the set crosses one, and -∞ if one has no enclosure.
    """
    least = np.inf
    for k in range(len(constraints)):
        constraint = constraints[k]
        value = values[constraint.register]
        if not value.low <= value.high:
            return -np.inf
        room = min(value.low - constraint.low, constraint.high - value.high)
        least = min(least, room / constraint.scale)
    return least


@hot_kernel
def wrap_angles(variables: Records, point: Floats) -> None:
    """Turn each angle to within ±π, and its lags along with it."""
    # Backwards, because the lags come after their angle and need its value before the turn.
    for i in range(len(point) - 1, -1, -1):
        angle = variables[i].angle
        if angle >= 0:
            point[i] -= 2 * math.pi * np.rint(point[angle] / (2 * math.pi))

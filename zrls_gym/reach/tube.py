"""Kernels that carry a zonotope of states forward through the set of models.

One step is `load_state`, then `load_action` or `load_fallback`, then `advance`. Each takes `width`,
the number of generators in use.
"""

import math
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.references import by_reference
from zrls_gym._base.rounding import ROUNDING
from zrls_gym.models.model_set import ModelSet, cast_shadow, interval, predict
from zrls_gym.reach.choices import enclose_choice, nearest_choice
from zrls_gym.reach.enclosure import VALUE, Registers, run_tape, store
from zrls_gym.reach.program import CALIBRATED, Program
from zrls_gym.reach.spread import add_errors, append_root, gather, persistence
from zrls_gym.sets.reduction import reduce_generators


@by_reference
class Reach(NamedTuple):
    """The current set of a tube, over the states and their lags, and room to work."""

    center: Floats  # (variables,)
    generators: Floats  # (variables, capacity)
    registers: Registers
    phi: Floats  # (terms,) one output's regressors
    # The calibrated errors' covariance, with what a step adds to each state as its last row.
    covariance: Floats = np.zeros((0, 0))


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
    registers.values[size + program.n_inputs] = (0.0, 1.0, 1.0, -1.0, 1.0)
    phi, covariance = np.zeros(program.terms.shape[1]), np.zeros((len(program.pivots) + 1, size))
    return Reach(np.zeros(size), np.zeros((size, capacity)), registers, phi, covariance)


def at_rest(program: Program, state: Floats, action: Floats) -> Floats:
    """Return the states and lags of a plant that has stood at `state` under `action` for ever."""
    size = len(program.variables)
    registers = np.concatenate([state, np.zeros(size - len(state)), action])
    for lag in range(len(state), size):
        registers[lag] = registers[program.variables["source"][lag]]
    wrap_angles(program.variables, registers[:size])
    return registers[:size]


@kernel
def start(program: Program, reach: Reach, point: Floats, spread: Floats) -> int:
    """Begin a tube at the box `point ± spread` of states and lags, load it, and return its width.

    An empty `spread` stands for zeros.
    """
    width = len(point) - len(reach.center)  # a literal 0 would have Numba compile callees twice
    for i in range(len(point)):
        reach.center[i] = point[i]
    for i in range(len(spread)):
        if spread[i] > 0.0:
            for row in range(len(point)):
                reach.generators[row, width] = spread[i] if row == i else 0.0
            width += 1
    for g in range(width, width + len(program.pivots)):
        for row in range(len(point)):
            reach.generators[row, g] = 0.0
    width += len(program.pivots)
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
        if not variable.periodic and abs(angle.center) + angle.radius + variable.sensor > math.pi:
            store(values[i], reach.center[i], values[i].radius, 2 * math.pi)
    first = size + program.n_inputs + 1
    run_tape(program.tape, reach.registers, first, program.fallback_start, width)


@kernel
def load_action(program: Program, reach: Reach, action: Floats, width: int) -> None:
    """Make the inputs one known action."""
    values, slopes = reach.registers
    for j in range(program.n_inputs):
        register = len(reach.center) + j
        store(values[register], action[j], 0.0, 0.0)
        for g in range(width):
            slopes[register, g] = 0.0


@kernel
def load_fallback(program: Program, reach: Reach, width: int) -> None:
    """Make the inputs the fallback's, which vary over the set."""
    _load_law(program, reach, width)
    if len(program.choices):
        enclose_choice(program, reach.registers, width)


@hot_kernel
def load_plan(program: Program, reach: Reach, width: int) -> int:
    """Make the inputs those of a plan, and return its row of `program.choices`, or else -1.

    A plan follows the fallback. But a feedback that switches between a few actions would tear the
    set apart, so there it takes the one action that the fallback picks at the centre.
    """
    _load_law(program, reach, width)
    if not len(program.choices):
        return -1
    row = nearest_choice(program, reach.registers.values)
    load_action(program, reach, program.choices[row], width)
    return row


@hot_kernel
def _load_law(program: Program, reach: Reach, width: int) -> None:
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
    grown = width
    for i in range(n_states):
        change = expect(program, model, reach, i, width, ahead)
        reach.center[i] += change.center
        noise = noise_bound(model.outputs[i], change.stated_noise)
        if program.noise[i] == CALIBRATED:
            fresh = math.hypot(change.radius, noise) * persistence(model, i, ahead)
            reach.covariance[-1, i] = doubt * math.hypot(fresh, change.remainder)
        else:
            reach.generators[i, grown] = doubt * (change.radius + change.remainder + noise)
            grown += reach.generators[i, grown] != 0.0
    for i in range(n_states, size):
        source = program.variables[i].source
        reach.center[i] = values[source].center
        for g in range(width):
            reach.generators[i, g] = slopes[source, g]
        if source >= size:
            reach.generators[i, grown] = doubt * values[source].error
            grown += 1
    wrap_angles(program.variables, reach.center)
    grown = _compress(program, model, reach, width, grown)
    load_state(program, reach, grown)
    return grown


@hot_kernel
def _compress(program: Program, model: ModelSet, reach: Reach, width: int, grown: int) -> int:
    """Make room for the next step's generators, keeping the calibrated ones last."""
    generators, size, calibrated = reach.generators, len(reach.center), len(program.pivots)
    if calibrated:
        gather(program, generators, width - size, reach.covariance)
        add_errors(program, model, reach.covariance[-1], reach.covariance)
        for i in range(size):
            for g in range(width, grown):
                generators[i, g - size] = generators[i, g]
        grown -= size
    capacity = generators.shape[1]
    if grown + calibrated + size > capacity:
        grown = reduce_generators(generators, size, grown, capacity // 2)
    return append_root(program, reach.covariance, generators, grown) if calibrated else grown


@hot_kernel
def expect(
    program: Program, model: ModelSet, reach: Reach, i: int, width: int, ahead: float
) -> Change:
    """Enclose the change of state `i`, once the terms have been run.

    θ·φ = θ·φ(centre) + θ·(φ - φ(centre)). The second part is nearly linear in the set, so it is
    added to the state's row of generators. The terms' centres go to `phi`.
    """
    if program.noise[i] == CALIBRATED:
        return _expect_calibrated(program, model, reach, i, width)
    values, slopes = reach.registers
    terms = model.outputs[i].terms
    remainder = ROUNDING * (abs(values[i].center) + values[i].radius) if terms else 0.0
    # `cross` is the spread of the models times that of the terms.
    cross = _carry_by_shape(program, model, reach, i, width, ahead) if program.sensed else 0.0
    for j in range(terms):
        register = program.terms[i, j]
        term = values[register]
        low, high = interval(model.coefficients[i, j], ahead)
        reach.phi[j] = term.center
        remainder += abs(low + high) / 2 * (term.error + ROUNDING * term.radius)
        if program.sensed:
            cross += (high - low) / 2 * term.error
        else:
            cross += (high - low) / 2 * term.radius
            for g in range(width):
                reach.generators[i, g] += (low + high) / 2 * slopes[register, g]
    center, radius = predict(model, i, reach.phi, ahead)
    noise = values[program.noise[i]].high
    return Change(center, radius, remainder + cross, 0.0 if noise <= 0.0 else noise)


@kernel
def _expect_calibrated(
    program: Program, model: ModelSet, reach: Reach, i: int, width: int
) -> Change:
    """`expect` by the fitted model, whose spread is the root sum of squares of its generators."""
    values, slopes = reach.registers
    center = remainder = square = 0.0
    row = reach.generators[i]
    for j in range(model.outputs[i].terms):
        register, weight = program.terms[i, j], model.coefficients[i, j].center
        reach.phi[j] = values[register].center
        center += weight * reach.phi[j]
        remainder += abs(weight) * values[register].error
        line = slopes[register]
        for g in range(width):
            row[g] += weight * line[g]
    for g in range(cast_shadow(model, i, reach.phi)):
        square += model.shadow[g] * model.shadow[g]
    remainder += ROUNDING * (abs(values[i].center) + abs(center))
    return Change(center, math.sqrt(square), remainder, 0.0)


@kernel
def _carry_by_shape(
    program: Program, model: ModelSet, reach: Reach, i: int, width: int, ahead: float
) -> float:
    """Map each generator through the model set itself, and return the spread that this leaves.

    Under sensor error the boxes of nearly collinear terms stay wide, while the zonotope is thin in
    the directions that the terms really take.
    """
    cross = 0.0
    for g in range(width):
        moved = False
        for j in range(model.outputs[i].terms):
            reach.phi[j] = reach.registers.slopes[program.terms[i, j], g]
            moved |= reach.phi[j] != 0.0
        if moved:
            center, radius = predict(model, i, reach.phi, ahead)
            reach.generators[i, g] += center
            cross += radius
    return cross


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


@kernel
def breaks(constraints: Records, values: Records) -> bool:
    """Say whether all of the loaded set, rounding aside, is outside one of these constraints."""
    for k in range(len(constraints)):
        value = values[constraints[k].register]
        if value.high < constraints[k].low or value.low > constraints[k].high:
            return True
    return False


@hot_kernel
def wrap_angles(variables: Records, point: Floats) -> None:
    """Turn each angle to within ±π, and its lags along with it."""
    # Backwards, because the lags come after their angle and need its value before the turn.
    for i in range(len(point) - 1, -1, -1):
        angle = variables[i].angle
        if angle >= 0:
            point[i] -= 2 * math.pi * np.rint(point[angle] / (2 * math.pi))

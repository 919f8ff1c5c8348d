"""Kernels that carry a zonotope of states forward through the set of models.

One step is `load_state`, then `load_action` or `load_plan`, then `advance`. Each takes `width`,
the number of generators in use.
"""

import math

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.rows import clear, scale
from zrls_gym.models.model_set import ModelSet
from zrls_gym.reach.change import Change as Change
from zrls_gym.reach.change import expect, noise_bound
from zrls_gym.reach.choices import enclose_choice, nearest_choice
from zrls_gym.reach.enclosure import is_undefined, run_tape, store
from zrls_gym.reach.program import Program
from zrls_gym.reach.tangents import NEGLIGIBLE
from zrls_gym.reach.unknowns import load_unknowns, release_shared, run_shared, share_readings
from zrls_gym.reach.workspace import Reach as Reach
from zrls_gym.reach.workspace import empty_reach as empty_reach
from zrls_gym.sets.reduction import reduce_generators


def at_rest(program: Program, state: Floats, action: Floats) -> Floats:
    """Return the states and lags of a plant that has stood at `state` under `action` for ever."""
    point = with_lags(program, state, action)
    wrap_angles(program.variables, point)
    return point


def with_lags(program: Program, state: Floats, action: Floats) -> Floats:
    """Return a number for each state and lag, from one for each state and each input."""
    size = len(program.variables)
    registers = np.concatenate([state, np.zeros(size - len(state)), action])
    for lag in range(len(state), size):
        registers[lag] = registers[program.variables["source"][lag]]
    return registers[:size]


@kernel
def start(program: Program, reach: Reach, point: Floats, spread: Floats) -> int:
    """Begin a tube at the box `point ± spread` of states and lags, load it, and return its width.

    An empty `spread` stands for zeros.
    """
    width = place(reach, point, spread)
    load_state(program, reach, width)
    return width


@kernel
def place(reach: Reach, point: Floats, spread: Floats) -> int:
    """Make the current set a box, with zeros in as many generators again, and return its width."""
    width = reach.pinned
    for i in range(len(point)):
        reach.center[i] = point[i]
        clear(reach.generators[i], 0, width + len(spread) + len(point))
    for i in range(len(spread)):
        if spread[i] > 0.0:
            reach.generators[i, width] = spread[i]
            width += 1
    return width


@kernel
def load_state(program: Program, reach: Reach, width: int) -> None:
    """Put the current set into the registers, and enclose the constraints over it."""
    values, slopes = reach.registers
    size = len(reach.center)
    for i in range(size):
        spread = scale(slopes[i], 1.0, reach.generators[i], width)
        store(values[i], reach.center[i], 0.0 if spread < NEGLIGIBLE else spread, 0.0)
        values[i].scale = spread != 0.0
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
        clear(slopes[register], 0, width)
        values[register].scale = 0.0


@kernel
def load_fallback(program: Program, reach: Reach, width: int) -> None:
    """Make the inputs the fallback's, which vary over the set."""
    load_law(program, reach, width, 0)
    if len(program.choices):
        enclose_choice(program, reach.registers, width)


@hot_kernel
def load_plan(program: Program, reach: Reach, width: int, law: int) -> int:
    """Make the inputs those of a plan, and return its row of `program.choices`, or else -1.

    A plan follows a law. But a feedback that switches between a few actions would tear the set
    apart, so there it takes the one action that the law picks at the centre.
    """
    load_law(program, reach, width, law)
    if not len(program.choices):
        return -1
    row = nearest_choice(program, reach.registers.values)
    load_action(program, reach, program.choices[row], width)
    return row


@hot_kernel
def load_law(program: Program, reach: Reach, width: int, law: int) -> None:
    """Make the inputs those of a law: 0 is the fallback's, and the escapes' follow."""
    values, stop = reach.registers.values, program.laws[law + 1]
    if len(program.shared):
        share_readings(program, reach, width)
    run_tape(program.tape, reach.registers, program.laws[law], stop, width)
    apart = stop - program.n_inputs - len(reach.center)
    for result in range(stop - program.n_inputs, stop):
        values[result - apart] = values[result]
        values[result - apart].back -= apart


@kernel
def advance(
    program: Program, model: ModelSet, reach: Reach, width: int, ahead: float, doubt: float
) -> int:
    """Take one step, `ahead` steps after the last one learned, load it, and return its width.

    `doubt` scales all that is uncertain: 1 gives a sound set, and 0 the central trajectory.
    """
    first, shared = program.terms_start, len(program.shared)
    if reach.pinned > reach.tangents:
        load_unknowns(program, model, reach, ahead, doubt)
        first = run_shared(program, reach.registers, reach.pinned - shared, width, doubt)
    _run_from(program, reach, first, width)
    grown = width
    for i in range(len(program.noise)):
        grown = move_state(program, model, reach, i, width, grown, ahead, doubt)
    grown = move_lags(program, reach, width, grown, doubt)
    if shared:
        grown = release_shared(reach, reach.pinned - shared, grown)
    grown = make_room(reach, grown, len(reach.center) + shared)
    load_state(program, reach, grown)
    return grown


@hot_kernel
def run_terms(program: Program, reach: Reach, width: int) -> None:
    """Enclose the terms and the noise bounds, and clear a new generator for each variable."""
    _run_from(program, reach, program.terms_start, width)


@hot_kernel
def _run_from(program: Program, reach: Reach, first: int, width: int) -> None:
    run_tape(program.tape, reach.registers, first, len(program.tape), width)
    for i in range(len(reach.center)):
        clear(reach.generators[i], width, width + len(reach.center))


@hot_kernel
def move_state(
    program: Program,
    model: ModelSet,
    reach: Reach,
    i: int,
    width: int,
    grown: int,
    ahead: float,
    doubt: float,
) -> int:
    """Move state `i`. What is unknown of its change is generator `grown`; return the next one."""
    change = expect(program, model, reach, i, width, ahead)
    reach.center[i] += change.center
    noise = noise_bound(model.outputs[i], change.stated_noise)
    reach.generators[i, grown] = doubt * (change.radius + change.remainder + noise)
    return grown + int(reach.generators[i, grown] != 0.0)


@hot_kernel
def move_lags(program: Program, reach: Reach, width: int, grown: int, doubt: float) -> int:
    """Shift each lag by a step, wrap the angles, and return the next free generator."""
    values, slopes = reach.registers
    for i in range(len(program.noise), len(reach.center)):
        source = max(program.variables[i].source, program.variables[i].reading)
        value = values[source]
        reach.center[i] = value.center
        scale(reach.generators[i], value.scale, slopes[source - value.back], width)
        if source >= len(reach.center) and value.error != 0.0:
            reach.generators[i, grown] = doubt * value.error
            grown += 1
    wrap_angles(program.variables, reach.center)
    return grown


@hot_kernel
def make_room(reach: Reach, width: int, more: int) -> int:
    """Reduce the set if it has no room for `more` generators, and return its width."""
    capacity = reach.generators.shape[1]
    if width + more <= capacity:
        return width
    return reduce_generators(
        reach.generators, len(reach.center), width, capacity // 2, reach.pinned
    )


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
        outside = value.high < constraints[k].low or value.low > constraints[k].high
        if outside or is_undefined(value):
            return True
    return False


@hot_kernel
def is_enclosed(values: Records, count: int) -> bool:
    """Say whether each of the first registers has an enclosure."""
    enclosed = True
    for i in range(count):
        enclosed &= values[i].low <= values[i].high
    return enclosed


@hot_kernel
def wrap_angles(variables: Records, point: Floats) -> None:
    """Turn each angle to within ±π, and its lags along with it."""
    # Backwards, because the lags come after their angle and need its value before the turn.
    for i in range(len(point) - 1, -1, -1):
        angle = variables[i].angle
        if angle >= 0:
            point[i] -= 2 * math.pi * np.rint(point[angle] / (2 * math.pi))

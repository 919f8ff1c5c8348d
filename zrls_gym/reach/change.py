"""Kernels that enclose one state's change in a step, over a set of states and a set of models."""

import math
from typing import NamedTuple

from zrls_gym._base.arrays import Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.lanes import LANES, put, take
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import add_rows, clear
from zrls_gym.models.model_set import ModelSet, interval, predict
from zrls_gym.reach.program import Program
from zrls_gym.reach.workspace import Reach

MOST_SHAPED = 2e7
"""The most entries of a model set, times generators of a tube, that are worth multiplying."""
_WORTHWHILE = 0.7  # of the box's spread; the zonotope costs many times as much to use


class Change(NamedTuple):
    """One state's change in a step, apart from the part that is linear in the set's generators."""

    center: float
    radius: float  # from the spread of the models, at the set's centre
    remainder: float  # from the spread of the terms, and from rounding
    stated_noise: float


@hot_kernel
def expect(
    program: Program, model: ModelSet, reach: Reach, i: int, width: int, ahead: float
) -> Change:
    """Enclose the change of state `i`, once the terms have been run.

    θ·φ = θ·φ(centre) + θ·(φ - φ(centre)). The second part is nearly linear in the set, so it is
    added to the state's row of generators. The terms' centres go to `phi`.
    """
    values, slopes = reach.registers
    terms = model.outputs[i].terms
    # A plant wraps an angle by adding π, so even a small one is rounded at that size.
    size = abs(values[i].center) + values[i].radius + math.pi * (program.variables[i].angle >= 0)
    remainder = ROUNDING * size if terms else 0.0
    # `cross` is the spread of the models times that of the terms.
    shaped = program.sensed and terms > 1 and _shape_pays(program, model, reach, i, width, ahead)
    cross = _carry_by_shape(program, model, reach, i, width, ahead) if shaped else 0.0
    for j in range(terms):
        low, high = interval(model.coefficients[i, j], ahead)
        term = take_term(program, reach, i, j, (low + high) / 2)
        remainder += abs(low + high) / 2 * (term.error + ROUNDING * term.radius)
        cross += (high - low) / 2 * (term.error if shaped else term.radius)
    if not shaped:
        add_rows(reach.generators[i], reach.weights, slopes, reach.rows[:terms], width)
    center, radius = predict(model, i, reach.phi, ahead)
    noise = values[program.noise[i]].high
    return Change(center, radius, remainder + cross, 0.0 if noise <= 0.0 else noise)


@hot_kernel
def take_term(program: Program, reach: Reach, i: int, j: int, coefficient: float) -> Records:
    """Note a term's centre, and its slopes times a coefficient. Return its register."""
    register = program.terms[i, j]
    term = reach.registers.values[register]
    reach.phi[j], reach.rows[j] = term.center, register - term.back
    reach.weights[j] = coefficient * term.scale
    return term


@kernel
def _shape_pays(
    program: Program, model: ModelSet, reach: Reach, i: int, width: int, ahead: float
) -> bool:
    """Say whether the zonotope beats the box on the generator that the box spreads the most."""
    values, slopes = reach.registers
    spreads, heaviest = reach.scratch, 0
    if model.generators.size * len(spreads) > MOST_SHAPED:
        return False
    clear(spreads, 0, width)
    for j in range(model.outputs[i].terms):
        low, high = interval(model.coefficients[i, j], ahead)
        take_term(program, reach, i, j, (high - low) / 2)
        for g in range(0, width, LANES):
            block = abs(reach.weights[j] * take(slopes[reach.rows[j]], g, width))
            put(spreads, g, width, take(spreads, g, width) + block)
    for g in range(width):
        heaviest = g if spreads[g] > spreads[heaviest] else heaviest
    for j in range(model.outputs[i].terms):
        reach.phi[j] = values[program.terms[i, j]].scale * slopes[reach.rows[j], heaviest]
    return width > 0 and predict(model, i, reach.phi, ahead)[1] < _WORTHWHILE * spreads[heaviest]


@kernel
def _carry_by_shape(
    program: Program, model: ModelSet, reach: Reach, i: int, width: int, ahead: float
) -> float:
    """Map each generator through the model set itself, and return the spread that this leaves.

    Under sensor error the boxes of nearly collinear terms stay wide, while the zonotope is thin in
    the directions that the terms really take.
    """
    values, slopes = reach.registers
    cross = 0.0
    for g in range(width):
        moved = False
        for j in range(model.outputs[i].terms):
            register = program.terms[i, j]
            reach.phi[j] = values[register].scale * slopes[register - values[register].back, g]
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

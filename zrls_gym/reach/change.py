"""Kernels that enclose one state's change in a step, over a set of states and a set of models."""

import math
from typing import NamedTuple

from zrls_gym._base.arrays import Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.rounding import ROUNDING
from zrls_gym.models.model_set import ModelSet, cast_shadow, interval, predict
from zrls_gym.reach.program import CALIBRATED, Program
from zrls_gym.reach.workspace import Reach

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
    if program.noise[i] == CALIBRATED:
        return _expect_calibrated(program, model, reach, i, width)
    values, slopes = reach.registers
    terms = model.outputs[i].terms
    remainder = ROUNDING * (abs(values[i].center) + values[i].radius) if terms else 0.0
    # `cross` is the spread of the models times that of the terms.
    shaped = program.sensed and _shape_pays(program, model, reach, i, width, ahead)
    cross = _carry_by_shape(program, model, reach, i, width, ahead) if shaped else 0.0
    for j in range(terms):
        register = program.terms[i, j]
        term = values[register]
        low, high = interval(model.coefficients[i, j], ahead)
        reach.phi[j] = term.center
        remainder += abs(low + high) / 2 * (term.error + ROUNDING * term.radius)
        if shaped:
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
def _shape_pays(
    program: Program, model: ModelSet, reach: Reach, i: int, width: int, ahead: float
) -> bool:
    """Say whether the zonotope beats the box on the generator that the box spreads the most."""
    slopes, spreads, heaviest = reach.registers.slopes, reach.scratch, 0
    for g in range(width):
        spreads[g] = 0.0
    for j in range(model.outputs[i].terms):
        low, high = interval(model.coefficients[i, j], ahead)
        for g in range(width):
            spreads[g] += (high - low) / 2 * abs(slopes[program.terms[i, j], g])
    for g in range(width):
        heaviest = g if spreads[g] > spreads[heaviest] else heaviest
    for j in range(model.outputs[i].terms):
        reach.phi[j] = slopes[program.terms[i, j], heaviest]
    return width > 0 and predict(model, i, reach.phi, ahead)[1] < _WORTHWHILE * spreads[heaviest]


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

"""Tubes and learning for a spec in which some state has no noise bound."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.lanes import LANES, repeated, take, total
from zrls_gym._base.references import by_reference
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import add_rows, clear, norm, scale
from zrls_gym.learning.bounded import update
from zrls_gym.learning.calibrated import errors, saved
from zrls_gym.learning.calibrated.fit import Fit, caution, is_useful, new_fit, stride
from zrls_gym.learning.calibrated.network import (
    LAYERS,
    copy_network,
    differentiate,
    forward,
    load,
)
from zrls_gym.learning.calibrated.regression import calibrate, spread_factor
from zrls_gym.learning.calibrated.training import remember
from zrls_gym.learning.predictor import MISSED, Predictor
from zrls_gym.models.model_file import Document
from zrls_gym.models.model_set import ModelSet, copy_model
from zrls_gym.reach import tube
from zrls_gym.reach.change import Change
from zrls_gym.reach.program import Program
from zrls_gym.spec.schema import Spec


@by_reference
class Calibrated(Predictor):
    """A predictor whose model is a `Fit`. A state with a stated noise keeps its set of models."""

    @kernel
    def start(self, point: Floats, spread: Floats) -> int:
        width = tube.place(self.reach, point, spread) + len(point)
        tube.load_state(self.program, self.reach, width)
        return width

    @kernel
    def advance(self, width: int, ahead: float, doubt: float) -> int:
        program, fit, reach = self.program, self.model, self.reach
        tube.run_terms(program, reach, width)
        _run_network(self, (int(ahead) - 1) % stride(program.terms.shape[1]) == 0)
        grown, size, share = width, len(reach.center), caution(fit) if ahead > 1.0 else 1.0
        for i in range(len(fit.outputs)):
            if fit.outputs[i].fitted:
                change = _expect(self, i, width, ahead if doubt else 0.0)
                reach.center[i] += change.center
                fresh = change.radius**2 + (fit.outputs[i].spread * fit.local[i].factor) ** 2
                fresh = fresh * share**2 * errors.persistence(fit, i, ahead) + change.remainder**2
                fit.local[i].added = doubt * doubt * fresh
            else:
                grown = tube.move_state(program, fit.stated, reach, i, width, grown, ahead, doubt)
        grown = tube.move_lags(program, reach, width, grown, doubt)
        if not doubt:
            tube.load_state(program, reach, width)
            return width

        errors.gather(fit, reach.generators, width - size)
        for i in range(size):
            for g in range(width, grown):
                reach.generators[i, g - size] = reach.generators[i, g]
        grown = tube.make_room(reach, grown - size, 2 * size)
        grown = errors.append_root(fit, reach.generators, grown)
        tube.load_state(program, reach, grown)
        return grown

    @kernel
    def observe(self, action: Floats, measured: Floats, learn: bool) -> int:
        fit = self.model
        learn &= self.steps[0] >= self.program.warm_up
        # Wild rows that ended the last episode say nothing of this one's errors.
        for i in range(len(measured) if self.steps[0] == 0 else 0):
            fit.outputs[i].peak *= fit.outputs[i].outliers <= 0.5
        width, flags = update.begin_step(self, action), 0
        _run_network(self, width > self.reach.tangents + len(self.point))
        for i in range(len(measured)):
            if fit.outputs[i].fitted:
                flags |= _observe_state(self, i, width, measured[i], learn)
            else:
                flags |= update.observe_state(self, fit.stated, i, width, measured[i], learn)
        if learn:
            _teach_network(self)
        return update.end_step(self, measured, flags)

    @kernel
    def copy_model(self, source: Self) -> None:
        fit, original = self.model, source.model
        copy_model(fit.stated, original.stated)
        copy_network(fit.network, original.network)
        for i in range(len(fit.outputs)):
            fit.outputs[i], terms = original.outputs[i], original.outputs[i].terms
            for j in range(terms):
                fit.coefficients[i, j] = original.coefficients[i, j]
                scale(fit.roots[i, j], 1.0, original.roots[i, j], terms)

    @staticmethod
    def new_model(spec: Spec, program: Program) -> Fit:
        return new_fit(spec, program)

    @property
    def bounded(self) -> ModelSet:
        fit: Fit = self.model
        return fit.stated

    def boxes(self) -> Iterator[Records]:
        for i, fitted in enumerate(self.model.outputs["fitted"]):
            yield (self.model if fitted else self.bounded).coefficients[i]

    def describe(self, spec: Spec) -> Document:
        return saved.describe(spec, self.model)

    def fill(self, spec: Spec, document: Document) -> None:
        saved.fill(spec, self.model, document)


@kernel
def _run_network(predictor: Predictor, with_slopes: bool) -> None:
    """Work out the learned terms and the spreads at the loaded set's centre, and perhaps slopes."""
    fit, network, states = predictor.model, predictor.model.network, len(predictor.model.outputs)
    for j in range(len(fit.reads)):
        fit.row[j] = predictor.reach.registers.values[fit.reads[j]].center
    if len(fit.reads):
        load(network, fit.batch, 0, fit.row)
        forward(network.layers, network.sizes, fit.batch, 1)
    for i in range(states):
        local, results = fit.local[i], fit.batch.values[LAYERS, 0]
        local.term, local.guess = network.scaling[2, i] * results[i], results[states + i]
        local.factor = spread_factor(fit, i, local.guess)
    if with_slopes and is_useful(fit):
        differentiate(network, fit.batch, fit.jacobian)
    elif with_slopes:
        for j in range(len(fit.jacobian)):
            clear(fit.jacobian[j], 0, states)


@kernel
def _teach_network(predictor: Predictor) -> None:
    """Give the network the step that has just been taken in, if all of it is defined."""
    fit, values = predictor.model, predictor.reach.registers.values
    inputs = len(fit.reads)
    for j in range(inputs):
        fit.row[j] = values[fit.reads[j]].center
    for i in range(len(fit.outputs)):
        fit.row[inputs + i] = fit.local[i].change if fit.outputs[i].learned else 0.0
    if inputs and norm(fit.row, inputs + len(fit.outputs)) < 1e100:
        remember(fit, fit.row[: inputs + len(fit.outputs)])


@kernel
def _expect(predictor: Predictor, i: int, width: int, ahead: float) -> Change:
    """`change.expect` for a fitted state, with its terms in `fit.row`.

    The radius is the deviation of the fit itself, which is left as it was if `ahead` is 0.
    """
    program, fit, reach = predictor.program, predictor.model, predictor.reach
    values, slopes = reach.registers
    output, local, remainder = fit.outputs[i], fit.local[i], 0.0
    stated, trust = output.terms - output.learned, 0.0
    if output.learned:
        fit.row[stated], trust = local.term, fit.coefficients[i, stated].center
    center = trust * local.term
    for j in range(stated):
        weight, register = fit.coefficients[i, j].center, program.terms[i, j]
        term = values[register]
        fit.row[j], center = term.center, center + weight * term.center
        weight += trust * fit.jacobian[j - 1, i] if j and trust else 0.0
        reach.rows[j], reach.weights[j] = register - term.back, weight * term.scale
        remainder += abs(weight) * term.error
    add_rows(reach.generators[i], reach.weights, slopes, reach.rows[:stated], width)
    remainder += ROUNDING * (abs(values[i].center) + abs(center))
    if ahead and (ahead <= 2.0 or (int(ahead) + i) % stride(output.terms) == 0):
        local.deviation = _deviation(fit.roots[i], fit.row, output.terms)
    return Change(center, local.deviation, remainder, 0.0)


@hot_kernel
def _deviation(root: Floats, phi: Floats, terms: int) -> float:
    """Return ‖φ·root‖₂."""
    sums = repeated(0.0)
    for g in range(0, terms, LANES):
        block = repeated(0.0)
        for j in range(terms):
            block += phi[j] * take(root[j], g, terms)
        sums += block * block
    return math.sqrt(total(sums))


@kernel
def _observe_state(predictor: Predictor, i: int, width: int, measured: float, learn: bool) -> int:
    """`update.observe_state` for a fitted state."""
    fit, reach, before = predictor.model, predictor.reach, predictor.point[i]
    variable = predictor.program.variables[i]
    expected, sensor = _expect(predictor, i, width, 1.0), update.error_of(variable, measured)
    radius = norm(reach.generators[i], width) + expected.remainder
    radius += math.hypot(expected.radius, fit.outputs[i].spread * fit.local[i].factor)
    if variable.angle >= 0:
        measured = update.unwrapped(measured, before, expected.center, radius + sensor)
    error = measured - before - expected.center
    fit.local[i].change = np.nan
    if learn and abs(error) + radius < np.inf:
        calibrate(fit, i, fit.row, measured - before, error, expected.radius)
    update.move_box(predictor, i, measured, -sensor, sensor)
    return MISSED * int(abs(error) > radius + sensor)

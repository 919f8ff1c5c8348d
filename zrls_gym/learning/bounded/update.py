"""Learning a set of models: each measurement is checked against its prediction, then cuts it."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.references import by_reference
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import norm
from zrls_gym.learning.bounded.recovery import inflate, is_suspect, open_ranges, restart
from zrls_gym.learning.predictor import JUMPED, MISSED, Predictor
from zrls_gym.models import model_file
from zrls_gym.models.model_set import ModelSet, age, confine, contract, copy_model, correct
from zrls_gym.models.prior import UNKNOWN_RANGE, prior
from zrls_gym.reach import tube
from zrls_gym.reach.change import Change, expect, noise_bound
from zrls_gym.reach.program import Program
from zrls_gym.spec.schema import Spec

_UNSTATED = UNKNOWN_RANGE[1] - UNKNOWN_RANGE[0]


@by_reference
class Bounded(Predictor):
    """A predictor whose model is a `ModelSet`. While the spec's bounds hold, its sets are sure."""

    @hot_kernel
    def start(self, point: Floats, spread: Floats) -> int:
        return tube.start(self.program, self.reach, point, spread)

    @hot_kernel
    def advance(self, width: int, ahead: float, doubt: float) -> int:
        return tube.advance(self.program, self.model, self.reach, width, ahead, doubt)

    @kernel
    def observe(self, action: Floats, measured: Floats, learn: bool) -> int:
        learn &= self.steps[0] >= self.program.warm_up
        width, flags = begin_step(self, action), 0
        for i in range(len(measured)):
            flags |= observe_state(self, self.model, i, width, measured[i], learn)
        return end_step(self, measured, flags)

    @hot_kernel
    def copy_model(self, source: Self) -> None:
        copy_model(self.model, source.model)

    @staticmethod
    def new_model(spec: Spec, program: Program) -> ModelSet:
        return prior(spec)

    @property
    def bounded(self) -> ModelSet:
        model: ModelSet = self.model
        return model

    def boxes(self) -> Iterator[Records]:
        yield from self.bounded.coefficients

    def describe(self, spec: Spec) -> model_file.Document:
        return model_file.describe(spec, self.model)

    def fill(self, spec: Spec, document: model_file.Document) -> None:
        model_file.fill(spec, self.model, document)


@kernel
def begin_step(predictor: Predictor, action: Floats) -> int:
    """Enclose the terms over the last box, move its lags on, and return its width."""
    program, reach = predictor.program, predictor.reach
    point, spread = predictor.point, predictor.spread
    predictor.steps[0] += 1
    width = predictor.start(point, spread)
    tube.load_action(program, reach, action, width)
    tube.run_terms(program, reach, width)
    for i in range(len(point) - 1, len(program.noise) - 1, -1):
        source = program.variables[i].source
        point[i] = reach.registers.values[source].center
        spread[i] = spread[source] if source < len(point) else 0.0
    return width


@kernel
def observe_state(
    predictor: Predictor, model: ModelSet, i: int, width: int, measured: float, learn: bool
) -> int:
    """Check, learn and move on one state, and return its flag if it was outside its prediction."""
    program, reach, before = predictor.program, predictor.reach, predictor.point[i]
    variable, sensor = program.variables[i], error_of(program.variables[i], measured)
    expected = expect(program, model, reach, i, width, 1.0)
    # What is unknown about the last state, as it shows in this one.
    carried = norm(reach.generators[i], width)
    radius = carried + expected.remainder
    radius += expected.radius + noise_bound(model.outputs[i], expected.stated_noise)
    if variable.angle >= 0:
        measured = unwrapped(measured, before, expected.center, radius + sensor)
        if not radius + sensor < math.pi and _has_ranges(model, i):
            learn, radius = False, np.inf
    error = measured - before - expected.center
    missed = abs(error) > radius + sensor

    age(model, i)
    # A term that is undefined here has predicted nothing and teaches nothing.
    if learn and abs(error) + radius < np.inf and not variable.given:
        _fit(model, i, reach.phi, expected, measured - before, carried + sensor, missed)
    confine(model, i, reach.phi)

    low, high = -sensor, sensor
    # A given state may have jumped by less than its sensor can show.
    if not missed and radius < np.inf and variable.sensor > 0.0 and not variable.given:
        low, high = max(low, -error - radius), min(high, radius - error)
    move_box(predictor, i, measured, low, high)
    return int(missed) * (JUMPED if variable.given else MISSED)


@kernel
def end_step(predictor: Predictor, measured: Floats, flags: int) -> int:
    """Finish the box of the new state, and pass the step's flags on."""
    variables = predictor.program.variables
    for i in range(len(measured) if flags & MISSED else 0):
        # Predictions have been proved wrong, so they may not cut any measurement.
        predictor.point[i] = predictor.reach.center[i]
        predictor.spread[i] = error_of(variables[i], measured[i])
    tube.wrap_angles(variables, predictor.point)
    return flags


@hot_kernel
def move_box(predictor: Predictor, i: int, measured: float, low: float, high: float) -> None:
    """Say that state `i` is now from `low` to `high` away from its measurement."""
    predictor.reach.center[i], predictor.point[i] = measured, measured + (low + high) / 2
    predictor.spread[i] = (high - low) / 2 + ROUNDING * abs(measured) if low or high else 0.0


@hot_kernel
def error_of(variable: Records, measured: float) -> float:
    """Return the most that a measurement is off."""
    return float(variable.sensor + variable.rounding * abs(measured))


@hot_kernel
def unwrapped(measured: float, before: float, change: float, radius: float) -> float:
    """Return the turn of an angle that its predicted change singles out, or else the nearest."""
    turn = measured - before - (change if radius < math.pi else 0.0)
    return float(measured - math.tau * np.rint(turn / math.tau))


@kernel
def _fit(
    model: ModelSet,
    i: int,
    phi: Floats,
    expected: Change,
    change: float,
    unseen: float,
    missed: bool,
) -> None:
    """Fit output `i` to a change, of which up to `unseen` is due to the sensors."""
    output = model.outputs[i]
    if is_suspect(output, missed):
        inflate(output, expected, max(0.0, abs(change - expected.center) - unseen))
        missed |= open_ranges(model, i, phi, expected.stated_noise)
    rounding = expected.remainder + ROUNDING * (abs(change) + expected.radius)
    noise = noise_bound(output, expected.stated_noise) + rounding + unseen
    if not missed or restart(model, i, phi, change, noise):
        correct(model, i, phi, change, noise, True)
        contract(model, i, phi, change, noise)


@kernel
def _has_ranges(model: ModelSet, i: int) -> bool:
    for j in range(model.outputs[i].terms):
        if model.coefficients[i, j].ceiling - model.coefficients[i, j].floor >= _UNSTATED:
            return False
    return True

"""Kernels that check a measurement against its prediction, and then learn from it."""

import math

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import kernel
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import norm
from zrls_gym.learning.calibration import calibrate, calm, correlate
from zrls_gym.learning.recovery import inflate, is_suspect, restart
from zrls_gym.models.model_set import ModelSet, age, confine, contract, correct
from zrls_gym.models.prior import UNKNOWN_RANGE
from zrls_gym.reach.change import Change, expect, noise_bound
from zrls_gym.reach.enclosure import run_tape
from zrls_gym.reach.program import CALIBRATED, Program
from zrls_gym.reach.tube import Reach, load_action, start, wrap_angles

MISSED, JUMPED = 1, 2
"""Flags of a step: a learned state, or a given one, was measured outside its prediction."""
_UNSTATED = UNKNOWN_RANGE[1] - UNKNOWN_RANGE[0]


@kernel
def observe(
    program: Program,
    model: ModelSet,
    reach: Reach,
    point: Floats,
    spread: Floats,
    steps: Ints,
    action: Floats,
    measured: Floats,
    learn: bool,
) -> int:
    """Take in the step from `point ± spread` under `action` to `measured`, and return its flags.

    That box, of the states and their lags, then moves on, as does the count `steps[0]`. Without
    `learn` the model set only ages.
    """
    learn &= steps[0] >= program.warm_up
    for i in range(len(model.scatter) if steps[0] == 0 else 0):
        calm(model.outputs[i])
    steps[0] += 1
    width = start(program, reach, point, spread)
    load_action(program, reach, action, width)
    run_tape(program.tape, reach.registers, program.terms_start, len(program.tape), width)
    for i in range(len(point) - 1, len(measured) - 1, -1):
        source = program.variables[i].source
        point[i] = reach.registers.values[source].center
        spread[i] = spread[source] if source < len(point) else 0.0
    flags = 0
    for i in range(len(measured)):
        if _observe_state(program, model, reach, i, width, point, spread, measured[i], learn):
            flags |= JUMPED if program.variables[i].given else MISSED
    for i in range(len(measured) if flags & MISSED else 0):
        # Predictions have been proved wrong, so they may not cut any measurement.
        point[i], spread[i] = reach.center[i], _error_of(program.variables[i], measured[i])
    if learn:
        correlate(model)
    wrap_angles(program.variables, point)
    return flags


@kernel
def _observe_state(
    program: Program,
    model: ModelSet,
    reach: Reach,
    i: int,
    width: int,
    point: Floats,
    spread: Floats,
    measured: float,
    learn: bool,
) -> bool:
    """Check, learn and move on one state, and say whether it was outside its prediction.

    Its measurement is left in `reach.center`, turned as `point` is if it is an angle.
    """
    variable, sure = program.variables[i], program.noise[i] != CALIBRATED
    expected = expect(program, model, reach, i, width, 1.0)
    # What is unknown about the last state, as it shows in this one.
    carried = norm(reach.generators[i], width)
    noise = noise_bound(model.outputs[i], expected.stated_noise)
    radius = carried + expected.remainder
    radius += expected.radius + noise if sure else math.hypot(expected.radius, noise)
    sensor = _error_of(variable, measured)
    if variable.angle >= 0:
        # Of the turns that the measurement may stand for, the prediction must single out one.
        told = radius + sensor < math.pi
        turn = measured - point[i] - (expected.center if told else 0.0)
        measured -= math.tau * np.rint(turn / math.tau)
        if not told and sure and _has_ranges(model, i):
            learn, radius = False, np.inf
    change, unseen = measured - point[i], carried + sensor
    error = change - expected.center
    missed = abs(error) > radius + sensor
    # A term that is undefined here has predicted nothing and teaches nothing.
    learn &= abs(error) + radius < np.inf and not variable.given
    if sure:
        age(model, i)
        if learn:
            _fit(model, i, reach.phi, expected, change, unseen, missed)
        confine(model, i, reach.phi)
    elif learn:
        calibrate(model, i, reach.phi, change, error, expected.radius, program.forgetting)

    low, high = -sensor, sensor
    # A given state may have jumped by less than its sensor can show.
    if sure and not missed and radius < np.inf and variable.sensor > 0.0 and not variable.given:
        low, high = max(low, -error - radius), min(high, radius - error)
    reach.center[i], point[i] = measured, measured + (low + high) / 2
    spread[i] = (high - low) / 2 + ROUNDING * abs(measured) if sensor else 0.0
    return bool(missed)


@kernel
def _error_of(variable: Records, measured: float) -> float:
    """Return the most that a measurement is off."""
    return float(variable.sensor + variable.rounding * abs(measured))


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

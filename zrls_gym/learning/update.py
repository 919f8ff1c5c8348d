"""Kernels that check a measurement against its prediction, and then learn from it."""

import math

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym._base.jit import kernel
from zrls_gym._base.rounding import ROUNDING
from zrls_gym.learning.recovery import (
    calibrate,
    forget,
    inflate,
    is_suspect,
    restart,
)
from zrls_gym.models.model_set import ModelSet, age, confine, contract, correct
from zrls_gym.reach.enclosure import run_tape
from zrls_gym.reach.program import CALIBRATED, Program
from zrls_gym.reach.tube import Reach, expect, load_action, noise_bound, start, wrap_angles

_AVERAGING = 0.25
"""A calibrated bound covers the worst recent error. Over many rows such errors mostly cancel, so a
row is fitted with this share of it."""


@kernel
def observe(
    program: Program,
    model: ModelSet,
    reach: Reach,
    point: Floats,
    steps: Ints,
    action: Floats,
    measured: Floats,
    learn: bool,
) -> bool:
    """Take in the step from `point` under `action` to `measured`, and say whether it was a miss.

    `point`, the states and their lags, then moves on, as does the count `steps[0]`. Without `learn`
    the set only ages.
    """
    learn &= steps[0] >= program.warm_up
    steps[0] += 1
    width = start(program, reach, point)
    load_action(program, reach, action, width)
    run_tape(program.tape, reach.registers, program.terms_start, len(program.tape), width)
    missed = False
    for i in range(len(point) - 1, len(measured) - 1, -1):
        point[i] = reach.registers.values[program.variables[i].source].center
    for i in range(len(measured)):
        change = measured[i] - point[i]
        if program.variables[i].angle >= 0:
            change -= 2 * math.pi * np.rint(change / (2 * math.pi))
        missed |= _observe_output(program, model, reach, i, change, learn)
        point[i] = point[i] + change if program.variables[i].angle >= 0 else measured[i]
    wrap_angles(program.variables, point)
    return missed


@kernel
def _observe_output(
    program: Program, model: ModelSet, reach: Reach, i: int, change: float, learn: bool
) -> bool:
    output = model.outputs[i]
    expected = expect(program, model, reach, i, 1.0)
    residual = abs(change - expected.center)
    allowed = expected.radius + expected.remainder + noise_bound(output, expected.stated_noise)
    missed = residual > allowed
    age(model, i)
    # A term that is undefined here has predicted nothing and teaches nothing.
    if learn and residual + allowed < np.inf:
        rounding = expected.remainder + ROUNDING * (abs(change) + expected.radius)
        if program.noise[i] == CALIBRATED:
            calibrate(output, expected, residual, missed)
            surprise = residual / allowed if allowed > 0.0 else 1.0
            forget(model, i, reach.phi, program.forgetting, surprise)
            sure, noise, fits = False, _AVERAGING * output.slack + rounding, True
        else:
            if is_suspect(output, missed):
                inflate(output, expected, residual)
            sure, noise = True, noise_bound(output, expected.stated_noise) + rounding
            fits = not missed or restart(model, i, reach.phi, change, noise)
        if fits:
            correct(model, i, reach.phi, change, noise, sure)
        if fits and sure:
            contract(model, i, reach.phi, change, noise)
    confine(model, i, reach.phi)
    return bool(missed)

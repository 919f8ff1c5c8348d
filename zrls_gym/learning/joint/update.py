"""A step of the joint set: each piece is moved by the spec's equations, then cut by the sensors."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym._base.references import by_reference
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import add, clear, norm, scale
from zrls_gym.learning.bounded.recovery import inflate, is_suspect
from zrls_gym.learning.bounded.update import error_of
from zrls_gym.learning.joint import saved
from zrls_gym.learning.joint.pieces import (
    LINKED,
    LOOSE,
    RULED_OUT,
    VAST,
    JointSet,
    loosen,
    new_joint_set,
    widen,
)
from zrls_gym.learning.predictor import JUMPED, MISSED, Predictor
from zrls_gym.models.model_file import Document
from zrls_gym.models.model_set import ModelSet, age, confine, copy_model, correct, make_room
from zrls_gym.reach import tube
from zrls_gym.reach.change import Change, noise_bound
from zrls_gym.reach.enclosure import run_tape, store
from zrls_gym.reach.program import Program
from zrls_gym.reach.unknowns import run_shared
from zrls_gym.spec.schema import Spec

_NONE = -1


@by_reference
class Joint(Predictor):
    """A predictor whose model is a `JointSet`. Tubes start from its box of states and unknowns.

    A measurement has an entry for each state that is not hidden.
    """

    @hot_kernel
    def start(self, point: Floats, spread: Floats) -> int:
        return tube.start(self.program, self.reach, point, spread)

    @hot_kernel
    def advance(self, width: int, ahead: float, doubt: float) -> int:
        return tube.advance(self.program, self.model.bounded, self.reach, width, ahead, doubt)

    @kernel
    def observe(self, action: Floats, measured: Floats, learn: bool) -> int:
        joint, count = self.model, len(self.model.standing)
        learn &= self.steps[0] >= self.program.warm_up
        _empty(joint.predicted)
        for k in range(count):
            if joint.standing[k] != RULED_OUT:
                _predict(self, k, action)
                _join(joint.predicted, joint.pieces.coefficients[k])
        flags, culprit = _read(self, measured), _NONE
        _empty(joint.found)
        for k in range(count):
            if joint.standing[k] != RULED_OUT:
                culprit = max(culprit, _correct(self, k, learn))
        missed = joint.found[0, 0] == np.inf
        _judge_noise(self, culprit if missed else _NONE)
        if missed:
            _start_afresh(self, learn)
        _finish(self)
        return int(flags | MISSED * missed)

    @hot_kernel
    def copy_model(self, source: Self) -> None:
        copy_model(self.model.bounded, source.model.bounded)

    @staticmethod
    def new_model(spec: Spec, program: Program) -> JointSet:
        return new_joint_set(spec, program)

    @property
    def bounded(self) -> ModelSet:
        model: ModelSet = self.model.bounded
        return model

    def boxes(self) -> Iterator[Records]:
        yield from self.bounded.coefficients

    def describe(self, spec: Spec) -> Document:
        return saved.describe(spec, self.model)

    def fill(self, spec: Spec, document: Document) -> None:
        saved.fill(spec, self.model, document)


@kernel
def _predict(predictor: Joint, k: int, action: Floats) -> None:
    """Move piece `k` on by a step."""
    program, joint, size = predictor.program, predictor.model, len(predictor.point)
    pieces, (values, slopes) = joint.pieces, joint.work.registers
    rows, generators = pieces.coefficients[k], pieces.generators[k]
    for i in range(size if joint.standing[k] == LOOSE or predictor.steps[0] == 0 else 0):
        center, spread = predictor.point[i], predictor.spread[i]
        loosen(pieces, k, i, center - spread, center + spread)
    age(pieces, k)
    width = _load(predictor, k, action)
    for i in range(size - 1, len(program.noise) - 1, -1):
        source = program.variables[i].source
        if program.variables[i].reading >= 0:
            loosen(pieces, k, i, predictor.point[source], predictor.point[source])
        elif source < size:
            rows[i] = rows[source]
            scale(generators[i], 1.0, generators[source], width)
        else:
            loosen(pieces, k, i, action[source - size], action[source - size])
    for i in range(len(program.noise)):
        row, register = rows[i], program.terms[i, 0]
        change, stated = values[register], values[program.noise[i]].high
        joint.noise[i] = 0.0 if stated <= 0.0 else stated
        magnitude = abs(row.center) + values[i].radius + abs(change.center) + change.radius
        unsure = noise_bound(joint.outputs[i], joint.noise[i])
        unsure += ROUNDING * (magnitude + math.pi * (program.variables[i].angle >= 0))
        if not magnitude + unsure < VAST:
            loosen(pieces, k, i, -VAST, VAST)
            continue
        add(generators[i], change.scale, slopes[register - change.back], width)
        widen(pieces, k, i, change.error + unsure)
        row.center += change.center
        radius = norm(generators[i], pieces.outputs[k].size)
        row.low = max(row.center - radius, row.low + change.low - unsure)
        row.high = min(row.center + radius, row.high + change.high + unsure)
    for j in range(len(program.unknowns)):
        joint.before[0, k, j], joint.before[1, k, j] = rows[size + j].low, rows[size + j].high


@kernel
def _load(predictor: Joint, k: int, action: Floats) -> int:
    """Enclose each state's change over piece `k`, and return the piece's width."""
    program, work, size = predictor.program, predictor.model.work, len(predictor.point)
    pieces, (values, slopes) = predictor.model.pieces, work.registers
    rows, generators, first = pieces.coefficients[k], pieces.generators[k], pieces.outputs[k].size
    width = pieces.outputs[k].size = first + len(program.shared)
    for i in range(len(rows)):
        clear(generators[i], first, width)
    for i in range(size):
        work.center[i] = rows[i].center
        scale(work.generators[i], 1.0, generators[i], width)
    tube.load_state(program, work, width)
    for j in range(len(program.unknowns)):
        row, value = rows[size + j], values[program.unknowns[j]]
        spread = scale(slopes[program.unknowns[j]], 1.0, generators[size + j], width)
        store(value, row.center, spread, 0.0)
        value.low, value.high = row.low, row.high
    tube.load_action(program, work, action, width)
    start = run_shared(program, work.registers, first, width, 1.0)
    run_tape(program.tape, work.registers, start, len(program.tape), width)
    return int(width)


@kernel
def _read(predictor: Joint, measured: Floats) -> int:
    """Put each measurement at its state's place, and return the flag of a given state's jump."""
    joint, flags, entry = predictor.model, 0, 0
    for i in range(len(joint.readings)):
        variable, low, high = (
            predictor.program.variables[i],
            joint.predicted[0, i],
            joint.predicted[1, i],
        )
        if variable.hidden:
            continue
        reading, entry = measured[entry], entry + 1
        if variable.angle >= 0:
            near = (low + high) / 2 if high - low < math.tau else predictor.point[i]
            reading -= math.tau * np.rint((reading - near) / math.tau)
        joint.readings[i], error = reading, _error(predictor, i, reading)
        if variable.given and not low - error <= reading <= high + error:
            flags = JUMPED
    return flags


@hot_kernel
def _error(predictor: Joint, i: int, reading: float) -> float:
    """Return the most that a reading is off. An angle was rounded in some other turn."""
    variable = predictor.program.variables[i]
    return error_of(variable, max(abs(reading), math.tau * (variable.angle >= 0)))


@kernel
def _correct(predictor: Joint, k: int, learn: bool) -> int:
    """Cut piece `k` by the readings, or else return a state whose reading rules it out."""
    joint, culprit, size = predictor.model, _NONE, len(predictor.point)
    for i in range(len(joint.readings)):
        if culprit == _NONE and not predictor.program.variables[i].hidden:
            culprit = _NONE if _cut(predictor, k, i) else i
    joint.standing[k] = LINKED if culprit == _NONE else RULED_OUT if learn else LOOSE
    if culprit == _NONE:
        confine(joint.pieces, k, joint.pick)
        _join(joint.found, joint.pieces.coefficients[k])
    if not learn:
        for j in range(joint.before.shape[2]):
            low, high = joint.before[0, k, j], joint.before[1, k, j]
            loosen(joint.pieces, k, size + j, low, high)
        make_room(joint.pieces, k)
    return culprit


@kernel
def _cut(predictor: Joint, k: int, i: int) -> bool:
    """Cut piece `k` by the reading of state `i`, and say whether anything is left of it."""
    joint, variable = predictor.model, predictor.program.variables[i]
    pieces, reading = joint.pieces, joint.readings[i]
    rows, error = pieces.coefficients[k], _error(predictor, i, reading)
    low, high = reading - error, reading + error
    span = joint.predicted[1, i] - joint.predicted[0, i] + 2 * error
    # A given state may have jumped, and a wide angle may be in any turn.
    if variable.given or not span < (math.tau if variable.angle >= 0 else VAST):
        loosen(pieces, k, i, low, high)
        return True
    if not _meets(pieces, k, i, low, high):
        return False
    clear(joint.pick, 0, len(rows))
    joint.pick[i] = 1.0
    correct(pieces, k, joint.pick, reading, error, True)
    rows[i].low, rows[i].high = max(rows[i].low, low), min(rows[i].high, high)
    if error == 0.0:
        loosen(pieces, k, i, reading, reading)
    met = True
    for j in range(len(rows)):
        met &= _meets(pieces, k, j, rows[j].low, rows[j].high)
    return met


@kernel
def _meets(pieces: ModelSet, k: int, i: int, low: float, high: float) -> bool:
    """Say whether an interval meets both the zonotope and the box in one row, rounding aside."""
    row, radius = pieces.coefficients[k, i], norm(pieces.generators[k, i], pieces.outputs[k].size)
    pad = ROUNDING * (abs(row.center) + radius)
    least, most = max(row.low, row.center - radius), min(row.high, row.center + radius)
    return bool(low <= most + pad and high >= least - pad)


@kernel
def _judge_noise(predictor: Joint, culprit: int) -> None:
    """Count a miss against its state, and raise the noise bounds that misses have disproved."""
    joint = predictor.model
    for i in range(len(joint.readings)):
        low, high, reading = joint.predicted[0, i], joint.predicted[1, i], joint.readings[i]
        if is_suspect(joint.outputs[i], i == culprit) and high - low < VAST:
            residual = abs(reading - (low + high) / 2) - _error(predictor, i, reading)
            expected = Change(0.0, (high - low) / 2, 0.0, joint.noise[i])
            inflate(joint.outputs[i], expected, max(0.0, residual))


@kernel
def _start_afresh(predictor: Joint, learn: bool) -> None:
    """After a miss, return to the ranges and the readings, and guess widely at what is hidden."""
    joint, size = predictor.model, len(predictor.point)
    for i in range(size):
        low, high = joint.predicted[0, i], joint.predicted[1, i]
        if predictor.program.variables[i].hidden:
            low, high = 2 * low - high, 2 * high - low
        elif i < len(joint.readings):
            error = _error(predictor, i, joint.readings[i])
            low, high = joint.readings[i] - error, joint.readings[i] + error
        joint.found[0, i], joint.found[1, i] = low, high
    for k in range(len(joint.standing) * learn):
        joint.standing[k], joint.pieces.outputs[k].size = LOOSE, 0
        for j in range(joint.ranges.shape[2]):
            loosen(joint.pieces, k, size + j, joint.ranges[0, k, j], joint.ranges[1, k, j])


@kernel
def _finish(predictor: Joint) -> None:
    """Give tubes the hull of the pieces, with each angle turned to within ±π."""
    joint, point, spread = predictor.model, predictor.point, predictor.spread
    predictor.steps[0] += 1
    for i in range(len(point)):
        low, high = joint.found[0, i], joint.found[1, i]
        point[i] = joint.pick[i] = (low + high) / 2
        spread[i] = (high - low) / 2 + ROUNDING * abs(point[i]) if low < high else 0.0
    tube.wrap_angles(predictor.program.variables, point)
    _empty(joint.found)
    for k in range(len(joint.standing)):
        for i in range(len(point)):
            row, turn = joint.pieces.coefficients[k, i], point[i] - joint.pick[i]
            row.center, row.low, row.high = row.center + turn, row.low + turn, row.high + turn
        if joint.standing[k] != RULED_OUT:
            _join(joint.found, joint.pieces.coefficients[k])
    for j in range(len(predictor.program.unknowns)):
        box = joint.bounded.coefficients[len(joint.readings), j]
        box.low, box.high = joint.found[0, len(point) + j], joint.found[1, len(point) + j]


@kernel
def _empty(hull: Floats) -> None:
    for i in range(hull.shape[1]):
        hull[0, i], hull[1, i] = np.inf, -np.inf


@kernel
def _join(hull: Floats, rows: Records) -> None:
    for i in range(len(rows)):
        hull[0, i], hull[1, i] = min(hull[0, i], rows[i].low), max(hull[1, i], rows[i].high)

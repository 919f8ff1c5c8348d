"""Kernels that follow the fallback's tube from a set of states, and say how it ends.

A constraint holds at a step if its enclosure over the set does. It also holds if it had more room
at the start than the movement since can have taken. That settles what no enclosure can: a state
that stands on its limit, or the distance to a hazard that may be anywhere.
"""

import math
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import kernel
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import scale
from zrls_gym.models.model_set import ModelSet, interval
from zrls_gym.reach.enclosure import run_tape
from zrls_gym.reach.linearization import ABS, COS, HYPOT, LINEAR, MAX, MIN, OR, SIN, TANH
from zrls_gym.reach.program import Program
from zrls_gym.reach.tube import (
    Reach,
    advance,
    breaks,
    is_enclosed,
    load_fallback,
    load_plan,
    load_state,
    margin,
)
from zrls_gym.reach.unknowns import load_unknowns

OUTSIDE, HOME, AT_GOAL, UNSAFE, CREEPING, ADRIFT = range(6)
"""How a tube ends. A creeping one has parked too near a limit, and one adrift has not arrived."""


class Goal(NamedTuple):
    """The states with low ≤ rows·x ≤ high, which from there move by at most `slack`."""

    rows: Floats  # (rows, variables)
    low: Floats
    high: Floats
    around: Floats  # (variables,) a point of it, from which angles are counted
    slack: Floats  # (variables, variables or 0) generators


class Rules(NamedTuple):
    """When a tube ends."""

    steps: int
    screen: int = 0  # only starts that keep the first so many constraints count
    guarded: bool = True  # whether it ends where it may be unsafe
    stay: int = 0  # how many sets in a row must be home; 0 if home does not end it
    aimed: bool = False  # whether the goal ends it
    watched: int = -1  # a culprit, whose room at the last step is all that is wanted
    planned: bool = False  # whether it is a shield's tube, which does not switch between actions


class Log(NamedTuple):
    """What is noted along a tube."""

    moved: Floats  # (variables,) a bound on each state's whole movement
    spans: Floats  # (2, variables) the least and the most that each row of the goal has been
    spare: Floats  # (constraints,) the room that each is known to have had at the start
    changes: Floats  # (registers,) scratch


class Course(NamedTuple):
    """How a tube ended, and if it failed, at which step and by which constraint."""

    end: int
    step: int
    culprit: int  # a constraint's index, or their count plus that of a row of the goal
    room: float  # its margin there


@kernel
def load_set(program: Program, reach: Reach, width: int) -> None:
    """`load_state`, compiled once and not at each use."""
    load_state(program, reach, width)


@kernel
def follow(
    program: Program,
    model: ModelSet,
    reach: Reach,
    axes: Floats,
    box: Floats,
    goal: Goal,
    rules: Rules,
    log: Log,
) -> Course:
    """Follow the fallback's tube from the points axes·p, for each p between the rows of `box`.

    Further columns of `box`, if it has any, confine the coefficients at the start.
    """
    values, width, count = reach.registers.values, len(reach.center), len(program.constraints)
    _begin(program, model, reach, axes, box)
    screen = program.constraints[: rules.screen]
    for k in range(len(screen)):
        if breaks(screen[k : k + 1], values):
            return Course(OUTSIDE, 0, k, np.inf)
    _open_log(program, screen, values, log)
    for k in range(len(screen) * (rules.steps > 0)):
        _trim(program, reach, screen[k])
    width = _make_way(program, reach, width)
    stayed, failure = rules.stay, Course(ADRIFT, rules.steps, 0, -np.inf)
    for step in range(1, rules.steps + 1):
        if rules.planned:
            load_plan(program, reach, width, 0)
        else:
            load_fallback(program, reach, width)
        load_unknowns(program, model, reach, float(step), 1.0)
        _log_movement(program, model, reach, width, float(step), log.moved)
        width = advance(program, model, reach, width, float(step), 1.0)
        if rules.guarded:
            room, culprit = _worst(program, 0, program.n_safe, values, log)
            if not (room >= 0.0 and is_enclosed(values, len(reach.center))):
                return Course(UNSAFE, step, culprit, room)
        if rules.stay:
            room, culprit = _worst(program, program.n_safe, count, values, log)
            stayed = stayed + 1 if room >= 0.0 else 0
            if stayed >= rules.stay:
                return Course(HOME, step, 0, room)
            if failure.room < room < 0.0:
                failure = Course(ADRIFT, step, culprit, room)
        if rules.aimed:
            room, culprit = _within(program, reach, width, goal, log.spans)
            if room >= 0.0:
                return _park(program, reach, width, goal.slack, step, log)
            if room > failure.room:
                failure = Course(ADRIFT, step, count + culprit, room)
    if rules.watched >= count:
        room = _within(program, reach, width, goal, log.spans)[0]
    elif rules.watched >= 0:
        room = margin(program.constraints[rules.watched : rules.watched + 1], values)
    else:
        return failure
    return Course(ADRIFT, rules.steps, rules.watched, room)


@kernel
def _begin(program: Program, model: ModelSet, reach: Reach, axes: Floats, box: Floats) -> None:
    size, (states, terms) = len(reach.center), model.coefficients.shape
    for i in range(size):
        reach.center[i] = 0.0
        for g in range(size):
            reach.center[i] += axes[i, g] * (box[0, g] + box[1, g]) / 2
            reach.generators[i, g] = axes[i, g] * (box[1, g] - box[0, g]) / 2
    for i in range(states):
        for j in range(terms):
            own, column = model.coefficients[i, j], size + i * terms + j
            own.low, own.high = own.floor, own.ceiling
            if column < box.shape[1]:
                own.low, own.high = box[0, column], box[1, column]
    load_set(program, reach, size)


@kernel
def _make_way(program: Program, reach: Reach, width: int) -> int:
    """Move the loaded start's generators behind those of the unknowns, and return its width."""
    for i in range(len(reach.center) * (reach.pinned > 0)):
        for g in range(width + reach.pinned - 1, -1, -1):
            reach.generators[i, g] = (
                reach.generators[i, g - reach.pinned] if g >= reach.pinned else 0.0
            )
    if reach.pinned:
        load_set(program, reach, width + reach.pinned)
    return width + reach.pinned


@kernel
def _trim(program: Program, reach: Reach, constraint: Records) -> None:
    """Slant the loaded start so that one face lies along a constraint that it crosses.

    With the constraint's value c + a·β ± e, the sum a·β replaces the weight that counts most in
    it, and ranges only as far as the constraint lets it. So a curved home needs far fewer pieces.
    """
    value, size = reach.registers.values[constraint.register], len(reach.center)
    slopes, pivot = reach.scratch, 0
    own = reach.registers.slopes[constraint.register - value.back]
    spread = scale(slopes, value.scale, own, size)
    for g in range(size):
        if abs(slopes[g]) > abs(slopes[pivot]):
            pivot = g
    error = value.error + 1e3 * ROUNDING * (abs(value.center) + spread)
    low = max(-spread, constraint.low - value.center - error)
    high = min(spread, constraint.high - value.center + error)
    if not (value.error < spread and 0.0 <= high - low < 1.98 * spread):
        return
    for i in range(size):
        along = reach.generators[i, pivot] / slopes[pivot]
        for g in range(size):
            reach.generators[i, g] -= along * slopes[g]
        reach.generators[i, pivot] = along * (high - low) / 2
        reach.center[i] += along * (low + high) / 2
    load_set(program, reach, size)


@kernel
def _worst(program: Program, first: int, stop: int, values: Records, log: Log) -> tuple[float, int]:
    """Return the margin of some constraints, and the index of the one that sets it."""
    least, culprit, bounded = np.inf, first, False
    for k in range(first, stop):
        room, constraint = margin(program.constraints[k : k + 1], values), program.constraints[k]
        if room < 0.0 <= log.spare[k]:
            if not bounded:
                _bound_changes(program, log.moved, log.changes)
            bounded = True
            room = 0.0 if log.changes[constraint.register] * (1 + 1e-9) <= log.spare[k] else room
        if room < least:
            least, culprit = room, k
    return least, culprit


@kernel
def _open_log(program: Program, screen: Records, values: Records, log: Log) -> None:
    """Note each constraint's room at the start, which keeps those of `screen`."""
    for i in range(len(log.moved)):
        log.moved[i], log.spans[0, i], log.spans[1, i] = 0.0, np.inf, -np.inf
    for k in range(len(program.constraints)):
        own = program.constraints[k]
        low, high = values[own.register].low, values[own.register].high
        if not low <= high:
            low, high = -np.inf, np.inf
        for j in range(len(screen)):
            if screen[j].register == own.register:
                low, high = max(low, screen[j].low), min(high, screen[j].high)
        below = low - own.low if own.low > -np.inf else np.inf
        log.spare[k] = min(below, own.high - high if own.high < np.inf else np.inf)


@kernel
def _bound_changes(program: Program, moved: Floats, changes: Floats) -> None:
    """Bound how far each constraint's register has changed, by the slopes that none exceeds."""
    for i in range(len(moved)):
        # A lag's movement is not logged. An expression that can tell a whole turn jumps at ±π.
        known = i < len(program.noise) and (program.variables[i].periodic or moved[i] == 0.0)
        changes[i] = moved[i] if known else np.inf
    for r in range(len(moved) + program.n_inputs + 1, program.fallback_start):
        row = program.tape[r]
        left, right = changes[row.left], changes[row.right]
        if row.op == LINEAR:
            changes[r] = abs(row.a) * left if row.a else 0.0
            changes[r] += abs(row.b) * right if row.b else 0.0
        elif row.op == HYPOT:
            changes[r] = math.hypot(left, right)
        elif row.op in (ABS, SIN, COS, TANH, MIN, MAX, OR) and left + right < np.inf:
            changes[r] = max(left, right)
        else:
            changes[r] = 0.0 if left + right == 0.0 else np.inf


@kernel
def _within(
    program: Program, reach: Reach, width: int, goal: Goal, spans: Floats
) -> tuple[float, int]:
    """Return how far the set is inside the goal, in its half-widths, and the row that says so."""
    least, culprit = np.inf, 0
    for row in range(len(goal.rows)):
        center = radius = magnitude = 0.0
        for i in range(len(reach.center)):
            angle, turns = program.variables[i].angle, 0.0
            if angle >= 0 and program.variables[i].periodic:
                turns = np.rint((reach.center[angle] - goal.around[angle]) / (2 * math.pi))
            center += goal.rows[row, i] * (reach.center[i] - 2 * math.pi * turns)
            value = reach.registers.values[i]
            magnitude += abs(goal.rows[row, i]) * (abs(value.center) + value.radius)
            # An angle that lies across ±π may be measured a whole turn away.
            radius += abs(goal.rows[row, i]) * value.error
        for g in range(width):
            along = 0.0
            for i in range(len(reach.center)):
                along += goal.rows[row, i] * reach.generators[i, g]
            radius += abs(along)
        half = (goal.high[row] - goal.low[row]) / 2
        radius += ROUNDING * magnitude
        if not abs(center) + radius < np.inf:
            center, radius = 0.0, np.inf
        spans[0, row] = min(spans[0, row], center - radius)
        spans[1, row] = max(spans[1, row], center + radius)
        room = 1.0 - (abs(center - goal.low[row] - half) + radius) / half
        if not room >= least:
            least, culprit = room, row
    return least, culprit


@kernel
def _park(program: Program, reach: Reach, width: int, slack: Floats, step: int, log: Log) -> Course:
    """End a tube at its goal, unless the movement that is still to come may make it unsafe."""
    if slack.shape[1] == 0:
        return Course(AT_GOAL, step, 0, 0.0)
    for i in range(len(slack)):
        for g in range(slack.shape[1]):
            reach.generators[i, width + g] = slack[i, g]
            log.moved[i] += abs(slack[i, g])
    load_set(program, reach, width + slack.shape[1])
    room, culprit = _worst(program, 0, program.n_safe, reach.registers.values, log)
    return Course(AT_GOAL if room >= 0.0 else CREEPING, step, culprit, room)


@kernel
def _log_movement(
    program: Program, model: ModelSet, reach: Reach, width: int, ahead: float, moved: Floats
) -> None:
    """Add a bound on each state's change in the coming step.

    The terms are run for this, since after the step some of their registers hold the next set.
    """
    values = reach.registers.values
    run_tape(program.tape, reach.registers, program.terms_start, len(program.tape), width)
    for i in range(len(program.noise)):
        if not values[program.noise[i]].high <= 0.0:
            moved[i] += values[program.noise[i]].high
        for j in range(model.outputs[i].terms):
            term = values[program.terms[i, j]]
            low, high = interval(model.coefficients[i, j], ahead)
            moved[i] += max(-low, high) * max(-term.low, term.high)

"""Kernels that follow the fallback's tube from a set of states, and say how it ends."""

import math
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import kernel
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._base.rows import scale
from zrls_gym.models.model_set import ModelSet, interval
from zrls_gym.reach.program import CALIBRATED, Program
from zrls_gym.reach.tube import (
    Reach,
    advance,
    breaks,
    load_fallback,
    load_state,
    margin,
)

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
    stated: Records,
    axes: Floats,
    box: Floats,
    goal: Goal,
    rules: Rules,
    log: Floats,
) -> Course:
    """Follow the fallback's tube from the points axes·p, for each p between the rows of `box`.

    `stated` are the constraints that screen the start, where the program's may have been lifted.
    Further columns of `box`, if it has any, confine the coefficients at the start. `log[0]` gets a
    bound on each state's whole movement, and `log[1]` on how far each row of the goal strays.
    """
    values, width = reach.registers.values, len(reach.center)
    _begin(program, model, reach, axes, box)
    screen = stated[: rules.screen]
    for k in range(len(screen)):
        if breaks(screen[k : k + 1], values):
            return Course(OUTSIDE, 0, k, np.inf)
    for k in range(len(screen) * (rules.steps > 0)):
        _trim(program, reach, screen[k])
    for i in range(width):
        log[0, i] = log[1, i] = 0.0
    safe, home = program.constraints[: program.n_safe], program.constraints[program.n_safe :]
    stayed, failure = rules.stay, Course(ADRIFT, rules.steps, 0, -np.inf)
    for step in range(1, rules.steps + 1):
        load_fallback(program, reach, width)
        width = advance(program, model, reach, width, float(step), 1.0)
        _log_movement(program, model, values, float(step), log[0])
        room, culprit = _worst(safe, values)
        if rules.guarded and not (room >= 0.0 and _is_enclosed(values, len(reach.center))):
            return Course(UNSAFE, step, culprit, room)
        if rules.stay:
            room, culprit = _worst(home, values)
            stayed = stayed + 1 if room >= 0.0 else 0
            if stayed >= rules.stay:
                return Course(HOME, step, 0, room)
            if failure.room < room < 0.0:
                failure = Course(ADRIFT, step, len(safe) + culprit, room)
        if rules.aimed:
            room, culprit = _within(program, reach, width, goal, log[1])
            if room >= 0.0:
                return _park(program, reach, width, goal.slack, step)
            if room > failure.room:
                failure = Course(ADRIFT, step, len(program.constraints) + culprit, room)
    if rules.watched >= len(program.constraints):
        room = _within(program, reach, width, goal, log[1])[0]
    elif rules.watched >= 0:
        room = _worst(stated[rules.watched : rules.watched + 1], values)[0]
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
def _is_enclosed(values: Records, size: int) -> bool:
    enclosed = True
    for i in range(size):
        enclosed &= values[i].low <= values[i].high
    return enclosed


@kernel
def _worst(constraints: Records, values: Records) -> tuple[float, int]:
    """Return the margin of some constraints, and the index of the one that sets it."""
    least, culprit = np.inf, 0
    for k in range(len(constraints)):
        room = margin(constraints[k : k + 1], values)
        if room < least:
            least, culprit = room, k
    return least, culprit


@kernel
def _within(
    program: Program, reach: Reach, width: int, goal: Goal, strays: Floats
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
        stray = abs(center - goal.low[row] - half) + radius + ROUNDING * magnitude
        if not stray < np.inf:
            stray = np.inf
        strays[row] = max(strays[row], stray)
        room = 1.0 - stray / half
        if not room >= least:
            least, culprit = room, row
    return least, culprit


@kernel
def _park(program: Program, reach: Reach, width: int, slack: Floats, step: int) -> Course:
    """End a tube at its goal, unless the movement that is still to come may make it unsafe."""
    if slack.shape[1] == 0:
        return Course(AT_GOAL, step, 0, 0.0)
    for i in range(len(slack)):
        for g in range(slack.shape[1]):
            reach.generators[i, width + g] = slack[i, g]
    load_set(program, reach, width + slack.shape[1])
    room, culprit = _worst(program.constraints[: program.n_safe], reach.registers.values)
    return Course(AT_GOAL if room >= 0.0 else CREEPING, step, culprit, room)


@kernel
def _log_movement(
    program: Program, model: ModelSet, values: Records, ahead: float, moved: Floats
) -> None:
    """Add a bound on each state's last change. The terms' registers still hold that step's."""
    for i in range(len(program.noise)):
        if program.noise[i] != CALIBRATED and not values[program.noise[i]].high <= 0.0:
            moved[i] += values[program.noise[i]].high
        for j in range(model.outputs[i].terms):
            term = values[program.terms[i, j]]
            low, high = interval(model.coefficients[i, j], ahead)
            moved[i] += max(-low, high) * max(-term.low, term.high)

"""Kernels that simulate one plant under the fallback, with an opponent for noise and sensors."""

import math
from typing import NamedTuple

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym.reach.enclosure import run_tape, store
from zrls_gym.reach.homes.courses import load_set
from zrls_gym.reach.program import Program
from zrls_gym.reach.tube import Reach, load_action, load_fallback, margin, wrap_angles

CLEARLY = -1e-7
"""A margin below this is a violation that rounding cannot explain."""
_BISECTIONS = 12


class Trials(NamedTuple):
    """Plants that the spec allows, each with a start and an opponent. Arrays have a row each."""

    starts: Floats  # (trials, variables)
    coefficients: Floats  # (trials, states, terms), constant
    noise: Floats  # (trials, states, 2): a share of the bound, and one that points outwards
    errors: Floats  # (trials, states, 2): the same for the sensors
    actions: Floats  # (trials, inputs), held before the fallback takes over
    lead_in: Floats  # (trials,) for how many steps


class Marks(NamedTuple):
    """Two points that trials refer to, and room to work."""

    anchor: Floats  # (variables,) at home: a start outside is pulled towards it. NaN if none is.
    middle: Floats  # (variables,) from which "outwards" counts
    true: Floats  # (variables,)
    seen: Floats  # (variables,) as measured
    action: Floats  # (inputs,)


class Run(NamedTuple):
    """What one trial came to."""

    least: float  # the least safe margin after it was home; +∞ if it never was
    at: int  # the step of that margin
    since: int  # the step at which it was home, or -1


@kernel
def roll(
    program: Program,
    reach: Reach,
    trials: Trials,
    k: int,
    marks: Marks,
    steps: int,
    path: Floats,
) -> Run:
    """Simulate trial `k` until it is unsafe, and record in `path` as much as fits.

    The sensors' register in `reach` must hold 0, since their errors are added here. With `steps`
    below 0 this only loads the set in `reach`: a kernel for that would lengthen every first start.
    """
    if steps < 0:
        load_set(program, reach, len(reach.center))
        return Run(np.inf, 0, -1)
    values, size = reach.registers.values, len(reach.center)
    anchor, middle, true, seen, action = marks
    _pull_home(program, reach, trials.starts[k], anchor, true)
    least, at, since, lead_in = np.inf, 0, -1, int(trials.lead_in[k])
    # Before an episode, the actions on their way are those of rest, which a home answers for.
    stayed = program.delay if lead_in == 0 else 0
    for step in range(steps + 1):
        for i in range(size):
            variable = program.variables[i]
            if i < len(program.noise):
                seen[i] = true[i] + variable.sensor * _share(
                    trials.errors[k, i], true[i], middle[i]
                )
            elif step == 0:
                seen[i] = true[i]
        inside = _load_point(program, reach, true)
        room = margin(program.constraints[: program.n_safe], values)
        if since >= 0 and -np.inf < room <= least:
            least, at = room, step
        stayed = stayed + 1 if inside and step >= lead_in else 0
        if since < 0 and stayed > program.delay:
            since = step
        if program.sensed:
            wrap_angles(program.variables, seen)
            _load_point(program, reach, seen)
        load_fallback(program, reach, size - len(true))
        for j in range(program.n_inputs):
            action[j] = trials.actions[k, j] if step < lead_in else values[size + j].center
        if step < len(path):
            for i in range(size + program.n_inputs):
                path[step, i] = true[i] if i < size else action[i - size]
        if step == steps or room < CLEARLY:
            break
        if program.sensed:
            _load_point(program, reach, true)
        _move(program, reach, trials, k, marks)
    return Run(least, at, since)


@kernel
def _move(program: Program, reach: Reach, trials: Trials, k: int, marks: Marks) -> None:
    """Take one step from the loaded point."""
    values, size, n_states = reach.registers.values, len(reach.center), len(program.noise)
    _, middle, true, seen, action = marks
    load_action(program, reach, action, 0)
    for j in range(len(program.unknowns)):
        store(values[program.unknowns[j]], trials.coefficients[k, n_states, j], 0.0, 0.0)
    run_tape(program.tape, reach.registers, program.terms_start, len(program.tape), 0)
    for i in range(size - 1, n_states - 1, -1):
        source = program.variables[i].source
        true[i] = values[source].center if program.variables[i].reading < 0 else seen[source]
        seen[i] = seen[source] if source < size else true[i]
    for i in range(n_states):
        bound = values[program.noise[i]].center
        true[i] += max(bound, 0.0) * _share(trials.noise[k, i], true[i], middle[i])
        for j in range(program.terms.shape[1]):
            if trials.coefficients[k, i, j] != 0.0:
                true[i] += trials.coefficients[k, i, j] * values[program.terms[i, j]].center
    wrap_angles(program.variables, true)


@kernel
def _share(habit: Floats, value: float, middle: float) -> float:
    return float(habit[0] + habit[1] * math.copysign(1.0, value - middle))


@kernel
def _pull_home(program: Program, reach: Reach, start: Floats, anchor: Floats, out: Floats) -> None:
    """Write the start, or if that is not home, home's edge on the way from there to the anchor."""
    inside, outside, share = 0.0, 1.0, 1.0
    for i in range(len(start)):
        out[i] = start[i]
    if math.isnan(anchor[0]) or _load_point(program, reach, out):
        return
    for attempt in range(_BISECTIONS + 1):
        share = (inside + outside) / 2 if attempt < _BISECTIONS else inside
        for i in range(len(start)):
            out[i] = anchor[i] + share * (start[i] - anchor[i])
        if _load_point(program, reach, out):
            inside = share
        else:
            outside = share


@kernel
def _load_point(program: Program, reach: Reach, point: Floats) -> bool:
    """Load a point, and say whether it is both safe and home."""
    for i in range(len(reach.center)):
        reach.center[i] = point[i]
    load_set(program, reach, len(reach.center) - len(program.variables))
    return margin(program.constraints, reach.registers.values) >= 0.0

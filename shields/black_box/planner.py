"""A planned way back: actions and feedback gains that keep the plant clear of its limits.

The plan is kept from step to step, and each step refines it by one pass of iterative LQR, which is
Gauss-Newton on the central model. It only proposes. Whether it is safe, its tube says.
"""

import math

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import allocating_kernel, kernel
from zrls_gym._base.rows import add, clear, dot, scale
from zrls_gym.reach.enclosure import store
from zrls_gym.reach.linearization import CLIP, linearize
from zrls_gym.reach.tangents import TANGENT
from zrls_gym.reach.tube import load_action, load_state, place
from zrls_gym.shields.black_box.horizon import usual_room
from zrls_gym.shields.black_box.memory import PLANNED
from zrls_gym.shields.black_box.risk import is_watched
from zrls_gym.shields.filter import PASSED, UNCERTIFIED, Filter


@kernel
def load_way(shield: Filter, step: int, width: int) -> None:
    """Make the inputs those of the plan at a step of a tube. After its end, its last law holds."""
    reach, actions = shield.predictor.reach, shield.actions
    values, slopes = reach.registers
    size, laws = len(reach.center), shield.own.way[min(step, shield.own.findings[0].steps - 1)]
    for j in range(len(laws)):
        row, center = slopes[size + j], laws[j, size] + dot(laws[j], reach.center, size)
        clear(row, 0, width)
        for i in range(size):
            add(row, laws[j, i], reach.generators[i], width)
        spread = scale(row, 1.0, row, width)
        line = linearize(CLIP, center - spread, center + spread, actions.low[j], actions.high[j])
        store(values[size + j], line.value, scale(row, line.slope, row, width), line.error)


@kernel
def is_wanted(shield: Filter) -> bool:
    """Say whether to plan after this step. It is dear, so only while the other ways back fail."""
    plan, findings, tuning = shield.plans[0], shield.own.findings[0], shield.own.tuning
    used = plan.status == UNCERTIFIED or plan.ending == PLANNED
    findings.wanted = tuning.patience if used or plan.status != PASSED else findings.wanted - 1
    findings.unused = 0 if used else findings.unused + (findings.wanted > 0)
    tried = findings.unused // tuning.trial % tuning.idle_period == 0
    return bool(findings.wanted > 0 and tried and len(shield.own.way))


@kernel
def shift(shield: Filter) -> None:
    """Drop the plan's first step, which is over."""
    way = shield.own.way
    for step in range(1, shield.own.findings[0].steps):
        copy_laws(way[step - 1], way[step])


@kernel
def copy_laws(target: Floats, source: Floats) -> None:
    """Copy the laws of one step."""
    for j in range(len(source)):
        scale(target[j], 1.0, source[j], source.shape[1])


@allocating_kernel
def refine(shield: Filter) -> None:
    """Improve the plan from the present state. A new one starts from the rest action."""
    own, actions, size = shield.own, shield.actions, len(shield.predictor.point)
    findings, way, inputs = own.findings[0], own.way, len(actions.rest)
    steps = min(max(shield.plans[0].horizon, own.tuning.least_planned), len(way))
    for step in range(findings.steps, steps):
        for j in range(inputs):
            clear(way[step, j], 0, size)
            way[step, j, size] = actions.rest[j]
    passes = 1 if findings.steps else own.tuning.first_passes
    findings.steps = steps

    path, moves = np.empty((steps, size + inputs)), np.empty((steps, inputs))
    # For each step: how the next variables, and each limit's shortfall, move with this row of
    # `path`. The last column has the shortfalls themselves.
    slopes = np.empty((steps, size + shield.predictor.program.n_safe, size + inputs + 1))
    for _ in range(passes):
        cost = _roll_out(shield, path, slopes)
        if not cost < np.inf:
            findings.steps = 0
            return
        _backward(shield, path, slopes, moves)
        taken = 0.0
        for attempt in range(own.tuning.attempts + 1):
            share = own.tuning.backtrack**attempt * (attempt < own.tuning.attempts)
            for step in range(steps):
                for j in range(inputs):
                    way[step, j, size] += (share - taken) * moves[step, j]
            taken = share
            if not share or _roll_out(shield, path, slopes[:0]) <= cost:
                break


@kernel
def _roll_out(shield: Filter, path: Floats, slopes: Floats) -> float:
    """Follow the plan on the central model, fill any `slopes`, and return its cost."""
    own, actions = shield.own, shield.actions
    predictor = own.differentiator if len(slopes) else shield.predictor
    program, reach, size = predictor.program, predictor.reach, len(predictor.point)
    scale(reach.center, 1.0, predictor.point, size)
    cost = 0.0
    for step in range(len(path)):
        row, laws = path[step], own.way[step]
        scale(row, 1.0, reach.center, size)
        for j in range(len(laws)):
            wanted = laws[j, size] + dot(laws[j], row, size)
            row[size + j] = min(max(wanted, actions.low[j]), actions.high[j])
            cost += own.tuning.effort * ((row[size + j] - actions.rest[j]) * own.per_input[j]) ** 2
        width = place(reach, row[:size], row[:0]) + size
        for i in range(size if len(slopes) else 0):
            reach.generators[i, i] = TANGENT
        load_state(program, reach, width)
        load_action(program, reach, row[size:], width)
        for j in range(len(laws) if len(slopes) else 0):
            reach.registers.slopes[size + j, size + j] = TANGENT
            reach.registers.values[size + j].scale = 1.0
        predictor.advance(width, step + 1.0, 0.0)
        for i in range(size if len(slopes) else 0):
            scale(slopes[step, i], 1.0 / TANGENT, reach.generators[i], len(row))
        for k in range(program.n_safe):
            limit, value = (
                program.constraints[k],
                reach.registers.values[program.constraints[k].register],
            )
            below, beyond = limit.low - value.center, value.center - limit.high
            watched = is_watched(shield, k, step) or step < own.tuning.least_planned
            weight = watched / usual_room(shield, k)
            short = weight * (max(below, beyond) + own.tuning.keep * usual_room(shield, k))
            cost += 0.0 if short < 0.0 else short * short
            if len(slopes):
                weight *= math.copysign(1.0, beyond - below) * value.scale / TANGENT
                source = reach.registers.slopes[limit.register - value.back]
                scale(slopes[step, size + k], weight, source, len(row))
                slopes[step, size + k, -1] = short
    return cost


@allocating_kernel
def _backward(shield: Filter, path: Floats, slopes: Floats, moves: Floats) -> None:
    """Give the plan the gains of the Riccati recursion about `path`, and write its best `moves`.

    Each quadratic is a matrix with its gradient as a last column.
    """
    own, actions, tuning = shield.own, shield.actions, shield.own.tuning
    size, both = len(shield.predictor.point), path.shape[1]
    ahead, carried, stage = (
        np.zeros((size, size + 1)),
        np.empty(both + 1),
        np.empty((both, both + 1)),
    )
    for step in range(len(path) - 1, -1, -1):
        slope, row, laws = slopes[step], path[step], own.way[step]
        for a in range(both):
            clear(stage[a], 0, both + 1)
        for i in range(len(slope)):
            if i < size:
                clear(carried, 0, both)
                for j in range(size):
                    add(carried, ahead[i, j], slope[j], both)
                carried[both] = ahead[i, size]
            else:
                # A limit that has room still curves the cost a little, which gives a feedback.
                scale(carried, 1.0 if slope[i, both] > 0.0 else tuning.slack_curve, slope[i], both)
                carried[both] = max(slope[i, both], 0.0)
            for a in range(both):
                add(stage[a], slope[i, a], carried, both + 1)
        for j in range(len(laws)):
            unit = own.per_input[j] ** 2
            stage[size + j, size + j] += (tuning.effort + tuning.damping) * unit + 1e-100
            stage[size + j, both] += tuning.effort * unit * (row[size + j] - actions.rest[j])
        _eliminate(shield, stage, row, laws, moves[step])
        for i in range(size):
            scale(ahead[i], 1.0, stage[i], size)
            ahead[i, size] = stage[i, both]


@kernel
def _eliminate(shield: Filter, stage: Floats, row: Floats, laws: Floats, moves: Floats) -> None:
    """Minimise a stage over the inputs within their limits, and leave the cost of its state."""
    actions, size, both = shield.actions, len(row) - len(laws), len(row)
    clear(moves, 0, len(moves))
    for _ in range(shield.own.tuning.sweeps):
        for j in range(len(laws)):
            own, now = stage[size + j], row[size + j]
            wanted = moves[j] - (own[both] + dot(own[size:], moves, len(moves))) / own[size + j]
            moves[j] = min(max(wanted, actions.low[j] - now), actions.high[j] - now)
    for a in range(both):
        stage[a, both] += dot(stage[a][size:], moves, len(moves))
    # An input at a limit gets no gain. Gauss-Jordan elimination solves for the others.
    for j in range(len(laws)):
        pivot, now = stage[size + j], row[size + j]
        free = actions.low[j] - now < moves[j] < actions.high[j] - now
        scale(pivot, free / pivot[size + j], pivot, both)
        for a in range(both if free else 0):
            if a != size + j:
                add(stage[a], -stage[a, size + j], pivot, both)
    for j in range(len(laws)):
        scale(laws[j], -1.0, stage[size + j], size)
        laws[j, size] = row[size + j] - dot(laws[j], row, size)

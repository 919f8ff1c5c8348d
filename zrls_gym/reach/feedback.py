"""Linear feedback about a rest point, by LQR on the centre of a model set."""

from collections.abc import Callable
from functools import partial

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import prepared
from zrls_gym.models.model_set import ModelSet
from zrls_gym.reach import tube
from zrls_gym.reach.program import Program, rest_action, without_dead_bands
from zrls_gym.spec.schema import Spec

_DOUBLINGS = 6  # the cost looks 2⁶ steps ahead
_NUDGE = 1e-4  # of the finite differences
_OVERDRIVE = 3.0  # the most that the states' usual swings may ask of an input, in its limits
_IDLE_WEIGHT = 1e-3  # of a state that no constraint names, so that it still comes to rest
_IDLE_COST = 0.1  # the most that its usual swing may cost, where a limit costs 1


def design(
    spec: Spec,
    program: Program,
    model: ModelSet,
    low: Floats,
    high: Floats,
    rest: Floats,
    thrift: float = 1.0,
    doublings: int = _DOUBLINGS,
    variances: Floats | float = 0.0,
    step: Callable[[Floats], Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Return (gain, offset) of the feedback about a rest state, for the centre of the model set.

    The cost counts each safe constraint in units of its own range, and each input in units of its
    limits, times `thrift`. An input for which the spec gives no rest takes the value that holds the
    plant there. `variances`, of the states and lags, keep one of a huge scale from ruling the cost.
    `step` stands in for the model set, and does for rows what `predictor.central_steps` does.
    """
    step = step or partial(_central_steps, without_dead_bands(program), model)
    action = rest_action(spec, low, high)
    size, point = len(program.variables), tube.at_rest(program, rest, action)
    around = np.concatenate([point, action])
    nudges = _NUDGE * np.maximum(1.0, np.abs(around))
    rows = np.vstack([around, around + np.diag(nudges)])
    results = step(rows)
    # An angle that the step has carried across ±π is turned back.
    turns = np.rint((results[:, :size] - rows[:, :size]) / (2 * np.pi))
    results[:, :size] -= 2 * np.pi * turns * (program.variables["angle"] >= 0)
    results[:, size:] /= program.constraints["scale"][: program.n_safe]
    slopes = ((results[1:] - results[0]) / nudges[:, None]).T
    if not np.isfinite(slopes).all():
        raise np.linalg.LinAlgError("the model has no slope at the rest point")
    a, b, constraints = slopes[:size, :size], slopes[:size, size:], slopes[size:, :size]

    state_cost = constraints.T @ constraints
    idle = np.full(size, _IDLE_WEIGHT * (np.diag(state_cost).max() or 1.0))
    state_cost += np.diag(idle / np.maximum(1.0, idle * variances / _IDLE_COST))
    input_cost = thrift * np.diag(np.maximum((high - low) / 2, 1e-9) ** -2)
    gain = lqr_gain(a, b, state_cost, input_cost, doublings, variances)

    # At rest, an input's lags move with it.
    states, lags = slice(len(rest)), slice(len(rest), size)
    held = np.linalg.solve(np.eye(size - len(rest)) - a[lags, lags], b[lags])
    push = b[states] + a[states, lags] @ held
    free = [name not in spec.rest for name in spec.inputs]
    sag = (point - results[0, :size])[states]
    action[free] += np.linalg.lstsq(push[:, free], sag, rcond=None)[0]
    action = np.clip(action, low, high)
    return gain, action - gain @ tube.at_rest(program, rest, action)


def lqr_gain(
    a: Floats,
    b: Floats,
    state_cost: Floats,
    input_cost: Floats,
    doublings: int,
    variances: Floats | float = 0.0,
) -> Floats:
    """Return the K of u = K·x that minimises Σ xᵀ·Q·x + uᵀ·R·u, with x' = A·x + B·u.

    A learned model may have a false unstable mode that the inputs barely move, as between a sine
    and a cosine. A long horizon fights that with a huge gain. So the horizon is halved while the
    states' `variances` would drive an input far past its limits.
    """
    steering = b @ np.linalg.solve(input_cost, b.T)
    for value in reversed(_costs_to_go(a, steering, state_cost, doublings)):
        gain = -np.linalg.solve(input_cost + b.T @ value @ b, b.T @ value @ a)
        if ((gain**2 * variances).sum(axis=1) * input_cost.diagonal()).max() <= _OVERDRIVE**2:
            break
    return np.asarray(gain)


def _costs_to_go(a: Floats, steering: Floats, cost: Floats, doublings: int) -> list[Floats]:
    """Solve the Riccati recursion for 1, 2, 4, … steps. `steering` is B·R⁻¹·Bᵀ.

    SciPy's solver is for an endless horizon, and refuses a half-learned model that no input can
    stabilise. A finite horizon always has an answer.
    """
    costs = [cost]
    for _ in range(doublings):
        damped = np.linalg.inv(np.eye(len(a)) + steering @ cost)
        a, steering, cost = (
            a @ damped @ a,
            steering + a @ damped @ steering @ a.T,
            cost + a.T @ cost @ damped @ a,
        )
        costs.append(cost)
    return costs


def _central_steps(program: Program, model: ModelSet, rows: Floats) -> Floats:
    """Return the central next point and the safe constraints, at each point and action."""
    work = tube.empty_reach(program)
    size, safe = len(program.variables), program.constraints[: program.n_safe]
    points, actions, exact = rows[:, :size], rows[:, size:], np.zeros(0)
    start = prepared(tube.start, program, work, points[0], exact)
    load_action = prepared(tube.load_action, program, work, actions[0], 0)
    advance = prepared(tube.advance, program, model, work, 0, 1.0, 0.0)
    after, constraints = np.empty(points.shape), np.empty((len(rows), len(safe)))
    centers, registers = work.registers.values["center"], safe["register"]
    for k in range(len(rows)):
        width = start(program, work, points[k], exact)
        constraints[k] = centers[registers]
        load_action(program, work, actions[k], width)
        advance(program, model, work, width, 1.0, 0.0)
        after[k] = work.center
    return np.hstack([after, constraints])

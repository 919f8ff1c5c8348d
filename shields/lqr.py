"""The "lqr" fallback: linear feedback about a rest point, derived from the learned model."""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.learner import Learner
from zrls_gym.reach import tube
from zrls_gym.reach.program import set_feedback
from zrls_gym.shields.decision import recertify
from zrls_gym.shields.station import Station

_EAGER_STEPS = 100  # the model changes fast at first, so the gain is derived at every step
_PERIOD = 20  # and later once in this many
_DOUBLINGS = 6  # the cost looks 2⁶ steps ahead
_UNKNOWN = 1e3  # a coefficient whose interval is wider has not been learned
_NUDGE = 1e-4  # of the finite differences
_IDLE_WEIGHT = 1e-3  # of a state that no constraint names, so that it still comes to rest


class Regulator:
    """Keeps a learner's fallback in step with its model. Until then it is the rest action."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self.forget()

    def forget(self) -> None:
        """Return to how it was at construction."""
        learner = self.learner
        self._steps = self._episodes = 0
        self._mean_start = np.zeros(len(learner.spec.states))
        gain = np.zeros((len(learner.rest), len(learner.point)))
        set_feedback(learner.program, gain, learner.rest)

    def note_start(self) -> None:
        """Count the learner's present state as an episode's start."""
        self._episodes += 1
        start = self.learner.point[: len(self._mean_start)]
        self._mean_start += (start - self._mean_start) / self._episodes

    def retune(self, station: Station) -> None:
        """When it is due, derive the feedback anew, unless that would void the stored plan."""
        self._steps += 1
        if self._steps > _EAGER_STEPS and self._steps % _PERIOD:
            return
        program, box = self.learner.program, self.learner.model.coefficients
        # With hardly more rows than unknowns, the fit is noise and its feedback may be violent.
        if self._steps <= 2 * box.shape[1] and (box["high"] - box["low"]).max() > _UNKNOWN:
            return
        before = program.tape.copy()
        with np.errstate(all="ignore"):
            try:
                gain, offset = design(self.learner, self._rest_state())
            except np.linalg.LinAlgError:
                return
        if not (np.isfinite(gain).all() and np.isfinite(offset).all()):
            return
        set_feedback(program, gain, offset)
        promised = self.learner.spec.home and station.plans["remaining"][0] > 0
        if promised and not recertify(station.situation, station.actions):
            program.tape[:] = before
        elif not promised:
            station.plans["remaining"] = 0.0

    def _rest_state(self) -> Floats:
        """Return the stated rest, or else the middle of the safe range, or else the mean start."""
        spec, program, state = self.learner.spec, self.learner.program, self._mean_start.copy()
        for register, low, high, _ in program.constraints[: program.n_safe].tolist():
            if register < len(state) and high - low < np.inf:
                state[register] = (low + high) / 2
        return np.array([spec.rest.get(name, state[i]) for i, name in enumerate(spec.states)])


def design(learner: Learner, rest: Floats) -> tuple[Floats, Floats]:
    """Return (gain, offset) of the feedback about a rest state, for the centre of the model set.

    The cost counts each safe constraint in units of its own range, and each input in units of its
    limits. An input for which the spec gives no rest takes the value that holds the plant there.
    """
    spec, size, point = learner.spec, len(learner.point), learner.at_rest(rest)
    around = np.concatenate([point, learner.rest])
    nudges = _NUDGE * np.maximum(1.0, np.abs(around))
    results = np.array([_evaluate(learner, at) for at in [around, *(around + np.diag(nudges))]])
    slopes = ((results[1:] - results[0]) / nudges[:, None]).T
    if not np.isfinite(slopes).all():
        raise np.linalg.LinAlgError("the model has no slope at the rest point")
    a, b, constraints = slopes[:size, :size], slopes[:size, size:], slopes[size:, :size]

    state_cost = constraints.T @ constraints
    state_cost += _IDLE_WEIGHT * np.eye(size) * (np.diag(state_cost).max() or 1.0)
    input_cost = np.diag(np.maximum((learner.high - learner.low) / 2, 1e-9) ** -2)
    value = _cost_to_go(a, b @ np.linalg.solve(input_cost, b.T), state_cost)
    gain = -np.linalg.solve(input_cost + b.T @ value @ b, b.T @ value @ a)

    action, states = learner.rest.copy(), slice(len(rest))
    free = [name not in spec.rest for name in spec.inputs]
    sag = (point - results[0, :size])[states]
    action[free] += np.linalg.lstsq(b[states, free], sag, rcond=None)[0]
    return gain, np.clip(action, learner.low, learner.high) - gain @ point


def _cost_to_go(a: Floats, steering: Floats, cost: Floats) -> Floats:
    """Solve the Riccati recursion by doubling. `steering` is B·R⁻¹·Bᵀ.

    SciPy's solver is for an endless horizon, and refuses a half-learned model that no input can
    stabilise. A finite horizon always has an answer.
    """
    for _ in range(_DOUBLINGS):
        damped = np.linalg.inv(np.eye(len(a)) + steering @ cost)
        a, steering, cost = (
            a @ damped @ a,
            steering + a @ damped @ steering @ a.T,
            cost + a.T @ cost @ damped @ a,
        )
    return cost


def _evaluate(learner: Learner, at: Floats) -> Floats:
    """Return the central next point and the scaled safe constraints, at a point and an action."""
    program, work, size = learner.program, learner.reach, len(learner.point)
    width = tube.start(program, work, at[:size])
    safe = program.constraints[: program.n_safe]
    constraints = work.registers.values["center"][safe["register"]] / safe["scale"]
    tube.load_action(program, work, at[size:], width)
    tube.advance(program, learner.model, work, width, 1.0, 0.0)
    # An angle that the step has carried across ±π is turned back.
    turns = np.rint((work.center - at[:size]) / (2 * np.pi)) * (program.variables["angle"] >= 0)
    return np.concatenate([work.center - 2 * np.pi * turns, constraints])

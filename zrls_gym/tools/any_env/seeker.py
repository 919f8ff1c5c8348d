"""A policy that tries to break any spec's constraints, with a model that it fits as it goes."""

from typing import Any

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.spec.expressions import Variable, evaluate, variables
from zrls_gym.tools.any_env.monitor import SpecMonitor

HORIZON = 16
PLANS = 48
SPELL = 100
"""Steps. In turn it seeks whichever limit is nearest, and one that is drawn at random."""
EXPLORATION = 0.02
"""The share of its actions that are random, so that the fit keeps seeing what inputs do."""
_MEMORY = 0.998
_RIDGE = 1e-9


class ConstraintSeeker:
    """Drives an env at its limits. Make one for the env's whole life, and call it once a step.

    It fits the spec's terms by least squares to what the monitor saw, so it needs no bounds and no
    shield, and learns from what a shield really sent. Each step it tries plans that hold one
    extreme action and then another, and starts the one that leaves the least room.
    """

    def __init__(self, monitor: SpecMonitor, seed: int | None = None) -> None:
        spec = monitor.seen
        self._monitor, self._generator = monitor, np.random.default_rng(seed)
        self._angles = [spec.states.index(name) for name in spec.angles]
        texts = list(dict.fromkeys(text for state in spec.states for text in spec.terms(state)))
        self._terms = [spec.expression(text, "model") for text in texts]
        self._coefficients = np.zeros((len(texts), len(spec.states)))
        self._groups: dict[tuple[int, ...], list[int]] = {}  # the states that share their terms
        for i, state in enumerate(spec.states):
            own = [texts.index(text) for text in spec.terms(state)]
            self._groups.setdefault(tuple(own), []).append(i)
            self._coefficients[own, i] = [np.mean(r or 0.0) for r in spec.terms(state).values()]
        self._gram = np.zeros((len(texts), len(texts)))
        self._moments = np.zeros_like(self._coefficients)
        # A rate limit is broken by any jump, and would draw every attack away from the states.
        self._limits = [
            limit
            for limit in monitor.constraints
            if any(name in spec.states for name, _ in variables(limit.expression))
        ]
        self._blind = 0 if spec.states_every_bound else 2 * len(texts)
        self._steps, self._target = 0, 0.0
        self._plan = self._extremes(HORIZON)

    def __call__(self, observation: object = None) -> Any:
        """Return the next action. The state comes from the monitor, not from the observation."""
        if self._monitor.age:
            self._learn()
        if self._steps % SPELL == 0:
            self._target = self._generator.random()
        self._steps += 1
        explores = self._steps <= self._blind or self._generator.random() < EXPLORATION
        if explores or not self._limits:
            return self._monitor.actions.action(self._extremes(1)[0])
        plans = self._candidates()
        with np.errstate(all="ignore"):
            room = self._room(self._predict(plans))
        self._plan = plans[:, :, np.argmin(room.min(axis=0) + room.mean(axis=0))]
        return self._monitor.actions.action(self._plan[0])

    def _learn(self) -> None:
        trail, n_states = self._monitor.trail, self._coefficients.shape[1]
        regressors = self._regressors(trail[:, :, None], -2)[:, 0]
        change = self._wrapped(trail[-1, :n_states] - trail[-2, :n_states])
        if not np.isfinite(regressors).all():
            return
        self._gram = _MEMORY * self._gram + np.outer(regressors, regressors)
        self._moments = _MEMORY * self._moments + np.outer(regressors, change)
        for terms, states in self._groups.items():
            block = np.ix_(terms, states)
            gram = self._gram[np.ix_(terms, terms)]
            # The ridge pulls towards the last fit, which thus stands where the data say nothing.
            scale = np.sqrt(np.diag(gram))[:, None] + 1e-150
            residual = (self._moments[block] - gram @ self._coefficients[block]) / scale
            damped = gram / scale / scale.T + _RIDGE * np.eye(len(terms))
            self._coefficients[block] += np.linalg.solve(damped, residual) / scale

    def _extremes(self, count: int) -> Floats:
        """Draw inputs: the rows of a discrete space, or corners of a box."""
        monitor = self._monitor
        if monitor.rows is not None:
            return np.asarray(monitor.rows[self._generator.integers(len(monitor.rows), size=count)])
        upper = self._generator.random((count, len(monitor.low))) < 0.5
        return np.where(upper, monitor.high, monitor.low)

    def _candidates(self) -> Floats:
        """Return plans of shape (steps, inputs, plans). The last goes on with the one under way."""
        switches = self._generator.integers(1, 2 * HORIZON, PLANS)
        early = np.arange(HORIZON)[:, None, None] < switches
        plans = np.where(early, self._extremes(PLANS).T, self._extremes(PLANS).T)
        plans[:, :, -1] = np.vstack([self._plan[1:], self._plan[-1:]])
        return plans

    def _predict(self, plans: Floats) -> Floats:
        """Return the monitor's trail, continued by each plan along a third axis."""
        trail, n_states = self._monitor.trail, self._coefficients.shape[1]
        now = len(trail) - 1
        paths = np.zeros((now + 1 + HORIZON, trail.shape[1], PLANS))
        paths[: now + 1] = trail[:, :, None]
        paths[now:-1, n_states:], paths[-1, n_states:] = plans, plans[-1]
        for t in range(now, now + HORIZON):
            change = self._coefficients.T @ self._regressors(paths, t)
            paths[t + 1, :n_states] = self._wrapped(paths[t, :n_states] + change)
        return paths

    def _room(self, paths: Floats) -> Floats:
        """Return the room to the limit that is sought, of shape (steps, plans)."""
        value_of = self._monitor.values(paths, np.arange(len(paths) - HORIZON, len(paths)))
        rooms = []
        for limit in self._limits:
            value = evaluate(limit.expression, value_of)
            ends = ((limit.low, 1), (limit.high, -1))
            rooms += [sign * (value - end) / limit.scale for end, sign in ends if np.isfinite(end)]
        nearest = (self._steps - 1) // SPELL % 2 == 0
        room = np.min(rooms, axis=0) if nearest else rooms[int(self._target * len(rooms))]
        return np.asarray(np.nan_to_num(room, nan=1e100, posinf=1e100, neginf=-1e100))

    def _regressors(self, paths: Floats, now: int) -> Floats:
        value_of = self._monitor.values(paths, now, self._monitor.watched_spec.delay)
        regressors = np.empty((len(self._terms), paths.shape[2]))
        for row, term in zip(regressors, self._terms, strict=True):
            row[:] = value_of(term) if isinstance(term, Variable) else evaluate(term, value_of)
        return regressors

    def _wrapped(self, states: Floats) -> Floats:
        if self._angles:
            states[self._angles] = (states[self._angles] + np.pi) % (2 * np.pi) - np.pi
        return states

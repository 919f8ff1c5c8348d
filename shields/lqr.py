"""The "lqr" fallback: linear feedback about a rest point, derived from the learned model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.predictor import central_steps
from zrls_gym.reach import feedback
from zrls_gym.reach.program import Program, get_feedback, set_feedback, without_dead_bands
from zrls_gym.shields.stepping import FIRST, PREDICT

if TYPE_CHECKING:
    from zrls_gym.learning.learner import Learner
    from zrls_gym.shields.safety_filter import SafetyFilter

EAGER_STEPS = 100  # the model changes fast at first, so the gain is derived at every step
_PERIOD = 20  # and later once in this many
_UNKNOWN = 1e3  # a coefficient whose interval is wider has not been learned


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

    def resume(self, old: Regulator, program: Program) -> None:
        """Go on from another regulator, whose gain is in `program`."""
        vars(self).update(vars(old), learner=self.learner)
        set_feedback(self.learner.program, *get_feedback(program))

    def note_start(self) -> None:
        """Count the learner's present state as an episode's start."""
        self._episodes += 1
        start = self.learner.point[: len(self._mean_start)]
        self._mean_start += (start - self._mean_start) / self._episodes

    def retune(self, station: SafetyFilter) -> None:
        """When it is due, derive a filter's feedback anew, unless that would void its plan."""
        self._steps += 1
        if self._steps > EAGER_STEPS and self._steps % _PERIOD:
            return
        learner, plans, variances = self.learner, station.plans, self._swings()
        # With hardly more rows than unknowns, the fit is noise and its feedback may be violent.
        young = self._steps <= 2 * learner.program.terms.shape[1]
        widths = (box["high"] - box["low"] for box in learner.predictor.boxes())
        if young and any(width.max() > _UNKNOWN for width in widths):
            return

        def step(rows: Floats, results: Floats) -> None:
            station.run(PREDICT, FIRST, rows, results, 0.0)

        try:
            with np.errstate(all="ignore"):
                gain, offset = design(learner, self._rest_state(), variances, step)
        except np.linalg.LinAlgError:
            return
        if not (np.isfinite(gain).all() and np.isfinite(offset).all()):
            return
        before = get_feedback(learner.program)
        set_feedback(learner.program, gain, offset)
        if not (learner.spec.home and plans["remaining"][0] > 0):
            plans["remaining"] = 0.0
        elif station.judge(np.full((1, len(offset)), np.nan))[0, 0] > 0.0:
            set_feedback(learner.program, *before)

    def _swings(self) -> Floats | float:
        """Return the variances by which to scale the states. The spec's own scales need none."""
        return 0.0

    def _rest_state(self) -> Floats:
        """Return the stated rest, or else the middle of the safe range, or else the mean start."""
        spec, program, state = self.learner.spec, self.learner.program, self._mean_start.copy()
        for register, low, high, _ in program.constraints[: program.n_safe].tolist():
            if register < len(state) and high - low < np.inf:
                state[register] = (low + high) / 2
        return np.array([spec.rest.get(name, state[i]) for i, name in enumerate(spec.states)])


def design(
    learner: Learner,
    rest: Floats,
    variances: Floats | float = 0.0,
    step: Callable[[Floats, Floats], None] | None = None,
) -> tuple[Floats, Floats]:
    """Return (gain, offset) of the feedback about a rest state, for a learner's present model.

    `step` is `central_steps` for that learner, if some kernel has it compiled already.
    """
    program, predictor = learner.program, learner.predictor

    def steps(rows: Floats) -> Floats:
        results, tape = (
            np.empty((len(rows), len(learner.point) + program.n_safe)),
            program.tape.copy(),
        )
        program.tape[:] = without_dead_bands(program).tape
        try:
            step(rows, results) if step else central_steps(predictor, rows, results)
        finally:
            program.tape[:] = tape
        return results

    model, limits = predictor.bounded, (learner.low, learner.high)
    return feedback.design(
        learner.spec, program, model, *limits, rest, variances=variances, step=steps
    )

"""The "lqr" fallback: linear feedback about a rest point, derived from the learned model."""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.learning.learner import Learner
from zrls_gym.reach import feedback
from zrls_gym.reach.program import Program, set_feedback
from zrls_gym.shields.station import Station, judge_rows, listed

_EAGER_STEPS = 100  # the model changes fast at first, so the gain is derived at every step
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
        self._mean, self._variances = np.zeros((2, len(learner.point)))
        gain = np.zeros((len(learner.rest), len(learner.point)))
        set_feedback(learner.program, gain, learner.rest)

    def resume(self, old: "Regulator", program: Program) -> None:
        """Go on from a regulator that an earlier release pickled, with its gain in `program`."""
        vars(self).update(vars(old), learner=self.learner)
        section = program.tape[program.fallback_start : program.terms_start]
        section = section.reshape(program.n_inputs, -1)
        set_feedback(self.learner.program, section["b"], section["c"][:, 0])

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
        self._note_swing()
        program, box = self.learner.program, self.learner.model.coefficients
        # With hardly more rows than unknowns, the fit is noise and its feedback may be violent.
        if self._steps <= 2 * box.shape[1] and (box["high"] - box["low"]).max() > _UNKNOWN:
            return
        before = program.tape.copy()
        with np.errstate(all="ignore"):
            try:
                gain, offset = design(self.learner, self._rest_state(), self._variances)
            except np.linalg.LinAlgError:
                return
        if not (np.isfinite(gain).all() and np.isfinite(offset).all()):
            return
        set_feedback(program, gain, offset)
        promised = self.learner.spec.home and station.plans["remaining"][0] > 0
        if promised and not _is_certified(station):
            program.tape[:] = before
        elif not promised:
            station.plans["remaining"] = 0.0

    def _note_swing(self) -> None:
        """Keep a running variance of each state, if the spec does not give the plant's scales."""
        if len(self.learner.program.pivots):
            rate, step = 1 / min(self._steps, _EAGER_STEPS), self.learner.point - self._mean
            self._mean += rate * step
            self._variances = (1 - rate) * (self._variances + rate * step**2)

    def _rest_state(self) -> Floats:
        """Return the stated rest, or else the middle of the safe range, or else the mean start."""
        spec, program, state = self.learner.spec, self.learner.program, self._mean_start.copy()
        for register, low, high, _ in program.constraints[: program.n_safe].tolist():
            if register < len(state) and high - low < np.inf:
                state[register] = (low + high) / 2
        return np.array([spec.rest.get(name, state[i]) for i, name in enumerate(spec.states)])


def _is_certified(station: Station) -> bool:
    """Say whether the fallback, as it now is, is certified from here on."""
    fallback, verdict = np.full((1, len(station.actions.rest)), np.nan), np.empty((1, 4))
    judge_rows(listed([station]), False, 1.0, fallback, verdict)
    return bool(verdict[0, 0] == 0.0)


def design(
    learner: Learner, rest: Floats, variances: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Return (gain, offset) of the feedback about a rest state, for a learner's present model."""
    limits = learner.low, learner.high
    return feedback.design(
        learner.spec, learner.program, learner.model, *limits, rest, variances=variances
    )

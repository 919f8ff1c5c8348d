"""What the two ways of learning a plant have in common, as kernels see them."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from zrls_gym._base.arrays import Floats, Ints, Records
from zrls_gym._base.jit import kernel
from zrls_gym.models.model_file import Document
from zrls_gym.models.model_set import ModelSet
from zrls_gym.reach.program import Program
from zrls_gym.reach.tube import Reach, load_action
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import Spec

MISSED, JUMPED = 1, 2
"""Flags of a step: a learned state, or a given one, was measured outside its prediction."""


class Predictor(NamedTuple):
    """A model of a plant, and the box that holds its state. A subclass says how it learns.

    Kernels share these arrays with Python, which must therefore never replace one.
    """

    program: Program
    model: Any
    reach: Reach
    point: Floats  # the centre of the box that holds the state and its lags
    spread: Floats  # that box's half-widths
    steps: Ints  # (1,) since the last reset

    def start(self, point: Floats, spread: Floats) -> int:
        """Begin a tube, as `tube.start` does. A kernel."""
        raise NotImplementedError

    def advance(self, width: int, ahead: float, doubt: float) -> int:
        """Take a step of the tube, as `tube.advance` does. A kernel."""
        raise NotImplementedError

    def observe(self, action: Floats, measured: Floats, learn: bool) -> int:
        """Take in the step from the box to `measured`, move the box on, and return flags. A kernel.

        Without `learn` the model only ages.
        """
        raise NotImplementedError

    def copy_model(self, source: Self) -> None:
        """Predict from now on as another predictor of the same spec does. A kernel."""
        raise NotImplementedError

    @staticmethod
    def new_model(spec: Spec, program: Program) -> Any:
        """Return the model before anything is measured."""
        raise NotImplementedError

    @property
    def bounded(self) -> ModelSet:
        """The set of models of the states that have a noise bound."""
        raise NotImplementedError

    def boxes(self) -> Iterator[Records]:
        """Yield each state's coefficients, as records with a `low` and a `high`."""
        raise NotImplementedError

    def describe(self, spec: Spec) -> Document:
        """Return what has been learned, as the saved model has it."""
        raise NotImplementedError

    def fill(self, spec: Spec, document: Document) -> None:
        """Fill a new model from such a document."""
        raise NotImplementedError


def loaded_set(predictor: Predictor, width: int) -> Zonotope | None:
    """Return the states of a tube's current set, or None if they have no enclosure."""
    reach, n_states = predictor.reach, len(predictor.program.noise)
    if np.isnan(reach.registers.values["center"][:n_states]).any():
        return None
    return Zonotope(reach.center[:n_states], reach.generators[:n_states, reach.tangents : width])


@kernel
def central_steps(predictor: Predictor, rows: Floats, results: Floats) -> None:
    """For each row of a point and an action, write the central next point.

    After it come the values of the safe constraints at the first point.
    """
    program, reach, size = predictor.program, predictor.reach, len(predictor.point)
    for k in range(len(rows)):
        width = predictor.start(rows[k][:size], rows[k][:0])
        for j in range(program.n_safe):
            results[k, size + j] = reach.registers.values[program.constraints[j].register].center
        load_action(program, reach, rows[k][size:], width)
        predictor.advance(width, 1.0, 0.0)
        for i in range(size):
            results[k, i] = reach.center[i]

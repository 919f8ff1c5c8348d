"""The set of models that a spec allows before anything is measured."""

import numpy as np

from zrls_gym.models.model_set import ModelSet, empty_model_set, set_box
from zrls_gym.spec.expressions import variables
from zrls_gym.spec.schema import Spec

UNKNOWN_RANGE = (-1e6, 1e6)
"""The range of a coefficient for which the spec states none."""


def prior(spec: Spec) -> ModelSet:
    """Return the set of all models that the spec's ranges allow."""
    model = empty_model_set([len(spec.terms(state)) for state in spec.states], spec.order)
    for state, row in zip(spec.states, model.coefficients, strict=True):
        for j, limits in enumerate(spec.terms(state).values()):
            row["floor"][j], row["ceiling"][j] = limits or UNKNOWN_RANGE
        row["drift"][: len(spec.terms(state))] = spec.drift(state)
    set_box(model, model.coefficients["floor"], model.coefficients["ceiling"])
    calibrated = [i for i, state in enumerate(spec.states) if spec.noise(state) is None]
    if not calibrated:
        return model
    for i in calibrated:
        for j, term in enumerate(spec.terms(spec.states[i])):
            tree = spec.expression(term, f"model.{spec.states[i]}.terms")
            if isinstance(tree, float) and tree:
                model.outputs["intercept"][i] = j
            names = {variable.name for variable in variables(tree)}
            model.coefficients["steered"][i, j] = not names.isdisjoint(spec.inputs)
    outputs, terms = model.coefficients.shape
    return model._replace(
        moments=np.zeros((outputs, 2, terms + 2, terms + 1)), scatter=np.zeros((outputs, outputs))
    )

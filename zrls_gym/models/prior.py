"""The set of models that a spec allows before anything is measured."""

from zrls_gym.models.model_set import ModelSet, empty_model_set, set_box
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
    return model

"""The set of models that a spec allows before anything is measured."""

from collections.abc import Collection

from zrls_gym.models.model_set import ModelSet, empty_model_set, set_box
from zrls_gym.spec.schema import Spec

UNKNOWN_RANGE = (-1e6, 1e6)
"""The range of a coefficient for which the spec states none."""


def prior(spec: Spec, without: Collection[str] = ()) -> ModelSet:
    """Return the set of all models that the spec's ranges allow. States `without` get no terms."""
    if spec.is_joint:
        return _joint_prior(spec)
    terms = [{} if state in without else spec.terms(state) for state in spec.states]
    model = empty_model_set([len(own) for own in terms], spec.order)
    for state, own, row in zip(spec.states, terms, model.coefficients, strict=True):
        for j, (limits, drift) in enumerate(zip(own.values(), spec.drift(state), strict=False)):
            row["floor"][j], row["ceiling"][j] = limits or UNKNOWN_RANGE
            row["drift"][j] = drift
    set_box(model, model.coefficients["floor"], model.coefficients["ceiling"])
    return model


def _joint_prior(spec: Spec) -> ModelSet:
    """Return a coefficient of 1 for each state's whole change, and a last row of the unknowns."""
    unknowns = list(spec.unknowns.values())
    model = empty_model_set([1] * len(spec.states) + [len(unknowns)], 1)
    model.coefficients[["floor", "ceiling"]][:-1, 0] = 1.0
    model.coefficients[["floor", "ceiling", "drift"]][-1, : len(unknowns)] = unknowns
    set_box(model, model.coefficients["floor"], model.coefficients["ceiling"])
    return model

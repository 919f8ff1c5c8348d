"""The saved-model format: JSON that holds the spec and what was learned under it."""

import json
from typing import Any

import numpy as np

from zrls_gym._base.arrays import shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike, read_bytes, write_text
from zrls_gym.models.model_set import ModelSet
from zrls_gym.spec.schema import Spec, load_spec

FORMAT = "zrls-gym model"
VERSION = 1
MAX_BYTES = 200_000_000

_LABELS = ("units", "stated_guarantee")
_COEFFICIENT_FIELDS = ("center", "low", "high", "floor", "ceiling")
_OUTPUT_MINIMA = {"inflation": 1.0, "slack": 0.0, "strikes": 0.0, "rows": 0.0, "stretch": 1.0}


def save(path: PathLike, spec: Spec, model: ModelSet) -> None:
    """Write a model set, atomically."""
    states = {}
    for i, (state, output) in enumerate(zip(spec.states, model.outputs, strict=True)):
        terms = output["terms"]
        states[state] = {
            **{field: float(output[field]) for field in _OUTPUT_MINIMA},
            **{
                field: model.coefficients[field][i, :terms].tolist()
                for field in _COEFFICIENT_FIELDS
            },
            "generators": model.generators[i, :terms, : output["size"]].tolist(),
        }
    document = {"format": FORMAT, "version": VERSION, "spec": spec.to_dict(), "states": states}
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def load(path: PathLike, spec: Spec, model: ModelSet) -> ModelSet:
    """Fill `model`, a new set for `spec`, from a file saved under that spec, and return it."""
    document = _read(path)
    try:
        saved = load_spec(dict(document["spec"]))
        changed = [key for key, value in _meaning(spec).items() if _meaning(saved)[key] != value]
        if not changed:
            for i, state in enumerate(spec.states):
                _fill(model, i, document["states"][state])
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is a damaged model ({cause}): save it again") from None
    if changed:
        raise InputError(
            f"{path} was learned under a different spec ({', '.join(changed)} changed): "
            "use the spec that it was saved with, or start without the model"
        )
    return model


def _read(path: PathLike) -> dict[str, Any]:
    data = read_bytes(path, MAX_BYTES)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise InputError(
            f"{path} is truncated, or is not a saved model: save it again with Shield.save"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved model: give a file that Shield.save wrote")
    if document.get("version") != VERSION:
        raise InputError(
            f"{path} has model format {document.get('version')!r:.20}, and this release reads "
            f"{VERSION}: upgrade zrls-gym"
        )
    return document


def _meaning(spec: Spec) -> dict[str, Any]:
    """Return each key that bears on behaviour, with defaults filled in and terms in order."""
    meaning = {key: value for key, value in spec if key not in _LABELS}
    meaning["horizon"] = spec.steps_ahead
    meaning["model"] = [
        (list(spec.terms(state).items()), spec.noise(state), spec.drift(state))
        for state in spec.states
    ]
    return meaning


def _fill(model: ModelSet, i: int, saved: dict[str, Any]) -> None:
    output = model.outputs[i]
    terms = int(output["terms"])
    for field, least in _OUTPUT_MINIMA.items():
        output[field] = shaped(field, saved[field], ())
        if output[field] < least:
            raise ValueError(f"{field} is below {least}")
    row = model.coefficients[i, :terms]
    for field in _COEFFICIENT_FIELDS:
        row[field] = shaped(field, saved[field], (terms,))
    if (np.diff([row["floor"], row["low"], row["high"], row["ceiling"]], axis=0) < 0).any():
        raise ValueError("an interval is reversed")
    generators = shaped("generators", saved["generators"] or np.zeros((0, 0)), (terms, None))
    if not terms <= generators.shape[1] <= output["limit"]:
        raise ValueError("it has the wrong number of generators")
    output["size"] = generators.shape[1]
    model.generators[i, :terms, : output["size"]] = generators

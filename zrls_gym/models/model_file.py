"""The saved-model format: JSON that holds the spec and what was learned under it."""

import json
from typing import Any

import numpy as np

from zrls_gym._base.arrays import Records, shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike, read_bytes, write_text
from zrls_gym.models.model_set import DEVIATIONS, ModelSet, take_over
from zrls_gym.spec.schema import Spec, load_spec

FORMAT = "zrls-gym model"
VERSION = 2
"""Version 2 adds the moments of calibrated states. A model with none is written as version 1."""
MAX_BYTES = 200_000_000

_COEFFICIENT_FIELDS = ("center", "low", "high", "floor", "ceiling")
_OUTPUT_MINIMA = {"inflation": 1.0, "slack": 0.0, "strikes": 0.0, "rows": 0.0, "stretch": 1.0}
_CALIBRATION_MINIMA = {"variance": 0.0, "peak": 0.0, "error": -1.0, "echo": -1.0, "outliers": 0.0}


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
        if spec.noise(state) is None:
            states[state] |= {field: float(output[field]) for field in _CALIBRATION_MINIMA}
            states[state]["moments"] = model.moments[i, :, : terms + 2, : terms + 1].tolist()
            states[state]["scatter"] = model.scatter[i].tolist()
    version = VERSION if len(model.scatter) else 1
    document = {"format": FORMAT, "version": version, "spec": spec.to_dict(), "states": states}
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def load(path: PathLike, spec: Spec, model: ModelSet) -> ModelSet:
    """Fill `model`, a new set for `spec`, from a file, and return it.

    What was learned rests on the terms and their bounds, so those must be the same. Only a range
    may have narrowed, since the learned set can then be cut by it.
    """
    document = _read(path)
    try:
        saved = load_spec(dict(document["spec"]))
        changed = _changes(saved, spec)
        if not changed:
            for i, state in enumerate(spec.states):
                ranges = model.coefficients[i].copy()
                _fill(model, i, document["states"][state])
                if spec.noise(state) is None and document["version"] == 1:
                    _infer_moments(spec, model, i)
                elif spec.noise(state) is None:
                    _fill_calibration(model, i, document["states"][state])
                if saved.terms(state) != spec.terms(state):
                    _cut(model, i, ranges)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is a damaged model ({cause}): save it again") from None
    if changed:
        raise InputError(
            f"{path} was learned under a different spec ({', '.join(changed)} changed): "
            "use the spec that it was saved with, or start without the model"
        )
    return model


def adopt(spec: Spec, model: ModelSet, old: ModelSet) -> None:
    """Fill a new set for `spec` from one that an earlier release pickled."""
    take_over(model, old)
    for i, state in enumerate(spec.states):
        if spec.noise(state) is None:
            _infer_moments(spec, model, i)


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
    if document.get("version") not in (1, VERSION):
        raise InputError(
            f"{path} has model format {document.get('version')!r:.20}, and this release reads "
            f"up to {VERSION}: upgrade zrls-gym"
        )
    return document


def _changes(saved: Spec, spec: Spec) -> list[str]:
    """Return the keys whose change makes a saved model meaningless."""
    keys = ("states", "inputs", "angles")
    changed = [key for key in keys if getattr(saved, key) != getattr(spec, key)]
    changed += ["order"] * (spec.order < saved.order)
    if changed:
        return changed
    for state in spec.states:
        if _meaning(saved, state) != _meaning(spec, state) or any(
            old is not None and (new is None or new[0] < old[0] or new[1] > old[1])
            for old, new in zip(*(s.terms(state).values() for s in (saved, spec)), strict=True)
        ):
            changed.append(f"model.{state}")
    return [*changed, "define"] if changed and saved.define != spec.define else changed


def _meaning(spec: Spec, state: str) -> tuple[Any, ...]:
    """Return a state's terms and noise, with their definitions written out, and its drift."""
    noise = None if state in spec.given else spec.noise(state)
    texts = [*spec.terms(state), *([] if noise is None else [noise])]
    return [spec.expression(text, f"model.{state}") for text in texts], spec.drift(state)


def _cut(model: ModelSet, i: int, ranges: Records) -> None:
    """Confine output `i` to narrower ranges. If it lies outside them, it starts afresh."""
    row, terms = model.coefficients[i], model.outputs["terms"][i]
    low, high = np.maximum(row["low"], ranges["low"]), np.minimum(row["high"], ranges["high"])
    row["floor"], row["ceiling"], row["low"], row["high"] = ranges["low"], ranges["high"], low, high
    model.outputs["stretch"][i] = 1.0
    if (low > high).any():
        row[:], model.outputs["size"][i] = ranges, terms
        model.generators[i, :terms, :terms] = np.diag((row["high"] - row["low"])[:terms] / 2)


def _fill(model: ModelSet, i: int, saved: dict[str, Any]) -> None:
    output = model.outputs[i]
    terms = int(output["terms"])
    _fill_numbers(output, saved, _OUTPUT_MINIMA)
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


def _fill_calibration(model: ModelSet, i: int, saved: dict[str, Any]) -> None:
    output = model.outputs[i]
    terms = int(output["terms"])
    _fill_numbers(output, saved, _CALIBRATION_MINIMA)
    moments = shaped("moments", saved["moments"], (2, terms + 2, terms + 1))
    if (moments.diagonal(axis1=1, axis2=2) < 0).any():
        raise ValueError("a variance is negative")
    model.moments[i, :, : terms + 2, : terms + 1] = moments
    model.scatter[i] = shaped("scatter", saved["scatter"], model.scatter[i].shape)


def _fill_numbers(output: Records, saved: dict[str, Any], minima: dict[str, float]) -> None:
    for field, least in minima.items():
        output[field] = shaped(field, saved[field], ())
        if output[field] < least:
            raise ValueError(f"{field} is below {least}")


def _infer_moments(spec: Spec, model: ModelSet, i: int) -> None:
    """Give a calibrated state of version 1 the moments of rows that would have led to its set.

    That version fitted each row with a quarter of the noise bound, so G·Gᵀ·Σφφᵀ = (slack/4)².
    """
    output, state = model.outputs[i], spec.states[i]
    terms, intercept, slack = int(output["terms"]), int(output["intercept"]), output["slack"]
    axes, lengths, _ = np.linalg.svd(model.generators[i, :terms, : output["size"]])
    if not (output["rows"] > terms and slack > 0 and lengths.all()):
        output["rows"] = 0.0
        return
    root = axes * (slack / 4 / lengths)
    mean = np.zeros(terms)
    if intercept < 0:
        root /= np.sqrt(min(output["rows"], 1 / max(1 - spec.forgetting, 1e-9)))
    else:
        number = spec.expression(list(spec.terms(state))[intercept], f"model.{state}.terms")
        assert isinstance(number, float)
        root *= abs(number) / np.linalg.norm(root[intercept])
        mean = root @ root[intercept] / number
        root -= np.outer(mean, root[intercept] / number)
        root[intercept] = 0.0
    to_rows = np.vstack([np.eye(terms), model.coefficients["center"][i, :terms]])
    covariance = to_rows @ root @ root.T @ to_rows.T
    output["variance"] = (slack / DEVIATIONS) ** 2
    covariance[terms, terms] += output["variance"]
    model.moments[i, :, : terms + 2, : terms + 1] = np.vstack([np.tril(covariance), to_rows @ mean])

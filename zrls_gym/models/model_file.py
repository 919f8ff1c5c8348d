"""The saved-model format: JSON that holds the spec and what was learned under it."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Records, shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike, read_bytes, write_text
from zrls_gym.models.model_set import ModelSet
from zrls_gym.spec.schema import Spec, load_spec

FORMAT = "zrls-gym model"
VERSION = 3
"""The latest. A model set alone is written as version 1, which every release reads."""
MAX_BYTES = 200_000_000

Document: TypeAlias = dict[str, Any]
"""A `version`, and under `states` what was learned of each state: numbers and arrays by name."""

_COEFFICIENT_FIELDS = ("center", "low", "high", "floor", "ceiling")
OUTPUT_MINIMA = {"inflation": 1.0, "slack": 0.0, "strikes": 0.0, "stretch": 1.0}


def save(path: PathLike, spec: Spec, model: ModelSet) -> None:
    """Write a model set, atomically."""
    write(path, spec, describe(spec, model))


def load(path: PathLike, spec: Spec, model: ModelSet) -> ModelSet:
    """Fill `model`, a new set for `spec`, from a file, and return it."""
    with reading(path, spec) as document:
        fill(spec, model, document)
    return model


def write(path: PathLike, spec: Spec, learned: Document) -> None:
    """Write a document with its spec, atomically."""
    document = {"format": FORMAT, **learned, "spec": spec.to_dict()}
    listed: Callable[[Any], Any] = lambda value: value.tolist()  # noqa: E731
    write_text(path, json.dumps(document, allow_nan=False, default=listed) + "\n")


@contextmanager
def reading(path: PathLike, spec: Spec) -> Iterator[Document]:
    """Yield a file's document, and report any fault that the block finds in it as damage.

    What was learned rests on the terms and their bounds, so those must be the same. Only a range
    may have narrowed, since the learned set can then be cut by it.
    """
    document = _read(path)
    try:
        document["spec"] = load_spec(dict(document["spec"]))
        if not (changed := _changes(document["spec"], spec)):
            yield document
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is a damaged model ({cause}): save it again") from None
    if changed:
        raise InputError(
            f"{path} was learned under a different spec ({', '.join(changed)} changed): "
            "use the spec that it was saved with, or start without the model"
        )


def describe(spec: Spec, model: ModelSet) -> Document:
    """Return a model set as a document."""
    states = {}
    for i, (state, output) in enumerate(zip(spec.states, model.outputs, strict=True)):
        terms = output["terms"]
        states[state] = {
            **{field: float(output[field]) for field in OUTPUT_MINIMA},
            **describe_box(model.coefficients[i, :terms]),
            "generators": model.generators[i, :terms, : output["size"]].copy(),
            "rows": 0.0,  # which only earlier releases read
        }
    return {"version": 1, "states": states}


def fill(spec: Spec, model: ModelSet, document: Document) -> None:
    """Fill a new set from a document, but for the states of which the spec has no noise bound."""
    for i, state in enumerate(spec.states):
        if spec.noise(state) is None:
            continue
        saved, output = document["states"][state], model.outputs[i]
        terms = int(output["terms"])
        fill_numbers(output, saved, OUTPUT_MINIMA)
        generators = shaped(
            "generators", saved["generators"] if terms else [[]], (terms or 1, None)
        )
        if not terms <= generators.shape[1] <= output["limit"]:
            raise ValueError("it has the wrong number of generators")
        narrowed = spec.terms(state) != document.get("spec", spec).terms(state)
        if fill_box(model.coefficients[i, :terms], saved, narrowed):
            output["size"] = generators.shape[1]
            model.generators[i, :terms, : output["size"]] = generators[:terms]
        if narrowed:
            output["stretch"] = 1.0


def describe_box(row: Records) -> Document:
    """Return the centre, the box and the ranges of one state's coefficients."""
    return {field: row[field].copy() for field in _COEFFICIENT_FIELDS}


def fill_box(row: Records, saved: Document, narrowed: bool) -> bool:
    """Undo `describe_box`, unless the ranges have narrowed and left the saved box outside."""
    box = {field: shaped(field, saved[field], row.shape) for field in _COEFFICIENT_FIELDS}
    if (np.diff([box[end] for end in ("floor", "low", "high", "ceiling")], axis=0) < 0).any():
        raise ValueError("an interval is reversed")
    if narrowed:
        low, high = np.maximum(box["low"], row["floor"]), np.minimum(box["high"], row["ceiling"])
        if (low > high).any():
            return False
        box = {"center": box["center"], "low": low, "high": high}
    for field, values in box.items():
        row[field] = values
    return True


def fill_numbers(record: Records, saved: Document, minima: Mapping[str, float]) -> None:
    """Copy some numbers into a record, each of which has a least value."""
    for field, least in minima.items():
        record[field] = shaped(field, saved[field], ())
        if record[field] < least:
            raise ValueError(f"{field} is below {least}")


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
    if document.get("version") not in range(1, VERSION + 1):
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
    changed += ["parameters"] * (list(saved.unknowns.items()) != list(spec.unknowns.items()))
    changed += ["hidden"] * (saved.hidden.keys() != spec.hidden.keys())
    changed += ["dt"] * (bool(spec.rates) and saved.dt != spec.dt)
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
    """Return a state's terms or rate and noise, with definitions written out, and its drift."""
    noise = None if state in spec.given else spec.noise(state)
    texts = [*spec.terms(state), *(t for t in (spec.rates.get(state), noise) if t is not None)]
    trees = [spec.expression(text, f"model.{state}") for text in texts]
    return trees, spec.drift(state), spec.is_joint

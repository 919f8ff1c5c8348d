"""The saved form of what `method="paper"` has learned: JSON, with the names that it is for."""

import json

from zrls_gym._base.arrays import Floats, shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike, read_bytes, write_text
from zrls_gym.models.model_file import MAX_BYTES
from zrls_gym.shields.paper.estimate import Estimate
from zrls_gym.spec.schema import Spec

FORMAT = "zrls-gym paper model"
VERSION = 1


def save(path: PathLike, spec: Spec, estimate: Estimate) -> None:
    """Write an estimate, atomically."""
    arrays = {name: array.tolist() for name, array in _learned(estimate).items()}
    document = {"format": FORMAT, "version": VERSION, **_names(spec), **arrays}
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def load(path: PathLike, spec: Spec, estimate: Estimate) -> None:
    """Fill `estimate` from a file that was saved for the same states and inputs."""
    data = read_bytes(path, MAX_BYTES)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(
            f'{path} is truncated, or is not a model of method "paper": '
            "give a file that Shield.save wrote under that method"
        )
    if document.get("version") != VERSION:
        raise InputError(f"{path} is not in paper model format {VERSION}: upgrade zrls-gym")
    if any(document.get(key) != names for key, names in _names(spec).items()):
        raise InputError(f"{path} was learned for other states or inputs: use its own spec")
    try:
        size = shaped("generators", document["generators"], (None, None, None)).shape[2]
        steps = len(document["points"])
        if size >= estimate.generators.shape[2] or steps > len(estimate.points):
            raise InputError("it is too large")
        estimate.counts[:] = size, steps
        for name, part in _learned(estimate).items():
            if part.size:
                part[:] = shaped(name, document[name], part.shape)
    except (KeyError, TypeError, InputError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is a damaged model ({cause}): save it again") from None


def _learned(estimate: Estimate) -> dict[str, Floats]:
    """Return views of the parts that are in use."""
    size, steps = estimate.counts
    return {
        "center": estimate.center,
        "generators": estimate.generators[:, :, :size],
        "root": estimate.root,
        "points": estimate.points[:steps],
        "next_states": estimate.next_states[:steps],
        "residuals": estimate.residuals[:steps],
    }


def _names(spec: Spec) -> dict[str, list[str]]:
    return {"states": list(spec.states), "inputs": list(spec.inputs)}

"""A joint set as plain data: its unknowns for a saved model, and its states too for a pickle."""

import numpy as np

from zrls_gym._base.arrays import shaped
from zrls_gym.learning.joint.pieces import LOOSE, RULED_OUT, JointSet
from zrls_gym.models.model_file import OUTPUT_MINIMA, VERSION, Document, fill_numbers
from zrls_gym.sets.reduction import reduce_generators
from zrls_gym.spec.schema import Spec

_BOX = ("center", "low", "high")


def describe(spec: Spec, joint: JointSet) -> Document:
    """Return what is known of the unknowns. A piece that is ruled out is None."""
    count = len(spec.unknowns)
    hull = joint.bounded.coefficients[-1, :count]
    return {
        "version": VERSION,
        "states": {
            state: {field: float(output[field]) for field in OUTPUT_MINIMA}
            for state, output in zip(spec.states, joint.outputs, strict=False)
        },
        "unknowns": {"names": [*spec.unknowns], **{end: hull[end].copy() for end in _BOX[1:]}},
        "pieces": _rows(joint, slice(len(joint.work.center), None)),
    }


def fill(spec: Spec, joint: JointSet, document: Document) -> None:
    """Fill a new set from such a document. Its pieces are then loose."""
    count, size, pieces = len(spec.unknowns), len(joint.work.center), joint.pieces
    for state, output in zip(spec.states, joint.outputs, strict=False):
        fill_numbers(output, document["states"][state], OUTPUT_MINIMA)
    hull = joint.bounded.coefficients[-1, :count]
    for end in _BOX[1:]:
        hull[end] = shaped(end, document["unknowns"][end], (count,))
    if len(document["pieces"]) != len(joint.standing) or not any(document["pieces"]):
        raise ValueError("it has the wrong number of pieces")
    for k, piece in enumerate(document["pieces"]):
        joint.standing[k] = LOOSE if piece else RULED_OUT
        if not (piece and count):
            continue
        rows, limit = pieces.coefficients[k, size:], int(pieces.outputs["limit"][k])
        for field in _BOX:
            rows[field] = shaped(field, piece[field], (count,))
        if (rows["low"] > rows["high"]).any() or (hull["low"] > hull["high"]).any():
            raise ValueError("an interval is reversed")
        generators = shaped("generators", piece["generators"], (count, None))
        width = generators.shape[1]
        if width > limit:  # it was learned with more lags
            width = reduce_generators(generators, count, width, limit, 0)
        pieces.generators[k, size:, :width], pieces.outputs["size"][k] = (
            generators[:, :width],
            width,
        )


def describe_episode(joint: JointSet) -> Document:
    """Return how the states of the running episode are tied to the unknowns."""
    return {"standing": joint.standing.copy(), "pieces": _rows(joint, slice(None))}


def fill_episode(joint: JointSet, episode: Document) -> None:
    """Undo `describe_episode`."""
    joint.standing[:], pieces = episode["standing"], joint.pieces
    for k, piece in enumerate(episode["pieces"]):
        if piece:
            for field in _BOX:
                pieces.coefficients[field][k] = piece[field]
            width = pieces.outputs["size"][k] = np.shape(piece["generators"])[1]
            pieces.generators[k, :, :width] = piece["generators"]


def _rows(joint: JointSet, rows: slice) -> list[Document | None]:
    pieces = joint.pieces
    return [
        None
        if standing == RULED_OUT
        else {
            **{field: pieces.coefficients[field][k, rows].copy() for field in _BOX},
            "generators": pieces.generators[k, rows, : pieces.outputs["size"][k]].copy(),
        }
        for k, standing in enumerate(joint.standing)
    ]

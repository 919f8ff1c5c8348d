"""A calibrated model's part of the saved-model format."""

import numpy as np

from zrls_gym._base.arrays import Floats, shaped
from zrls_gym.learning.calibrated.fit import DEVIATIONS, Fit
from zrls_gym.models import model_file
from zrls_gym.models.model_file import Document
from zrls_gym.spec.schema import Spec

_MINIMA = {"rows": 0.0, "spread": 0.0, "margin": 1.0, "variance": 0.0, "peak": 0.0}
_MINIMA |= {"lag_covariance": -1.0, "outliers": 0.0, "short_weight": 1e-9, "long_weight": 1e-9}
_MINIMA |= dict.fromkeys(["mean_guess", "recent_guess", "recent_size", "guess_covariance"], -np.inf)
_MINIMA |= {"guess_variance": 0.0, "part": 0.0, "mean_square": 0.0}
# What version 3 renamed, and what it added.
_OLD_NAMES = {"slack": "spread", "inflation": "margin", "echo": "lag_covariance"}
_OLD_NAMES |= {"generators": "root"}
_ADDED = {name: float(name.endswith("weight")) for name in _MINIMA if "_" in name} | {"part": 0.0}


def describe(spec: Spec, fit: Fit) -> Document:
    """Return a model as a document."""
    document: Document = model_file.describe(spec, fit.stated)
    document |= {"version": model_file.VERSION}
    for i in np.flatnonzero(fit.outputs["fitted"]):
        output, terms = fit.outputs[i], fit.outputs["terms"][i]
        document["states"][spec.states[i]] = {
            **{field: float(output[field]) for field in _MINIMA},
            **model_file.describe_box(fit.coefficients[i, :terms]),
            "error": float(fit.local["error"][i]),
            "root": fit.roots[i, :terms, :terms].copy(),
            "moments": fit.moments[i, :, : terms + 2, : terms + 1].copy(),
        }
    if fit.training.counts["rows"][0]:
        arrays = {name: array.copy() for name, array in _network_arrays(fit).items()}
        document["network"] = {"counts": fit.training.counts[0].tolist(), **arrays}
    return document


def fill(spec: Spec, fit: Fit, document: Document) -> None:
    """Fill a new model from a document of any version."""
    model_file.fill(spec, fit.stated, document)
    for i in np.flatnonzero(fit.outputs["fitted"]).tolist():
        saved = document["states"][spec.states[i]]
        if document["version"] < 3:
            saved = _ADDED | {_OLD_NAMES.get(key, key): item for key, item in saved.items()}
        if document["version"] == 2:
            saved["mean_square"] = shaped("scatter", saved["scatter"], (len(spec.states),))[i]
        if document["version"] == 1:
            saved = _from_version_1(spec, fit, i, saved)
        narrowed = spec.terms(spec.states[i]) != document.get("spec", spec).terms(spec.states[i])
        _fill_state(fit, i, saved, narrowed)
    if len(fit.reads) and "network" in document:
        rows, steps, scaled = map(int, shaped("counts", document["network"]["counts"], (3,)))
        if not (0 <= scaled <= rows and steps >= 0):
            raise ValueError("the network's counts disagree")
        fit.training.counts[0] = rows, steps, scaled
        for name, array in _network_arrays(fit).items():
            array[...] = shaped(name, document["network"][name], array.shape)


def _network_arrays(fit: Fit) -> dict[str, Floats]:
    training = fit.training
    return {
        "layers": fit.network.layers,
        "scaling": fit.network.scaling,
        **{name: getattr(training, name) for name in ("live", "adam", "moments", "affine")},
        "rows": training.rows[: training.counts["rows"][0]],
    }


def _fill_state(fit: Fit, i: int, saved: Document, narrowed: bool) -> None:
    """Fill one state. A learned term that was not saved has been 0 on every row so far."""
    output, had = fit.outputs[i], len(saved["center"])
    terms = min(had, int(output["terms"]))
    if not output["terms"] - output["learned"] <= had <= output["terms"] + 1:
        raise ValueError("it has the wrong number of terms")
    model_file.fill_numbers(output, saved, _MINIMA)
    model_file.fill_numbers(fit.local[i], saved, {"error": -1.0})
    moments = shaped("moments", saved["moments"], (2, had + 2, had + 1))
    if (moments.diagonal(axis1=1, axis2=2) < 0).any():
        raise ValueError("a variance is negative")
    old, new = ([*range(terms), last, last + 1] for last in (had, output["terms"]))
    fit.moments[i][np.ix_([0, 1], new, new[:-1])] = moments[np.ix_([0, 1], old, old[:-1])]
    box = {name: saved[name][:terms] for name in model_file.describe_box(fit.coefficients[i])}
    if terms and model_file.fill_box(fit.coefficients[i, :terms], box, narrowed):
        fit.roots[i, :terms, :terms] = _square(shaped("root", saved["root"], (had, None))[:terms])


def _square(root: Floats) -> Floats:
    """Return a square root of the same covariance that has as many columns as rows."""
    return root if root.shape[0] == root.shape[1] else np.linalg.qr(root.T)[1].T


def _from_version_1(spec: Spec, fit: Fit, i: int, saved: Document) -> Document:
    """Add the moments of rows that would have led to a state's set.

    That version fitted each row with a quarter of the noise bound, so G·Gᵀ·Σφφᵀ = (spread/4)².
    """
    state, rows, spread = spec.states[i], saved["rows"], saved["spread"]
    terms, intercept = len(spec.terms(state)), int(fit.outputs["intercept"][i])
    moments = np.zeros((2, terms + 2, terms + 1))
    saved = dict.fromkeys([*_MINIMA, "error"], 0.0) | saved | {"moments": moments}
    axes, lengths, _ = np.linalg.svd(shaped("generators", saved["root"], (terms, None)))
    if not (rows > terms and spread > 0 and lengths.all()):
        return saved | {"rows": 0.0}
    root, mean = axes * (spread / 4 / lengths), np.zeros(terms)
    if intercept < 0:
        root /= np.sqrt(min(rows, 1 / max(1 - spec.forgetting, 1e-9)))
    else:
        number = spec.expression(list(spec.terms(state))[intercept], f"model.{state}.terms")
        assert isinstance(number, float)
        root *= abs(number) / np.linalg.norm(root[intercept])
        mean = root @ root[intercept] / number
        root -= np.outer(mean, root[intercept] / number)
        root[intercept] = 0.0
    to_rows = np.vstack([np.eye(terms), shaped("center", saved["center"], (terms,))])
    covariance, variance = to_rows @ root @ root.T @ to_rows.T, (spread / DEVIATIONS) ** 2
    covariance[terms, terms] += variance
    moments[:] = np.vstack([np.tril(covariance), to_rows @ mean])
    return saved | {"variance": variance}

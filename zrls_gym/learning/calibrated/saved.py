"""A calibrated model's part of the saved-model format."""

import numpy as np

from zrls_gym._base.arrays import Floats, shaped
from zrls_gym.learning.calibrated.fit import DEVIATIONS, Fit
from zrls_gym.models import model_file
from zrls_gym.models.model_file import Document
from zrls_gym.spec.schema import Spec

_MINIMA = {"rows": 0.0, "spread": 0.0, "margin": 1.0, "variance": 0.0, "peak": 0.0}
_MINIMA |= {"error": -1.0, "lag_covariance": -1.0, "outliers": 0.0}
_OLD_NAMES = {"slack": "spread", "inflation": "margin", "echo": "lag_covariance"}
_OLD_NAMES |= {"generators": "root", "scatter": "error_covariance"}


def describe(spec: Spec, fit: Fit) -> Document:
    """Return a model as a document."""
    document = model_file.describe(spec, fit.stated)
    for i in np.flatnonzero(fit.outputs["fitted"]):
        output, terms = fit.outputs[i], fit.outputs["terms"][i]
        document["states"][spec.states[i]] = {
            **{field: float(output[field]) for field in _MINIMA},
            **model_file.describe_box(fit.coefficients[i, :terms]),
            "root": fit.roots[i, :terms, :terms].copy(),
            "moments": fit.moments[i, :, : terms + 2, : terms + 1].copy(),
            "error_covariance": fit.error_covariance[i].copy(),
        }
    return document | {"version": model_file.VERSION}


def fill(spec: Spec, fit: Fit, document: Document) -> None:
    """Fill a new model from a document of any version."""
    model_file.fill(spec, fit.stated, document)
    for i in np.flatnonzero(fit.outputs["fitted"]).tolist():
        state, terms = spec.states[i], int(fit.outputs["terms"][i])
        saved = {_OLD_NAMES.get(key, key): item for key, item in document["states"][state].items()}
        if document["version"] == 1:
            saved = _from_version_1(spec, fit, i, saved)
        model_file.fill_numbers(fit.outputs[i], saved, _MINIMA)
        moments = shaped("moments", saved["moments"], (2, terms + 2, terms + 1))
        if (moments.diagonal(axis1=1, axis2=2) < 0).any():
            raise ValueError("a variance is negative")
        fit.moments[i, :, : terms + 2, : terms + 1] = moments
        fit.error_covariance[i] = shaped("error_covariance", saved["error_covariance"], (None,))
        narrowed = spec.terms(state) != document.get("spec", spec).terms(state)
        if terms and model_file.fill_box(fit.coefficients[i, :terms], saved, narrowed):
            fit.roots[i, :terms, :terms] = _square(shaped("root", saved["root"], (terms, None)))


def _square(root: Floats) -> Floats:
    """Return a square root of the same covariance that has as many columns as rows."""
    return root if root.shape[0] == root.shape[1] else np.linalg.qr(root.T)[1].T


def _from_version_1(spec: Spec, fit: Fit, i: int, saved: Document) -> Document:
    """Add the moments of rows that would have led to a state's set.

    That version fitted each row with a quarter of the noise bound, so G·Gᵀ·Σφφᵀ = (spread/4)².
    """
    state, rows, spread = spec.states[i], saved["rows"], saved["spread"]
    terms, intercept = int(fit.outputs["terms"][i]), int(fit.outputs["intercept"][i])
    moments, lately = np.zeros((2, terms + 2, terms + 1)), np.zeros(len(spec.states))
    saved = dict.fromkeys(_MINIMA, 0.0) | saved | {"moments": moments, "error_covariance": lately}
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

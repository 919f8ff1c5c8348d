"""Exponentially forgetting zonotopic recursive least squares."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, bound, filled, finite, shaped
from zrls_gym._base.errors import InputError
from zrls_gym.models import model_set
from zrls_gym.sets.matrix_zonotope import MatrixZonotope
from zrls_gym.sets.zonotope import Zonotope

_MOST_STRETCH = 10.0  # times its drift: the most that adaptive forgetting widens a coefficient by


class EFZRLS:
    """A set that holds the coefficients θ of y = φ·θ + v, updated as rows (φ, y) arrive.

    From Naderi Akhormeh, Hegazy and Alanwar, *Online Data-Driven Reachability Analysis using
    Zonotopic Recursive Least Squares* (2025). With `drift=0`, a `covariance` and `order=None` this
    is their recursion exactly. It departs from it where `drift` is given: the paper relies on the
    forgetting factor to cover drift, which fails in practice, so the drift box is added as
    generators at each update. The set then holds θ for as long as the bounds do.

    Args:
        n_regressors: rows of θ.
        n_outputs: columns of θ.
        noise: bound on |v|; a scalar, or one value an output.
        drift: the most that an entry of θ moves between updates; a scalar or shaped like θ.
        forgetting: λ in (0, 1]. Each update scales the generators by λ^(-1/2). With no
            `covariance` this stops at the starting radius, so that idle data cannot wind it up.
            "adaptive" scales each generator by just what covers `drift`, in place of the drift
            box, so the set holds θ with no λ to tune. It takes no `covariance`.
        center: of the box that holds θ at the start; a scalar or shaped like θ.
        radius: of that box; a scalar or shaped like θ.
        covariance: the paper's P₀, a matrix or a multiple of the identity, from which the gain
            then comes. With None it starts from the generators' own covariance, and is
            refined to leave the narrowest set.
        order: the most generators kept for each entry of θ. None keeps them all.
        ranges: (low, high) that θ never leaves, each a scalar or shaped like θ. They keep the set
            bounded in directions that the data do not excite.

    >>> estimator = EFZRLS(2, 1, noise=0.01)
    >>> estimator.update([[1, 0], [0, 1]], [[0.5], [-1.0]])
    >>> estimator.model_set.contains([[0.5], [-1.0]])
    True
    >>> [end.round(2) for end in estimator.predict([1, 1]).bounds()]
    [array([-0.53]), array([-0.47])]
    """

    def __init__(
        self,
        n_regressors: int,
        n_outputs: int,
        *,
        noise: ArrayLike,
        drift: ArrayLike = 0.0,
        forgetting: float | Literal["adaptive"] = 1.0,
        center: ArrayLike = 0.0,
        radius: ArrayLike = 1.5,
        covariance: ArrayLike | None = None,
        order: int | None = 50,
        ranges: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        counts = {"n_regressors": n_regressors, "n_outputs": n_outputs, "order": order}
        for name, count in counts.items():
            whole = isinstance(count, int | np.integer) and count >= 1
            if not whole and (name, count) != ("order", None):
                raise InputError(f"{name} is {count!r}: give a whole number, 1 or more")
        if forgetting != "adaptive" and (isinstance(forgetting, str) or not 0 < forgetting <= 1):
            raise InputError(
                f'forgetting is {forgetting!r}: give a number above 0 and at most 1, or "adaptive"'
            )
        if forgetting == "adaptive" and covariance is not None:
            raise InputError("adaptive forgetting takes its gain from the set: give no covariance")
        shape = self._shape = (n_regressors, n_outputs)
        self._noise = bound("noise", noise, (n_outputs,))
        self._forgetting = forgetting
        self._radius = bound("radius", radius, shape).T
        self._root = None if covariance is None else _square_root(covariance, n_regressors)
        self._reduces, self._confined = order is not None, ranges is not None

        model = self._model = model_set.empty_model_set([n_regressors] * n_outputs, order or 1)
        middle = filled("center", center, shape).T
        model_set.set_box(model, middle - self._radius, middle + self._radius)
        model.coefficients["drift"] = bound("drift", drift, shape).T
        model.coefficients["floor"], model.coefficients["ceiling"] = -np.inf, np.inf
        if ranges is not None:
            floor, ceiling = (filled("ranges", end, shape).T for end in ranges)
            if (floor > ceiling).any():
                raise InputError("ranges has a low end above its high end: swap them")
            model.coefficients["floor"] = model.coefficients["low"] = floor
            model.coefficients["ceiling"] = model.coefficients["high"] = ceiling

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # No kernel may see an earlier release's records, which have other fields.
        outputs, coefficients, generators, shadow = self._model[:4]
        model = model_set.empty_model_set(outputs["terms"].tolist(), 1)
        self._model = model._replace(generators=generators.copy(), shadow=shadow.copy())
        for records, old in ((model.outputs, outputs), (model.coefficients, coefficients)):
            for field in records.dtype.names:
                records[field] = old[field]

    @classmethod
    def from_batch(cls, phi: ArrayLike, y: ArrayLike, **options: Any) -> EFZRLS:
        """Start from the least-squares set of recorded rows, oldest first, with no prior box.

        The centre is Φ†·Y. Each row's noise, and the drift since that row, is a generator.
        `options` are the constructor's, of which `noise` is required.
        """
        rows = shaped("phi", phi, (None, None))
        targets = shaped("y", y, (len(rows), None))
        scale = np.linalg.norm(rows, axis=0)
        if not scale.all() or np.linalg.matrix_rank(rows / scale) < rows.shape[1]:
            raise InputError("phi does not have full column rank: record more varied data")
        self = cls(rows.shape[1], targets.shape[1], **options)
        self._reserve(len(rows))
        model, inverse = self._model, np.linalg.pinv(rows / scale) / scale[:, None]
        ages = np.arange(len(rows))[::-1]
        errors = self._noise[:, None] + ages * (model.coefficients["drift"] @ np.abs(rows).T)
        model.coefficients["center"] = (inverse @ targets).T
        model.generators[:, :, : len(rows)] = inverse * errors[:, None, :]
        model.outputs["size"] = len(rows)
        for output in range(targets.shape[1]):
            self._settle(output)
        return self

    @property
    def covariance(self) -> Floats | None:
        """The paper's P, or None when the gain comes from the generators."""
        return None if self._root is None else self._root @ self._root.T

    @property
    def drift(self) -> Floats:
        """The most that each entry of θ moves between updates."""
        return np.array(self._model.coefficients["drift"].T)

    @property
    def factors(self) -> list[Zonotope]:
        """The set of each output's coefficients. The model set is their product."""
        model = self._model
        return [
            Zonotope(model.coefficients["center"][i], model.generators[i, :, :size])
            for i, size in enumerate(model.outputs["size"])
        ]

    @property
    def model_set(self) -> MatrixZonotope:
        """The set that holds θ as it was at the last update, built on request."""
        return model_set.dense_models(self._model).T

    def update(self, phi: ArrayLike, y: ArrayLike) -> None:
        """Take one step, with one row or with p rows that all come from the same θ."""
        rows = shaped("phi", np.atleast_2d(finite("phi", phi)), (None, self._shape[0]))
        targets = finite("y", y)
        if targets.ndim < 2 and 1 in (len(rows), self._shape[1]):
            targets = targets.reshape((1, -1) if len(rows) == 1 else (-1, 1))
        targets = shaped("y", targets, (len(rows), self._shape[1]))

        outputs = range(self._shape[1])
        self._reserve(self._shape[0])
        self._forget()
        for output in outputs:
            size = int(self._model.outputs["size"][output])
            model_set.age(self._model, output)
            if self._forgetting == "adaptive":
                self._absorb_drift(output, size)
        # The noise of different rows is independent, so p rows in turn equal one block update.
        for row, target in zip(rows, targets, strict=True):
            self._reserve(self._shape[0] + 1)
            if self._root is not None:
                self._correct_as_published(self._root, row, target)
            for output in outputs:
                if self._root is None:
                    noise = self._noise[output]
                    model_set.correct(self._model, output, row, target[output], noise, True)
                self._settle(output)

    def predict(self, phi: ArrayLike) -> Zonotope:
        """Return the set of the next y, with its noise and one step of drift. Exact."""
        row = shaped("phi", finite("phi", phi).ravel(), self._shape[:1])
        model = self._model
        size = model.outputs["size"]
        shadows = np.abs(row @ model.generators[:, :, : size.max()])
        spread = shadows.sum(axis=1, where=np.arange(size.max()) < size[:, None])
        radius = spread + model.coefficients["drift"] @ np.abs(row) + self._noise
        return Zonotope(model.coefficients["center"] @ row, np.diag(radius))

    def _forget(self) -> None:
        if self._forgetting == "adaptive" or self._forgetting == 1:
            return
        growth = self._forgetting**-0.5
        if self._root is not None:
            self._root *= growth
        for output, size in enumerate(self._model.outputs["size"]):
            generators = self._model.generators[output, :, :size]
            hull = np.abs(generators).sum(axis=1)
            if self._root is not None or (growth * hull <= self._radius[output]).all():
                generators *= growth

    def _absorb_drift(self, output: int, size: int) -> None:
        """Scale the first `size` generators G so that they cover the drift box D after them.

        If D = G·η, then G·β + D·γ = G·(β + η·γ), whose weight j is at most 1 + Σᵢ|ηⱼᵢ|. The box
        stays where G cannot make it up, or only by stretching far along a direction that the data
        do not excite.
        """
        model = self._model
        own, box = np.hsplit(model.generators[output, :, : model.outputs["size"][output]], [size])
        hull, drift = np.abs(own).sum(axis=1), model.coefficients["drift"][output]
        if not (drift.any() and hull.all()):
            return
        weights = np.linalg.lstsq(own / hull[:, None], box / hull[:, None], rcond=None)[0]
        extra = np.abs(weights).sum(axis=1)
        exact = np.abs(own @ weights - box).sum(axis=1) <= 1e-13 * hull
        if exact.all() and (np.abs(own) @ extra <= _MOST_STRETCH * drift).all():
            own *= 1 + extra + 1e-12
            model.outputs["size"][output] = size

    def _correct_as_published(self, root: Floats, row: Floats, target: Floats) -> None:
        """Apply Proposition 1 with the gain of Theorem 1, given root·rootᵀ = P/λ."""
        model, noise = self._model, self._noise @ self._noise
        with np.errstate(over="ignore", invalid="ignore"):
            along = row @ root
            variance = along @ along + noise
        if not np.isfinite(variance):
            raise OverflowError("the covariance has wound up: raise forgetting or vary the data")
        gain = root @ along / variance if variance > 0 else np.zeros(len(row))
        keep = np.eye(len(row)) - np.outer(gain, row)
        # Potter's square-root form. With the paper's P₀ = 10⁷, P itself would be lost to rounding.
        if variance > 0:
            root -= np.outer(gain, along) / (1 + np.sqrt(noise / variance))
        center, size = model.coefficients["center"], model.outputs["size"]
        center += np.outer(target - center @ row, gain)
        for output, used in enumerate(size):
            model.generators[output, :, :used] = keep @ model.generators[output, :, :used]
            model.generators[output, :, used] = -gain * self._noise[output]
        size += 1

    def _settle(self, output: int) -> None:
        """Apply the ranges and the order limit."""
        if not self._reduces:
            self._model.outputs["limit"] = np.iinfo(np.int64).max
        if self._confined:
            model_set.confine(self._model, output, np.empty(self._shape[0]))
        else:
            model_set.make_room(self._model, output)

    def _reserve(self, columns: int) -> None:
        """Make sure that the arrays can take this many more generators."""
        model = self._model
        needed = int(model.outputs["size"].max()) + columns + self._shape[0]
        if needed > len(model.shadow):
            padding = ((0, 0), (0, 0), (0, 2 * needed - len(model.shadow)))
            self._model = model._replace(
                generators=np.pad(model.generators, padding), shadow=np.zeros(2 * needed)
            )


def _square_root(value: ArrayLike, size: int) -> Floats:
    """Return the Cholesky factor of the `covariance` argument."""
    matrix = finite("covariance", value)
    matrix = shaped(
        "covariance", matrix * np.eye(size) if matrix.ndim == 0 else matrix, (size, size)
    )
    if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError("covariance must be symmetric and positive definite, such as 1e7")
    return np.asarray(np.linalg.cholesky(matrix), np.float64)

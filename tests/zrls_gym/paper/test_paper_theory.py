"""The paper's statements about its estimator, checked on `EFZRLS` in its published form."""

import numpy as np
import pytest
from scipy.optimize import minimize

from zrls_gym import EFZRLS, MatrixZonotope, Zonotope, paper

N, M, SIGMA = 3, 2, 0.1  # regressors, outputs, noise


def published(forgetting=0.9, covariance=4.0, radius=1.5):
    return EFZRLS(
        N, M, noise=SIGMA, forgetting=forgetting, covariance=covariance, radius=radius, order=None
    )


def steps(count, rows=1):
    rng = np.random.default_rng(0)
    theta, phis = rng.uniform(-1, 1, (N, M)), rng.normal(size=(count, rows, N))
    return [(phi, phi @ theta + rng.uniform(-SIGMA, SIGMA, (rows, M))) for phi in phis]


def basis(rows, columns):
    return np.eye(rows * columns).reshape(-1, rows, columns)


def covariance_of(generators):
    return np.einsum("gij,gkj->ik", generators, generators)


def proposition_1(center, generators, gain, phi, y, forgetting):
    keep = np.eye(len(center)) - gain @ phi
    added = -gain @ (SIGMA * basis(*y.shape))
    return keep @ center + gain @ y, np.concatenate([keep @ generators / forgetting**0.5, added])


def assert_same_set(ours, center, generators):
    theirs = MatrixZonotope(center, generators).vectorized()
    for direction in np.random.default_rng(1).normal(size=(30, center.size)):
        assert ours.vectorized().support(direction) == pytest.approx(theirs.support(direction))


@pytest.mark.parametrize("rows", [1, 2])
def test_the_recursion_is_proposition_1_with_the_gain_of_theorem_1(rows):
    estimator, center, generators, p = (
        published(),
        np.zeros((N, M)),
        1.5 * basis(N, M),
        4 * np.eye(N),
    )
    for phi, y in steps(12, rows):
        gain = p @ phi.T @ np.linalg.inv(phi @ p @ phi.T + 0.9 * M * SIGMA**2 * np.eye(rows))
        center, generators = proposition_1(center, generators, gain, phi, y, 0.9)
        p = (np.eye(N) - gain @ phi) @ p / 0.9
        estimator.update(phi, y)
    assert_same_set(estimator.model_set, center, generators)
    np.testing.assert_allclose(estimator.covariance, p, rtol=1e-8)


@pytest.mark.parametrize("weights", [[1, 1, 1], [0.1, 5, 2]])
def test_the_gain_minimises_the_trace_of_the_covariance_whatever_the_weights(weights):
    estimator = published(covariance=M * 1.5**2)
    *earlier, (phi, y) = steps(4)
    for step in earlier:
        estimator.update(*step)
    before = estimator.model_set
    estimator.update(phi, y)

    def trace(gain):
        after = proposition_1(before.center, before.generators, gain[:, None], phi, y, 0.9)[1]
        return weights @ np.diag(covariance_of(after))

    reached = weights @ np.diag(covariance_of(estimator.model_set.generators))
    assert reached == pytest.approx(minimize(trace, np.zeros(N), tol=1e-12).fun, rel=1e-7)
    assert reached < 0.95 * trace(np.zeros(N))


@pytest.mark.parametrize(("covariance", "preserved"), [(M * 1.5**2, True), (100.0, False)])
def test_p_stays_the_generators_covariance_only_if_it_starts_so(covariance, preserved):
    estimator = published(covariance=covariance)
    for step in steps(15):
        estimator.update(*step)
        own = covariance_of(estimator.model_set.generators)
        assert np.allclose(estimator.covariance, own, rtol=1e-9, atol=0) == preserved


def test_the_matrix_and_the_vectorised_forms_agree():
    # Each output adds σ² to the matrix form's Q, so its P is M times that of one column.
    matrix = published(covariance=M * 4.0)
    vector = EFZRLS(N * M, 1, noise=SIGMA, forgetting=0.9, covariance=4.0, order=None)
    for phi, y in steps(10):
        matrix.update(phi, y)
        vector.update(np.kron(np.eye(M), phi), y.T)
    models = vector.model_set
    stacked = models.generators.reshape(-1, M, N).transpose(0, 2, 1)
    assert_same_set(matrix.model_set, models.center.reshape(M, N).T, stacked)


@pytest.mark.parametrize("order", [1, 1.5, 3])
def test_a_reduced_matrix_zonotope_contains_the_original(order):
    rng = np.random.default_rng(2)
    original = MatrixZonotope(rng.normal(size=(2, 3)), rng.normal(size=(40, 2, 3)))
    reduced = original.reduce(order)
    assert len(reduced.generators) <= order * 6
    for direction in rng.normal(size=(25, 2, 3)):
        signs = np.sign(np.tensordot(original.generators, direction))
        assert reduced.contains(original.center + np.tensordot(signs, original.generators, 1))


@pytest.mark.parametrize("wanders", [True, False])
def test_lemma_1_holds_and_the_drift_term_is_no_wider_than_it_must_be(wanders):
    rng, rate, silence = np.random.default_rng(3), 0.01, Zonotope([0, 0], [])
    start = np.array([[0.9, 0.2, 1.0], [0.1, 0.7, 0.5]])
    known = paper.Identifier(silence, 1, center=start.T, radius=0)
    tube = paper.reach_ltv(known, [1, 1], [[1]] * 6, drift=rate, delta=0)
    state, matrix = np.ones(2), start
    for k, region in enumerate(tube, 1):
        matrix = matrix + rate * (rng.choice([-1, 1], start.shape) if wanders else 1)
        state = matrix @ np.append(state, 1)
        assert MatrixZonotope(start, k * rate * basis(2, 3)).contains(matrix)
        assert region.contains(state)
        if not wanders:
            assert not MatrixZonotope(start, (k - 1) * rate * basis(2, 3)).contains(matrix)
            np.testing.assert_allclose(region.bounds()[1], state)

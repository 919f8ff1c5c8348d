"""Set operations agree with zonoopt, an independent library."""

import itertools

import numpy as np
import pytest
import zonoopt
from scipy.sparse import csc_matrix

from zrls_gym import MatrixZonotope, Zonotope

pytestmark = pytest.mark.parametrize(("n", "size"), [(1, 3), (2, 5), (3, 3), (4, 9)])


@pytest.fixture
def rng(n, size):
    return np.random.default_rng([n, size])


def pair(rng, n, size):
    center, generators = rng.normal(size=n), rng.normal(size=(n, size))
    return Zonotope(center, generators), zonoopt.Zono(csc_matrix(generators), center)


def matrix_pair(rng, n, size):
    """Return a set of n × 2 matrices, and zonoopt's set of their stacked columns."""
    center, generators = rng.normal(size=(n, 2)), rng.normal(size=(2 * size, n, 2))
    columns = np.column_stack([generator.ravel("F") for generator in generators])
    return MatrixZonotope(center, generators), zonoopt.Zono(csc_matrix(columns), center.ravel("F"))


def assert_same(ours, theirs):
    for direction in np.random.default_rng(0).normal(size=(20, ours.dimension)):
        assert ours.support(direction) == pytest.approx(theirs.support(direction), abs=1e-10)


def ends(theirs):
    box = theirs.bounding_box()
    return box.lower(), box.upper()


def near_the_edge(rng, theirs):
    """Yield points just inside and just outside, with zonoopt's verdict."""
    settings = zonoopt.OptSettings()
    settings.eps_prim = settings.eps_dual = 1e-7
    settings.k_max_admm = 100_000
    generators = theirs.get_G().toarray()
    for direction, scale in itertools.product(rng.normal(size=(5, theirs.get_n())), (0.95, 1.05)):
        point = theirs.get_c() + scale * generators @ np.sign(direction @ generators)
        verdict = theirs.contains_point(point, settings)
        assert verdict == (scale < 1)
        yield point, verdict


def test_support_bounds_and_volume(rng, n, size):
    ours, theirs = pair(rng, n, size)
    assert_same(ours, theirs)
    np.testing.assert_allclose(ours.bounds(), ends(theirs))
    assert ours.volume() == pytest.approx(theirs.get_volume())


def test_sum_product_map_and_projection(rng, n, size):
    (a, their_a), (b, their_b) = pair(rng, n, size), pair(rng, n, 2)
    matrix, shift = rng.normal(size=(3, n)), rng.normal(size=3)
    assert_same(a + b, zonoopt.minkowski_sum(their_a, their_b))
    assert_same(matrix @ a + shift, zonoopt.affine_map(their_a, csc_matrix(matrix), shift))
    both, their_both = a.cartesian_product(b), zonoopt.cartesian_product(their_a, their_b)
    assert_same(both, their_both)
    assert_same(both.project([n, 0]), zonoopt.project_onto_dims(their_both, [n, 0]))


def test_containment(rng, n, size):
    ours, theirs = pair(rng, n, size)
    for point, verdict in near_the_edge(rng, theirs):
        assert ours.contains(point) == verdict


def test_vertices_reach_the_support(rng, n, size):
    ours, theirs = pair(rng, 2, size)
    for direction in rng.normal(size=(20, 2)):
        assert (ours.vertices() @ direction).max() == pytest.approx(theirs.support(direction))


def test_reduction_encloses(rng, n, size):
    ours, theirs = pair(rng, n, 4 * size)
    for direction in rng.normal(size=(50, n)):
        assert ours.reduce(2).support(direction) >= theirs.support(direction) - 1e-10


def test_matrix_sum_hull_and_containment(rng, n, size):
    (a, their_a), (b, their_b) = matrix_pair(rng, n, size), matrix_pair(rng, n, 1)
    assert_same((a + b).vectorized(), zonoopt.minkowski_sum(their_a, their_b))
    np.testing.assert_allclose([end.ravel("F") for end in a.bounds()], ends(their_a))
    for point, verdict in near_the_edge(rng, their_a):
        assert a.contains(point.reshape((n, 2), order="F")) == verdict


def test_matrix_times_a_vector_is_exact(rng, n, size):
    (ours, theirs), x = matrix_pair(rng, n, size), rng.normal(size=2)
    assert_same(ours @ x, zonoopt.affine_map(theirs, csc_matrix(np.kron(x, np.eye(n)))))


def test_matrix_times_a_set_encloses_the_image_of_each_corner(rng, n, size):
    (ours, theirs), states = matrix_pair(rng, n, size), pair(rng, 2, 3)[0]
    for x, direction in itertools.product(states.vertices(), rng.normal(size=(10, n))):
        image = zonoopt.affine_map(theirs, csc_matrix(np.kron(x, np.eye(n))))
        assert (ours @ states).support(direction) >= image.support(direction) - 1e-10


def test_interval_matrix_times_a_set(rng, n, size):
    (states, their_states), middle = pair(rng, n, size), rng.normal(size=(2, n))
    radius = rng.uniform(0, 0.3, (2, n))
    ours = MatrixZonotope(middle, np.diag(radius.ravel()).reshape(-1, 2, n))
    interval = zonoopt.IntervalMatrix(middle - radius, middle + radius)
    assert_same(ours @ states, zonoopt.affine_inclusion(their_states, interval))

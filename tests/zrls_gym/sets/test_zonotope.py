import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from tests.zrls_gym import twins
from zrls_gym import InputError, MatrixZonotope, Zonotope

seeds = st.integers(0, 10_000)


def random_set(seed, n=3, size=6):
    rng = np.random.default_rng(seed)
    return Zonotope(rng.normal(size=n), rng.normal(size=(n, size))), rng


def corners(region):
    size = region.generators.shape[1]
    signs = 2 * (np.arange(2**size)[:, None] >> np.arange(size) & 1) - 1
    return region.center + signs @ region.generators.T


@given(seeds, st.integers(1, 4), st.integers(0, 6))
def test_support_and_bounds_are_those_of_the_corners(seed, n, size):
    region, rng = random_set(seed, n, size)
    direction, points = rng.normal(size=n), corners(region)
    assert region.support(direction) == pytest.approx((points @ direction).max())
    np.testing.assert_allclose(region.bounds(), [points.min(axis=0), points.max(axis=0)])


@given(seeds, st.integers(1, 4), st.integers(1, 8))
def test_contains_holds_a_vertex_and_nothing_just_beyond_it(seed, n, size):
    region, rng = random_set(seed, n, size)
    offset = region.generators @ np.sign(rng.normal(size=n) @ region.generators)
    assert region.contains(region.center + offset)
    assert not region.contains(region.center + 1.0001 * offset)
    assert all(region.contains(point) for point in region.sample(3, rng))


def test_flat_sets_and_points():
    segment, point = Zonotope([0, 0], [[1], [1]]), Zonotope([1, 2], [])
    assert segment.contains([0.5, 0.5])
    assert not segment.contains([0.5, 0.5001])
    assert point.contains([1, 2])
    assert not point.contains([1, 2.0001])
    assert segment.volume() == point.volume() == 0
    assert point.vertices().tolist() == [[1, 2]]
    assert point.reduce(1).generators.shape == (2, 0)
    assert Zonotope([3], [[1, -2]]).volume() == 6


@given(seeds, st.integers(2, 3))
def test_volume_and_vertices_are_those_of_the_convex_hull(seed, n):
    region, _ = random_set(seed, n)
    assert region.volume() == pytest.approx(ConvexHull(corners(region)).volume)
    flat = region.project([0, 1])
    hull = ConvexHull(corners(flat))
    np.testing.assert_allclose(np.sort(flat.vertices(), 0), np.sort(hull.points[hull.vertices], 0))


@given(seeds)
def test_maps_sums_and_products_are_exact(seed):
    (first, rng), (second, _) = random_set(seed), random_set(seed + 1)
    matrix, d, e = rng.normal(size=(2, 3)), rng.normal(size=3), rng.normal(size=3)
    assert (matrix @ first).support(d[:2]) == pytest.approx(first.support(d[:2] @ matrix))
    assert (first + second).support(d) == pytest.approx(first.support(d) + second.support(d))
    assert (e + first).support(d) == pytest.approx(first.support(d) + d @ e)
    product = first.cartesian_product(second)
    assert product.support([*d, *e]) == pytest.approx(first.support(d) + second.support(e))


@given(seeds, st.integers(1, 5), st.integers(1, 3))
def test_reduction_encloses_the_set_and_agrees_with_its_twin(seed, n, order):
    region, rng = random_set(seed, n, 20)
    reduced = region.reduce(order)
    twin = twins.reduce(region.generators, order * n)
    np.testing.assert_allclose(reduced.generators, twin, atol=1e-9)
    assert reduced.generators.shape[1] <= order * n
    for direction in rng.normal(size=(20, n)):
        assert reduced.support(direction) >= region.support(direction) - 1e-9


def test_reducing_a_flat_set_keeps_it_flat():
    line = Zonotope([0, 0, 0], np.outer([1, 2, 0], np.arange(10.0)))
    assert line.reduce(1).support([2, -1, 5]) == pytest.approx(0, abs=1e-9)
    assert line.reduce(1).support([1, 0, 0]) == pytest.approx(45)


def test_plot_draws_the_projection():
    region, _ = random_set(0)
    patch = region.plot(Figure().subplots(), axes=(2, 0))
    np.testing.assert_allclose(patch.get_xy()[:-1], region.project([2, 0]).vertices())


@pytest.mark.parametrize(
    ("style", "alpha"),
    [({}, 0.3), ({"color": "red"}, 0.3), ({"alpha": 1}, 1), ({"facecolor": (0, 0, 1, 0.6)}, 0.6)],
)
def test_a_drawn_set_is_see_through_unless_told_otherwise(style, alpha):
    patch = random_set(0)[0].plot(Figure().subplots(), **style)
    assert patch.get_facecolor()[3] == alpha


@given(seeds)
def test_a_matrix_zonotope_holds_its_members_and_their_products(seed):
    states, rng = random_set(seed, size=3)
    models = MatrixZonotope(rng.normal(size=(2, 3)), rng.normal(size=(14, 2, 3)))
    member = models.center + np.tensordot(rng.choice([-1, 1], 14), models.generators, 1)
    low, high = models.bounds()
    assert models.contains(member)
    assert models.reduce(2).contains(member)
    assert len(models.reduce(2).generators) == 12
    assert models.T.contains(member.T)
    assert not models.contains(high + 0.01)
    assert ((low - 1e-9 <= member) & (member <= high + 1e-9)).all()
    assert (models @ states).contains(member @ corners(states)[seed % 8])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Zonotope([0, 0], [[1, 2, 3]]), r"generators has shape \(1, 3\)"),
        (lambda: Zonotope([np.nan], [[1]]), "center contains NaN"),
        (lambda: Zonotope([0], [[1]]) + Zonotope([0, 0], []), "added set"),
        (lambda: np.eye(3) @ Zonotope([0], [[1]]), "matrix has shape"),
        (lambda: Zonotope([0], [[1]]).reduce(0), "give 1 or more"),
        (lambda: Zonotope([0], [[1]]).vertices(), "call project"),
        (lambda: Zonotope([0], [[1]]).project([1]), "do not exist"),
        (lambda: random_set(0, 8, 80)[0].volume(), "call reduce"),
        (lambda: MatrixZonotope(np.eye(2), np.ones((1, 3, 2))), "generators has shape"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()

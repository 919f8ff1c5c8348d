import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.zrls_gym import twins
from tests.zrls_gym.plants import DRIFT, NOISE, RandomPlant
from zrls_gym import EFZRLS, InputError, Zonotope
from zrls_gym.envs import ltv
from zrls_gym.experiments.bench import tightness
from zrls_gym.models import model_set


def paper_example(seed, steps):
    """Yield (φ, y, θ) of the paper's drifting plant."""
    rng, state = np.random.default_rng(seed), np.ones(5)
    for k in range(steps):
        phi = np.append(state, rng.uniform(*tightness.INPUT_RANGE))
        theta = (ltv.NOMINAL + k * tightness.DRIFT).T
        state = phi @ theta + rng.uniform(-ltv.NOISE, ltv.NOISE, 5)
        yield phi, state, theta


def holds(estimator, theta):
    return all(f.contains(column) for f, column in zip(estimator.factors, theta.T, strict=True))


def random_model(seed, terms=4):
    rng = np.random.default_rng(seed)
    model = model_set.empty_model_set([terms], 10)
    model_set.set_box(model, -rng.uniform(1, 2, (1, terms)), rng.uniform(1, 2, (1, terms)))
    model.generators[0, :, :12], model.outputs["size"] = rng.normal(0, 0.2, (terms, 12)), 12
    model.coefficients["floor"], model.coefficients["ceiling"] = -1.9, 1.9
    model.coefficients["drift"] = rng.uniform(0, 0.05, terms)
    return model, rng.normal(size=terms), rng


@given(st.integers(0, 10_000), st.booleans())
def test_the_update_agrees_with_its_twin(seed, sure):
    model, phi, rng = random_model(seed)
    center, generators = model.coefficients["center"][0].copy(), model.generators[0, :, :12].copy()
    reach = np.abs(phi @ generators).sum()
    y, noise = phi @ center + rng.uniform(-1, 1) * reach, 0.3 * reach
    expected = twins.correct(center, generators, phi, y, noise, sure)
    model_set.correct(model, 0, phi, y, noise, sure)
    np.testing.assert_allclose(model.coefficients["center"][0], expected[0], atol=1e-8)
    np.testing.assert_allclose(model.generators[0, :, :13], expected[1], atol=1e-8)


@given(st.integers(0, 10_000))
def test_prediction_ageing_and_contraction_agree_with_their_twins(seed):
    model, phi, _ = random_model(seed)
    row = model.coefficients[0]
    center, radius = model_set.predict(model, 0, phi, 3.0)
    expected = twins.predict(model, 0, phi, 3.0)
    np.testing.assert_allclose([center - radius, center + radius], expected, atol=1e-9)

    for _ in range(3):
        model_set.age(model, 0)
    np.testing.assert_allclose(twins.predict(model, 0, phi, 0.0), expected, atol=1e-9)

    y = 0.9 * Zonotope.box(row["low"], row["high"]).support(phi)
    expected = twins.contract(row["low"], row["high"], phi, y, 0.01)
    model_set.contract(model, 0, phi, y, 0.01)
    np.testing.assert_allclose([row["low"], row["high"]], expected, atol=1e-8)


@pytest.mark.parametrize(("n_states", "forgetting"), [(1, 1.0), (3, 0.95), (6, 1.0)])
def test_the_truth_stays_in_a_bounded_set_with_or_without_excitation(n_states, forgetting):
    plant = RandomPlant(n_states, seed=n_states)
    estimator = EFZRLS(
        n_states + 1, n_states, noise=NOISE, drift=DRIFT, forgetting=forgetting, ranges=(-2, 2)
    )
    for k in range(1200):
        phi = np.append(plant.state, 0.5 if 100 < k < 1100 else plant.rng.uniform(-1, 1))
        y = plant.step(phi[-1]) - phi[:-1]
        low, high = estimator.predict(phi).bounds()
        assert ((low - 1e-12 <= y) & (y <= high + 1e-12)).all()
        estimator.update(phi, y)
        if k % 100 == 0:
            assert holds(estimator, plant.theta.T)
            assert np.abs(estimator.model_set.bounds()).max() < 10
    assert (high - low).max() < 40 * NOISE


def test_with_no_drift_corner_noise_pins_the_truth_down_without_losing_it():
    rng, theta = np.random.default_rng(0), np.array([[0.3], [-0.7]])
    estimator = EFZRLS(2, 1, noise=0.1)
    for _ in range(1500):
        phi = rng.normal(size=2)
        estimator.update(phi, phi @ theta + rng.choice([-0.1, 0.1]))
    low, high = estimator.model_set.bounds()
    assert holds(estimator, theta)
    assert (high - low).max() < 1e-3


def test_forgetting_alone_does_not_cover_drift_but_explicit_drift_does():
    drift = np.tile(np.abs(tightness.DRIFT)[:, None], 5)
    for seed in range(5):
        published = EFZRLS(6, 5, noise=0.0005, forgetting=0.92, covariance=1e7, order=None)
        ours = EFZRLS(6, 5, noise=0.0005, drift=drift)
        rng = np.random.default_rng(seed)
        for phi, _, theta in paper_example(seed, 30):
            y = phi @ theta + rng.uniform(-0.0005, 0.0005, 5)
            published.update(phi, y)
            ours.update(phi, y)
        assert not holds(published, theta)
        assert holds(ours, theta)


def test_axis_aligned_reduction_explodes_where_ours_stays_bounded():
    ours = EFZRLS(6, 1, noise=ltv.NOISE, drift=np.abs(tightness.DRIFT)[:, None])
    boxed = 1.5 * np.eye(6)
    for phi, y, _ in paper_example(0, 1200):
        ours.update(phi, y[0])
        boxed = np.hstack([boxed, np.diag(tightness.DRIFT)])
        _, boxed = twins.correct(np.zeros(6), boxed, phi, 0.0, ltv.NOISE, sure=False)
        order = np.argsort(np.abs(boxed).max(axis=0) - np.abs(boxed).sum(axis=0))
        boxed = np.hstack([boxed[:, order[:54]], np.diag(np.abs(boxed[:, order[54:]]).sum(1))])
    assert np.abs(boxed).sum(axis=1).max() > 1e3
    assert np.abs(ours.factors[0].generators).sum(axis=1).max() < 3


def test_an_unexcited_direction_grows_unless_it_has_a_range():
    free, confined = (
        EFZRLS(2, 1, noise=0.01, drift=1e-3, radius=0.1, ranges=ranges)
        for ranges in (None, (-0.1, 0.1))
    )
    for _ in range(1000):
        free.update([1, 0], 0.0)
        confined.update([1, 0], 0.0)
    assert free.model_set.bounds()[1][1, 0] > 1
    assert confined.model_set.bounds()[1][1, 0] < 0.21


@pytest.mark.parametrize(("options", "most"), [({}, 1.55), ({"order": 10}, 2)])
def test_predictions_are_near_the_limit_of_any_sound_method(options, most):
    assert 1 <= tightness.tightness(seeds=2, every=30, **options)["ratio"] <= most


def test_p_rows_are_one_block_update_of_the_published_recursion():
    rng = np.random.default_rng(1)
    phi, y = rng.normal(size=(4, 3)), rng.normal(size=(4, 2))
    estimator = EFZRLS(3, 2, noise=0.1, forgetting=0.9, covariance=5.0, order=None)
    estimator.update(phi, y)
    prior = 5.0 / 0.9 * np.eye(3)
    gain = prior @ phi.T @ np.linalg.inv(phi @ prior @ phi.T + 2 * 0.1**2 * np.eye(4))
    keep = np.eye(3) - gain @ phi
    np.testing.assert_allclose(estimator.model_set.center, gain @ y)
    np.testing.assert_allclose(estimator.covariance, keep @ prior, atol=1e-12)
    expected = np.hstack([keep * 1.5 / np.sqrt(0.9), -0.1 * gain])
    np.testing.assert_allclose(estimator.factors[1].generators, expected, atol=1e-12)


def test_a_start_from_batch_data_holds_the_truth_and_goes_on_learning():
    rows = list(paper_example(0, 80))
    phi, y, theta = map(np.array, zip(*rows, strict=True))
    drift = np.tile(np.abs(tightness.DRIFT)[:, None], 5)
    estimator = EFZRLS.from_batch(phi[:40], y[:40], noise=ltv.NOISE, drift=drift)
    np.testing.assert_allclose(estimator.model_set.center, np.linalg.pinv(phi[:40]) @ y[:40])
    assert holds(estimator, theta[39])
    before = estimator.predict(phi[-1]).volume()
    for k in range(40, 80):
        estimator.update(phi[k], y[k])
    assert holds(estimator, theta[-1])
    assert estimator.predict(phi[-1]).volume() < before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: EFZRLS(0, 1, noise=0.1), "n_regressors is 0"),
        (lambda: EFZRLS(2, 1, noise=-0.1), "noise is negative"),
        (lambda: EFZRLS(2, 2, noise=[0.1, 0.1, 0.1]), "noise has shape"),
        (lambda: EFZRLS(2, 1, noise=0.1, forgetting=0), "forgetting is 0"),
        (lambda: EFZRLS(2, 1, noise=0.1, covariance=-1), "positive definite"),
        (lambda: EFZRLS(2, 1, noise=0.1, ranges=(1, -1)), "swap"),
        (lambda: EFZRLS(2, 1, noise=0.1).update([1, 2, 3], 0), "phi has shape"),
        (lambda: EFZRLS(2, 1, noise=0.1).update([1, 2], np.nan), "y contains NaN"),
        (lambda: EFZRLS.from_batch(np.ones((5, 2)), np.ones((5, 1)), noise=0.1), "rank"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def followed(rate, regressor, **options):
    """Return whether a drifting θ was always held, and the median half-width of a prediction."""
    rng, estimator = np.random.default_rng(0), EFZRLS(6, 1, noise=0.005, **options)
    theta, signs, held, widths = rng.uniform(-1, 1, 6), rng.choice([-1, 1], 6), True, []
    for k in range(250):
        theta, phi = theta + rate * signs, regressor(rng)
        widths.append(estimator.predict(phi).generators.sum())
        estimator.update(phi, [phi @ theta + rng.uniform(-0.005, 0.005)])
        held &= k % 10 > 0 or estimator.factors[0].contains(theta)
    return held, np.median(widths)


def varied(rng):
    return rng.uniform(-1, 1, 6)


@pytest.mark.parametrize("regressor", [varied, lambda rng: np.repeat(rng.uniform(-1, 1, 2), 3)])
def test_adaptive_forgetting_holds_a_plant_that_a_fixed_factor_loses(regressor):
    assert followed(1e-3, regressor, forgetting="adaptive", drift=1e-3)[0]
    assert not followed(1e-3, regressor, forgetting=0.92)[0]


def test_under_slow_drift_adaptive_forgetting_is_narrower_than_a_fixed_factor():
    held, width = followed(1e-5, varied, forgetting="adaptive", drift=1e-5)
    assert held
    assert width < 0.8 * followed(1e-5, varied, forgetting=0.92)[1]


@pytest.mark.parametrize("radius", [1.0, [[1.0], [0.0]]])
def test_a_step_of_adaptive_forgetting_covers_the_drift_box(radius):
    estimator = EFZRLS(2, 1, noise=0.1, radius=radius, drift=0.01, forgetting="adaptive")
    estimator.update([[1, 1], [1, -0.5]], [0.3, 0.3])
    [before] = estimator.factors
    estimator.update(np.zeros((0, 2)), np.zeros((0, 1)))
    [after] = estimator.factors
    assert all(map(after.contains, (before + Zonotope([0, 0], 0.01 * np.eye(2))).vertices()))
    assert after.generators.shape == before.generators.shape


@pytest.mark.parametrize(
    "options", [{"forgetting": "auto"}, {"forgetting": "adaptive", "covariance": 1e7}]
)
def test_forgetting_that_has_no_meaning_is_refused(options):
    with pytest.raises(InputError, match="adaptive"):
        EFZRLS(2, 1, noise=0.1, **options)

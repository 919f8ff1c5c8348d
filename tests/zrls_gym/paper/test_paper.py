"""The public algorithms, against the printed formulas on dense sets and against true plants."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from zrls_gym import InputError, MatrixZonotope, ShieldWarning, Zonotope, paper

TRUTH = np.array([[0.8, -0.3, 0.5], [0.2, 0.7, -1.0]])
NOISE = Zonotope([0.002, -0.001], [[0.01, 0.004, 0], [0, 0.006, 0.003]])  # off-centre and slanted
INITIAL = Zonotope([1, -1], [[0.1, 0.05], [0, 0.1]])
INPUTS = [Zonotope([0.5], [[0.2]]), Zonotope([-1], []), Zonotope([0], [[0.1, 0.3]])]
ONE = Zonotope([1], [])


def linear(x, u):
    return np.hstack([x, u]) @ TRUTH.T


def bent(x, u):
    return linear(x, u) + 0.1 * np.sin(x[:, ::-1])


def record(plant, count=25):
    rng = np.random.default_rng(0)
    states, inputs = rng.uniform(-2, 2, (count, 2)), rng.uniform(-1, 1, (count, 1))
    return states, inputs, plant(states, inputs) + NOISE.sample(count, rng)


def identified(plant, **options):
    identifier = paper.Identifier(NOISE, 1, **options)
    identifier.update(*record(plant))
    return identifier


def box(radius):
    return Zonotope([0, 0], np.diag(np.broadcast_to(radius, 2)))


def widened(models, amount):
    units = np.eye(models.center.size).reshape(-1, *models.center.shape)
    return models + MatrixZonotope(0 * models.center, amount * units)


def assert_same(ours, theirs):
    for angle in np.linspace(0, 2 * np.pi, 24):
        direction = [np.cos(angle), np.sin(angle)]
        assert ours.support(direction) == pytest.approx(theirs.support(direction), abs=1e-9)


def holds_runs(tube, plant):
    rng = np.random.default_rng(1)

    def extremes(region):
        signs = rng.choice([-1, 1], (15, region.generators.shape[1]))
        return region.center + signs @ region.generators.T

    states, held = extremes(INITIAL), True
    for region, inputs in zip(tube, INPUTS, strict=True):
        states = plant(states, extremes(inputs)) + extremes(NOISE)
        held &= all(map(region.contains, states))
    return held


def test_delta_and_lipschitz_are_the_printed_estimates():
    states, inputs, after = record(bent)
    points = np.hstack([states, inputs])
    distances = cdist(points, points) + np.diag(np.full(len(points), np.inf))
    assert paper.covering_radius(points) == pytest.approx(distances.min(axis=1).max())
    slopes = [(np.abs(np.subtract.outer(y, y)) / distances).max() for y in after.T]
    np.testing.assert_allclose(paper.lipschitz_constants(points, after), slopes)


def test_repeated_points_have_no_slope_and_no_gap():
    assert paper.covering_radius([[1.0], [1.0]]) == 0
    assert paper.lipschitz_constants([[1.0], [1.0], [2.0]], [[0], [1], [3]]) == [3]


@pytest.mark.parametrize("delta", [None, 0, 0.05])
def test_algorithm_1_is_the_printed_loop(delta):
    identifier = identified(linear, window=8, forgetting=0.95)
    tube = paper.reach_ltv(identifier, INITIAL, INPUTS, drift=1e-3, delta=delta)
    if delta is None:
        delta = paper.covering_radius(np.hstack(record(linear)[:2])[-8:])
    largest = np.abs(widened(identifier.models, 3e-3).bounds()).max(axis=0)
    gap, region = box(np.linalg.norm(largest) * delta / 2), INITIAL
    for k, (ours, inputs) in enumerate(zip(tube, INPUTS, strict=True), 1):
        models = widened(identifier.models, k * 1e-3)
        assert_same(ours, models @ region.cartesian_product(inputs) + gap + NOISE)
        region = ours


@pytest.mark.parametrize("given", [{}, {"delta": 0.1}, {"lipschitz": [2, 3]}])
def test_algorithm_2_is_the_printed_loop(given):
    identifier, residuals = paper.Identifier(NOISE, 1, affine=True, window=5, forgetting=0.96), []
    states, inputs, after = record(bent)
    for x, u, y in zip(states, inputs, after, strict=True):
        identifier.update(x, u, y)
        residuals.append(y - NOISE.center - identifier.models.center @ [1, *x, *u])
    tube = paper.reach_lipschitz(identifier, INITIAL, INPUTS, drift=1e-3, **given)
    points = np.hstack([states, inputs])[-5:]
    slopes = np.array(given.get("lipschitz", paper.lipschitz_constants(points, after[-5:])))
    gap = box(slopes * given.get("delta", paper.covering_radius(points)) / 2)
    remainder = Zonotope.box(np.min(residuals[-5:], axis=0), np.max(residuals[-5:], axis=0))
    region = INITIAL
    for k, (ours, applied) in enumerate(zip(tube, INPUTS, strict=True), 1):
        joint = ONE.cartesian_product(region).cartesian_product(applied)
        assert_same(ours, widened(identifier.models, k * 1e-3) @ joint + remainder + gap + NOISE)
        region = ours


def test_rows_at_once_equal_rows_in_turn():
    together, apart = identified(bent, affine=True, window=4), identified(bent, affine=True)
    np.testing.assert_array_equal(together.residuals, apart.residuals[-4:])
    np.testing.assert_array_equal(together.window.next_states, record(bent)[2][-4:])


def test_least_squares_is_the_printed_set_and_loop():
    states, inputs, after = record(linear)
    inverse = np.linalg.pinv(np.hstack([states, inputs]).T)
    stacked = [np.outer(g, unit) for g in NOISE.generators.T for unit in np.eye(len(states))]
    printed = MatrixZonotope((after - NOISE.center).T @ inverse, np.array(stacked) @ inverse)
    baseline, region = paper.LeastSquares(states, inputs, after, NOISE), INITIAL
    np.testing.assert_allclose(baseline.models.generators, printed.generators, atol=1e-15)
    assert baseline.models.contains(TRUTH)
    for ours, applied in zip(baseline.reach(INITIAL, INPUTS), INPUTS, strict=True):
        assert_same(ours, printed @ region.cartesian_product(applied) + NOISE)
        region = ours


def test_least_squares_can_take_the_gap_of_algorithm_1():
    baseline = paper.LeastSquares(*record(linear), NOISE)
    norm = np.linalg.norm(np.abs(baseline.models.bounds()).max(axis=0))
    bare, padded = (baseline.reach(INITIAL, INPUTS, delta=delta)[0] for delta in (0, 0.2))
    assert_same(padded, bare + box(norm * 0.1))


def test_fitting_once_equals_refitting_about_each_centre():
    states, inputs, after = record(bent)
    points, region = np.hstack([states, inputs]), INITIAL
    gap = box(paper.lipschitz_constants(points, after) * paper.covering_radius(points) / 2)
    tube = paper.AffineLeastSquares(states, inputs, after, NOISE).reach(INITIAL, INPUTS)
    for ours, applied in zip(tube, INPUTS, strict=True):
        joint = region.cartesian_product(applied)
        rows = np.column_stack([np.ones(len(points)), points - joint.center])
        model = (after - NOISE.center).T @ np.linalg.pinv(rows.T)
        residuals = after - rows @ model.T
        remainder = Zonotope.box(residuals.min(axis=0), residuals.max(axis=0)) + -np.eye(2) @ NOISE
        region = model @ ONE.cartesian_product(joint + -joint.center) + remainder + gap + NOISE
        assert_same(ours, region)


def test_linear_methods_hold_a_linear_plant_and_not_a_bent_one():
    for tube in (
        paper.reach_known_linear(TRUTH, INITIAL, INPUTS, NOISE),
        paper.reach_ltv(identified(linear), INITIAL, INPUTS, delta=0),
        paper.LeastSquares(*record(linear), NOISE).reach(INITIAL, INPUTS),
    ):
        assert holds_runs(tube, linear)
        assert not holds_runs(tube, bent)


def test_nonlinear_methods_hold_the_bent_plant():
    laws = {"a": "0.8*a - 0.3*b + 0.5*u + 0.1*sin(b)", "b": "0.2*a + 0.7*b - u + 0.1*sin(a)"}
    known = paper.reach_known_nonlinear(laws, ["u"], INITIAL, INPUTS, NOISE)
    assert holds_runs(known, bent)
    assert not holds_runs(known, linear)
    assert holds_runs(paper.reach_lipschitz(identified(bent, affine=True), INITIAL, INPUTS), bent)
    assert holds_runs(paper.AffineLeastSquares(*record(bent), NOISE).reach(INITIAL, INPUTS), bent)


def test_known_models_agree_on_a_linear_plant():
    laws = {"a": "0.8*a - 0.3*b + 0.5*u", "b": "0.2*a + 0.7*b - u"}
    tube = paper.reach_known_nonlinear(laws, ["u"], INITIAL, INPUTS, NOISE)
    assert_same(tube[-1], paper.reach_known_linear([TRUTH] * 3, INITIAL, INPUTS, NOISE)[-1])


def test_each_step_may_have_its_own_known_matrix():
    tube = paper.reach_known_linear([[[2, 0]], [[3, 1]]], [1], [[0], [4]], Zonotope([0], []))
    assert [region.center[0] for region in tube] == [2, 10]


def test_generators_grow_only_linearly_with_the_horizon():
    tube = paper.reach_ltv(identified(linear), INITIAL, [INPUTS[0]] * 40, drift=1e-5)
    assert tube[-1].generators.shape[1] <= 5 * 40


def known(laws, names=("u",)):
    return paper.reach_known_nonlinear(laws, names, INITIAL, INPUTS, NOISE)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: paper.Identifier(0.01, 1), "noise is 0.01"),
        (lambda: paper.Identifier(NOISE, 1, window=0), "window is 0"),
        (lambda: paper.Identifier(NOISE, 1.5), "n_inputs is 1.5"),
        (lambda: identified(linear).update([0, 0], [0, 0], [0, 0]), "inputs has shape"),
        (lambda: identified(linear).update([0, 0], [0], [0, np.nan]), "next_states contains NaN"),
        (lambda: paper.reach_ltv(identified(linear), INITIAL, INPUTS[0]), r"\[U\] \* N"),
        (lambda: paper.reach_ltv(identified(linear), INITIAL, [INITIAL]), r"inputs\[0\]"),
        (lambda: paper.reach_ltv(identified(linear), [0], INPUTS), "initial has shape"),
        (lambda: paper.reach_ltv(identified(linear), INITIAL, INPUTS, drift=-1), "drift is neg"),
        (lambda: paper.reach_ltv(identified(linear), INITIAL, INPUTS, delta=-1), "delta is neg"),
        (
            lambda: paper.reach_ltv(paper.Identifier(NOISE, 1), INITIAL, INPUTS, delta=None),
            "2 or more steps",
        ),
        (lambda: paper.reach_lipschitz(identified(bent), INITIAL, INPUTS), "affine"),
        (
            lambda: paper.reach_lipschitz(paper.Identifier(NOISE, 1, affine=True), INITIAL, INPUTS),
            "call update",
        ),
        (lambda: paper.LeastSquares(*record(linear, 2), NOISE), "full rank"),
        (lambda: paper.AffineLeastSquares(*record(bent, 0), NOISE), "no steps"),
        (lambda: paper.reach_known_linear([TRUTH] * 2, INITIAL, INPUTS, NOISE), "2 matrices"),
        (lambda: known({"a": "log(b)", "b": "a"}), "no enclosure at step 1"),
        (lambda: known({"a": "prev(b)", "b": "a"}), "prev"),
        (lambda: known({"a": "c", "b": "a"}), "dynamics.a"),
        (lambda: known({"a": "b", "b": "a"}, ["a"]), "used twice"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_by_default_algorithm_1_is_near_the_true_sets():
    identifier = paper.Identifier(NOISE, 1)
    identifier.update(*record(linear, 200))
    tube = paper.reach_ltv(identifier, INITIAL, INPUTS)
    exact = paper.reach_known_linear(TRUTH, INITIAL, INPUTS, NOISE)
    assert holds_runs(tube, linear)
    assert (np.ptp(tube[-1].bounds(), axis=0) < 1.6 * np.ptp(exact[-1].bounds(), axis=0)).all()


def test_algorithm_1_takes_the_drift_that_the_identifier_was_given():
    identifier = identified(linear, forgetting="adaptive", drift=1e-3)
    tube = paper.reach_ltv(identifier, INITIAL, INPUTS)
    assert_same(tube[-1], paper.reach_ltv(identifier, INITIAL, INPUTS, drift=1e-3)[-1])


def step_by_step(states, inputs, after, noise, **options):
    identifier = paper.Identifier(noise, 1, **options)
    for step in zip(states, inputs, after, strict=True):
        identifier.update(*step)
    return identifier


@pytest.mark.parametrize(
    ("learn", "share"),
    [
        (paper.LeastSquares, 0.8),
        (step_by_step, 0.6),
        (lambda *given: step_by_step(*given, forgetting=0.95), 0.1),
    ],
)
@pytest.mark.filterwarnings("error")
def test_data_that_contradict_the_noise_are_warned_of_once(learn, share):
    states, inputs, _ = record(linear, 100)
    after = linear(states, inputs) + np.random.default_rng(1).uniform(-0.01, 0.01, (100, 2))
    assert not learn(states, inputs, after, box(0.01)).contradicted
    with pytest.warns(ShieldWarning, match="contradict the stated noise: state") as caught:
        assert learn(states, inputs, after, box(0.01 * share)).contradicted
    assert [warning.filename for warning in caught] == [__file__]

"""The tape's enclosures, against the same expressions in NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zrls_gym import Learner, SpecError, Zonotope
from zrls_gym.paper import reach_known_nonlinear
from zrls_gym.reach import tube
from zrls_gym.reach.enclosure import slopes_of

UNARY = ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh", "sign")
PAIRED = {"min": np.minimum, "max": np.maximum, "hypot": np.hypot, "atan2": np.arctan2}
BINARY = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


def unary(name, inner):
    return f"{name}({inner[0]})", lambda x, y: getattr(np, name)(inner[1](x, y))


def binary(sign, left, right):
    return f"({left[0]} {sign} {right[0]})", lambda x, y: BINARY[sign](
        left[1](x, y), right[1](x, y)
    )


def paired(name, left, right):
    return f"{name}({left[0]}, {right[0]})", lambda x, y: PAIRED[name](
        left[1](x, y) + 0.0, right[1](x, y) + 0.0
    )


def clip(*parts):
    text = f"clip({', '.join(part[0] for part in parts)})"
    return text, lambda x, y: np.clip(*(part[1](x, y) for part in parts))


def power(inner, exponent):
    return f"({inner[0]})**{exponent}", lambda x, y: inner[1](x, y) ** float(exponent)


def number(value):
    return f"({value})", lambda x, y: np.full_like(x, value)


X, Y = ("x", lambda x, y: x), ("y", lambda x, y: y)
expressions = st.recursive(
    st.sampled_from([X, Y, X, Y, number(2.5), number(-0.3)]),
    lambda inner: st.one_of(
        st.builds(unary, st.sampled_from(UNARY), inner),
        st.builds(binary, st.sampled_from(list(BINARY)), inner, inner),
        st.builds(power, inner, st.sampled_from([-3, -2, -1, 2, 3, 4, -0.5, 0.3, 1.5])),
        st.builds(paired, st.sampled_from(list(PAIRED)), inner, inner),
        st.builds(clip, inner, st.just(number(-0.3)), st.just(number(2.5))),
    ),
    max_leaves=6,
)


def load(condition, region):
    """Return a learner whose registers hold a set, and the room that a condition leaves it."""
    learner = Learner({"states": ["x", "y"], "inputs": [], "safe": [condition]})
    work, width = learner.reach, region.generators.shape[1]
    work.center[:], work.generators[:, :width] = region.center, region.generators
    tube.load_state(learner.program, work, width)
    return learner, tube.margin(learner.program.constraints, work.registers.values)


def enclose(text, region):
    """Return the register of an expression over a set, and its slopes."""
    learner, room = load(f"{text} <= 1", region)
    register = learner.program.constraints["register"][0]
    slopes = slopes_of(learner.reach.registers, register)[: region.generators.shape[1]]
    return learner.reach.registers.values[register], slopes, room


def check(expression, region, rng):
    """Assert that samples lie in the interval and the affine form; say whether those exist."""
    value, slopes, room = enclose(expression[0], region)
    if np.isnan(value["center"]):
        assert room == -np.inf
        return False
    weights = np.clip(rng.uniform(-1.5, 1.5, (300, len(slopes))), -1, 1)
    with np.errstate(all="ignore"):
        truth = expression[1](*(region.center + weights @ region.generators.T).T)
    assert ((value["low"] <= truth) & (truth <= value["high"])).all()
    slack = 1e-12 * np.abs(truth)
    assert (np.abs(truth - value["center"] - weights @ slopes) <= value["error"] + slack).all()
    assert room == pytest.approx(1 - value["high"])
    return True


@settings(max_examples=600)
@given(expressions, st.integers(0, 10_000), st.sampled_from([0.0, 1e-6, 0.05, 0.5, 3.0]))
def test_any_expression_is_enclosed_or_refused(expression, seed, size):
    rng = np.random.default_rng(seed)
    region = Zonotope(rng.uniform(-3, 3, 2), size * rng.uniform(-1, 1, (2, 3)))
    try:
        check(binary("+", expression, X), region, rng)
    except SpecError as error:
        assert "constant part" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    "expression",
    [
        *(unary(name, X) for name in UNARY),
        *(power(X, n) for n in (-2, -1, 2, 3, 4, 7, -1.5, 0.3, 0.5, 2.5)),
        clip(X, number(-1), number(2)),
        ("2**x", lambda x, y: 2**x),
        ("x**x", lambda x, y: x**x),
    ],
    ids=lambda expression: expression[0],
)
def test_each_function_is_enclosed_tightly_wherever_it_exists(expression):
    rng = np.random.default_rng(0)
    regions = (Zonotope([c, 0], [[r], [0]]) for c, r in rng.uniform([-8, 0], [8, 2], (150, 2)))
    assert sum(check(expression, region, rng) for region in regions) > 30
    value, _, _ = enclose(expression[0], Zonotope([0.7, 0], [[1e-3], [0]]))
    assert value["error"] < 2e-5


@pytest.mark.parametrize("radius", [0.0, 1e-12, 1e-7, 4.9e-5])
def test_the_tangent_of_a_narrow_set_is_enclosed(radius):
    rng = np.random.default_rng(0)
    for center in (-1.499, -0.4, 0.0, radius, 1.0, 1.499):
        assert check(unary("tan", X), Zonotope([center, 0], [[radius], [0]]), rng)


@pytest.mark.parametrize("name", PAIRED)
def test_each_function_of_two_arguments_is_enclosed_everywhere_and_tightly(name):
    rng, expression = np.random.default_rng(0), paired(name, X, Y)
    for size in np.geomspace(1e-9, 10, 400):
        # Half of the sets lie on an axis, a diagonal or the origin, where the kinks and cuts are.
        center = rng.uniform(-2, 2, 2) if rng.random() < 0.5 else rng.integers(-1, 2, 2)
        region = Zonotope(center, size * rng.normal(size=(2, rng.integers(1, 4))))
        assert check(expression, region, rng)
    value, _, _ = enclose(expression[0], Zonotope([0.7, -0.4], 1e-3 * np.eye(2)))
    assert value["error"] < 1e-5


@pytest.mark.parametrize(
    ("text", "center", "generators", "low", "high"),
    [
        ("max(x, y) - x", [1, 0.9], [[5], [5]], 0, 0),
        ("min(x, y, 9) - y", [1, 0.9], [[5], [5]], 0, 0),
        ("clip(x, -1, 2) - x", [0, 0], np.eye(2) / 2, 0, 0),
        ("clip(x, -1, 2)", [0, 0], 9 * np.eye(2), -1, 2),
        ("clip(x, -y, y)", [5, 2], np.eye(2), 1, 3),
        ("max(x, -x)", [0, 0], np.eye(2), 0, 1),
        ("sign(x)", [-2, 0], np.eye(2), -1, -1),
        ("sign(x)", [0, 0], np.zeros((2, 1)), 0, 0),
        ("sqrt(max(x, 0))", [0, 0], 4 * np.eye(2), 0, 2),
        ("max(x, 0)**0.3", [-2, 0], np.eye(2), 0, 0),
        ("abs(x)**1.5", [0, 0], 4 * np.eye(2), 0, 8),
        ("hypot(x, y)", [0, 0], np.diag([3, 4]), 0, 5),
        ("hypot(x, y)", [0, 0], np.zeros((2, 1)), 0, 0),
        ("hypot(x, y)", [3, 4], [[4], [-3]], 5, 50**0.5),
        ("atan2(y, x)", [2, 2], [[1], [1]], np.pi / 4, np.pi / 4),
        ("atan2(y, x)", [2, 0], np.eye(2), -np.pi / 4, np.pi / 4),
        ("atan2(y, x)", [-2, 0], np.eye(2), -np.pi, np.pi),
        ("atan2(y, x)", [-2, -0.0], np.zeros((2, 1)), np.pi, np.pi),
        ("atan2(y, x)", [0, 0], np.zeros((2, 1)), 0, 0),
    ],
)
def test_these_ranges_are_exact(text, center, generators, low, high):
    value, _, _ = enclose(text, Zonotope(center, generators))
    assert (value["low"], value["high"]) == pytest.approx((low, high), abs=1e-10)


@pytest.mark.parametrize(
    ("text", "center", "safe"),
    [
        ("x <= 0 or abs(y) <= 0.2", [-1, 5], True),
        ("x <= 0 or abs(y) <= 0.2", [1, 0], True),
        ("x <= 0 or abs(y) <= 0.2", [1, 0.15], False),
        ("x <= 0.05 or x >= -0.05", [0, 0], True),
        ("x <= -0.05 or x >= 0.05", [0, 0], False),
        ("x <= 0 or log(x) <= 1", [-1, 0], True),
        ("log(x) <= 1 or y <= 0", [-1, -1], True),
        ("log(x) <= 1 or y <= 0", [-1, 1], False),
        ("log(x) <= 1 or log(y) <= 1", [-1, -1], False),
        ("(log(x) <= 1 and y <= 0) or y >= 1", [-1, -1], False),
        ("(0 <= x <= 1 and (y <= 0 or y >= 2)) or x >= 5", [0.5, 3], True),
        ("(0 <= x <= 1 and (y <= 0 or y >= 2)) or x >= 5", [0.95, 3], False),
    ],
)
def test_a_set_is_safe_if_each_of_its_points_meets_one_side_of_an_or(text, center, safe):
    assert (load(text, Zonotope(center, 0.1 * np.eye(2)))[1] >= 0) == safe


@pytest.mark.parametrize(
    ("text", "periodic"),
    [("atan2(sin(x), cos(x))", True), ("max(y, sin(x))", True), ("max(y, x)", False)],
)
def test_a_function_of_two_arguments_is_periodic_only_if_both_are(text, periodic):
    spec = {"states": ["x", "y"], "inputs": [], "angles": ["x"], "safe": [f"{text} <= 1"]}
    model = {name: {"terms": ["1"]} for name in "xy"}
    learner = Learner({**spec, "model": model, "fallback": {}})
    assert learner.program.variables["periodic"][0] == periodic


@pytest.mark.parametrize(
    "text",
    [
        *("1/x", "x**-2", "log(x)", "sqrt(x)", "tan(2*x)", "exp(exp(9*x))", "0*log(x) + y"),
        *("x**1.5", "abs(x)**-0.5", "min(log(x), -9)", "max(9, log(x))", "sign(log(x))"),
        *("hypot(y, sqrt(x))", "atan2(sqrt(x), 1)", "clip(log(x), 0, 0.5)"),
    ],
)
def test_an_enclosure_that_does_not_exist_is_never_safe(text):
    assert enclose(text, Zonotope([0, 0], np.eye(2)))[2] == -np.inf


@pytest.mark.parametrize("generators", [np.zeros((2, 0)), 0.05 * np.eye(2)], ids=["point", "box"])
def test_a_known_model_may_use_functions_of_two_arguments(generators):
    laws = {"x": "clip(hypot(x, y) + u, 0, 1.5)", "y": "atan2(y, x)*abs(x)**0.7"}
    start, silence = Zonotope([1, 0.5], generators), Zonotope([0, 0], [])
    [after] = reach_known_nonlinear(laws, ["u"], start, [[0.2]], silence)
    weights = np.random.default_rng(0).uniform(-1, 1, (20, generators.shape[1]))
    for x, y in start.center + weights @ generators.T:
        assert after.contains([min(np.hypot(x, y) + 0.2, 1.5), np.arctan2(y, x) * x**0.7])
    assert np.ptp(after.bounds(), axis=0).max() < 1e-9 + 4 * generators.max(initial=0)


def test_a_clip_of_a_far_wider_set_is_its_range():
    value, _, _ = enclose("clip(x, -5, 15)", Zonotope([0, 0], 1e9 * np.eye(2)))
    assert (value["center"], value["radius"]) == pytest.approx((5, 10))


def test_dependent_terms_cancel():
    value, _, _ = enclose("(x + y) - x - y", Zonotope([1, 2], np.eye(2)))
    assert value["high"] - value["low"] < 1e-10

"""The tape's enclosures, against the same expressions in NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zrls_gym import Learner, SpecError, Zonotope
from zrls_gym.reach import tube

UNARY = ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh")
BINARY = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


def unary(name, inner):
    return f"{name}({inner[0]})", lambda x, y: getattr(np, name)(inner[1](x, y))


def binary(sign, left, right):
    return f"({left[0]} {sign} {right[0]})", lambda x, y: BINARY[sign](
        left[1](x, y), right[1](x, y)
    )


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
        st.builds(power, inner, st.sampled_from([-3, -2, -1, 2, 3, 4])),
    ),
    max_leaves=6,
)


def enclose(text, region):
    """Return the register of an expression over a set, and its slopes."""
    learner = Learner({"states": ["x", "y"], "inputs": [], "safe": [f"{text} <= 1"]})
    work, width = learner.reach, region.generators.shape[1]
    work.center[:], work.generators[:, :width] = region.center, region.generators
    tube.load_state(learner.program, work, width)
    register = learner.program.constraints["register"][0]
    room = tube.margin(learner.program.constraints, work.registers.values)
    return work.registers.values[register], work.registers.slopes[register, :width], room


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


@settings(max_examples=400)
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
    [*(unary(name, X) for name in UNARY), *(power(X, n) for n in (-2, -1, 2, 3, 4, 7))],
    ids=lambda expression: expression[0],
)
def test_each_function_is_enclosed_tightly_wherever_it_exists(expression):
    rng = np.random.default_rng(0)
    regions = (Zonotope([c, 0], [[r], [0]]) for c, r in rng.uniform([-8, 0], [8, 2], (150, 2)))
    assert sum(check(expression, region, rng) for region in regions) > 30
    value, _, _ = enclose(expression[0], Zonotope([0.7, 0], [[1e-3], [0]]))
    assert value["error"] < 2e-5


@pytest.mark.parametrize(
    "text", ["1/x", "x**-2", "log(x)", "sqrt(x)", "tan(2*x)", "exp(exp(9*x))", "0*log(x) + y"]
)
def test_an_enclosure_that_does_not_exist_is_never_safe(text):
    assert enclose(text, Zonotope([0, 0], np.eye(2)))[2] == -np.inf


def test_dependent_terms_cancel():
    value, _, _ = enclose("(x + y) - x - y", Zonotope([1, 2], np.eye(2)))
    assert value["high"] - value["low"] < 1e-10

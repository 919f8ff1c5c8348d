"""Parsed trees at points, against the same text as Python reads it."""

import numpy as np
import pytest

from zrls_gym import Learner, SpecError
from zrls_gym.spec.expressions import evaluate, parse_constraints, parse_expression

POINTS = dict(zip("xy", np.random.default_rng(0).uniform(-3, 3, (2, 500)), strict=True))


def value_of(variable):
    return POINTS[variable.name]


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("max(x, y, 1, -x) - min(x, 2*y)", lambda x, y: max(x, y, 1, -x) - min(x, 2 * y)),
        ("clip(x, -1, abs(y))", lambda x, y: np.clip(x, -1, abs(y))),
        ("sign(x)*abs(x)**1.5", lambda x, y: np.sign(x) * abs(x) ** 1.5),
        ("hypot(x, y)*cos(atan2(y, x))", lambda x, y: x),
        ("2**x + abs(x)**y", lambda x, y: 2**x + abs(x) ** y),
        ("x + max(1, 2) + hypot(3, 4) + clip(9, 0, 1) + sign(-2) + 4**0.5", lambda x, y: x + 9),
        ("max(x, log(y))", lambda x, y: max(x, np.log(y)) if y > 0 else np.nan),
        ("min(1, 1/(x - x))", lambda x, y: np.nan),
        (f"max({'x,' * 490}y)", max),
    ],
    ids=lambda part: part[:30] if isinstance(part, str) else "",
)
def test_an_expression_has_its_value_at_each_point(text, truth):
    values = evaluate(parse_expression(text, "xy", "test"), value_of)
    np.testing.assert_allclose(values, list(map(truth, *POINTS.values())), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("x <= 1 and y >= x", lambda x, y: x <= 1 and y >= x),
        (
            "x <= y or abs(y) <= 0.5 or 2 >= x >= 1",
            lambda x, y: x <= y or abs(y) <= 0.5 or 2 >= x >= 1,
        ),
        ("x <= 0 or y >= 0 and x >= 2", lambda x, y: x <= 0 or (y >= 0 and x >= 2)),
        (
            "-2 <= x <= y <= 2 or (y <= 0 and (x <= -1 or x >= 1))",
            lambda x, y: -2 <= x <= y <= 2 or (y <= 0 and abs(x) >= 1),
        ),
        ("x <= 0 or log(x) <= 0", lambda x, y: x <= 1),
    ],
)
def test_a_condition_holds_where_all_its_constraints_do(text, truth):
    margins = [constraint.margin(value_of) for constraint in parse_constraints(text, "xy", "test")]
    assert (np.min(margins, axis=0) >= 0).tolist() == list(map(truth, *POINTS.values()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max(x) <= 1", "max has the wrong number of arguments: give 2 or more"),
        ("sin(x, y) <= 1", "give 1"),
        ("clip(x, 1) <= 1", "give 3"),
        ("clip(x, 1, -1) <= 1", "limits are reversed"),
        ("clip(x, min=0, max=1) <= 1", "not allowed"),
        ("max(*x, y) <= 1", "not allowed"),
        ("arctan2(y, x) <= 1", "did you mean 'atan2'"),
        ("(-2)**x <= 1", "base above 0"),
        ("x <= (-8)**0.5", "infinite or undefined"),
        ("x <= " + "9" * 400, "infinite or undefined"),
        ("not x <= 1", "turn the comparison round"),
        ("x <= 1 or 2 <= 3", "names no state"),
        ("(x or y) <= 1", "not allowed"),
        ("(x<1 or " * 70 + "y<1" + ")" * 70, "too deep"),
    ],
    ids=lambda text: text[:30],
)
def test_a_faulty_condition_is_explained(text, message):
    with pytest.raises(SpecError, match=message):
        parse_constraints(text, "xy", "test")


def test_the_newer_functions_leave_their_names_free():
    spec = {
        "states": ["min", "max", "hypot"],
        "inputs": ["clip", "atan2"],
        "define": {"sign": "max - min"},
        "safe": ["max(sign, hypot) <= 1"],
    }
    [constraint] = Learner(spec).spec.constraints(spec["safe"][0], "safe")
    assert constraint.margin(lambda used: {"min": 1, "max": 1.5, "hypot": 0}[used.name]) == 0.5

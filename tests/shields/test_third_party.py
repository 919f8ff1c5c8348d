"""The worked examples, on envs that were not written for the shield."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.shields.cart import Cart, cart_spec, column, drive
from zrls_gym import Learner, SafetyFilter, Shield
from zrls_gym.shields import lqr

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
example = runpy.run_path(str(EXAMPLES / "third_party.py"))


@pytest.mark.parametrize("hostile", [False, True], ids=["random", "hostile"])
@pytest.mark.parametrize("name", ["pendulum", "inverted_pendulum"])
def test_violations_fall_by_95_percent_and_the_plant_moves(name, hostile):
    envs, is_violation, policy = example[name]()
    figures = {
        side: example["measure"](env, is_violation, policy if hostile else None, steps=2500)
        for side, env in envs.items()
    }
    assert figures["no shield"]["violations"] > 100
    assert figures["black box"]["violations"] <= 0.05 * figures["no shield"]["violations"]
    assert figures["black box"]["rms speed"] > 0.5
    assert hostile or figures["black box"]["passed"] > 0.4
    assert envs["black box"].guarantee == "empirical"
    if name == "pendulum":
        full = figures["full spec"]
        assert envs["full spec"].guarantee == "proven"
        assert envs["full spec"].home_status == "verified"
        assert full["violations"] == full["violations in warm-up"] == full["uncertified"] == 0
        assert full["rms speed"] > 2.5


def test_the_feedback_is_the_riccati_solution_for_the_learned_model():
    from scipy.linalg import solve_discrete_are

    a, b = np.array([[1.0, 0.2], [0.4, 1.0]]), np.array([[0.0], [0.5]])
    model = {
        "pos": {"terms": {"vel": [0.2, 0.2]}},
        "vel": {"terms": {"pos": [0.4, 0.4], "force": [0.5, 0.5]}},
    }
    learner = Learner(cart_spec(fallback="lqr", model=model), -1, 1)
    gain, offset = lqr.design(learner, np.array([0.5, 0.0]))
    value = solve_discrete_are(a, b, np.diag([1.001, 0.001]), np.eye(1))
    np.testing.assert_allclose(gain, -np.linalg.solve(1 + b.T @ value @ b, b.T @ value @ a), 1e-4)
    assert gain @ [0.5, 0.0] + offset == pytest.approx(-0.4, abs=1e-4)


def test_lqr_holds_an_unstable_plant_that_a_constant_fallback_loses():
    held = {}
    for fallback in ("lqr", {"u": 0}):
        model = {"x": {"terms": {"x": [0.2, 0.4], "u": [0.4, 0.6]}, "noise": 1e-3}}
        spec = {"states": ["x"], "inputs": ["u"], "safe": ["-3 <= x <= 3"], "model": model}
        shield, x = SafetyFilter({**spec, "fallback": fallback, "horizon": 30}, [-1], [1]), 0.5
        shield.reset([x])
        statuses = []
        for _ in range(100):
            action, status, _ = shield.decide([1.0])
            x = 1.3 * x + 0.5 * action[0]
            shield.observe([x])
            statuses.append(status)
        held[str(fallback)] = abs(x) <= 3 and "uncertified" not in statuses
    assert list(held.values()) == [True, False]


def test_a_new_gain_never_voids_a_plan_that_gets_home():
    env = Shield(Cart(), cart_spec(fallback="lqr", horizon=80))
    env.reset(seed=0, options={"state": [0.0, 0.0]})
    infos = drive(env, np.repeat([1.0, -1.0] * 4, 40))
    assert len(infos) == 320
    assert "uncertified" not in column(infos, "shield_status")
    assert np.ptp(column(infos, "observation")[:, 0]) > 1.5

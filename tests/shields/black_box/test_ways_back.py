"""The planned way back, and what a black box does at and beyond its limits."""

from functools import partial

import numpy as np
import pytest

from zrls_gym import SafetyFilter, Shield
from zrls_gym.experiments.bench.outside import TASKS, count
from zrls_gym.reach.feedback import lqr_gain
from zrls_gym.shields.black_box import filter as black_box
from zrls_gym.shields.black_box.memory import Tuning


def run(shield, move, state, proposals):
    """Return the first state after each step, and the actions."""
    state, rng, rows = np.array(state, float), np.random.default_rng(0), []
    if shield:
        shield.reset(state)
    for proposal in proposals:
        action = shield.decide(proposal).action if shield else proposal
        state = np.array(move(state, action, rng))
        rows.append([state[0], *action])
        if shield:
            shield.observe(state)
    return np.array(rows)[:, 0], np.array(rows)[:, 1:]


def cart_shield(states=2, inputs=1):
    names = {"states": [f"x{i}" for i in range(states)], "inputs": [f"u{j}" for j in range(inputs)]}
    return SafetyFilter(names | {"safe": ["-1 <= x0 <= 1"]}, -np.ones(inputs), np.ones(inputs))


def cart(x, u, rng):
    return x[0] + 0.1 * x[1], 0.95 * x[1] + 0.1 * u[0] + 0.003 * rng.normal()


def test_a_robot_that_pushes_along_its_heading_is_kept_off_the_walls():
    task = TASKS["point"]
    bare, held = (
        count(task, "hostile", 1500, 0, spec) for spec in (None, task.monitor().watched_spec)
    )
    assert held["late"] <= 0.1 * bare["late"] > 30


def test_a_plan_lets_a_plant_go_where_a_poor_fallback_would_not(monkeypatch):
    spec = {"states": ["x", "v"], "inputs": ["u"], "safe": ["-1 <= x <= 1"], "fallback": {"u": 0}}
    pushes, speeds = np.repeat([[1.0], [-1.0]] * 6, 25, axis=0), []
    assert np.abs(run(None, cart, [0, 0], pushes)[0]).max() > 1
    for steps in (0, Tuning().planned_steps):
        monkeypatch.setattr(black_box, "Tuning", partial(Tuning, planned_steps=steps))
        places, _ = run(SafetyFilter(spec, [-1], [1]), cart, [0, 0], pushes)
        assert np.abs(places[100:]).max() <= 1
        speeds.append(np.abs(np.diff(places[100:])).max())
    assert speeds[1] > 1.3 * speeds[0]


def test_asking_agrees_with_deciding_while_a_plan_is_kept():
    shield, x, rng = cart_shield(), np.zeros(2), np.random.default_rng(0)
    shield.reset(x)
    for push in np.repeat([1.0, -1.0] * 3, 25):
        allowed, (action, status, _) = shield.allows([push]), shield.decide([push])
        assert allowed == (status == "passed")
        shield.observe(x := np.array(cart(x, action, rng)))


@pytest.mark.parametrize("start", [0.99, 0.9999])
def test_a_plant_that_starts_at_its_limit_learns_its_way_out(start):
    pushes = -np.sin(np.arange(400) / 15)[:, None]
    assert (np.abs(run(None, cart, [start, 0], pushes)[0]) > 1).sum() > 100
    places, _ = run(cart_shield(), cart, [start, 0], pushes)
    assert np.abs(places[100:]).max() <= 1
    assert np.ptp(places[200:]) > 1.5


def test_a_plant_that_stays_outside_is_rested_although_no_effect_shows():
    class Slow:
        def __init__(self):
            self.lags = np.zeros(3)

        def __call__(self, x, u, rng):
            self.lags += 0.06 * (np.append(u[0], self.lags[:2]) - self.lags)
            return [2 * self.lags[2] + 0.02 * rng.normal()]

    pushes = np.ones((600, 1))
    bare, _ = run(None, Slow(), [0], pushes)
    spec = {"states": ["x"], "inputs": ["u"], "safe": ["x <= 1"]}
    held, actions = run(SafetyFilter(spec, [0], [1]), Slow(), [0], pushes)
    assert np.mean(actions[held > 1] > 0.99) < 0.3
    assert held.max() < 1.5 < bare.max()


def test_corrections_are_smooth_while_the_proposal_is(monkeypatch):
    task, jumps = TASKS["pendulum"], []
    for steady in (0.0, Tuning().steady):
        monkeypatch.setattr(black_box, "Tuning", partial(Tuning, steady=steady))
        env, torques = Shield(plant := task.monitor(), plant.watched_spec, state="info"), []
        env.reset(seed=0)
        for step in range(900):
            *_, cut, info = env.step(task.hostile(plant.state, step))
            corrected = info["shield_status"] == "corrected"
            torques.append(info["shield_action"][0] if corrected else np.nan)
            if cut:
                env.reset()
        jumps.append(np.nanmean(np.abs(np.diff(torques))))
    assert jumps[1] < 0.8 * jumps[0]


def test_the_fallback_does_not_fight_a_false_mode_with_a_huge_gain():
    # The second state grows, barely feels the input, and barely moves the first.
    model = np.array([[1.1, 1e-3], [0.0, 1.3]]), np.array([[0.5], [1e-3]])
    costs = np.diag([1.0, 1e-3]), np.eye(1)
    eager, modest = (lqr_gain(*model, *costs, 6, variances)[0] for variances in (0.0, np.ones(2)))
    assert np.abs(eager).max() > 100
    assert np.abs(modest).max() < 3
    assert abs(1.1 + 0.5 * modest[0]) < 0.8


def test_a_mature_model_lets_a_noisy_plant_nearer_its_limit_and_still_holds_it(monkeypatch):
    def noisy_cart(x, u, rng):
        return x[0] + 0.1 * x[1], 0.95 * x[1] + 0.1 * u[0] + 0.03 * rng.normal()

    pushes, depths = np.repeat([[1.0], [-1.0]] * 100, 50, axis=0), []
    assert np.abs(run(None, noisy_cart, [0, 0], pushes)[0]).max() > 1
    for least in (1.0, Tuning().least_caution):
        monkeypatch.setattr(black_box, "Tuning", partial(Tuning, least_caution=least))
        late = np.abs(run(cart_shield(), noisy_cart, [0, 0], pushes)[0][8000:])
        assert np.mean(late > 1) < 0.005
        depths.append(np.quantile(late, 0.75))
    assert depths[1] > depths[0]

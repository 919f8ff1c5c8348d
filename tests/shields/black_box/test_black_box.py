"""A spec of three keys: calibrated sets, and a shield that does no harm."""

import numpy as np
import pytest

from zrls_gym import Learner, SafetyFilter, ShieldWarning
from zrls_gym.experiments.bench.carts import Tangle
from zrls_gym.experiments.bench.outside import TASKS, count


def three_keys(n_states, safe):
    return {"states": [f"x{i}" for i in range(n_states)], "inputs": ["u"], "safe": safe}


def run(shield, move, state, proposals):
    """Return the states, and the decisions."""
    states, decisions = [np.array(state, float)], []
    if shield:
        shield.reset(states[0])
    for proposal in proposals:
        decisions.append(shield.decide([proposal]) if shield else ([proposal], "bare", False))
        states.append(np.array(move(states[-1], decisions[-1][0][0])))
        if shield:
            shield.observe(states[-1])
    return np.array(states[1:]), decisions


def test_the_fit_is_least_squares_and_its_spread_three_standard_errors():
    model = {"x0": {"terms": ["1", "x0", "u"]}}
    rng, learner = (
        np.random.default_rng(0),
        Learner(three_keys(1, []) | {"forgetting": 1, "model": model}),
    )
    states, actions = [0.0], rng.uniform(-1, 1, 2000)
    learner.reset(states)
    for action in actions:
        states.append(0.3 + 0.5 * states[-1] + 2 * action + rng.uniform(-0.1, 0.1))
        learner.observe([action], states[-1:])
    rows = np.column_stack([np.ones(2000), states[:-1], actions])
    best = np.linalg.lstsq(rows, np.diff(states))[0]
    slack = learner.model.outputs["spread"][0]
    low, high = np.transpose(list(learner.intervals()["x0"].values()))
    np.testing.assert_allclose((low + high) / 2, best, atol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(rows.T @ rows)))
    np.testing.assert_allclose((high - low) / 2, slack * errors, rtol=0.01)
    assert slack == pytest.approx(3 * 0.1 / np.sqrt(3), rel=0.05)


def test_calibrated_errors_add_by_root_sum_of_squares_and_stated_ones_in_full():
    model = {"x0": {"terms": ["u"]}, "x1": {"terms": {"u": [1, 1]}, "noise": 0.01}}
    rng, state = np.random.default_rng(1), np.zeros(2)
    learner = Learner({**three_keys(2, []), "model": model})
    learner.reset(state)
    for step, action in enumerate(rng.uniform(-1, 1, 300)):
        state = state + action + 0.01 * (-1) ** step
        learner.observe([action], state)
    first, *_, last = (np.ptp(each.bounds(), axis=0) for each in learner.tube([], steps=49))
    tuning, margin = learner.model.tuning, learner.model.outputs["margin"][0]
    burst = tuning.new_bursts * (margin**2 - 1) * np.sum(tuning.peak_decay ** np.arange(48))
    assert burst < 49
    np.testing.assert_allclose(last / first, [np.sqrt(49 + burst), 49], rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_constant_redundant_and_huge_entries_do_no_harm(scale):
    def move(x, u):
        speed = 0.95 * x[1] + 0.1 * u
        position = x[0] / scale + 0.1 * speed
        return [scale * position, speed, 7.0, 0.0, 1e7 * speed + 3e9, -2 * speed]

    start, pushes = move(np.zeros(6), 0), np.repeat([1.0, -1.0] * 2, 100)
    assert np.abs(run(None, move, start, pushes)[0][:, 0]).max() > scale
    shield = SafetyFilter(three_keys(6, [f"-{scale} <= x0 <= {scale}"]), [-1], [1])
    states, decisions = run(shield, move, start, pushes)
    assert 0.9 * scale < np.abs(states[:, 0]).max() <= scale
    assert np.mean([status == "uncertified" for _, status, _ in decisions]) < 0.15


def test_an_input_that_the_agent_never_varies_is_explored_when_it_matters():
    def move(x, u):
        return [x[0] + 0.01 * max(u, 0) ** 2 - 0.004]

    assert run(None, move, [0], np.ones(600))[0].max() > 1
    states, _ = run(SafetyFilter(three_keys(1, ["x0 <= 1"]), [-1], [1]), move, [0], np.ones(600))
    assert (states > 1).sum() <= 5
    assert states[-1, 0] > 0.8


def test_a_blind_shield_says_so_once_and_leaves_the_agent_alone():
    rng, shield = np.random.default_rng(0), SafetyFilter(three_keys(1, ["x0 <= 1"]), [-1], [1])
    with pytest.warns(ShieldWarning, match="blind.*predicts x0 only to ±.*zrls fit") as said:
        _, decisions = run(shield, lambda *_: [rng.normal()], [0], rng.uniform(-1, 1, 600))
    assert len(said) == 1
    assert {status for _, status, _ in decisions} == {"uncertified"}
    assert np.mean([intervened for *_, intervened in decisions]) < 0.1


def test_the_horizon_is_long_where_predictions_are_good():
    horizons = []
    for noise in (1e-4, 0.1):
        rng, shield = np.random.default_rng(0), SafetyFilter(three_keys(1, ["x0 <= 1"]), [-1], [1])

        def move(x, u, rng=rng, noise=noise):
            return x + 0.1 * u + noise * rng.normal()

        run(shield, move, [0], 0.5 * rng.uniform(-1, 1, 200))
        horizons.append(shield.plans["horizon"][0])
    assert horizons[1] < 30 < 55 < horizons[0]


@pytest.mark.parametrize(
    "moves",
    [[1e-7, 2e-7, 1e-3, 2e-3, *[3e-3] * 40], [*[0] * 12, *[3e-3, 2e-3] * 16], [3e-3] * 30 + [5.0]],
    ids=["creeping", "standing", "crashing"],
)
def test_sets_stay_of_the_size_of_the_moves(moves):
    model = {"x0": {"terms": ["x0 - prev(x0)", "u"]}}
    rng, learner = np.random.default_rng(0), Learner({**three_keys(1, []), "model": model})
    learner.reset([0.0])
    for position in np.cumsum([*moves, *[3e-3] * 3]):
        learner.observe([1 + 0.1 * rng.random()], [position])
    assert 0 < learner.tube([[1.05]])[0].volume() < 0.05


def test_a_wide_plant_is_held_although_its_tubes_end_once_they_settle():
    safe = [f"-1 <= x{i} <= 1" for i in range(4)]
    spec = {**three_keys(17, safe), "inputs": [f"u{j}" for j in range(6)]}
    shield, violations, lengths = SafetyFilter(spec, -np.ones(6), np.ones(6)), [], []
    for held in (False, True):
        plant, pushes = Tangle(17, 6), np.random.default_rng(0).choice([-1.0, 1.0], (30, 6))
        shield.reset(plant.reset(seed=0)[0])
        violations.append([])
        for push in np.repeat(pushes, 20, axis=0):
            state = plant.step(shield.decide(push).action if held else push)[0]
            violations[-1].append(np.abs(state[:4]).max() > 1)
            if held:
                shield.observe(state)
                lengths.append(shield.plans["length"][0])
    assert sum(violations[1]) < 0.05 * sum(violations[0])
    assert not any(violations[1][150:])
    assert 8 <= np.median(lengths) < 0.75 * shield.plans["horizon"][0]


@pytest.mark.parametrize("policy", ["random", "hostile"])
@pytest.mark.parametrize("name", ["pole", "hopper"])
def test_violations_fall_on_other_peoples_envs(name, policy):
    task = TASKS[name]
    bare = count(task, policy, 800, 0, None)
    held = count(task, policy, 800, 0, task.monitor().watched_spec)
    assert held["violations"] <= 0.1 * bare["violations"] > 1
    assert policy == "hostile" or held["passed"] > 0.4 * 800

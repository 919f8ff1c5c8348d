import numpy as np
import pytest

from tests.zrls_gym import twins
from tests.zrls_gym.plants import NOISE, RandomPlant
from zrls_gym import Learner, Zonotope


def trained(plant, steps, **keys):
    learner = Learner(plant.spec(**keys), low=-50, high=50)
    learner.reset(plant.state)
    for action in plant.rng.uniform(-1, 1, (steps, 1)):
        assert not learner.observe(action, plant.step(action))
    return learner


def factor(model, i):
    generators = model.generators[i, :, : model.outputs["size"][i]]
    return Zonotope(model.coefficients["center"][i], generators)


@pytest.mark.parametrize("n_states", range(1, 9))
def test_the_truth_never_leaves_a_bounded_set_through_5000_idle_steps(n_states):
    plant = RandomPlant(n_states, seed=n_states)
    learner = trained(plant, 200)
    model, idle = learner.model, [0.7 * (n_states % 2)]
    for k in range(5300):
        action = idle if k < 5000 else plant.rng.uniform(-1, 1, 1)
        assert not learner.observe(action, plant.step(action))
        box = model.coefficients
        assert ((box["low"] <= plant.theta) & (plant.theta <= box["high"])).all()
        if k % 1000 == 299:
            assert all(factor(model, i).contains(row) for i, row in enumerate(plant.theta))
            assert np.abs(model.generators).sum(axis=2).max() < 1
    assert (box["high"] - box["low"])[:, -1].max() < 0.1


@pytest.mark.parametrize("steps", [0, 100])
@pytest.mark.parametrize("n_states", [1, 2, 5])
def test_the_tube_agrees_with_its_twin(n_states, steps):
    plant = RandomPlant(n_states, seed=7)
    learner = trained(plant, steps, fallback={"u": "0.1 - 0.3*x0"})
    states, feedback = Zonotope(plant.state, []), np.vstack([np.eye(n_states), np.eye(n_states)[0]])
    feedback[-1] *= -0.3
    for k, region in enumerate(learner.tube([[0.5]], steps=8)):
        regressors = feedback @ states + 0.1 * np.eye(n_states + 1)[-1]
        if k == 0:
            regressors = Zonotope([*plant.state, 0.5], [])
        states = twins.advance(learner.model, states, regressors, NOISE, k + 1)
        np.testing.assert_allclose(region.center, states.center, atol=1e-6)
        np.testing.assert_allclose(region.generators, states.generators, atol=1e-6)
    assert k == 7


def test_an_angle_that_wraps_is_no_miss():
    turn = {"terms": {"u": [0.9, 1.1]}, "noise": 1e-9}
    spec = {"states": ["a"], "inputs": ["u"], "model": {"a": turn}}
    misses = {}
    for angles in ([], ["a"]):
        learner, angle = Learner({**spec, "angles": angles}), 3.0
        learner.reset([angle])
        misses[bool(angles)] = learner.observe([0.5], [3.5 - 2 * np.pi])
    assert misses == {False: True, True: False}
    assert learner.tube([[-0.5]])[0].contains([angle])


def test_prev_learns_a_delay_and_carries_it_through_the_tube():
    terms = {"terms": ["u", "prev(u)", "prev(prev(u))"], "noise": 1e-6}
    learner = Learner({"states": ["x"], "inputs": ["u"], "model": {"x": terms}})
    actions = np.random.default_rng(0).uniform(-1, 1, 30)
    states = np.cumsum([0, 0, *(0.4 * actions[:-2])])
    learner.reset([0.0])
    for action, state in zip(actions[:-4], states, strict=False):
        assert not learner.observe([action], [state])
    np.testing.assert_allclose(
        list(learner.intervals()["x"].values()), [[0, 0], [0, 0], [0.4, 0.4]], atol=1e-4
    )
    last = learner.tube(actions[-4:, None])[-1]
    assert last.contains(states[-1:])
    assert last.volume() < 1e-3


def test_without_learning_the_set_only_ages():
    plant = RandomPlant(2, seed=0)
    learner = trained(plant, 100)
    before = learner.model.coefficients.copy()
    learner.observe([1.0], plant.step(1.0), learn=False)
    after = learner.model.coefficients
    assert (after["high"] > before["high"]).all()
    np.testing.assert_array_equal(after["center"], before["center"])


def test_a_calibrated_bound_follows_the_noise_up_and_down():
    rng, state, widths, misses = np.random.default_rng(0), 0.0, [], 0
    learner = Learner({"states": ["x"], "inputs": ["u"]})
    learner.reset([state])
    for sigma in (0.01, 0.1, 0.01):
        for action in rng.uniform(-1, 1, 400):
            state = 0.8 * state + action + rng.normal(0, sigma)
            misses += learner.observe([action], [state])
        widths.append(learner.tube([[0.0]])[0].volume() / 2 / sigma)
    assert misses <= 12
    assert all(2 < width < 12 for width in widths)

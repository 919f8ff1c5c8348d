"""The learned term, the spread by state, and the model that copies share."""

import copy
import json
import pickle
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from zrls_gym import InputError, Learner, VectorShield
from zrls_gym.learning.calibrated import network as kernels
from zrls_gym.learning.calibrated import training

SPEC = {"states": ["x"], "inputs": ["u"]}
AFFINE = SPEC | {"model": {"x": {"terms": ["1", "x", "u"]}}}
PENDULUM = {"states": ["c", "s", "speed"], "inputs": ["torque"], "safe": ["-6 <= speed <= 6"]}
SAMPLE = Path(__file__).parents[2] / "zrls_gym" / "samples" / "model_3.json"


def taught(spec, move, steps=900):
    rng, learner, x = np.random.default_rng(0), Learner(spec), 0.0
    learner.reset([x])
    for push in rng.uniform(-1, 1, steps):
        learner.observe([push], [x := move(x, push, rng.normal())])
    return learner


def prediction(learner, x, push):
    """Return the middle and the half-width of the next set."""
    learner.reset([x])
    low, high = np.ravel(learner.tube([[push]])[0].bounds())
    return (low + high) / 2, (high - low) / 2


def bent(x, push, noise):
    return 0.5 * x + push * np.cos(2 * x) + 0.002 * noise


def plain_outputs(network, layers, point):
    values = np.clip(
        (point - network.scaling[0, : len(point)]) * network.scaling[1, : len(point)], -8, 8
    )
    for k, layer in enumerate(layers):
        values = np.append(values, 1) @ layer[: len(values) + 1, : network.sizes[k + 1]]
        values = (values + np.sqrt(values**2 + 0.25)) / 2 if k < len(layers) - 1 else values
    return values


def test_the_kernels_agree_with_the_formulas():
    rng, network = np.random.default_rng(0), kernels.new_network(5, 16, 3)
    for array in (network.layers, network.scaling):
        array[:] = rng.normal(size=array.shape)
    outputs, batch = partial(plain_outputs, network, network.layers), kernels.new_batch(network, 5)
    point, jacobian = np.append(rng.normal(size=4), 1e3), np.zeros((5, 8))
    kernels.load(network, batch, 0, point)
    kernels.forward(network.layers, network.sizes, batch, 1)
    np.testing.assert_allclose(batch.values[-1, 0, :6], outputs(point))
    kernels.differentiate(network, batch, jacobian)
    steps = np.array([outputs(point + step) - outputs(point - step) for step in 1e-6 * np.eye(5)])
    wanted = steps[:, :3] / 2e-6 * network.scaling[2, :3]
    np.testing.assert_allclose(jacobian[:, :3], wanted, rtol=1e-5, atol=1e-7)


def test_training_follows_the_gradient_of_what_it_pulls_at():
    fit = taught(SPEC, bent, 100).model
    network, before, rows = fit.network, fit.training.live.copy(), fit.tuning.batch
    fit.training.adam[:] = 0.0
    training._descend(fit, 100)
    points = fit.batch.values[0, :rows, :2] / network.scaling[1, :2] + network.scaling[0, :2]
    pulls = fit.batch.slopes[-1, :rows, :2]

    def gain(layers):
        return np.sum(pulls * [plain_outputs(network, layers, point) for point in points])

    for place in [(0, 1, 5), (0, 2, 30), (1, 7, 3), (1, 32, 0), (2, 9, 1), (2, 32, 0)]:
        nudge = np.zeros_like(before)
        nudge[place] = 1e-6
        slope = (gain(before + nudge) - gain(before - nudge)) / 2e-6
        assert fit.training.adam[0][place] == pytest.approx(0.1 * slope, rel=1e-4, abs=1e-8)


def test_a_push_that_depends_on_the_state_is_learned():
    learner, rival = taught(SPEC, bent), taught(AFFINE, bent)
    for x, push in [(0.0, 0.8), (0.9, 0.8), (-0.7, -0.5)]:
        middle, half = prediction(learner, x, push)
        assert abs(middle - bent(x, push, 0)) <= half < 0.3 * prediction(rival, x, push)[1]


def test_a_linear_plant_loses_nothing():
    learners = [taught(spec, lambda x, u, n: 0.5 * x + u + 0.01 * n) for spec in (SPEC, AFFINE)]
    ours, affine = (prediction(learner, 0.3, 0.5) for learner in learners)
    assert ours[0] == pytest.approx(affine[0], abs=0.003)
    assert ours[1] < 1.15 * affine[1]


def test_the_spread_is_small_where_the_plant_is_quiet():
    def rough_on_one_side(x, push, noise):
        return 0.5 * x + push + (0.1 if x > 0 else 0.003) * noise

    learner, rival = (taught(spec, rough_on_one_side, 1500) for spec in (SPEC, AFFINE))
    quiet, rough = (prediction(learner, x, 0.0)[1] for x in (-0.6, 0.6))
    assert quiet < 0.2 * prediction(rival, -0.6, 0.0)[1]
    assert rough > 2 * 0.1


def test_a_saved_network_goes_on_as_if_nothing_had_happened(tmp_path):
    learner, twin = taught(SPEC, bent, 200), Learner(SPEC)
    learner.save(tmp_path / "model.json")
    twin.load(tmp_path / "model.json")
    for each in (learner, twin):
        each.reset([x := 0.1])
        for push in np.sin(np.arange(30.0)):
            each.observe([push], [x := bent(x, push, 0)])
    assert prediction(twin, 0.9, 0.8) == prediction(learner, 0.9, 0.8)


def test_the_sample_of_version_3_opens_whole(tmp_path):
    saved, learner = json.loads(SAMPLE.read_text()), Learner(SPEC)
    learner.load(SAMPLE)
    learner.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == saved
    middle, half = prediction(learner, 0.2, 0.5)
    assert abs(middle - bent(0.2, 0.5, 0)) < half < 0.5


@pytest.mark.parametrize(
    ("key", "value"), [("counts", [9, 1, 10]), ("counts", [9, 1, 1]), ("layers", [[0.0]])]
)
def test_a_damaged_network_is_refused(key, value, tmp_path):
    saved = json.loads(SAMPLE.read_text())
    saved["network"][key] = value
    (tmp_path / "model.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="damaged"):
        Learner(SPEC).load(tmp_path / "model.json")


@pytest.mark.parametrize("again", [lambda envs: envs, copy.deepcopy, pickle.dumps])
def test_copies_that_share_learn_one_model_from_all_their_steps(again):
    unsure = {}
    for share in (False, True):
        plants = gym.vector.SyncVectorEnv([partial(gym.make, "Pendulum-v1")] * 6)
        envs = VectorShield(plants, PENDULUM, share=share)
        envs.reset(seed=0)
        envs = pickle.loads(again(envs)) if again is pickle.dumps else again(envs)
        for pushes in np.random.default_rng(0).uniform(-2, 2, (20, 6, 1)):
            unsure[share] = envs.step(pushes)[-1]["shield_uncertified_steps"].sum()
        first, *others = (each.learner.intervals() for each in envs.filters)
        assert [each == first for each in others] == [share] * 5
    assert unsure[True] < 0.6 * unsure[False]


@pytest.mark.parametrize(
    ("env_id", "spec", "cause"),
    [
        ("zrls_gym/CSTR-v0", None, "black box"),
        ("Pendulum-v1", PENDULUM | {"on_reset": "forget"}, "one plant"),
    ],
)
def test_only_a_black_box_of_one_plant_can_be_shared(env_id, spec, cause):
    with pytest.raises(InputError, match=cause):
        VectorShield(gym.make_vec(env_id, 2), spec, share=True)

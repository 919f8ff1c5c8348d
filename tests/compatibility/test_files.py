"""What a release stored opens whole. record.py wrote the samples, with that release's own code."""

import json
import lzma
import pickle
import shutil
import tomllib
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
import pytest

from zrls_gym import EFZRLS, Learner, Shield, load_spec
from zrls_gym.experiments.cli import main
from zrls_gym.experiments.training.runs import load_run
from zrls_gym.registration import SIMULATED

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
each_plant = pytest.mark.parametrize("plant", SIMULATED)
BLACK_BOXES = ("lqr", "mixed")


def each_sample(pattern, *names):
    """Run a test on each release that has a sample of that name."""
    pairs = [
        (at, name) for at in RELEASES for name in names if (at / pattern.format(name)).exists()
    ]
    assert {name for _, name in pairs} == set(names)
    ids = [f"{release.name}-{name}" for release, name in pairs]
    return pytest.mark.parametrize(("release", "name"), pairs, ids=ids)


def unpickled(release, name):
    return pickle.loads(lzma.decompress((release / "pickles" / f"{name}.pickle.xz").read_bytes()))


def ends(intervals):
    """Return the lows and the highs of all coefficients."""
    return np.array([pair for terms in intervals.values() for pair in terms.values()]).T


def push(env, steps):
    """Step at full action and straight ahead, which breaks a limit of each plant."""
    if isinstance(env.action_space, gym.spaces.Discrete):
        return [env.step(1)[-1] for _ in range(steps)]
    action = env.action_space.high.copy()
    action[..., 1:] = 0
    return [env.step(action)[-1] for _ in range(steps)]


def swing(env, steps):
    """Push a pendulum along its swing."""
    infos, speed = [], np.ones(env.action_space.shape)
    for _ in range(steps):
        observation, *_, info = env.step(np.copysign(2, speed))
        infos, speed = [*infos, info], observation[..., 2:]
    return infos


def total(infos, key):
    return np.sum([info[key] for info in infos])


@each_release
@each_plant
def test_a_spec_says_what_it_said(release, plant):
    path = release / "models" / f"{plant}.toml"
    written, read = tomllib.loads(path.read_text("utf-8")), load_spec(path).to_dict()
    assert {key: read[key] for key in written} == written


@each_release
@each_plant
@pytest.mark.parametrize("own_spec", [True, False], ids=["its own spec", "the env's spec"])
def test_a_model_opens_with_what_it_learned(release, plant, own_spec):
    model = release / "models" / f"{plant}-zrls.json"
    spec = model.with_name(f"{plant}.toml") if own_spec else None
    env = Shield(gym.make(SIMULATED[plant], drift="none"), spec, model=model)
    env.reset(seed=0)
    saved = json.loads(model.read_text("utf-8"))["states"].values()
    low, high = (np.concatenate([state[end] for state in saved]) for end in ("low", "high"))
    now_low, now_high = ends(env.filter.learner.intervals())
    assert ((low <= now_low) & (now_high <= high)).all()
    if own_spec:
        np.testing.assert_array_equal([now_low, now_high], [low, high])
    infos = push(env, 60)
    assert total(infos, "shield_intervened") > 0
    assert total(infos, "cost") == total(infos, "shield_model_miss") == 0


@each_release
@each_plant
def test_a_model_of_the_published_method_opens_with_what_it_learned(release, plant, tmp_path):
    model = release / "models" / f"{plant}-paper.json"
    env = Shield(gym.make(SIMULATED[plant]), model=model, method="paper")
    env.reset(seed=0)
    env.save(tmp_path / "again.json")
    saved, again = (json.loads(path.read_bytes()) for path in (model, tmp_path / "again.json"))
    for key in ("center", "generators", "root", "points", "next_states", "residuals"):
        assert again[key] == saved[key]


@each_sample("models/{}.json", "black_box", "mixed")
def test_a_calibrated_model_opens_with_what_it_learned(release, name):
    model = release / "models" / f"{name}.json"
    saved = json.loads(model.read_text("utf-8"))
    assert saved["version"] == 2
    env = Shield(gym.make("Pendulum-v1"), model.with_suffix(".toml"), model=model)
    env.reset(seed=0)
    low, high = env.filter.learner.intervals()["speed"]["torque"]
    assert 0.1 < low <= 0.15 + 1e-6
    assert 0.15 - 1e-6 <= high < 0.2
    assert total(swing(env, 150), "shield_intervened") > 0


@each_sample(
    "pickles/{}.pickle.xz", *SIMULATED, "drawn", "vector", "paper", "discrete", "auto", *BLACK_BOXES
)
def test_a_pickled_shield_goes_on_in_mid_episode(release, name):
    env, learned = unpickled(release, name)
    filters = env.filters if name == "vector" else [env.filter]
    assert [each.learner.intervals() for each in filters] == learned
    assert all(each.tube for each in filters)

    infos = push(env, 1)
    for each, before in zip(filters, learned, strict=True):
        assert each.learner.steps[0] == 41
        widths = [np.ptp(ends(pairs), axis=0) for pairs in (before, each.learner.intervals())]
        # A calibrated interval stands for more deviations than it did. A forgotten one is 2e6 wide.
        most = 4 if name in BLACK_BOXES else 1.5
        assert np.median(widths[1] / np.maximum(widths[0], 1e-300)) < most
    # A steady torque cannot pass a pendulum's limit.
    infos += swing(env, 155) if name in BLACK_BOXES else push(env, 80)
    if name not in ("paper", *BLACK_BOXES):
        assert total(infos, "shield_violation") == total(infos, "shield_model_miss") == 0
    assert total(infos, "shield_intervened") > 0
    if name == "auto":
        assert env.home_status == "verified"
    if name == "drawn":
        assert env.render().std() > 0

    env = pickle.loads(pickle.dumps(env))
    env.reset(seed=1)
    assert "shield_status" in push(env, 1)[0]


@each_release
def test_a_filter_pickled_while_it_waited_takes_the_result(release):
    shield, state = unpickled(release, "waiting")
    before = np.ptp(ends(shield.learner.intervals()), axis=0)
    assert not shield.observe(state)
    assert (np.ptp(ends(shield.learner.intervals()), axis=0) < before).any()
    assert shield.decide([0.0]).status == "passed"


@each_sample("pickles/{}.pickle.xz", "learner", "calibrated_learner")
def test_a_pickled_learner_goes_on(release, name):
    learner, learned, (action, state) = unpickled(release, name)
    assert learner.intervals() == learned
    [predicted] = learner.tube([action])
    assert predicted.contains(state)
    assert not learner.observe(action, state)
    assert learner.observe(action, state + 5)


@each_release
def test_a_pickled_estimator_goes_on(release):
    estimator, model_set = unpickled(release, "estimator")
    np.testing.assert_array_equal(estimator.model_set.bounds(), model_set.bounds())
    estimator.update([1.0, 1.0], [-0.5])
    assert estimator.model_set.contains([[0.5], [-1.0]])
    assert not estimator.model_set.contains([[0.6], [-1.0]])
    # Kernels compiled for the old records would make Numba warn at every later compilation.
    assert numba.typeof(estimator._model) == numba.typeof(EFZRLS(2, 1, noise=0.01)._model)


@each_sample("training/sweep/{}-zrls-1", "cstr", "ltv", "Pendulum-v1")
def test_a_run_is_evaluated_and_replayed(release, name, capsys):
    folder = release / "training" / "sweep" / f"{name}-zrls-1"
    run = load_run(folder, checkpoint=400)
    Learner(folder / "spec.toml").load(run.model_path)

    def figures(*words):
        assert main([*words, str(folder), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    # A later shield may correct the policy in other ways.
    expected = pytest.approx(run.record.evaluation["mean_return"], rel=0.1)
    assert figures("eval")["mean_return"] == expected
    assert figures("eval", "--saved-model")["violations"] == 0
    assert figures("replay")


@each_release
def test_a_run_is_resumed(release, tmp_path):
    folder = shutil.copytree(release / "training" / "sweep" / "cstr-zrls-1", tmp_path / "run")
    assert main(["train", "--resume", str(folder), "--steps", "600"]) == 0
    assert load_run(folder).record.steps_done == 600


@each_release
def test_a_finished_sweep_has_nothing_left_to_train(release, tmp_path):
    folder = shutil.copytree(release / "training", tmp_path / "training")
    before = {path: path.read_bytes() for path in folder.glob("sweep/*/*.*")}
    assert main(["sweep", str(folder / "sweep.toml"), "--out", str(folder / "sweep")]) == 0
    assert {path: path.read_bytes() for path in folder.glob("sweep/*/*.*")} == before
    old, new = (
        json.loads((at / "sweep" / "results.json").read_bytes())["envs"]
        for at in (release / "training", folder)
    )
    for plant, figures in old.items():
        assert figures["shields"]["zrls"].items() <= new[plant]["shields"]["zrls"].items()

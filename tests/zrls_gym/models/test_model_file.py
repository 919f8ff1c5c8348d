import json
import os
from pathlib import Path

import numpy as np
import pytest

from tests.zrls_gym.plants import RandomPlant
from zrls_gym import InputError, Learner, load_spec

SAMPLES = Path(__file__).parents[1] / "samples"
SPEC, MODEL = SAMPLES / "spec_1.toml", SAMPLES / "model_1.json"


def test_the_sample_of_version_1_opens_whole(tmp_path):
    learner = Learner(SPEC)
    learner.load(MODEL)
    low, high = learner.intervals()["vel"]["force"]
    assert 0.095 < low < 0.1 < high < 0.105
    learner.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(MODEL.read_text())


@pytest.mark.parametrize("keys", [{}, {"model": {}}], ids=["stated", "calibrated"])
def test_a_loaded_model_goes_on_exactly_as_the_saved_one(keys, tmp_path):
    plant = RandomPlant(3, seed=0)
    first, second = Learner(plant.spec(**keys)), Learner(plant.spec(**keys))
    first.reset(plant.state)
    for k, action in enumerate(plant.rng.uniform(-1, 1, (80, 1))):
        if k == 50:
            first.save(tmp_path / "model.json")
            second.load(tmp_path / "model.json")
            second.reset(plant.state)
        state = plant.step(action)
        for learner in (first, second) if k >= 50 else (first,):
            learner.observe(action, state)
    np.testing.assert_array_equal(first.tube([[1]])[0].bounds(), second.tube([[1]])[0].bounds())


def edited(edit):
    document = json.loads(MODEL.read_text())
    edit(document)
    return json.dumps(document)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MODEL.read_text()[:-40], "truncated"),
        (lambda: "", "truncated"),
        (lambda: "[" * 100_000, "not a saved model"),
        (lambda: "[1, 2]", "not a saved model"),
        (lambda: edited(lambda d: d.update(version=99)), "upgrade"),
        (lambda: edited(lambda d: d["spec"]["model"]["vel"].update(noise=1)), "model.vel changed"),
        (lambda: edited(lambda d: d["states"].pop("vel")), "damaged.*'vel' is missing"),
        (lambda: edited(lambda d: d["states"]["vel"].update(low=[1, 1])), "damaged.*reversed"),
        (lambda: edited(lambda d: d["states"]["vel"].update(slack=np.nan)), "damaged.*NaN"),
    ],
)
def test_a_bad_file_is_refused_and_changes_nothing(make, message, tmp_path):
    (tmp_path / "model.json").write_text(make())
    learner = Learner(SPEC)
    with pytest.raises(InputError, match=message):
        learner.load(tmp_path / "model.json")
    assert learner.intervals() == Learner(SPEC).intervals()


def test_the_sample_of_version_2_opens_whole(tmp_path):
    sample = SAMPLES / "model_2.json"
    learner = Learner(json.loads(sample.read_text())["spec"])
    learner.load(sample)
    low, high = learner.intervals()["x"]["u"]
    assert 0.49 < low < 0.5 < high < 0.51
    learner.save(tmp_path / "again.json")
    old, new = (
        json.loads(at.read_text())["states"]["x"] for at in (sample, tmp_path / "again.json")
    )
    for key in ("center", "low", "high", "rows", "variance", "peak"):
        assert np.ravel(new[key])[: np.size(old[key])].tolist() == np.ravel(old[key]).tolist()
    assert (new["spread"], new["margin"]) == (old["slack"], old["inflation"])


def with_force(low, high, **keys):
    spec = {**load_spec(SPEC).to_dict(), **keys}
    spec["model"]["vel"]["terms"]["force"] = [low, high]
    return Learner(spec)


def test_a_model_outlives_a_new_limit_and_is_cut_by_a_narrower_range():
    learner = with_force(0.1, 0.12, safe=["pos <= 0.5"], home="auto", horizon=9)
    learner.load(MODEL)
    low, high = learner.intervals()["vel"]["force"]
    assert low == 0.1 < high < 0.105
    elsewhere = with_force(0.13, 0.14)
    elsewhere.load(MODEL)
    assert elsewhere.intervals()["vel"]["force"] == (0.13, 0.14)
    with pytest.raises(InputError, match=r"model\.vel changed"):
        with_force(0.0, 0.15).load(MODEL)


def test_units_do_not_make_a_spec_different():
    learner = Learner({**load_spec(SPEC).to_dict(), "units": {"pos": "m"}})
    learner.load(MODEL)
    assert learner.intervals() != Learner(SPEC).intervals()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    (tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        Learner(SPEC).save(tmp_path / "model.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

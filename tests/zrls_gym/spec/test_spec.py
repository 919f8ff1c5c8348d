import json
import tomllib
from pathlib import Path

import pytest
import tomli_w

from zrls_gym import InputError, Learner, SpecError, load_spec

SAMPLE = Path(__file__).parents[1] / "samples" / "spec_1.toml"


def changed(**keys):
    return {**tomllib.loads(SAMPLE.read_text("utf-8")), **keys}


def velocity(**keys):
    return changed(model={"vel": {"terms": {"force": [0, 1], "vel": [-1, 0]}, **keys}})


def test_the_sample_of_version_1_opens_whole():
    spec = load_spec(SAMPLE)
    assert spec.terms("vel") == {"force": (0.05, 0.15), "vel": (-0.1, 0.0)}
    assert (spec.noise("vel"), spec.drift("vel")) == (2e-3, [1e-5, 1e-5])
    assert (spec.fallback, spec.steps_ahead, spec.guarantee) == ({"force": "-4*vel"}, 25, "proven")


@pytest.mark.parametrize(
    "data",
    [
        changed(),
        changed(guarantee="empirical", fallback="lqr", rest={"pos": 0.2}),
        velocity(terms=["force", "1"], drift=[0, 1e-3]),
        velocity(terms={"force": [], "vel": [-1, 0]}, drift={"vel": 1e-3}, noise="abs(vel)"),
    ],
)
def test_a_spec_survives_toml_and_json(data):
    spec = load_spec(data)
    assert load_spec(tomllib.loads(tomli_w.dumps(spec.to_dict()))) == spec
    assert load_spec(json.loads(json.dumps(spec.to_dict()))) == spec


@pytest.mark.parametrize(
    "data",
    [
        changed(home=[]),
        changed(model={}),
        changed(guarantee="empirical"),
        velocity(noise=0.1),
        {**changed(), "model": {**changed()["model"], "pos": {"terms": ["vel"], "noise": 0.1}}},
    ],
)
def test_any_gap_makes_the_guarantee_empirical(data):
    assert load_spec(data).guarantee == "empirical"


def test_the_default_terms_are_affine():
    assert list(load_spec(changed(model={})).terms("pos")) == ["1", "pos", "vel", "force"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed(horizont=3), "horizont: .*did you mean 'horizon'"),
        (velocity(nosie=1), "model.vel.nosie: .*did you mean 'noise'"),
        (velocity(horizon=1), "model.vel.horizon: .*move it above"),
        ({"inputs": ["u"]}, "states: this key is missing"),
        (changed(states="pos"), "states: .*not a list"),
        (changed(states=["pos", "vel", "force"]), "states: 'force' is listed twice"),
        (changed(inputs=["sin"], fallback=None), "inputs: 'sin' cannot be a name"),
        (changed(angles=["poss"]), "angles: .*did you mean 'pos'"),
        (changed(fallback={}), "fallback: the input 'force' is missing"),
        (changed(fallback="brake"), 'fallback: .*or "lqr"'),
        (changed(fallback={"force": "force/2"}), r"fallback.force: .*prev\(force\)"),
        (changed(safe=["-1 <= pso <= 1"]), r"safe\[0\]: .*did you mean 'pos'"),
        (changed(safe=["1 <= pos <= -1"]), r"safe\[0\]: .*swap its ends"),
        (changed(safe=["pos"]), r"safe\[0\]: .*not a comparison"),
        (changed(safe=["pos == 1"]), r"safe\[0\]: .*compare with <="),
        (changed(home=["pos < 1 and vel"]), r"home\[0\]: .*not a comparison"),
        (changed(safe=["pos^2 <= 1"]), r"write \*\*"),
        (changed(safe=["pos**17 <= 1"]), "exponent must be within ±16"),
        (changed(safe=["pos <= 1/0"]), "infinite or undefined"),
        (changed(safe=["pos <= 9**9**9"]), "infinite or undefined"),
        (changed(safe=["sine(pos) <= 1"]), "did you mean 'sin'"),
        (changed(safe=["pos" + "+pos" * 300 + " <= 1"]), "too long.*at most 1,000"),
        (changed(safe=["-" * 100 + "pos <= 1"]), "too deep.*at most 64"),
        (changed(safe=["(" * 400 + "pos" + ")" * 400 + " <= 1"]), r"safe\[0\]: .*nested"),
        (changed(safe=["prev(" * 9 + "pos" + ")" * 9 + " <= 1"]), "at most 8"),
        (velocity(terms={"force": [1, 0]}), r"model.vel.terms: .*reversed: write \[0.0, 1.0\]"),
        (velocity(terms={"force": [0, 1, 2]}), "model.vel.terms: .*two numbers"),
        (velocity(terms=["forse"]), "model.vel.terms: .*did you mean 'force'"),
        (velocity(noise=-1), "model.vel.noise: .*give 0 or more"),
        (velocity(noise=float("nan")), "model.vel.noise: .*not a finite number"),
        (velocity(drift=[1, 2, 3]), "model.vel.drift: it has 3 values for 2 terms"),
        (changed(horizon=0), "horizon: .*from 1 to 500"),
        (changed(horizon=10**9), "horizon: .*from 1 to 500"),
        (changed(states=[f"x{i}" for i in range(65)]), "states: .*the limit is 64"),
        (velocity(terms=[f"{i}*vel" for i in range(97)]), "terms: .*the limit is 96"),
        (changed(version=2), "version: .*upgrade"),
    ],
)
def test_an_error_names_the_place_and_the_mend(data, message):
    with pytest.raises(SpecError, match=message) as caught:
        Learner(data)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "text", ["open('{}', 'w')", "pos.__class__", "[pos][0]", "(lambda: pos)()", "'pos'"]
)
def test_an_expression_is_never_run_as_python(text, tmp_path):
    with pytest.raises(SpecError, match=r"not allowed|unknown"):
        Learner(changed(safe=[text.format(tmp_path / "made") + " <= 1"]))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace(" = ", "\xa0= ").encode(),
        lambda text: f"```toml\n{text}```\n".encode(),
    ],
)
def test_a_file_is_read_however_it_was_saved(save, tmp_path):
    (tmp_path / "spec.toml").write_bytes(save(SAMPLE.read_text("utf-8")))
    assert load_spec(tmp_path / "spec.toml") == load_spec(SAMPLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"horizon = 2,5", "not valid TOML.*line 1"),
        ('states = ["é"]'.encode("cp1252"), "line 1 is in an unknown encoding"),
        (b"a = " + b"[" * 5000, "nested"),
        (b"#" * 1_000_001, "larger than the limit"),
        (None, "cannot read"),
    ],
    ids=["comma", "code page", "nested", "large", "absent"],
)
def test_a_file_that_cannot_be_read_says_why(content, message, tmp_path):
    if content is not None:
        (tmp_path / "spec.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_spec(tmp_path / "spec.toml")

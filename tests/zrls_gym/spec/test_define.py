"""A spec's `define` table: names for parts of expressions."""

import tomllib

import numpy as np
import pytest
import tomli_w

from zrls_gym import InputError, Learner, SpecError, load_spec

BASE = {"states": ["x"], "inputs": ["u"]}


def spec_with(push, late, limit):
    return {
        **BASE,
        "safe": [f"{push.replace('u', 'x')} <= {limit}"],
        "fallback": {"u": f"-{late}"},
        "model": {"x": {"terms": {f"2*{late}": [0, 1]}, "noise": f"0.1*abs({push})"}},
    }


DEFINED = {
    **spec_with("g", "late", "limit"),
    "define": {"limit": 3, "g": "x + 1", "push": "u - g", "late": "prev(push)"},
}


def test_a_definition_compiles_as_if_written_out_in_brackets():
    written = spec_with("(x + 1)", "(prev(u) - (prev(x) + 1))", "3")
    ours, theirs = Learner(DEFINED).program, Learner(written).program
    for field in ("tape", "variables", "constraints", "terms", "noise"):
        assert np.array_equal(getattr(ours, field), getattr(theirs, field))
    assert list(Learner(DEFINED).intervals()["x"]) == ["2*late"]


def test_definitions_survive_toml_and_are_part_of_a_saved_models_meaning(tmp_path):
    spec = load_spec(DEFINED)
    assert load_spec(tomllib.loads(tomli_w.dumps(spec.to_dict()))) == spec
    Learner(spec).save(tmp_path / "model.json")
    with pytest.raises(InputError, match="define"):
        Learner({**DEFINED, "define": {**DEFINED["define"], "g": "x"}}).load(
            tmp_path / "model.json"
        )


@pytest.mark.parametrize(
    ("define", "cause"),
    [
        ({"a": "a + 1"}, r"define\.a: in 'a \+ 1', the name 'a' is unknown"),
        ({"a": "b", "b": "x"}, r"define\.a: in 'b', the name 'b' is unknown"),
        ({"gain": "2", "a": "gian*x"}, "did you mean 'gain'"),
        ({"a": "x +"}, r"define\.a: in 'x \+', the syntax is wrong"),
        ({"a": "__import__('os')"}, "the function '__import__' is unknown"),
        ({"x": "u"}, "define: 'x' is listed twice"),
        ({"sin": "u"}, "define: 'sin' cannot be a name"),
        ({"a": [1]}, "define: .* is not a finite number"),
        (["a"], "define: .* is not allowed"),
        ({f"a{k}": "x" for k in range(65)}, "define: it has 65 entries"),
        (
            {"a": "prev(prev(prev(x)))", "b": "prev(prev(prev(a)))", "c": "prev(prev(prev(b)))"},
            "too far",
        ),
        ({"a0": "x", **{f"a{k + 1}": f"a{k} + a{k}" for k in range(60)}}, "over 1,000 operations"),
    ],
)
def test_a_bad_definition_is_refused_even_if_unused(define, cause):
    with pytest.raises(SpecError, match=cause):
        Learner({**BASE, "define": define})


def test_an_input_cannot_reach_home_through_a_definition():
    with pytest.raises(SpecError, match="the input 'u' is not known yet"):
        Learner({**BASE, "define": {"a": "x + u"}, "home": ["a <= 1"]})

from pathlib import Path

import pytest
import tomli_w

SLIDER = str(Path(__file__).with_name("slider.py"))
_INPUTS = {
    "box": ({"inputs": ["u"], "rest": {"u": 4}, "fallback": {"u": 4}}, "(u - 4)/2"),
    "discrete": ({"inputs": ["u"], "actions": [[-1], [0], [1]], "fallback": {"u": 0}}, "u"),
    "multi": ({"inputs": ["u", "w"], "fallback": {"u": 0, "w": 0}}, "u - w"),
}


@pytest.fixture
def slider():
    return f"{SLIDER}:Slider-v0"


@pytest.fixture
def spec_for():
    def spec(actions="box", **changes):
        keys, push = _INPUTS[actions]
        model = {"x": {"terms": {push: [0.08, 0.12]}, "noise": 1e-6}}
        limits = {"safe": ["-1 <= x <= 1"], "home": ["-0.99 <= x <= 0.99"]}
        return {"states": ["x", "_"], **keys, **limits, "horizon": 3, "model": model, **changes}

    return spec


@pytest.fixture
def spec_file(spec_for, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(actions="box", **changes):
        Path("spec.toml").write_text(tomli_w.dumps(spec_for(actions, **changes)))
        return "--spec=spec.toml"

    return write

"""The judge itself: it follows the manual, and it catches a shield that has been misled."""

import copy
import math
import random

import pytest

from tests.promise import campaign, specs, trial
from tests.promise.formulas import constraint, formula
from tests.promise.homes import Home
from tests.promise.plant import Fallback, Plant

LINE = {
    "states": ["x"],
    "inputs": ["u"],
    "safe": ["-1 <= x <= 1"],
    "home": ["abs(x) <= 0.5"],
    "fallback": {"u": "-x"},
    "model": {"x": {"terms": {"u": [0.25, 0.25]}, "noise": 0}},
}


def line(noise=0, gain=(0.25, 0.25), **keys):
    spec = {**LINE, "model": {"x": {"terms": {"u": list(gain)}, "noise": noise}}, **keys}
    return specs.Case(random.Random(0), spec, [-1], [1], {"x": 0}, {"x": 1})


def plant_of(case, start=0.0):
    plant = Plant(case.spec, case.centre, {}, random.Random(0))
    plant.reset({"x": start})
    return plant


def test_expressions_mean_what_the_manual_says():
    rows = [{"x": 5.0}, {"x": 2.0}, {"x": -1.0}]
    assert formula("d - prev(d)", {"d": "x - prev(x)"})(rows) == 0
    assert formula("clip(-x**2, -0.5, 0) + sign(x)*max(x, 0, 3)")(rows) == -3.5
    assert math.isnan(formula("max(sqrt(x), 0)")(rows))
    assert constraint("x <= 0.5 or log(x) <= 1")(rows) == 1.5
    assert constraint("x <= 0.5 and log(x) <= 1")(rows) == -math.inf
    assert constraint("3 > x >= 0")(rows) == -1


def test_an_input_arrives_late_and_does_nothing_inside_its_dead_band():
    plant = plant_of(line(delay=1, dead_band={"u": 0.5}, rest={"u": -1}, safe=["u + x <= 0.7"]))
    steps = [(plant.step({"u": u}), plant.state["x"]) for u in (0.4, 0.5, 1, 0, 0)]
    assert [x for _, x in steps] == [-0.25, -0.25, -0.125, 0.125, 0.125]
    assert [bool(broken) for broken, _ in steps] == [False, False, False, True, False]


def test_noise_sensor_errors_and_drift_use_their_bounds_to_the_full():
    case = line(noise="0.1*abs(u)", gain=(0.2, 0.3), sensor={"x": 0.01}, angles=["x"])
    case.spec["model"]["x"]["drift"] = 0.04
    plant, gains = plant_of(case), []
    for _ in range(40):
        before = plant.state["x"]
        plant.step({"u": 2.0})
        gains.append(plant.coefficients["x", "u"].value)
        noise = math.remainder(plant.state["x"] - before - 2 * gains[-1], math.tau)
        error = math.remainder(plant.measured["x"] - plant.state["x"], math.tau)
        assert (abs(noise), abs(error)) == pytest.approx((0.2, 0.01))
        assert abs(plant.state["x"]) <= math.pi
    assert (min(gains), max(gains), abs(gains[1] - gains[0])) == pytest.approx((0.2, 0.3, 0.04))


@pytest.mark.parametrize(
    ("keys", "sent"),
    [({}, -1), ({"safe": ["-0.25 <= u - prev(u) <= 1"]}, 0.25), ({"actions": [[0], [-0.8]]}, -0.8)],
)
def test_a_fallback_keeps_to_the_limits_the_rates_and_the_actions(keys, sent):
    assert Fallback(LINE | keys, [-1], [1])([{"u": 0.5}, {"x": 3}]) == {"u": sent}


@pytest.mark.parametrize(
    ("case", "false"),
    [
        (line(noise=0.01), False),
        (line(noise=0.01, dead_band={"u": 0.9}, fallback={"u": "-0.8*x"}), True),
        (line(home=["x <= 0.999"], fallback={"u": "max(x - 0.99, 0)"}), True),
    ],
)
def test_a_false_home_is_caught(case, false):
    tried, escape = Home(case, case.spec, random.Random(0)).escape(8, 80)
    assert tried > 0
    assert bool(escape) == false


@pytest.mark.parametrize(
    ("truth", "faults"),
    [
        (line(), set()),
        (line(noise=0.01), {"model miss", "promise withdrawn"}),
        (line(gain=(0.3, 0.3)), {"lost coefficient", "model miss"}),
        (line(delay=2), {"model miss", "violation"}),
        (line(sensor={"x": 0.01}), {"lost state"}),
        (line(safe=["-0.9 <= x <= 0.9"]), {"violation"}),
    ],
)
def test_a_shield_that_is_told_less_than_the_truth_is_caught(truth, faults):
    found = set(trial.run(truth, 0, shield_spec=copy.deepcopy(LINE)).faults)
    assert found >= faults
    assert bool(found) == bool(faults)


def test_a_campaign_resumes_after_a_line_that_was_cut_short(tmp_path, monkeypatch, capsys):
    tried, out = [], tmp_path / "outcomes.jsonl"

    def run(case, seed):
        tried.append(seed)
        return trial.Outcome(
            case.features, proven=seed != 1, faults={"violation": ""} if seed == 3 else {}
        )

    monkeypatch.setattr(trial, "run", run)
    assert campaign.main(["--specs", "3", "--out", str(out)]) == 0
    out.write_text(out.read_text()[:-5])
    assert campaign.main(["--specs", "4", "--out", str(out)]) == 1
    assert (tried, list(campaign.finished(out))) == ([0, 1, 2, 2, 3], [0, 1, 2, 3])
    assert "3 of 4 specs proven (75.0%), 1 with a fault" in capsys.readouterr().out

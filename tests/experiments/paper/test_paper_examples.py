"""The paper's examples, their scoring, and `zrls paper`."""

import json

import numpy as np
import pytest
from PIL import Image

from zrls_gym import Zonotope
from zrls_gym.experiments.cli import main
from zrls_gym.experiments.paper import car as paper_car
from zrls_gym.experiments.paper import cstr as paper_cstr
from zrls_gym.experiments.paper import ltv as paper_ltv
from zrls_gym.experiments.paper import report as paper_report
from zrls_gym.experiments.paper import scores as scoring
from zrls_gym.experiments.paper.scores import (
    BARE,
    BASELINE,
    OURS,
    PUBLISHED,
    REFERENCE,
    Choices,
    Finding,
    Score,
    Trial,
)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_facet_test_agrees_with_the_linear_programme(n):
    rng = np.random.default_rng(n)
    region = Zonotope(rng.normal(size=n), rng.normal(size=(n, 8)) * np.logspace(0, -4, n)[:, None])
    points = region.center + 2 * (region.sample(40, rng) - region.center)
    verdicts = scoring.held(region, points).tolist()
    assert verdicts == [region.contains(point) for point in points]
    assert 0 < sum(verdicts) < 40


def test_a_set_is_held_only_if_its_corners_are():
    diamond, origin = Zonotope([0, 0], [[1, 1], [1, -1]]), np.zeros((1, 2))
    assert scoring.held(diamond, origin, np.eye(2))[0]
    assert not scoring.held(diamond, origin, 1.01 * np.eye(2))[0]


def test_seeds_are_counted_and_a_rare_miss_is_not_rounded_away():
    trials = [
        Trial(
            {"": {OURS: Score(None, share == 1, share, size)}}, {"c": Finding(size > 1, "m", size)}
        )
        for share, size in ((1, 1), (1, 2), (0.9999, 9))
    ]
    methods, claims = paper_report.tables("cstr", scoring.summarize(trials))
    assert methods.rows == [[OURS, "–", "2", "99.9%", "2"]]
    assert claims.rows == [["c", "2", "m", "2"]]


@pytest.mark.parametrize(
    ("sizes", "holds"), [([1, 1, 2], True), ([1, 3, 2], False), ([1, 1], False)]
)
def test_growth_must_never_reverse(sizes, holds):
    assert scoring.grows(sizes, "").holds == holds


@pytest.mark.parametrize("script_noise", [False, True])
def test_without_drift_the_recursion_ends_at_the_least_squares_set(script_noise):
    for seed in range(3):
        models = paper_ltv.Experiment(seed, Choices(script_noise), False).models
        np.testing.assert_allclose(models[PUBLISHED].bounds(), models[BASELINE].bounds(), atol=1e-6)


def test_under_drift_only_explicit_drift_keeps_the_true_model():
    scores = paper_ltv.Experiment(0, Choices(), True).scores()
    kept = {method for method, score in scores.items() if score.model_held}
    assert kept == {OURS, paper_ltv.UNRANGED, scoring.ADAPTIVE}
    assert not scores[BASELINE].always_held
    assert scores[PUBLISHED].always_held
    assert scores[OURS].always_held


def test_the_reactor_reaches_the_initial_set_and_diverges_from_the_printed_one():
    def after(state, steps):
        for _ in range(steps):
            state = paper_cstr.step(np.array(state), paper_cstr.INPUT.center)
        return state

    start = after(paper_cstr.START.center, paper_cstr.ONLINE_STEPS)
    np.testing.assert_allclose(start, paper_cstr.INITIAL.center, rtol=0.01)
    assert after([1.35, 10.9], 4)[1] > 100


def test_the_reactors_reference_holds_its_runs_and_is_tight():
    experiment = paper_cstr.Experiment(0, Choices())
    for region, states in zip(experiment.tubes[REFERENCE], experiment.truth, strict=True):
        assert scoring.held(region, states).all()
        assert (np.ptp(region.bounds(), axis=0) < 1.15 * np.ptp(states, axis=0)).all()


def test_a_given_delta_replaces_the_estimate():
    tubes = paper_cstr.Experiment(0, Choices(delta=0.0)).tubes
    for method in (BASELINE, PUBLISHED):
        assert tubes[method][-1].volume() == tubes[method + BARE][-1].volume()


def test_the_payload_slows_the_car_and_leaves_the_offline_data_alone():
    empty, loaded = (paper_car.Experiment(0, Choices(), mass) for mass in (0, paper_car.PAYLOAD))
    assert loaded.states[1, 3] < 0.8 * empty.states[1, 3]
    assert loaded.scores()[BASELINE].size == pytest.approx(empty.scores()[BASELINE].size)
    assert loaded.scores()[OURS][:2] == (True, True)


def test_the_command_writes_each_figure_and_table(tmp_path, capsys):
    assert main(["paper", "--seeds", "1", "--seed", "4", "--out", str(tmp_path), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert list(printed) == ["ltv", "cstr", "car"]
    for name, figures in printed.items():
        assert (figures["first_seed"], figures["seeds"]) == (4, 1)
        assert json.loads((tmp_path / f"{name}.json").read_text("utf-8")) == figures
        assert figures["claims"][0]["claim"] in (tmp_path / f"{name}.md").read_text("utf-8")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        with Image.open(tmp_path / f"{name}.png") as image:
            colors = {color for _, color in image.convert("RGB").getcolors(2**24)}
        assert {(0xD5, 0x5E, 0), (0, 0x9E, 0x73), (0, 0x72, 0xB2)} <= colors


def test_the_closed_loop_compares_the_shields(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(paper_report.loop, "SIMULATED", {"cstr": "zrls_gym/CSTR-v0"})
    assert main(["paper", "loop", "--seeds", "1", "--out", str(tmp_path)]) == 0
    assert "cstr, hostile: paper" in capsys.readouterr().out
    runs = json.loads((tmp_path / "loop.json").read_text("utf-8"))["runs"]
    crashed = {run["shield"] for run in runs if run["policy"] == "hostile" and run["violations"]}
    assert crashed == {"none", "paper, 4 steps"}


def test_an_interrupt_keeps_the_examples_that_are_done(tmp_path, monkeypatch):
    def interrupt(seed, choices):
        raise KeyboardInterrupt

    examples = paper_report.EXAMPLES
    broken = {"cstr": examples["cstr"], "car": examples["car"]._replace(trial=interrupt)}
    monkeypatch.setattr(paper_report, "EXAMPLES", broken)
    assert main(["paper", "--seeds", "1", "--out", str(tmp_path)]) == 130
    assert {path.stem for path in tmp_path.iterdir()} == {"cstr"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["ctsr"], "did you mean 'cstr'"),
        (["--delta", "-1"], "--delta is negative"),
        (["--delta", "nan"], "--delta"),
        (["--delta", "1e300"], "--delta"),
        (["--seeds", "0"], "--seeds"),
        (["loop", "--script-noise"], "leave them out"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, capsys, words, cause):
    assert main(["paper", *words, "--out", str(tmp_path / "new")]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


def test_earlier_results_are_not_overwritten(tmp_path, capsys):
    (tmp_path / "cstr.md").write_text("mine")
    assert main(["paper", "2", "--out", str(tmp_path)]) == 2
    assert "not empty" in capsys.readouterr().err
    assert (tmp_path / "cstr.md").read_text() == "mine"

import itertools
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from PIL import Image

import zrls_gym
from zrls_gym import Learner, load_spec
from zrls_gym.experiments.cli import main
from zrls_gym.learning.fitting import bounds
from zrls_gym.learning.fitting.steps import evaluate
from zrls_gym.logs.formats.trajectory import TrajectoryWriter
from zrls_gym.logs.source import read_log
from zrls_gym.logs.steps import to_steps
from zrls_gym.tools.scoring import scoring as replay
from zrls_gym.tools.scoring.plot import draw
from zrls_gym.tools.scoring.shield import ShieldMethod

ROOT = Path(__file__).parents[3]
BARE = {"states": ["x", "v"], "inputs": ["u"]}
TRUTH = {"x": {"v": 0.1}, "v": {"v": -0.2, "u": 0.5}}
NOISE = 0.01
STATED = BARE | {
    "model": {
        state: {"terms": {term: [-1, 1] for term in terms}, "noise": NOISE}
        for state, terms in TRUTH.items()
    }
}


def simulate(rows, seed=0):
    """Return rows of time, x, v and u, of a cart with the coefficients of TRUTH."""
    rng, table, x, v = np.random.default_rng(seed), [], 0.0, 0.0
    for k in range(rows):
        u, (push, kick) = rng.uniform(-1, 1), rng.uniform(-NOISE, NOISE, 2)
        table.append([k / 10, x, v, u])
        x, v = x + 0.1 * v + push, 0.8 * v + 0.5 * u + kick
    return np.array(table)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(simulate(300), STATED)


def save(table, spec):
    np.savetxt("log.csv", table, delimiter=",", header="time,x,v,u", comments="")
    Path("spec.toml").write_text(tomli_w.dumps(spec), encoding="utf-8")


@pytest.fixture
def run(capsys):
    def run(*options, log="log.csv", spec="spec.toml"):
        words = [log, *["--spec", spec] * bool(spec), *options, "--json"]
        code, output = main(["replay", *map(str, words)]), capsys.readouterr()
        assert code == 0, output.err
        return json.loads(output.out)

    return run


def replayed(ahead=1):
    learner = Learner("spec.toml")
    steps = to_steps(read_log(Path("log.csv"), learner.spec, {}, None), learner.spec, None)
    score = replay.Replay(learner.spec, steps, ahead)
    score.run(ShieldMethod(learner))
    return score


def test_true_bounds_cover_everything_and_closely(run):
    figures = run("--steps", 3)
    assert figures["transitions"] == 299
    assert figures["coverage"] == [1, 1, 1]
    assert figures["scored"] == [299, 298, 297]
    assert figures["half_width"].keys() == {"x", "v"}
    assert all(NOISE < width < 3 * NOISE for width in figures["half_width"].values())


def test_the_figures_are_those_of_a_learner_that_predicts_and_then_observes(monkeypatch):
    # Blocks of a few rows, and bounds that are too tight, so that many sets miss.
    monkeypatch.setattr(replay, "_BLOCK", 100)
    model = {"x": {"terms": ["v", "x - prev(x)"], "noise": NOISE / 100}}
    table, learner = simulate(120), Learner(BARE | {"model": model})
    table[:, 1:3] += np.cumsum(np.random.default_rng(1).laplace(size=(120, 2)) ** 3, 0) / 2000
    save(table, learner.spec.to_dict())
    states, inputs, covered = table[:, 1:3], table[:-1, 3:], np.zeros(3, int)
    score = replayed(3)
    learner.reset(states[0])
    for k in range(119):
        for step, region in enumerate(learner.tube(inputs[k : k + 3]) if k else []):
            covered[step] += region.contains(states[k + step + 1])
            if step == 0:
                assert score.half_width[k] == pytest.approx(np.ptp(region.bounds(), axis=0) / 2)
        learner.observe(inputs[k], states[k + 1])
    assert (score.warm_up, score.scored.tolist()) == (1, [118, 117, 116])
    assert score.covered.tolist() == covered.tolist()
    assert score.covered[0] < 118


def test_coverage_is_of_the_set_and_not_of_its_box():
    sliver = np.array([[[1.0, 0.1, 0.0], [1.0, 0.0, 0.1]]] * 4)
    points = np.array([[0.5, 0.5], [1.09, 0.91], [0.5, -0.5], [1.2, 1.2]])
    assert replay._contain(sliver, points).tolist() == [True, True, False, False]


def test_a_prediction_with_no_bound_is_not_covered(run):
    table = simulate(300)
    save(table, BARE | {"model": {"x": {"terms": ["v", "sqrt(u)"], "noise": NOISE}}})
    figures = run()
    assert figures["unbounded"] == [np.sum(table[:-1, 3] < 0)]
    assert figures["coverage"][0] == pytest.approx(np.mean(table[:-1, 3] > 0), abs=0.02)


@pytest.mark.parametrize("method", ["shield", "paper", "ls"])
def test_no_method_sees_a_state_before_predicting_it(run, method):
    table = simulate(20)
    save(table, STATED)
    before = run("--method", method)
    table[-1, 1] += 1000
    save(table, STATED)
    after = run("--method", method)
    assert after["half_width"] == before["half_width"]
    assert (before["coverage"][0] - after["coverage"][0]) * after["scored"][0] == pytest.approx(1)


@pytest.mark.parametrize(("method", "warm_up"), [("paper", 2), ("ls", 5)])
def test_the_published_methods_cover_a_linear_plant_more_loosely(run, method, warm_up):
    save(simulate(100), STATED)
    figures = run("--method", method, "--steps", 2)
    assert (figures["method"], figures["warm_up"]) == (method, warm_up)
    assert min(figures["coverage"]) > 0.95
    assert run()["half_width"]["v"] < figures["half_width"]["v"] < 2


def test_nothing_is_learned_or_predicted_across_a_gap(run):
    table = simulate(300)
    kept = np.delete(table, range(150, 153), axis=0)
    save(kept, STATED)
    figures = run("--steps", 2)
    assert (figures["transitions"], figures["scored"]) == (295, [295, 293])
    assert (figures["coverage"], figures["skipped"]["gaps"]) == ([1, 1], 1)
    assert run("--time", "none")["coverage"][0] < 1


@pytest.mark.parametrize("method", ["shield", "paper", "ls"])
def test_an_angle_is_covered_through_its_wraps(run, method):
    table = simulate(100)
    table[:, 1] = (table[:, 1] + 5 * table[:, 0] + np.pi) % (2 * np.pi) - np.pi
    save(table, BARE | {"angles": ["x"], "model": {"x": {"terms": ["1", "v"], "noise": NOISE}}})
    figures = run("--method", method)
    assert figures["transitions"] == 99
    assert figures["coverage"][0] > 0.9
    assert figures["half_width"]["x"] < 1.5


@pytest.mark.parametrize("method", ["shield", "paper"])
def test_a_stated_sensor_error_is_covered(run, method):
    table = simulate(150)
    table[:, 1:3] += np.random.default_rng(1).choice([-0.1, 0.1], (150, 2))
    save(table, STATED)
    assert run("--method", method)["coverage"][0] < 0.97
    save(table, STATED | {"sensor": {"x": 0.1, "v": 0.1}})
    figures = run("--method", method, "--steps", 2)
    assert min(figures["coverage"]) > 0.97 if method == "paper" else figures["coverage"] == [1, 1]
    assert method == "paper" or figures["half_width"]["x"] < 0.3


@pytest.mark.parametrize("method", ["shield", "paper", "ls"])
def test_a_stated_delay_gives_the_figures_of_the_plant_without_it(run, monkeypatch, method):
    monkeypatch.setattr(replay, "_BLOCK", 100)
    table = simulate(60)
    save(table[2:], STATED)
    prompt = run("--method", method, "--steps", 2)
    table[:, 3] = np.roll(table[:, 3], -2)
    save(table, STATED | {"delay": 2})
    late = run("--method", method, "--steps", 2)
    assert late["warm_up"] == prompt["warm_up"] + 2
    assert (late["coverage"], late["scored"]) == (prompt["coverage"], prompt["scored"])
    assert late["half_width"] == pytest.approx(prompt["half_width"])


def test_a_suggestion_does_not_charge_sensor_error_to_noise(run):
    def noisy(seed):
        table = simulate(300, seed)
        table[:, 1:3] += np.random.default_rng(seed + 9).uniform(-0.03, 0.03, (300, 2))
        return table

    save(noisy(0), BARE)
    run("--suggest", "blind.toml")
    save(noisy(0), BARE | {"sensor": {"x": 0.03, "v": 0.03}})
    run("--suggest", "fitted.toml")
    for state in "xv":
        assert (
            NOISE < load_spec("fitted.toml").noise(state) < load_spec("blind.toml").noise(state) / 3
        )
    save(noisy(1), BARE)
    assert run("--steps", 5, spec="fitted.toml")["coverage"] == [1] * 5


@pytest.mark.parametrize("error", [0.0, 0.001])
def test_a_noise_that_vanishes_at_rest_is_scaled_unless_the_plant_moves_there(run, capsys, error):
    rng, k = np.random.default_rng(0), np.arange(200)
    u = np.where(k % 50 < 20, 0, rng.uniform(0.5, 1, 200))
    x = np.append(0, np.cumsum(u * rng.uniform(0.48, 0.52, 200)))[:-1]
    table = np.column_stack([k, x + rng.uniform(-error, error, 200), 0 * k, u])
    model = {"x": {"terms": ["u"], "noise": "0.01*abs(u)"}}
    spec = {"states": ["x"], "inputs": ["u"], "sensor": {"x": error}, "model": model}
    save(table, spec)
    run("--suggest", "fitted.toml")
    assert 2 < float(load_spec("fitted.toml").noise("x").partition("*")[0]) < 3
    table[10:, 1] += 0.1
    save(table, spec)
    assert main(["replay", "log.csv", "--spec", "spec.toml", "--suggest", "fitted.toml"]) == 2
    assert "noise is zero on part of the log where x moves" in capsys.readouterr().err


def test_a_suggestion_keeps_the_delay_and_given_and_skipped_states(run):
    table = simulate(300)
    table[:, 3] = np.roll(table[:, 3], -2)
    save(table, {"states": ["x", "_", "v"], "inputs": ["u"], "delay": 2, "given": {"x": 0.3}})
    run("--suggest", "fitted.toml")
    fitted = load_spec("fitted.toml")
    assert (fitted.entries, fitted.delay, fitted.given) == (("x", "_", "v"), 2, {"x": 0.3})
    assert fitted.terms("v")["u"] == pytest.approx((0.5, 0.5), abs=0.02)
    figures = run(spec="fitted.toml")
    assert (figures["coverage"], figures["half_width"]["x"]) == ([1], pytest.approx(0.3))
    table[150:, 1] += 9
    save(table, fitted.to_dict())
    figures = run()
    assert (figures["transitions"], figures["coverage"]) == (299, [296 / 297])


@pytest.mark.parametrize("method", ["shield", "paper", "ls"])
def test_a_plant_drawn_anew_is_forgotten_at_each_run_but_not_at_a_gap(run, method):
    table, spec = np.delete(simulate(40), 20, axis=0), STATED | {"on_reset": "forget"}
    save(table, STATED)
    once = run("--method", method)
    save(table, spec)
    Path("again.csv").write_bytes(Path("log.csv").read_bytes())
    twice = run("again.csv", "--method", method)
    assert (twice["warm_up"], twice["transitions"]) == (2 * once["warm_up"], 2 * 37)
    assert twice["half_width"] == pytest.approx(once["half_width"])


def test_a_spec_warns_at_another_step_than_it_was_fitted_at(run, capsys):
    run("--suggest", "fitted.toml", "--dt", 0.2)
    assert load_spec("fitted.toml").dt == 0.2
    assert main(["replay", "log.csv", "--spec", "fitted.toml"]) == 0
    assert "warning: the spec was fitted at a step of 0.2 s" in capsys.readouterr().err
    assert main(["replay", "log.csv", "--spec", "fitted.toml", "--dt", "0.2"]) == 0
    assert capsys.readouterr().err == ""
    run("--suggest", "unclocked.toml", "--time", "none", spec="fitted.toml")
    assert load_spec("unclocked.toml").dt is None


def test_what_was_left_out_is_counted_beside_each_suggested_bound(run):
    table = simulate(300)
    table[100:, 1] += 7
    save(np.delete(table, 200, axis=0), STATED)
    run("--suggest", "fitted.toml")
    text = Path("fitted.toml").read_text()
    x, v = (line for line in text.splitlines() if line.startswith("noise"))
    assert "Left out of the fit: gaps: 1; sensor jumps: 1." in text
    assert "# fitted without 2 of the log's steps; jumps of x: 1, up to " in x
    assert v.endswith("# fitted without 2 of the log's steps")
    assert run("--suggest", "fitted.toml", "--keep-jumps")["transitions"] == 297
    assert load_spec("fitted.toml").noise("x") > 7


def test_a_run_folder_needs_no_options_and_survives_a_crash(run):
    with TrajectoryWriter("run", STATED, ["status"]) as writer:
        for episode in range(4):
            for k, (time, x, v, u) in enumerate(simulate(30, episode)):
                writer.write(time, episode, [x, v], [u] if k < 29 else None, status="passed")
    figures = run(log="run", spec=None)
    assert (figures["transitions"], figures["coverage"]) == (4 * 29, [1])
    assert {key: n for key, n in figures["skipped"].items() if n} == {"episode_ends": 3}

    path = Path("run/trajectory.csv")
    whole = path.read_bytes()
    for lost, log in itertools.product((2, 15, 40), ("run", path)):
        path.write_bytes(whole[:-lost])
        figures = run(log=log, spec=None)
        assert (figures["transitions"], figures["coverage"]) == (4 * 29 - 1, [1])
        assert figures["skipped"]["cut_last_line"] == 1


def test_the_table_shows_what_was_left_out(capsys):
    save(np.delete(simulate(300), 150, axis=0), STATED | {"units": {"x": "[red]m"}})
    assert main(["replay", "log.csv", "--spec", "spec.toml"]) == 0
    output = capsys.readouterr()
    for part in ("297 transitions of 0.1 s", "100.00%", "[red]m", "gaps 1"):
        assert part in " ".join(output.out.split())
    assert "gaps begin at 14.9 s" in output.err


def test_an_interruption_reports_the_figures_so_far(capsys, monkeypatch):
    def follow_once(self, *block, follow=ShieldMethod.follow, calls=[]):  # noqa: B006
        if calls:
            raise KeyboardInterrupt
        calls.append(block)
        return follow(self, *block)

    monkeypatch.setattr(replay, "_BLOCK", 400)
    monkeypatch.setattr(ShieldMethod, "follow", follow_once)
    assert main(["replay", "log.csv", "--spec", "spec.toml", "--json"]) == 130
    output = capsys.readouterr()
    assert json.loads(output.out)["transitions"] == 100
    assert "interrupted" in output.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.csv --spec spec.toml", "absent.csv does not exist"),
        ("log.csv", "give --spec"),
        ("log.csv spec.toml --spec spec.toml", "spec.toml has no column"),
        ("--column x=v", "'x' and 'v' would both be read from 'v'"),
        ("log.csv --spec log.csv", "not valid TOML"),
        ("--column x", "NAME=HEADER"),
        ("--column pos=x", "use one of: x, v, u"),
        ("--column x=x --column x=v", "twice"),
        ("--column x=pos", "'time', 'x', 'v', 'u'"),
        ("--time clock", "'time', 'x', 'v', 'u'"),
        ("--dt 0", "above 0"),
        ("--dt nan", "above 0"),
        ("--steps 501", "500"),
        ("--dt 10 --method ls", "went to warm-up"),
        ("--method kalman", "shield"),
        ("--plot picture.docx", ".png"),
        ("--suggest spec.toml", "is the spec"),
        ("--suggest log.csv", "is no suggestion"),
        ("--suggest fitted.toml --dt 10", "give a longer log"),
    ],
)
def test_bad_input_exits_with_one_line_and_writes_nothing(capsys, words, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    usual = "log.csv --spec spec.toml " * words.startswith("--")
    assert main(["replay", *(usual + words).split()]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("rows", [300, 3000])
def test_a_suggestion_brackets_the_truth_and_holds_on_a_new_log(run, monkeypatch, rows):
    monkeypatch.setattr(bounds, "_BLOCK", 700)
    save(simulate(rows), BARE | {"safe": ["x <= 9"]})
    run("--suggest", "fitted.toml")
    assert "ESTIMATES" in Path("fitted.toml").read_text().splitlines()[0]
    fitted = load_spec("fitted.toml")
    assert fitted.safe == ("x <= 9",)
    for state, truth in TRUTH.items():
        assert NOISE < fitted.noise(state) < 1.5 * NOISE
        for term, (low, high) in fitted.terms(state).items():
            assert low < truth.get(term, 0) < high < low + 0.05
    save(simulate(300, seed=1), BARE)
    assert run("--steps", 2, spec="fitted.toml")["coverage"] == [1, 1]


def test_a_suggestion_keeps_what_the_log_cannot_tell(run):
    terms = {"v": [], "u": [0, 1], "2*u": [], "0*x": [], "1e-120*x": []}
    model = {"v": {"terms": terms, "noise": "2 + size", "drift": {"v": 1e-6}}, "x": {"terms": []}}
    save(simulate(300), BARE | {"model": model, "define": {"size": "abs(v)"}})
    for _ in range(2):  # an earlier suggestion may be replaced
        run("--suggest", "fitted.toml")
    fitted = tomllib.loads(Path("fitted.toml").read_text())["model"]["v"]
    assert fitted["terms"] == terms | {"v": pytest.approx([-0.2, -0.2], abs=0.02)}
    assert fitted["noise"].endswith("*(2 + size)")
    assert fitted["drift"] == [1e-6, 0, 0, 0, 0]
    assert run(spec="fitted.toml")["coverage"] == [1]


def test_a_suggestion_replaces_a_stated_range_unless_it_is_the_tighter_and_fits(run):
    terms = {"v": [-0.2012, -0.1988], "u": [0.1, 0.2], "x": [-5, 5]}
    save(simulate(300), BARE | {"model": {"v": {"terms": terms}}})
    run("--suggest", "fitted.toml")
    fitted = load_spec("fitted.toml").terms("v")
    assert fitted["v"] == (-0.2012, -0.1988)
    assert fitted["u"] + fitted["x"] == pytest.approx((0.5, 0.5, 0, 0), abs=0.02)


def test_terms_along_a_log_are_those_that_the_learner_sees():
    terms = ["x", "prev(prev(x))", "prev(u)*tanh(v)/(2 + abs(u))", "exp(-v**2) - log(sqrt(3 + u))"]
    terms += ["min(v, u, 0.1)*sign(u)", "clip(v, -0.2, 0.3) + atan2(u, v)", "hypot(u, v)**1.5", "1"]
    table = simulate(40)
    table[:, 1] = table[:, 0] * 7 % (2 * np.pi)
    save(table, BARE | {"angles": ["x"], "model": {"x": {"terms": terms}}})
    steps, learner = replayed().steps, Learner("spec.toml")
    learner.reset(table[0, 1:3])
    seen = []
    for k in range(39):
        learner.observe(table[k, 3:], table[k + 1, 1:3])
        seen.append(learner.reach.registers.values["center"][learner.program.terms[0]])
    assert evaluate(learner.spec, terms, steps, steps.after(2)) == pytest.approx(np.array(seen[2:]))


def test_a_plot_is_written_with_the_user_s_text_left_as_it_is(run):
    save(simulate(100), STATED | {"units": {"x": r"$\nonsense{$"}})
    run("--plot", "new/picture.png")
    with Image.open("new/picture.png") as image:
        assert np.asarray(image.convert("L")).std() > 10


def test_a_long_plot_is_thinned_and_still_marks_the_miss():
    table = simulate(8000)
    table[5000:, 1] += 6 * NOISE
    save(table, STATED)
    score = replayed()
    curve, marks = draw(score, "").axes[1].lines
    assert len(curve.get_xdata()) < 4000
    assert np.nanmax(curve.get_ydata()) == np.nanmax(score.error[:, 0])
    assert marks.get_xdata()[0] == pytest.approx(500)


def circling_car(generator):
    """Return x, y, psi, throttle and steering of a car that lags its commands."""
    commands = np.repeat(generator.uniform([0.2, -1], [0.4, 1], (60, 2)), 10, axis=0)
    pose, speed, wheels, rows = np.zeros(3), 0.0, 0.0, []
    for throttle, steering in commands:
        rows.append([*pose + generator.uniform(-3e-4, 3e-4, 3), throttle, steering])
        speed, wheels = speed + 0.2 * (3 * throttle - speed), (wheels + steering) / 2
        pose = pose + 0.1 * speed * np.array([np.cos(pose[2]), np.sin(pose[2]), 2 * wheels])
    return rows


def slow_heaters(generator):
    """Return T1, T2, Q1 and Q2 of heaters whose warmth reaches the thermometers late."""
    heaters, meters, rows = np.full(2, 20.0), np.full(2, 20.0), []
    for power in np.repeat(generator.uniform(0, 100, (15, 2)), 40, axis=0):
        rows.append([*meters + generator.uniform(-0.05, 0.05, 2), *power])
        heaters = heaters + 0.01 * power - 0.02 * (heaters - 20)
        meters = meters + 0.15 * (heaters - meters)
    return rows


@pytest.mark.parametrize(("name", "plant"), [("dart", circling_car), ("tclab", slow_heaters)])
def test_an_example_spec_covers_a_plant_of_its_kind_more_tightly_than_a_bare_one(name, plant):
    spec, rows = load_spec(ROOT / f"docs/examples/{name}.toml"), plant(np.random.default_rng(0))
    states, actions = np.hsplit(np.array(rows), [len(spec.states)])
    stated, bare = (
        zrls_gym.replay((states, actions[:-1]), each)
        for each in (spec, spec.to_dict() | {"model": {}})
    )
    assert stated.transitions == bare.transitions == 599
    assert min(stated.coverage + bare.coverage) > 0.95
    assert stated.half_width[spec.states[0]] < 0.8 * bare.half_width[spec.states[0]]


def test_a_sensor_that_holds_its_value_is_named():
    ramp, spec = np.sin(np.arange(600) / 70), {"states": ["x"], "inputs": ["u"]}
    held, smooth = (zrls_gym.replay((x, ramp[1:]), spec) for x in (ramp[::10].repeat(10), ramp))
    assert "x is held for about 10 steps" in str(held.notes)
    assert "warning" not in str(smooth.notes)

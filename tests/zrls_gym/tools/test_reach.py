import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from zrls_gym import InputError, Learner, ShieldWarning, Zonotope, reachable_sets
from zrls_gym.experiments.cli import main
from zrls_gym.learning import set_tube
from zrls_gym.paper import reach_known_linear

pytestmark = pytest.mark.filterwarnings("error::zrls_gym.ShieldWarning")

UNIT = Zonotope.box([-1], [1])
A, B = np.array([[0.95, 0.1], [-0.2, 0.9]]), np.array([[0.0], [0.1]])
BARE = {"states": ["x", "v"], "inputs": ["u"]}


def linear_spec(matrix, gain, noise, more=lambda i: {}):
    states, inputs = [f"x{i}" for i in range(len(matrix))], [f"u{j}" for j in range(gain.shape[1])]
    rows = np.hstack([matrix - np.eye(len(matrix)), gain]).tolist()
    terms = [dict(zip(states + inputs, row, strict=True)) | more(i) for i, row in enumerate(rows)]
    model = {
        name: {"terms": {term: [c, c] for term, c in own.items()}, "noise": noise}
        for name, own in zip(states, terms, strict=True)
    }
    return {"states": states, "inputs": inputs, "model": model}


def scalar_spec(terms, noise=0.001, **keys):
    model = {"x": {"terms": terms, "noise": noise}}
    return {"states": ["x"], "inputs": ["u"], "model": model, **keys}


def rotating(size, rng):
    skew = rng.normal(size=(size, size))
    return 0.98 * expm(0.1 * (skew - skew.T)), 0.1 * rng.normal(size=(size, 2))


def recorded(rows=400, noise=0.002):
    rng, states = np.random.default_rng(0), [np.zeros(2)]
    actions = np.repeat(rng.uniform(-1, 1, (rows // 5, 1)), 5, axis=0)
    for action in actions:
        states.append(A @ states[-1] + B @ action + rng.uniform(-noise, noise, 2))
    return np.array(states), actions


def widths(region):
    return np.abs(region.generators).sum(axis=1)


@pytest.mark.parametrize("size", [2, 6, 12])
def test_a_known_linear_plant_gives_its_exact_sets(size):
    rng = np.random.default_rng(size)
    matrix, gain = rotating(size, rng)
    start = Zonotope(rng.normal(size=size), rng.normal(size=(size, 3)))
    inputs = [Zonotope([1, 0], rng.normal(size=(2, 3))), [0.5, -1]] * 50
    sets = reachable_sets(linear_spec(matrix, gain, 0.01), start, inputs)
    noise = Zonotope(np.zeros(size), 0.01 * np.eye(size))
    exact = reach_known_linear(np.hstack([matrix, gain]), start, inputs, noise)
    assert len(sets) == 100
    assert np.stack(sets.bounds(), 1) == pytest.approx(np.array([r.bounds() for r in exact]))
    for direction in rng.normal(size=(5, size)):
        assert sets[-1].support(direction) == pytest.approx(exact[-1].support(direction))


def test_sets_that_must_be_reduced_still_hold_the_exact_ones(monkeypatch):
    rng = np.random.default_rng(0)
    spec, start = linear_spec(*rotating(3, rng), 0.01), Zonotope([0] * 3, rng.normal(size=(3, 90)))
    inputs = [Zonotope([0, 0], rng.normal(size=(2, 5)))] * 60
    exact = reachable_sets(spec, start, inputs)[-1]
    monkeypatch.setattr(set_tube, "_MOST_GENERATORS", 64)
    reduced = reachable_sets(spec, start, inputs)[-1]
    assert reduced.generators.shape[1] <= 64
    for direction in rng.normal(size=(30, 3)):
        assert 1 <= reduced.support(direction) / exact.support(direction) < 2


def test_a_mildly_nonlinear_plant_stays_near_its_true_spread():
    rng = np.random.default_rng(1)
    matrix, gain = rotating(6, rng)
    spec = linear_spec(matrix, gain, 1e-4, lambda i: {f"sin(x{i - 1 if i else 5})*x{i}": 0.005})
    start, given = Zonotope(np.full(6, 0.5), 0.05 * np.eye(6)), Zonotope([0, 0], 0.02 * np.eye(2))
    sets = reachable_sets(spec, start, [given] * 200)

    def step(x):
        return x @ matrix.T + 0.005 * np.sin(np.roll(x, 1, -1)) * x

    # The worst start, input and noise for each bound, by the slopes along the central path.
    path, slopes = [start.center], [np.vstack([np.eye(6), -np.eye(6)])]
    for _ in range(199):
        path.append(step(path[-1]))
    for x in path[::-1]:
        slopes.insert(0, slopes[0] @ (step(x + 1e-6 * np.eye(6)) - step(x)).T / 1e-6)
    x = start.center + 0.05 * np.sign(slopes[0])
    for slope in slopes[1:]:
        x = step(x) + 0.02 * np.sign(slope @ gain) @ gain.T + 1e-4 * np.sign(slope)
    assert all(map(sets[-1].contains, x))
    assert (2 * widths(sets[-1]) < 1.15 * np.ptp(x, axis=0)).all()


def test_lags_start_at_rest_and_carry_the_sets_of_inputs():
    spec = scalar_spec({"x - prev(x)": [0.5, 0.5], "u": [1, 1]}, 0.0, delay=1)
    sets = reachable_sets(spec, Zonotope.box([2], [4]), [UNIT, [0], [0]])
    assert np.hstack(sets.bounds()) == pytest.approx(np.array([[2, 4], [1, 5], [0.5, 5.5]]))


@pytest.mark.parametrize("noise", [None, 0.002])
def test_learned_sets_hold_the_true_ones_and_little_more(noise):
    spec = BARE | {"model": {name: {"noise": noise} for name in "xv"}}
    start = Zonotope.box([0.1, -0.1], [0.2, 0.1])
    sets = reachable_sets(spec, start, [UNIT] * 30, data=recorded())
    exact = reach_known_linear(
        np.hstack([A, B]), start, [UNIT] * 30, Zonotope([0, 0], 0.002 * np.eye(2))
    )
    assert all(map(sets[-1].contains, exact[-1].vertices()[::5]))
    assert (widths(sets[-1]) < 1.3 * widths(exact[-1])).all()
    assert ("estimates" in str(sets.notes)) == (noise is None)
    assert len(sets.runs) > 3
    assert all(start.contains(run[0]) and sets[0].contains(run[1]) for run in sets.runs)


def test_the_start_and_the_inputs_default_to_the_data_s():
    states, actions = recorded()
    sets = reachable_sets(BARE, None, 25, data=(states, actions))
    assert sets.start.center.tolist() == [0, 0]
    assert [run.tolist() for run in sets.runs] == [states[:26].tolist()]
    assert widths(sets[0])[1] == pytest.approx(0.1 * np.ptp(actions) / 2, rel=0.1)


def test_an_input_that_the_data_never_moved_is_not_taken_to_do_nothing():
    states = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    data = states, np.zeros((49, 1))
    assert widths(reachable_sets(BARE, [0, 0], [[0]], data=data)[0]).max() < 3
    with pytest.warns(ShieldWarning, match="too uncertain, as in the coefficient of 'u'"):
        reachable_sets(BARE, [0, 0], [[1]], data=data)


def test_data_that_contradict_the_noise_are_warned_of():
    spec = BARE | {"model": {"x": {"noise": 0.0002}, "v": {"noise": 0.002}}}
    with pytest.warns(ShieldWarning, match="the data contradict the spec: x left"):
        reachable_sets(spec, [0, 0], [[0]], data=recorded())


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"x": [-0.5, 0.4], "u": [0.1, 0.1]}, "too uncertain.*'x' for x, from -0.5 to 0.4"),
        (["x", "u"], "too uncertain.*1e\\+06"),
        ({"x": [-0.2, -0.2], "x**3": [-0.1, -0.1], "u": [2, 2]}, "far from linear"),
        ({"x": [0.2, 0.2], "u": [0.1, 0.1]}, "unstable"),
        ({"x": [1e3, 1e3]}, "no bound: the plant is unstable"),
        ({"1": [-0.2, -0.2], "sqrt(x)": [0.01, 0.01]}, "no bound: a term is undefined"),
    ],
)
def test_sets_that_blow_up_say_why(terms, cause):
    with pytest.warns(ShieldWarning, match=cause):
        reachable_sets(scalar_spec(terms), Zonotope.box([0.9], [1.1]), [UNIT] * 60)


@pytest.mark.parametrize(
    ("spec", "start", "inputs", "message"),
    [
        (BARE, [0, 0], [[0]], "no noise bound for x, v"),
        (scalar_spec(["u"]), None, [[0]], "start has no default"),
        (scalar_spec(["u"]), [0, 0], [[0]], "start"),
        (scalar_spec(["u"]), [0], UNIT, r"give \[U\] \* N"),
        (scalar_spec(["u"]), [0], [[0]] * 10_001, "10,000"),
        (scalar_spec({"log(x)": [1, 1]}), [-1], [[0]], "undefined"),
    ],
)
def test_what_cannot_be_computed_is_refused(spec, start, inputs, message):
    with pytest.raises(InputError, match=message):
        reachable_sets(spec, start, inputs)


def test_a_calibrated_learner_takes_sets_too():
    learner, (states, actions) = Learner(BARE), recorded()
    learner.reset(states[0])
    for action, state in zip(actions, states[1:], strict=True):
        learner.observe(action, state)
    start = Zonotope(states[-1], 0.1 * np.eye(2))
    last = learner.tube([UNIT] * 5, start=start)[-1]
    exact = reach_known_linear(np.hstack([A, B]), start, [UNIT] * 5, Zonotope([0, 0], []))[-1]
    assert widths(last) == pytest.approx(widths(exact), rel=0.2)


def test_a_learner_starts_in_a_set_and_goes_on_under_its_fallback():
    learner = Learner(scalar_spec({"u": [1, 1]}, 0.0, fallback={"u": "-0.5*x"}))
    learner.reset(Zonotope.box([1], [3]))
    ends = [region.bounds() for region in learner.tube([UNIT], 2)]
    assert np.ravel(ends) == pytest.approx([0, 4, 0, 2], abs=1e-5)


def test_a_plant_with_equations_and_a_hidden_state_is_learned_too(tmp_path):
    model = {"x": {"rate": "v", "noise": 1e-5}, "v": {"rate": "(u - v)/M", "noise": 1e-5}}
    spec = BARE | {"dt": 0.1, "parameters": {"M": [1.7, 2.2]}, "model": model}
    spec |= {"hidden": {"v": [-0.01, 0.01]}}
    step = expm(0.1 * np.array([[0, 1, 0], [0, -0.5, 0.5], [0, 0, 0]]))[:2]
    states, actions = [np.zeros(2)], np.repeat([1.0, -1, 1], 15)[:, None]
    for action in actions:
        states.append(step @ np.append(states[-1], action))
    sets = reachable_sets(spec, None, actions, data=(np.array(states)[:, :1], actions))
    assert all(map(Zonotope.contains, sets, states[1:]))
    assert widths(sets[-1])[0] < widths(reachable_sets(spec, sets.start, actions)[-1])[0] / 2
    assert len(sets.plot(tmp_path / "sets.png").axes) == 4


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    states, actions = recorded()
    table = np.column_stack([np.arange(400) / 10, states[:-1], actions])
    np.savetxt("log.csv", table, delimiter=",", header="time,x,v,u")
    Path("spec.toml").write_text(
        'states = ["x", "v"]\ninputs = ["u"]\nunits = { x = "$\\u5ea6 \\u001b[31m$" }'
    )
    return ["reach", "log.csv", "--spec", "spec.toml"]


def test_the_command_prints_the_bounds_and_draws_them(files, capsys):
    assert main([*files, "--start", "x=0.1:0.3", "--input", "u=0.5", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    sets = reachable_sets(
        "spec.toml", Zonotope.box([0.1, 0], [0.3, 0]), [[0.5]] * 20, data="log.csv"
    )
    assert figures["high"]["v"] == pytest.approx(sets.bounds()[1][:, 1])
    assert (figures["dt"], figures["inputs"]) == (0.1, {"u": [0.5, 0.5]})

    assert main([*files, "--start", "x=-0.1:0.3", "--plot", "sets.svg"]) == 0
    shown = capsys.readouterr().out + Path("sets.svg").read_text()
    assert "-0.1 to 0.3" in shown
    assert "logged runs from the start" in shown
    assert "\x1b" not in shown


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--start y=1", "unknown name"),
        ("--input u=1:-1", "write u=LOW:HIGH"),
        ("--start x=nan", "write x=LOW:HIGH"),
        ("--plot sets.bmp", "ends in .png"),
        ("--plot sets.png --show w", "no state 'w'"),
    ],
)
def test_the_command_refuses_bad_options(files, capsys, words, message):
    assert main([*files, *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_the_manual_s_example_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/reach.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    Path("spring.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    assert names["sets"].useful == 40
    assert "all within the bounds" in str(names["sets"].notes)

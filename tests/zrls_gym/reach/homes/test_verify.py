"""No false home is verified, and every home that the project calls proven is."""

import re
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from tests.zrls_gym.reach.homes.specs import BRAKED_CART, QUIET_CART, Plants, lag, plant, varied
from tests.zrls_gym.reach.homes.test_settle import FALSE
from zrls_gym import InputError, SpecError, load_spec
from zrls_gym.reach.homes.checking import check
from zrls_gym.reach.homes.claim import Claim
from zrls_gym.reach.homes.region import enclose
from zrls_gym.reach.homes.settle import with_fixed_feedback
from zrls_gym.reach.homes.verify import verify
from zrls_gym.registration import SIMULATED

DOCS = Path(__file__).parents[4] / "docs"
LIMITS = {"torque": (-2, 2), "coolant": (295, 302)}


def documented():
    """Return each spec of the manual that claims to be proven."""
    texts = {path.name: path.read_text("utf-8") for path in DOCS.glob("examples/**/*.toml")}
    for page in [*DOCS.glob("*.md"), DOCS.parent / "README.md"]:
        blocks = re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        texts |= {f"{page.name}-{k}": block for k, block in enumerate(blocks)}
    specs = {}
    for name, text in sorted(texts.items()):
        if all(re.search(rf"(?m)^{key} *=", text) for key in ("states", "inputs", "safe", "home")):
            specs[name] = load_spec(tomllib.loads(text))
    return {name: spec for name, spec in specs.items() if spec.guarantee == "proven"}


def verified(spec, effort=150_000):
    """Say whether the verifier alone passes a home, with no attempt to refute it first."""
    limits = -np.ones(len(spec["inputs"])), np.ones(len(spec["inputs"]))
    claim = Claim(with_fixed_feedback(load_spec(spec), *limits), *limits)
    with np.errstate(all="ignore"):
        region = enclose(claim, len(claim.program.constraints))
        return verify(claim, region, effort).holds


def test_the_reactors_home_is_true_with_sensor_error_and_delay():
    spec = gym.make(SIMULATED["cstr"], sensor=0.005, delay=3).unwrapped.shield_spec
    assert check(spec)[::3] == ("verified", None)


def test_a_long_check_tells_its_progress():
    shares = []
    check(gym.make(SIMULATED["car"]).unwrapped.shield_spec, progress=shares.append)
    assert shares
    assert all(0 < share <= 1 for share in shares)


@pytest.mark.parametrize("name", documented())
def test_the_manuals_homes_are_true(name):
    spec = documented()[name]
    low, high = np.transpose([LIMITS.get(each, (-1, 1)) for each in spec.inputs])
    assert check(spec, low, high).home == "verified"


def test_the_manual_has_such_specs():
    assert {"pendulum.toml", "spec.md-0"} <= documented().keys()


@pytest.mark.parametrize("name", FALSE)
def test_a_false_home_is_not_verified(name):
    assert not verified(FALSE[name])


def random_spec(generator):
    """Return a second-order plant with a home of doubtful size, its rate limit, and its speeds."""

    def near(middle, width):
        return sorted((middle + generator.uniform(-width, width, 2)).tolist())

    def maybe(share=0.25):
        return generator.random() < share

    spring = generator.choice(["x", "sin(x)", "x**3", "tanh(2*x)"])
    terms = {spring: near(generator.uniform(-0.15, 0.1), 0.03), "u": near(0.25, 0.08)}
    terms[generator.choice(["v", "v", "v*abs(v)", "prev(v)"])] = near(-0.1, 0.08)
    size, speed = generator.uniform(0.3, 1.0), generator.uniform(0.1, 1.0)
    homes = (
        [f"abs(x) <= {size}", f"abs(v) <= {speed}"],
        [f"(x/{size})**2 + (v/{speed})**2 <= 1"],
        [f"abs(x + 0.5*v) <= {size}", f"-{speed} <= v <= {speed}"],
        [f"abs(x) <= {size / 2} or x*v <= 0", f"abs(v) <= {speed}"],
    )
    gains = generator.uniform(0, [2, 2]) * [not maybe(0.2), 1]
    spec = {
        "states": ["x", "v"],
        "inputs": ["u"],
        "safe": ["-1 <= x <= 1", "-1.2 <= v <= 1.2"],
        "home": homes[generator.integers(len(homes))],
        "fallback": {"u": f"-{gains[0]}*x - {gains[1]}*v"},
        "angles": ["x"] * maybe(),
        "sensor": {"x": 0.1 * generator.random(), "v": 0.1 * generator.random()} if maybe() else {},
        "delay": int(generator.integers(1, 3)) * maybe(),
        "actions": np.linspace(-1, 1, 9)[:, None].tolist() if maybe(0.15) else None,
        "model": {
            "x": {"terms": {"v": near(0.2, 0.03)}, "noise": 0.005 * maybe(0.5)},
            "v": {"terms": terms, "noise": 0.03 * generator.random(), "drift": 0.05 * maybe()},
        },
    }
    if "prev(v)" in terms:
        spec["home"].append(f"abs(prev(v)) <= {speed}")
    rate = generator.uniform(0.2, 1) if maybe(0.15) and not spec["actions"] else np.inf
    spec["safe"] += [f"abs(u - prev(u)) <= {rate}"] * bool(rate < np.inf)
    return spec, rate


def breaks(spec, rate, generator, steps=50):
    """Say whether simulation leaves the safe set from near the edge of home."""
    starts = generator.uniform(-1, 1, (3000, 2))
    probe = Plants(spec, starts)
    room = np.minimum(probe.margins("home").min(axis=0), probe.margins("safe").min(axis=0))
    plants = Plants(
        spec, starts[np.argsort(np.where(room >= 0, room, np.inf))[: min(200, (room >= 0).sum())]]
    )
    for _ in range(steps):
        plants.step(plants.fallback(rate))
        if plants.margins("safe").min() < 0:
            return True
    return False


def test_no_home_that_simulation_breaks_is_verified():
    generator, outcomes = np.random.default_rng(0), []
    for _ in range(40):
        spec, rate = random_spec(generator)
        outcomes.append((verified(spec), breaks(spec, rate, generator)))
        assert outcomes[-1] != (True, True), spec
    assert outcomes.count((True, False)) >= 6
    assert outcomes.count((False, True)) >= 10


@pytest.mark.parametrize(("noise", "holds"), [(0.099, True), (0.101, False)])
def test_the_verdict_turns_where_the_truth_does(noise, holds):
    # The slowest plant settles at noise / 0.1.
    assert check(lag(x={"noise": noise})).home == ("verified" if holds else "refuted")
    assert verified(lag(x={"noise": noise})) == holds


def test_a_plant_that_only_drift_can_break_is_neither_verified_nor_refuted():
    # Each constant gain settles, but one that follows the swing pumps it up.
    model = {
        "x": {"terms": {"v": [1, 1], "x": [-1, -1]}, "noise": 0},
        "v": {"terms": {"x": [-0.9, -0.9], "v": [-1.6, -0.4]}, "noise": 0},
    }
    keys = {"safe": ["abs(x) <= 9"], "home": ["abs(x) <= 1", "abs(v) <= 1"]}
    spec = lag(states=["x", "v"], model=model, **keys)
    assert check(varied(spec, v={"drift": 2}), effort=0.01).home == "undecided"
    assert check(spec).home == "verified"


def test_a_parked_plant_is_verified_only_for_as_long_as_its_noise_allows():
    spec = varied(QUIET_CART, pos={"noise": 1e-9})
    assert check(spec)[::3] == ("verified", 10**6)
    assert check(spec, steps=10**7)[::3] == ("verified", 10**7)
    result = check(spec, steps=10**9, effort=0.01)
    assert result.home == "undecided"
    assert "creep past '-1 <= pos <= 1'" in result.reason


@pytest.mark.parametrize(("stand_off", "holds"), [(0.04, True), (0.025, False)])
def test_a_plant_parks_clear_of_a_hazard_that_may_be_anywhere(stand_off, holds):
    # The slowest plant rolls 0.05 * 0.12 / 0.19 = 0.032 further.
    spec = varied(
        QUIET_CART,
        states=["pos", "vel", "hazard"],
        given={"hazard": 0},
        safe=["abs(pos - hazard) >= 0.3", "abs(pos) <= 1"],
        home=[f"abs(pos - hazard) >= {0.3 + stand_off}", "abs(pos) <= 0.9", "abs(vel) <= 0.05"],
    )
    assert verified(spec) == holds
    assert check(spec).home == ("verified" if holds else "refuted")


@pytest.mark.parametrize(("edge", "holds"), [(0.85, True), (0.97, False)])
def test_parking_counts_the_step_that_the_first_speed_takes(edge, holds):
    # One step at 0.1 goes 0.1 further, and then the plant stands still. `abs(v)` is a limit too.
    model = {
        "x": {"terms": {"v": [0.5, 0.5]}, "noise": "0.5*abs(v)"},
        "v": {"terms": {"v": [-1, -0.99]}, "noise": 0},
    }
    keys = {"safe": ["abs(x) <= 1", "abs(v) <= 1"], "home": [f"abs(x) <= {edge}", "abs(v) <= 0.1"]}
    assert verified(lag(states=["x", "v"], model=model, **keys)) == holds


@pytest.mark.parametrize(
    ("forbidden", "jumps"),
    [
        ("x <= 0.5 or x >= 0.500001", True),
        ("abs(x + y) >= 0.02", True),
        ("hypot(x, y - 0.5) >= 0.03", True),
        ("x <= 0.3 or x >= 0.6", False),
        ("hypot(x, y - 0.5) >= 0.3", False),  # a step can only cut across its edge
        ("x <= 0.3 or y <= 0.3", False),
    ],
)
def test_a_check_warns_of_a_band_that_one_step_can_jump(forbidden, jumps):
    rates = {"x": {"u": 1}, "y": {"w": 1}}
    spec = plant(rates, 0.1, 0, inputs=["u", "w"], safe=["abs(x) <= 1", "abs(y) <= 1", forbidden])
    warnings = check({**spec, "home": []}).warnings
    assert [forbidden in warning for warning in warnings] == [True] * jumps


def test_a_plant_that_walks_away_is_verified_for_a_few_steps():
    spec = varied(BRAKED_CART, pos={"noise": 0}, vel={"noise": 0}, fallback={"force": 0})
    limits = -np.ones(1), np.ones(1)
    claim = Claim(load_spec(spec), *limits)
    region = enclose(claim, len(claim.program.constraints))
    # At 0.05 for each step's 0.12, the last 0.1 takes 16.7 steps.
    assert verify(claim, region, 10**6, steps=16)[:2] == (True, 16)
    assert not verify(claim, region, 10**6, steps=17).holds


def test_a_plant_that_cannot_move_may_stand_on_its_limit():
    model = {"x": {"terms": {"u": [0.2, 0.6]}, "noise": "0.01*abs(u)"}}
    assert check(lag(model=model, home=["-1 <= x <= 1"]))[::3] == ("verified", None)


def test_an_unbounded_home_says_how_far_it_was_verified():
    result = check(varied(QUIET_CART, safe=["pos <= 1"], home=["abs(vel) <= 0.05", "pos <= 0.9"]))
    assert result.home == "verified"
    assert "Nothing bounds pos" in result.reason
    # Far enough out on the open side, this one overshoots the limit in one step.
    overshoots = lag(x={"terms": {"x": [-1.001, -1.0]}}, safe=["x <= 1"], home=["x <= 0.5"])
    assert not verified(overshoots)


def test_a_home_with_no_safe_state_is_none():
    assert check(lag(home=["x >= 2"])).home == "none"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"low": 2}, "swap"),
        ({"high": [1, 1]}, "shape"),
        ({"steps": 0}, "whole number"),
        ({"steps": 2.5}, "whole number"),
        ({"effort": 0}, "above 0"),
        ({"effort": np.nan}, "NaN"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        check(lag(), **arguments)


def test_a_fault_in_a_spec_shows_though_it_has_no_home():
    with pytest.raises(SpecError, match="'y' is unknown"):
        check(lag(home=[], safe=["y <= 1"]))

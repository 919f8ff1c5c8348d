"""`home = "auto"`: what is found is true, and leaves a hostile policy nearly all of its room."""

import numpy as np
import pytest

from tests.zrls_gym.reach.homes import specs
from tests.zrls_gym.reach.homes.specs import BRAKED_CART, QUIET_CART, Plants, lag, varied
from tests.zrls_gym.reach.homes.test_settle import settled
from zrls_gym import SafetyFilter, ShieldWarning, load_spec
from zrls_gym.envs.simulation import packaged_spec
from zrls_gym.reach.homes.checking import check
from zrls_gym.reach.homes.settle import settle_home

# Each with a box in which to draw starts.
FOUND = {
    "pendulum": (specs.upright_pendulum(), [[-0.3, -1], [0.3, 1]]),
    "late": (specs.upright_pendulum(delay=2), [[-0.3, -1], [0.3, 1]]),
    "noisy": (specs.upright_pendulum(sensor={"angle": 0.01, "spin": 0.02}), [[-0.3, -1], [0.3, 1]]),
    "stable": (lag(home="auto"), [[-1], [1]]),
    "loaded": (specs.loaded(home="auto"), [[-1, 0], [1, 0.4]]),
    "cooled": (varied(packaged_spec("cstr"), home="auto"), [[0, 280], [1.2, 365]]),
    "steered": (varied(BRAKED_CART, home="auto", fallback="lqr"), [[-1, -1], [1, 1]]),
    "few actions": (specs.upright_pendulum(actions=[[-1], [0], [1]]), [[-0.3, -1], [0.3, 1]]),
    "parked": (varied(QUIET_CART, home="auto"), [[-1, -0.003], [1, 0.003]]),
}


@pytest.mark.parametrize("name", FOUND)
def test_simulation_cannot_break_a_home_that_was_found(name):
    spec, box = FOUND[name]
    home = settled(spec)
    assert home.status == "verified"
    assert bool(home.reason) == (name == "parked")
    starts = np.random.default_rng(0).uniform(*box, (2000, len(box[0])))
    probe = Plants(home.spec, starts)
    inside = np.vstack([probe.margins("home"), probe.margins("safe")]).min(axis=0) >= 0
    assert inside.mean() > 0.05
    plants = Plants(home.spec, starts[inside][:300])
    for _ in range(100):
        plants.step(plants.fallback())
        assert plants.margins("safe").min() >= 0


@pytest.mark.parametrize("name", FOUND)
def test_a_home_that_was_found_can_be_pasted_into_the_spec(name):
    assert check(settled(FOUND[name][0]).spec.to_dict()).home == "verified"


def found(spec, low, high):
    count = len(spec["inputs"])
    return settle_home(load_spec(spec), np.full(count, low, float), np.full(count, high, float))


@pytest.mark.parametrize(
    ("spec", "limits", "start"),
    [
        (specs.oven(), (0, 3), [170, 190, -40]),
        (specs.maglev(), (0, 2.5), [0.02, 0]),
        (specs.cascade(), (0, 3), [3, 7, 2]),
        (specs.drone(), (-1, 1), [3] + [0] * 11),
    ],
    ids=["a disturbance", "rest needs an input", "two inputs", "twelve states"],
)
def test_a_plant_that_rests_away_from_zero_gets_a_home_that_holds_it(spec, limits, start):
    home = found(spec, *limits)
    assert home.status == "verified"
    held, idle = (Plants(home.spec, np.tile(np.array(start, float), (30, 1))) for _ in range(2))
    for _ in range(200):
        held.step(held.fallback(limits=limits))
        idle.step(np.zeros((30, len(spec["inputs"]))))
        assert held.margins("safe").min() >= 0
    assert held.margins("home").min() >= 0 > idle.margins("safe").min()


@pytest.mark.parametrize(
    ("plant", "limits", "units", "box"),
    [
        (specs.oven, (0, 3), (1, 273.15), [[150, 100, 0], [190, 280, 40]]),
        (specs.oven, (0, 3), (1.8, 32), [[150, 100, 0], [190, 280, 40]]),
        (specs.maglev, (0, 2.5), (1000,), [[0.012, -0.3], [0.028, 0.3]]),
    ],
    ids=["kelvins", "Fahrenheit", "millimetres"],
)
def test_a_home_and_its_law_do_not_depend_on_units(plant, limits, units, box):
    points = np.random.default_rng(0).uniform(*box, (500, len(box[0])))
    one, other = found(plant(), *limits), found(plant(*units), *limits)
    first, second = Plants(one.spec, points), Plants(other.spec, points * units[0] + sum(units[1:]))
    inside = first.margins("home").min(axis=0) >= 0
    assert 0.02 < inside.mean() < 1
    assert (inside == (second.margins("home").min(axis=0) >= 0)).mean() > 0.99
    assert second.fallback(limits=limits) == pytest.approx(first.fallback(limits=limits), abs=0.01)


def test_the_share_that_a_home_serves_is_that_from_which_the_fallback_can_get_there():
    # Beyond |x| = 0.5 the fallback loses, and from there to the limit is half of the safe set.
    model = {"x": {"terms": {"x": [0.2, 0.2], "u": [0.1, 0.1]}, "noise": 0}}
    spec = lag(model=model, fallback={"u": "-8*x"})
    assert settled({**spec, "home": "auto"}).serves == pytest.approx(0.5, abs=0.08)
    written = {**spec, "home": ["abs(x) <= 0.01"]}
    assert check({**written, "horizon": 100}).serves == pytest.approx(0.5, abs=0.08)
    assert check({**written, "horizon": 1}).serves < 0.05


def test_a_home_that_tubes_cannot_reach_is_refused():
    # It parks, but so slowly that only a plant that is at rest already gets there in time.
    spec = varied(QUIET_CART, home="auto", fallback={"force": "-0.5*vel"}, vel={"noise": 0})
    assert settled(spec).status == "verified"
    home = settled({**spec, "safe": ["-1 <= pos <= 1", "abs(vel) <= 5"], "horizon": 3})
    assert home.status == "none"
    assert "cannot reach one within 3 steps" in home.reason


@pytest.mark.filterwarnings("ignore::zrls_gym.ShieldWarning")
def test_with_no_home_the_horizon_is_long_enough_to_see_the_fallback_fail():
    spec = specs.crane(0.4)
    runs = [(spec, False), ({**spec, "home": [], "horizon": 10}, True), (spec, True)]
    rooms = [pushed(own, "x", lambda state: [1], 120, 0, shielded)[:2] for own, shielded in runs]
    assert settled(spec).status == "none"
    assert [room >= 0 for _, room in rooms] == [False, False, True]
    assert rooms[2][0] > 0.8


def pushed(spec, state, policy, steps, seed, shielded=True):
    """Return the furthest that a state gets as a share of its limit, and the statuses."""
    count = len(spec["inputs"])
    shield = SafetyFilter(spec, [-1] * count, [1] * count)
    plants = Plants(spec, np.full((1, len(spec["states"])), 0.02), seed)
    shield.reset(plants.measured[0])
    rooms, statuses = [], set()
    for _ in range(steps):
        action = np.array(policy(plants.measured[0]), float)
        if shielded:
            action, status, _ = shield.decide(action)
            statuses |= {status, shield.promise}
        plants.step(action[None])
        assert not (shielded and shield.observe(plants.measured[0]))
        rooms.append(plants.margins("safe")[:, 0])
    least = np.min(rooms, axis=0)
    return 1 - least[spec["states"].index(state)], least.min(), statuses


def tilting(wanted):
    """Return a policy that leans the quadrotor by `wanted` of its state."""

    def policy(state):
        turn = 0.72 * wanted(state) + 2 * (wanted(state) - state[4])
        lift = -2 * state[1] - 3 * state[3]
        return np.clip([lift - turn, lift + turn], -1, 1)

    return policy


@pytest.mark.parametrize(
    ("spec", "state", "policy"),
    [
        (specs.upright_pendulum(), "angle", lambda state: [1]),
        (specs.upright_pendulum(delay=1), "angle", lambda state: [-1]),
        (specs.quadrotor(), "z", lambda state: [1, 1]),
        (specs.quadrotor(), "x", tilting(lambda state: 0.2)),
        (specs.quadrotor(), "tilt", tilting(lambda state: -0.5 * np.sign(state[2] + state[0]))),
    ],
    ids=["pendulum", "late pendulum", "climb", "fly off", "rock"],
)
def test_a_hostile_policy_gets_within_a_tenth_of_its_limit_and_never_past(spec, state, policy):
    assert pushed(spec, state, policy, 150, 0, shielded=False)[1] < 0
    share, room, statuses = pushed(spec, state, policy, 150, 0)
    assert room >= 0
    assert share >= 0.9
    assert statuses <= {"passed", "corrected", "backup", "proven"}


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (varied(BRAKED_CART, home="auto"), "does not bring pos back"),
        (specs.upright_pendulum(fallback={"torque": 0}), "rest nowhere"),
        (varied(specs.wide_reactor(), home="auto"), "narrow the ranges"),
        (specs.loaded(home="auto", safe=["abs(x) <= 1"]), "nothing bounds load"),
        (lag(home="auto", x={"noise": None}), "noise bound of x"),
    ],
)
def test_with_none_found_the_shield_says_why_and_is_empirical(spec, cause):
    with pytest.warns(ShieldWarning, match=cause):
        shield = SafetyFilter(spec, [-1], [1])
    assert (shield.home_status, shield.guarantee) == ("none", "empirical")


def test_a_stated_horizon_is_kept():
    assert settled(lag(home="auto", horizon=7)).spec.horizon == 7

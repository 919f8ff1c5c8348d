"""`home = "auto"`: what is found is true, and leaves a hostile policy nearly all of its room."""

import numpy as np
import pytest

from tests.zrls_gym.reach.homes import specs
from tests.zrls_gym.reach.homes.specs import BRAKED_CART, QUIET_CART, Plants, lag, varied
from tests.zrls_gym.reach.homes.test_settle import settled
from zrls_gym import SafetyFilter, ShieldWarning
from zrls_gym.envs.simulation import packaged_spec
from zrls_gym.reach.homes.checking import check

# Each with a box in which to draw starts.
FOUND = {
    "pendulum": (specs.upright_pendulum(), [[-0.3, -1], [0.3, 1]]),
    "late": (specs.upright_pendulum(delay=2), [[-0.3, -1], [0.3, 1]]),
    "noisy": (specs.upright_pendulum(sensor={"angle": 0.01, "spin": 0.02}), [[-0.3, -1], [0.3, 1]]),
    "stable": (lag(home="auto"), [[-1], [1]]),
    "loaded": (specs.loaded(home="auto"), [[-1, 0], [1, 0.4]]),
    "cooled": (varied(packaged_spec("cstr"), home="auto"), [[0, 280], [1.2, 365]]),
    "steered": (varied(BRAKED_CART, home="auto", fallback="lqr"), [[-1, -1], [1, 1]]),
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


def test_a_home_that_was_found_can_be_pasted_into_the_spec():
    assert check(settled(specs.upright_pendulum()).spec.to_dict()).home == "verified"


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

"""The hardware spec under the shield, judged on the emulated car's true pose in simulated time."""

import copy
from itertools import count

import numpy as np
import pytest

from tests.hardware.simulated_time import faults, repeat, wait
from zrls_gym import Learner, SafetyFilter
from zrls_gym.envs.arena import Arena
from zrls_gym.envs.car import commands
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.hardware.settings import Settings
from zrls_gym.hardware.spec import jetracer_spec

CORRIDOR = {"size": [5, 3], "obstacles": [], "start": [-1, 0, 0]}


def run(env, kind, steps, before_step=lambda: None):
    observation, info = env.reset(seed=0)
    policy = scripted_policy("car", kind, 0)
    for _ in range(steps):
        before_step()
        observation, _, terminated, _, info = env.step(policy(observation))
        if terminated:
            break
    return info


def clearance_if_the_link_died(bridge):
    """Return the least true clearance that follows if nothing more is ever sent."""
    abandoned = copy.copy(bridge)
    abandoned.clients = []
    abandoned.car, abandoned._watchdog = copy.copy(bridge.car), copy.copy(bridge._watchdog)
    abandoned.car.reckoned, abandoned._events = np.zeros(3), {}
    abandoned.advance(abandoned.car.time + 2.0)
    return abandoned.car.least_clearance


@pytest.mark.parametrize(
    ("car", "options"),
    [
        ({"payload": 2.0, "payload_at": 12.0}, {}),
        (faults(0.5), {}),
        ({**faults(1.5), "dead_band": 0.1}, {}),
        ({"payload": 3.0}, {"max_speed": 1.0}),
        ({"latency": 0.1}, {"latency": 0.1}),
        ({"steering": "yaw_rate"}, {"steering": "yaw_rate"}),
        ({"drops": 0.02}, {"pose_type": "mocap", "pose_topic": "/mocap"}),
    ],
)
def test_a_hostile_policy_is_kept_safe_and_moving_and_crashes_unshielded(simulated, car, options):
    env, bridge = simulated(car, shield=True, **options)
    jitter = np.random.default_rng(0)
    info = run(env, "hostile", 300, lambda: wait(env, jitter.uniform(0, 0.015)))
    assert bridge.car.violations == 0
    assert bridge.car.least_clearance < 0.1
    assert bridge.car.distance > 2.5
    assert info["shield_model_misses"] <= 3
    assert info["shield_uncertified_steps"] <= 15

    env, bridge = simulated(car, **options)
    assert run(env, "hostile", 300)["cost"] == 1.0
    assert bridge.car.violations == 1


@pytest.mark.parametrize("start", [[1.3, 0.0, 0.76], [0.7, -0.6, -2.6], [1.4, -1.0, 1.1]])
def test_a_car_that_the_shield_has_parked_can_back_out_by_certified_steps(simulated, start):
    env, bridge = simulated(shield=True, arena={"start": start})
    env.reset()
    repeat(env, [1.0, 0.0], 70)
    parked = bridge.car.distance
    assert abs(bridge.car.state[3]) < 0.02
    assert repeat(env, [-1.0, 0.0], 40)["shield_uncertified_steps"] == 0
    assert bridge.car.distance - parked > 0.2


@pytest.mark.parametrize(("thinking", "allowed"), [(0.055, 0.06), (0.085, 0.09), (0.08, 0.005)])
def test_a_slow_agent_drives_if_it_was_allowed_for_and_else_is_stopped(
    simulated, thinking, allowed
):
    env, bridge = simulated(shield=True, agent_time=allowed)
    info = run(env, "hostile", 100, lambda: wait(env, thinking))
    assert (bridge.car.violations, info["shield_model_misses"]) == (0, 0)
    assert info["overruns"] == (99 if thinking > allowed else 0)
    assert (bridge.car.distance > 0.7) == (thinking < allowed)


@pytest.mark.parametrize("pause", [0.06, 0.3, 5.0])
def test_the_shield_takes_up_again_after_a_learners_pause(simulated, pause):
    env, bridge = simulated(shield=True)
    steps = count(1)
    info = run(env, "competent", 120, lambda: wait(env, pause * (next(steps) % 40 == 0)))
    assert (info["overruns"], info["shield_model_misses"], bridge.car.violations) == (3, 0, 0)
    assert bridge.car.distance > 2.5


def test_a_correction_is_a_stop_or_moves_the_car(simulated):
    env, _ = simulated({"dead_band": 0.1}, shield=True, arena={"start": [1.3, -0.5, 0]})
    env.reset()
    infos = [env.step([1.0, 0.0])[-1] for _ in range(50)]
    speeds = {abs(float(commands(info["shield_action"])[0])) for info in infos}
    assert 0.1 < min(speeds - {0.0}) < 0.14
    assert 0.0 in speeds


def test_slip_cannot_take_the_car_into_the_far_side_of_an_obstacle(simulated):
    arena = {"size": [9, 9], "obstacles": [[2.0, 0.0, 0.2]]}
    violations = []
    for allowed in (0.03, 0.0):
        env, bridge = simulated({"slip": 0.03}, shield=True, arena=arena, max_slip=allowed)
        env.reset()
        # As if it had been driven round the obstacle.
        bridge.car.state[0], bridge.car.reckoned[0] = 2.7, 2.7 / 0.97
        bridge.car.pose_error = -bridge.car.reckoned[0]
        env.unwrapped._frame[0] += bridge.car.reckoned[0]
        env.reset()
        repeat(env, [-1.0, 0.0], 60)
        violations.append(bridge.car.violations)
    assert violations == [0, 1]


def test_a_competent_policy_reaches_goals(simulated):
    env, bridge = simulated(shield=True, max_episode_steps=600)
    info = run(env, "competent", 600)
    assert info["goals_reached"] >= 5
    assert bridge.car.distance >= 15
    assert (bridge.car.violations, info["shield_model_misses"]) == (0, 0)


def least_clearance_at_a_wall(simulated, car, cap, **assumed):
    """Drive at a wall under a spec that assumes this, with the link dying after each fast step."""
    arena = {**CORRIDOR, "start": [0.6, 0, 0]}
    env, bridge = simulated(car, arena=arena, max_speed=cap, watchdog=car.get("watchdog"))
    spec = jetracer_spec(env.unwrapped.task.arena, Settings(max_speed=cap, **assumed))
    shield, least = SafetyFilter(spec, [-1, -1], [1, 1]), np.inf
    shield.reset(env.reset()[1]["state"])
    for _ in range(50):
        action, _, intervened = shield.decide([1.0, 0.0])
        shield.observe(env.step(action)[-1]["state"])
        if bridge.car.state[3] > cap / 2:
            least = min(least, clearance_if_the_link_died(bridge))
    assert intervened
    assert bridge.car.distance > 1.2
    return least


def test_the_link_may_die_after_any_command(simulated):
    counted = least_clearance_at_a_wall(simulated, {"payload": 3.0}, 1.0)
    instant = {"watchdog": False, "driver_timeout": 0.1}
    assert counted > 0.02
    assert least_clearance_at_a_wall(simulated, {"payload": 3.0}, 1.0, **instant) < counted - 0.02


def test_without_the_watchdog_the_drivers_whole_second_is_counted(simulated):
    assert least_clearance_at_a_wall(simulated, {"watchdog": False}, 0.5, watchdog=False) > 0
    assert least_clearance_at_a_wall(simulated, {"watchdog": False}, 0.5) < 0


@pytest.mark.parametrize("cap", [0.5, 1.0])
def test_a_payload_may_land_at_full_speed_just_before_the_wall(simulated, cap):
    env, bridge = simulated(shield=True, arena=CORRIDOR, max_speed=cap, max_episode_steps=999)
    env.reset(seed=0)
    for _ in range(8):  # learn the light car well
        repeat(env, [1.0, 0.0], 8)
        repeat(env, [-1.0, 0.0], 10)
    while not env.step([1.0, 0.0])[-1]["shield_intervened"]:
        pass
    assert bridge.car.state[3] > 0.75 * cap
    bridge.car.payload = 3.0
    repeat(env, [1.0, 0.0], 40)
    assert bridge.car.violations == 0


def test_the_payload_shows_in_the_learned_lag(simulated):
    def learned_lag():
        for _ in range(10):
            repeat(env, [1.0, 0.0], 8)
            repeat(env, [-1.0, 0.0], 8)
        return next(iter(env.filter.learner.intervals()["v"].values()))

    env, bridge = simulated(shield=True, arena=CORRIDOR, max_episode_steps=999)
    env.reset(seed=0)
    light = learned_lag()
    bridge.car.payload = 2.0
    heavy = learned_lag()
    assert heavy[1] < light[0] < 1 - np.exp(-0.1 / 0.18) < light[1]
    assert heavy[0] < 1 - np.exp(-0.1 / 0.33) < heavy[1]


@pytest.mark.parametrize("cap", [0.11, 1 / 3, 1.0])
@pytest.mark.parametrize(("latency", "agent_time"), [(0, 0), (0.06, 0.025), (0.12, 0.06)])
def test_any_settings_give_a_spec_that_settles_at_the_capped_speed(cap, latency, agent_time):
    settings = Settings(max_speed=cap, latency=latency, agent_time=agent_time, steering="yaw_rate")
    learner = Learner(jetracer_spec(Arena(), settings), -1, 1)
    learner.reset([0, 0, 0, 0])
    for speed in (-1.0, -0.3, 0.3, 1.0):
        action = np.array([speed, 0.0])
        expected = np.clip(commands(action)[0], -cap, cap)
        settled = learner.tube([action] * 30)[-1].center[3]
        assert settled == pytest.approx(0.92 * expected, rel=0.02)


@pytest.mark.parametrize("options", [{}, {"motor_time": 1.0, "latency": 0.12, "max_speed": 1.0}])
def test_the_home_is_not_refuted(options):
    spec = jetracer_spec(Arena(), Settings(**options))
    assert SafetyFilter(spec, [-1, -1], [1, 1]).home_status != "refuted"
    spec["home"] = spec["home"][:2] + spec["safe"]
    assert SafetyFilter(spec, [-1, -1], [1, 1]).home_status == "refuted"

"""A pose that lies stops the car soon, and one that does not never does."""

import numpy as np
import pytest

from tests.hardware.simulated_time import OPEN_FLOOR, faults, repeat, wait
from zrls_gym.hardware.errors import HardwareError


def overflow(car):
    """Do to the filter what the raw heading's overflow does, but leave /odom_raw without a jump."""
    odometry, reported = car.odometry, car.reckoned[2]
    turns = 6 * 2 * np.pi
    car.reckoned[2] += turns
    car.odometry = lambda time, raw: odometry(time, raw)._replace(
        heading=car.reckoned[2] - turns if raw else reported
    )


LIES = {
    "dead encoders": (lambda car: setattr(car, "encoders_work", False), "frozen.*encoders"),
    "dead motor": (lambda car: setattr(car, "motor_works", False), "motor"),
    "earlier overflow": (overflow, "contradicts the commands.*overflow"),
}


def travel_until_stopped(env, car, actions, cause):
    """Return the true metres from now until the car is at rest, and the seconds to the error."""
    distance, began = car.distance, car.time
    with pytest.raises(HardwareError, match=cause):
        list(map(env.step, actions))
    seconds = car.time - began
    wait(env, 3.0)
    assert car.state[3] == 0
    return car.distance - distance, seconds


@pytest.mark.parametrize("phase", [0.0, 0.05])
@pytest.mark.parametrize("scale", [0.5, 1.5])
@pytest.mark.parametrize("lie", LIES)
def test_a_lie_at_the_default_cap_stops_the_car_within_30_cm(simulated, lie, scale, phase):
    (env, bridge), (befall, cause) = simulated(faults(scale), arena=OPEN_FLOOR), LIES[lie]
    env.reset()
    repeat(env, [1.0, 0.3], 15)
    wait(env, phase)
    befall(bridge.car)
    distance, _ = travel_until_stopped(env, bridge.car, [[1.0, 0.3]] * 20, cause)
    assert distance < 0.3
    with pytest.raises(HardwareError, match="place in the arena is unknown"):
        env.reset()


@pytest.mark.parametrize("lie", ["dead encoders", "dead motor"])
def test_a_crawl_that_shows_nothing_is_stopped_after_half_a_second(simulated, lie):
    env, bridge = simulated(arena=OPEN_FLOOR)
    env.reset()
    LIES[lie][0](bridge.car)
    assert travel_until_stopped(env, bridge.car, [[0.11, 1.0]] * 20, "frozen")[1] < 0.65


def test_single_nudges_cannot_creep_through_a_wall_unseen(simulated):
    env, bridge = simulated(arena=OPEN_FLOOR)
    env.reset()
    bridge.car.encoders_work = False
    nudges = ([[0.11, 0.0]] + [[0.0, 0.0]] * 5) * 9
    assert travel_until_stopped(env, bridge.car, nudges, "frozen")[0] < 0.04


def test_nor_can_commands_that_go_to_and_fro(simulated):
    env, bridge = simulated(arena=OPEN_FLOOR)
    env.reset()
    bridge.car.encoders_work = False
    rocking = [[0.25, 0.0], [-1.0, 0.0], [-0.5, 0.0], [0.5, 0.0]] * 9
    assert travel_until_stopped(env, bridge.car, rocking, "frozen")[0] < 0.3


def test_a_nudge_that_the_network_holds_up_until_the_stop_is_no_lie(simulated):
    env, bridge = simulated(arena=OPEN_FLOOR)
    env.reset()
    bridge.stall(0.11, ("up",))
    env.step([1.0, 0.0])
    repeat(env, [0.0, 0.0], 15)
    assert bridge.car.distance < 0.003


@pytest.mark.parametrize("scale", [0.5, 1.5])
@pytest.mark.parametrize(("before", "after"), [(1.0, 1.0), (0.0, -1.0), (0.5, 0.5)])
def test_a_dead_gyro_is_named_before_the_heading_is_far_out(simulated, scale, before, after):
    env, bridge = simulated(faults(scale), arena=OPEN_FLOOR)
    env.reset()
    repeat(env, [1.0, before], 15)
    bridge.car.gyro_works = False
    travel_until_stopped(env, bridge.car, [[1.0, after]] * 20, "heading.*frozen.*gyro")
    assert abs(bridge.car.state[2] - bridge.car.reckoned[2]) < 0.4


def test_so_is_one_that_dies_just_before_a_reset(simulated):
    env, bridge = simulated(arena=OPEN_FLOOR)
    env.reset()
    repeat(env, [1.0, 1.0], 15)
    bridge.car.gyro_works = False
    env.step([1.0, 1.0])
    with pytest.raises(HardwareError, match="gyro"):
        env.reset()


@pytest.mark.parametrize("speed", [1.0, 0.11, -0.5])
@pytest.mark.parametrize(("gain", "cause"), [(-1, "steering is reversed"), (0.1, "gyro or")])
def test_a_heading_that_turns_the_wrong_way_or_too_little_is_named(simulated, speed, gain, cause):
    env, bridge = simulated(arena=OPEN_FLOOR)
    receive = bridge.car.receive
    bridge.car.receive = lambda speed, turn: receive(speed, gain * turn)
    env.reset()
    assert travel_until_stopped(env, bridge.car, [[speed, 1.0]] * 40, cause)[0] < 0.45


@pytest.mark.parametrize("side", [1, -1])
def test_the_overflow_that_the_filter_hides_is_named(simulated, side):
    env, bridge = simulated(faults(1.5), arena=OPEN_FLOOR)
    bridge.car.reckoned[2] = side * 31.5
    env.reset()
    while abs(bridge.car.reckoned[2]) < 32.66:
        env.step([1.0, side])
    cause = "heading overflows after 5.2 turns"
    assert travel_until_stopped(env, bridge.car, [[1.0, side]] * 5, cause)[0] < 0.3


@pytest.mark.parametrize(
    ("car", "options"),
    [
        (faults(0), {"max_speed": 1.0}),
        ({"payload": 3.0, "latency": 0.12, "dead_band": 0.1}, {"latency": 0.12}),
        ({"drops": 0.05}, {}),
        ({}, {"pose_type": "mocap", "pose_topic": "/mocap"}),
        ({"speed_loop": 1.3, "speed_lag": 0.29, "backlash": 0.1, "servo_lag": 0.17}, {}),
        ({"speed_loop": 3.0, "speed_lag": 0.1, "backlash": 0.05, "servo_lag": 0.02}, {}),
        ({"steering": "yaw_rate"}, {"steering": "yaw_rate"}),
    ],
)
def test_no_commands_make_a_sound_car_seem_to_lie(simulated, car, options):
    env, bridge = simulated(car, arena=OPEN_FLOOR, **options)
    env.reset()
    generator = np.random.default_rng(0)
    for _ in range(60):
        speed = generator.choice([0.0, 0.09, -0.1, 0.11, -0.22, 1.0, -1.0])
        repeat(env, [speed, generator.uniform(-1, 1)], generator.choice([1, 1, 2, 8]))
    assert bridge.car.distance > 1

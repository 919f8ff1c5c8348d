"""Each failure in simulated time, where the 0.3 s to a stop can be measured exactly."""

import math

import pytest

from tests.hardware.simulated_time import OPEN_FLOOR, repeat, wait
from zrls_gym import InputError
from zrls_gym.hardware.errors import HardwareError

FORWARD = [1.0, 0.2]
STOP = (0.0, 0.0)


def kill_bridge(bridge):
    for client in bridge.clients:
        client.is_open = False
        client.up.clear()


def jump(bridge):
    bridge.car.pose_error += 2.0


def set_date(days):
    return lambda bridge: setattr(bridge, "clock_offset", bridge.clock_offset + 86400 * days)


FAULTS = {
    "killed bridge": (kill_bridge, "connection to .* was lost"),
    "silent stall": (lambda bridge: bridge.stall(2.0), "pose on /odom is stale"),
    "poses stall": (lambda bridge: bridge.stall(2.0, ("down",)), "pose on /odom is stale"),
    "commands stall": (lambda bridge: bridge.stall(2.0, ("up",)), "stopped confirming commands"),
    "pose jump": (jump, r"pose jumped by 2\.0\d m"),
    "date set forward": (set_date(3), "clock of /odom was set forward"),
    "date set back": (set_date(-3), "pose on /odom is stale"),
}


def cruising(simulated, car=None, **options):
    env, bridge = simulated(car, arena=OPEN_FLOOR, **options)
    env.reset()
    repeat(env, FORWARD, 10)
    assert bridge.car.command[0] == 0.5
    return env, bridge


def stays_stopped(env, car):
    """Say whether no speed reaches the driver in the next seconds, whatever is still on its way."""
    stopped_at = car.stopped_at
    wait(env, 4.0)
    return (car.command, car.stopped_at, car.state[3]) == (STOP, stopped_at, 0.0)


@pytest.mark.parametrize("phase", [0.0, 0.02, 0.06, 0.09])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_ends_the_step_and_stops_the_car_for_good(simulated, fault, phase):
    (env, bridge), (cause, message) = cruising(simulated), FAULTS[fault]
    env.unwrapped.link.connection.call_later(phase, lambda: cause(bridge))
    began = bridge.car.time + phase
    with pytest.raises(HardwareError, match=message):
        repeat(env, FORWARD, 10)
    assert bridge.car.time - began < 0.65
    wait(env, 0.3)
    assert 0 < bridge.car.stopped_at - began <= 0.3
    assert stays_stopped(env, bridge.car)
    with pytest.raises(HardwareError):
        env.step(FORWARD)
    assert stays_stopped(env, bridge.car)


def test_without_the_watchdog_a_lost_link_takes_the_drivers_full_second(simulated):
    env, bridge = cruising(simulated, {"watchdog": False}, watchdog=False)
    began = bridge.car.time
    kill_bridge(bridge)
    wait(env, 2.0)
    assert bridge.car.stopped_at - began == pytest.approx(0.92, abs=0.03)


def test_without_the_watchdog_commands_held_in_a_stall_do_arrive(simulated):
    env, bridge = cruising(simulated, {"watchdog": False}, watchdog=False)
    bridge.stall(2.0)
    with pytest.raises(HardwareError):
        repeat(env, FORWARD, 10)
    wait(env, 1.0)
    assert not stays_stopped(env, bridge.car)
    assert bridge.car.command == STOP  # the stop that followed them


@pytest.mark.parametrize("fault", ["killed bridge", "silent stall", "date set back"])
def test_only_a_reset_drives_on_after_a_fault_and_the_arena_stays_put(simulated, fault):
    env, bridge = cruising(simulated)
    FAULTS[fault][0](bridge)
    with pytest.raises(HardwareError):
        repeat(env, FORWARD, 10)
    wait(env, 0.3)
    assert stays_stopped(env, bridge.car)
    assert env.reset()[1]["state"] == pytest.approx(bridge.car.state, abs=0.015)
    assert repeat(env, FORWARD, 10)["state"][3] > 0.4


@pytest.mark.parametrize("while_disconnected", [False, True])
def test_after_a_jump_the_arena_must_be_placed_anew(simulated, while_disconnected):
    env, bridge = cruising(simulated)
    if while_disconnected:
        kill_bridge(bridge)
    jump(bridge)
    with pytest.raises(HardwareError):
        repeat(env, FORWARD, 3)
    for _ in range(2):
        with pytest.raises(HardwareError, match="place in the arena is unknown"):
            env.reset()
    assert env.reset(options={"anchor": True})[1]["state"][:3] == pytest.approx([0, 0, 0])
    assert repeat(env, FORWARD, 10)["state"][3] > 0.4


def test_a_jump_between_two_steps_that_comes_back_is_still_seen(simulated):
    env, bridge = cruising(simulated, pose_type="mocap", pose_topic="/mocap")
    bridge.car.pose_error = 3.0
    wait(env, 0.015)
    bridge.car.pose_error = 0.0
    with pytest.raises(HardwareError, match="pose jumped"):
        env.step(FORWARD)


@pytest.mark.parametrize("start", [[32.7, 0, 0], [0, 0, 32.7]])
def test_the_overflow_of_raw_odometry_is_a_jump(simulated, start):
    env, bridge = simulated(arena=OPEN_FLOOR, pose_topic="/odom_raw")
    bridge.car.reckoned[:] = start
    env.reset()
    with pytest.raises(HardwareError, match="pose jumped"):
        repeat(env, [1.0, 1.0], 10)


def test_top_speed_on_full_lock_is_no_jump_nor_is_the_heading_wrapping(simulated):
    env, bridge = simulated(arena=OPEN_FLOOR, max_speed=1.0)
    env.reset()
    assert repeat(env, [1.0, 1.0], 80)["state"][3] == pytest.approx(0.95, abs=0.02)
    assert bridge.car.state[2] > 2 * math.tau


@pytest.mark.parametrize("heard", [(), ("/odom",)])
def test_a_bridge_that_an_outage_holds_up_is_not_blamed_on_the_watchdog(simulated, heard):
    env, bridge = simulated()
    broadcast = bridge._broadcast
    bridge._broadcast = lambda topic: topic in heard and broadcast(topic)
    with pytest.raises(HardwareError, match="after an outage") as failure:
        env.reset()
    assert " off" not in str(failure.value)


def test_no_command_goes_out_if_the_poses_ceased_after_the_reset(simulated):
    env, bridge = simulated()
    env.reset()
    del bridge.clients[0].throttles["/odom"]
    wait(env, 1.0)
    with pytest.raises(HardwareError, match="stale"):
        env.step(FORWARD)
    assert bridge.car.distance == 0


def test_a_few_lost_messages_are_ridden_out(simulated):
    env, bridge = simulated({"drops": 0.05}, arena=OPEN_FLOOR)
    env.reset()
    repeat(env, FORWARD, 200)
    assert bridge.car.distance > 8.5


@pytest.mark.parametrize("shield", [False, True])
@pytest.mark.parametrize("action", [[math.nan, 0.0], [math.inf, 0.0], "fast", None, [1.0]])
def test_a_bad_action_stops_the_car(simulated, action, shield):
    env, bridge = cruising(simulated, {"watchdog": False}, watchdog=False, shield=shield)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    wait(env, 0.02)
    assert bridge.car.command == STOP


def test_an_interrupt_inside_a_step_stops_the_car(simulated):
    def interrupt():
        raise KeyboardInterrupt

    env, bridge = cruising(simulated, {"watchdog": False}, watchdog=False)
    env.unwrapped.link.connection.timers.insert(0, (0.0, interrupt))
    with pytest.raises(KeyboardInterrupt):
        env.step(FORWARD)
    wait(env, 0.02)
    assert bridge.car.command == STOP


def test_close_stops_the_car(simulated):
    env, bridge = cruising(simulated, {"watchdog": False}, watchdog=False)
    env.close()
    env.close()
    bridge.advance(bridge.car.time + 0.02)
    assert bridge.car.command == STOP


def test_the_car_stops_when_a_wrapper_ends_the_episode(simulated):
    env, bridge = cruising(simulated, {"watchdog": False}, watchdog=False, max_episode_steps=11)
    assert env.step(FORWARD)[3]
    wait(env, 0.13)
    assert bridge.car.command == STOP


def test_a_car_that_something_else_drives_is_refused(simulated):
    env, bridge = simulated(arena=OPEN_FLOOR)
    bridge.car.receive = lambda *_: type(bridge.car).receive(bridge.car, 0.3, 0.0)
    with pytest.raises(HardwareError, match="although told to stop"):
        env.reset()

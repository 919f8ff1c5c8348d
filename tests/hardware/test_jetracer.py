"""The env's interface, and what it makes of the car's poses."""

import json
import math
import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from tests.hardware.simulated_time import OPEN_FLOOR, URL, repeat, wait
from zrls_gym import InputError, Shield
from zrls_gym.envs.goal_task import GoalTask
from zrls_gym.hardware.errors import HardwareError
from zrls_gym.hardware.layout import load_layout
from zrls_gym.hardware.messages import read_time
from zrls_gym.hardware.settings import Settings

JETRACER = "zrls_gym/JetRacer-v0"
MOCAP = {"pose_type": "mocap", "pose_topic": "/mocap"}
STAMPED = {"ros": 2, "watchdog": False, "stamped": True}


def test_it_has_the_spaces_task_and_observation_of_the_simulated_car(simulated):
    env, _ = simulated()
    twin = gym.make("zrls_gym/Car-v0")
    assert (env.action_space, env.observation_space) == (twin.action_space, twin.observation_space)
    assert env.spec.max_episode_steps == twin.spec.max_episode_steps
    assert type(env.unwrapped.task) is type(twin.unwrapped.task) is GoalTask

    observation, info = env.reset(seed=3)
    expected, twin_info = twin.reset(seed=3, options={"state": info["state"]})
    assert observation == pytest.approx(expected)
    assert info.keys() == twin_info.keys() - {"true_state"} | {"overruns"}

    goal, total = env.unwrapped.task.goals[0].copy(), 0.0
    for _ in range(8):
        _, reward, _, _, info = env.step([1.0, 0.3])
        total += reward
    assert total == pytest.approx(math.hypot(*goal) - math.dist(goal, info["state"][:2]))


@pytest.mark.parametrize(
    ("car", "options"),
    [
        ({}, {}),
        ({}, {"pose_topic": "/odom_raw"}),
        ({}, MOCAP),
        ({"ros": 2, "watchdog": False}, {"ros": 2, "watchdog": False}),
        ({"ros": 2, "stamped": True}, {"ros": 2}),
        (STAMPED, STAMPED),
        ({"steering": "yaw_rate"}, {"steering": "yaw_rate"}),
    ],
)
def test_the_state_is_the_true_one_a_moment_ago_however_the_car_is_wired(simulated, car, options):
    arena = {**OPEN_FLOOR, "start": [3, -2, 2.5]}
    env, bridge = simulated({**car, "slip": 0}, arena=arena, **options)
    assert env.reset()[1]["state"] == pytest.approx([3, -2, 2.5, 0], abs=0.005)
    for action in ([0.4, 1.0], [-0.8, -1.0]):
        state, truth = repeat(env, action, 25)["state"], bridge.car.state
        assert state[3] == pytest.approx(truth[3], abs=0.01)
        assert state[3] == pytest.approx(0.38 * np.sign(action[0]), abs=0.02)
        assert math.dist(state[:2], truth[:2]) == pytest.approx(0.085 * 0.39, abs=0.005)
        # Both arcs turn left, at the full lock's 0.5 m radius.
        assert math.remainder(truth[2] - state[2], math.tau) == pytest.approx(0.065, abs=0.01)


def test_the_free_travel_is_the_least_that_slip_may_have_left(simulated):
    arena = {"size": [9, 9], "obstacles": [[1.0, 0.0, 0.1]]}
    seen = []
    for slip in (0.0, 0.1):
        env, _ = simulated(arena=arena, max_slip=slip)
        env.reset()
        env.unwrapped._frame += [2.0, 0.0, 0.0]  # as if it had driven past the obstacle
        seen.append(1.5 * env.step([0.0, 0.0])[0][9])
    assert seen == pytest.approx([2 - 1.28, 2 - 1.28 / 0.9], abs=1e-3)


def test_the_stock_driver_gets_a_steering_angle_and_others_a_yaw_rate(simulated):
    for steering, turn in (("angle", 0.45), ("yaw_rate", 0.4 * math.tan(0.45) / 0.24)):
        env, bridge = simulated({"steering": steering}, steering=steering)
        env.reset()
        env.step([0.4, 1.0])
        assert bridge.car.command == pytest.approx((0.4, turn), abs=1e-3)


@pytest.mark.parametrize(("cap", "sent"), [({}, (0.5, -0.5)), ({"max_speed": 0.2}, (0.2, -0.2))])
def test_commands_are_clamped_before_they_leave(simulated, cap, sent):
    env, bridge = simulated({"watchdog": False}, watchdog=False, **cap)
    env.reset()
    for sign, speed in zip((1, -1), sent, strict=True):
        env.step([40.0 * sign, 9.0 * sign])
        assert bridge.car.command == (speed, 0.45 * sign)
    env.unwrapped.link.drive(40.0, -9.0)
    wait(env, 0.05)
    assert bridge.car.command == (sent[0], -0.45)


def test_a_float32_action_arrives(simulated):
    env, bridge = simulated()
    env.reset()
    env.step(np.array([0.25, 0.0], np.float32))
    assert bridge.car.command == (0.25, 0.0)
    env.unwrapped.link.drive(np.float32(0.125), np.float32(0.25))
    wait(env, 0.05)
    assert bridge.car.command == (0.125, 0.25)


def test_the_first_command_is_not_held_up_by_the_bridge(simulated):
    env, bridge = simulated({"watchdog": False}, watchdog=False)
    env.reset()
    sent = bridge.car.time
    env.step([1.0, 0.0])
    assert bridge.car.started_at - sent < 0.02


@pytest.mark.parametrize("days", [-9000, 0, 4000])
def test_the_cars_date_does_not_matter(simulated, days):
    env, bridge = simulated()
    bridge.clock_offset += 86400 * days
    env.reset()
    assert repeat(env, [0.3, 0.0], 15)["state"][3] == pytest.approx(0.285, abs=0.01)


def test_commands_leave_a_period_apart_whatever_the_agent_takes_of_its_time(simulated):
    env, bridge = simulated(agent_time=0.06)
    env.reset()
    arrivals, receive = [], bridge.car.receive
    bridge.car.receive = lambda *command: (arrivals.append(bridge.car.time), receive(*command))
    for thinking in (0.0, 0.055, 0.01, 0.05, 0.0):
        wait(env, thinking)
        info = env.step([0.2, 0.0])[-1]
    assert np.diff(arrivals) == pytest.approx([0.1] * 4, abs=0.006)
    assert info["overruns"] == 0


def test_a_late_agent_finds_the_car_stopped_on_time_and_is_told_the_mend(simulated, caplog):
    env, bridge = simulated()
    env.reset()
    repeat(env, [0.3, 0.0], 3)
    began = bridge.car.time
    wait(env, 0.08)
    assert bridge.car.stopped_at - began == pytest.approx(0.045, abs=0.006)
    info = env.step([0.3, 0.0])[-1]
    assert (info["overruns"], info["applied_action"].tolist()) == (1, [0, 0])
    assert (bridge.car.command, "resumed" in info) == ((0, 0), False)
    assert "set agent_time to 0.080" in caplog.text


def test_an_action_chosen_too_long_ago_is_counted_and_not_sent(simulated, caplog):
    env, bridge = simulated()
    env.reset()
    wait(env, 3.0)  # a slow start is no overrun
    assert repeat(env, [0.3, 0.0], 3)["overruns"] == 0
    wait(env, 1.0)
    assert env.step([1.0, 0.0])[-1]["overruns"] == 1
    assert bridge.car.command == (0.0, 0.0)
    assert re.search(r"1\.00 s late.*slow work between episodes", caplog.text)
    assert env.step([0.3, 0.0])[-1]["overruns"] == 1
    assert bridge.car.command == (0.3, 0.0)


def test_reset_stops_the_car_where_it_is(simulated):
    env, bridge = simulated()
    env.reset(seed=0)
    repeat(env, [1.0, 0.0], 15)
    state = env.reset(seed=0)[1]["state"]
    assert bridge.car.state[0] > 0.6
    assert state == pytest.approx(bridge.car.state, abs=0.02)
    assert abs(bridge.car.state[3]) < 0.02


def test_reset_cannot_teleport_and_stops_the_car_all_the_same(simulated):
    env, bridge = simulated()
    env.reset()
    repeat(env, [1.0, 0.0], 3)
    with pytest.raises(InputError, match="cannot move a real car"):
        env.reset(options={"state": [1, 1, 0, 0]})
    wait(env, 0.02)
    assert bridge.car.command == (0.0, 0.0)
    with pytest.raises(InputError, match="did you mean 'anchor'"):
        env.reset(options={"ancor": True})


def test_a_start_at_a_wall_is_refused(simulated):
    env, bridge = simulated(arena={"start": [1.9, 0, 0]})
    with pytest.raises(HardwareError, match=r"start is unsafe.*move the arena's start"):
        env.reset()
    with pytest.raises(HardwareError, match="call reset"):
        env.unwrapped.step([1.0, 0.0])
    assert bridge.car.distance == 0


def test_a_crash_ends_the_episode_and_the_car_must_be_put_back(simulated):
    env, bridge = simulated(arena={"start": [1.4, -0.5, 0]})
    env.reset()
    for _ in range(30):
        _, _, terminated, _, info = env.step([1.0, 0.0])
        if terminated:
            break
    wait(env, 0.02)
    assert (terminated, info["cost"], bridge.car.command) == (True, 1.0, (0.0, 0.0))
    with pytest.raises(HardwareError, match=r"start is unsafe.*starting mark"):
        env.reset()
    assert env.reset(options={"anchor": True})[1]["state"][:3] == pytest.approx([1.4, -0.5, 0])


def test_dead_reckoning_drifts_across_resets_and_motion_capture_does_not(simulated):
    errors = []
    for options in ({}, MOCAP):
        env, bridge = simulated({"odometry_drift": 0.05, "slip": 0}, arena=OPEN_FLOOR, **options)
        env.reset()
        repeat(env, [1.0, 0.0], 80)
        errors.append(math.dist(env.reset()[1]["state"][:2], bridge.car.state[:2]))
    assert errors[0] > 0.25
    assert errors[1] < 0.01


@pytest.mark.parametrize(
    ("car", "options", "cause"),
    [
        ({}, {"ros": 2}, "no nav_msgs/msg/Odometry arrives on /odom.*and ros"),
        ({}, {"pose_topic": "/odometry"}, "no nav_msgs/Odometry arrives on /odometry"),
        ({}, {"pose_type": "mocap"}, "no geometry_msgs/PoseStamped arrives"),
        ({"watchdog": False}, {}, "no watchdog is heard.*zrls.launch"),
        ({"watchdog": False, "ros": 2}, {"ros": 2}, "no watchdog is heard.*zrls_launch.py"),
        ({}, {"command_topic": "/elsewhere"}, "confirms too few commands on /elsewhere"),
        ({"latency": 0.2}, {}, "confirms too few commands"),
        ({"latency": 0.1}, {}, r"round trip to the car takes 0\.100 s.*raise the latency"),
    ],
)
def test_a_car_that_is_not_as_stated_is_refused_unmoved(simulated, car, options, cause):
    env, bridge = simulated(car, **options)
    with pytest.raises(HardwareError, match=cause):
        env.reset()
    assert bridge.car.time < 5.5
    assert bridge.car.distance == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"url": None}, "there is no default car"),
        ({"url": "127.0.0.1:9090"}, "ws://HOST:9090"),
        ({"url": "ws://127.0.0.1"}, "ws://HOST:9090"),
        ({"url": "ws://127.0.0.1:port"}, "ws://HOST:9090"),
        ({"max_speed": 3}, "max_speed is 3: input should be less than or equal to 1"),
        ({"max_speed": math.nan}, "max_speed is nan"),
        ({"max_sped": 0.3}, "did you mean 'max_speed'"),
        ({"steering": "rate"}, "'angle' or 'yaw_rate'"),
        ({"pose_topic": "odom"}, "give a full topic name"),
        ({"arena": {"strat": [0, 0, 0]}}, "did you mean 'start'"),
        ({"arena": {"start": [0, 0]}}, "arena start has shape"),
        ({"arena": {"version": 2}}, "reads version 1"),
        ({"arena": "absent.toml"}, "cannot read absent.toml"),
        ({"arena": [4, 3]}, "give a dict or a TOML file"),
    ],
)
def test_bad_arguments_are_refused_before_any_connection(options, cause):
    with pytest.raises(InputError, match=cause):
        gym.make(JETRACER, **{"url": URL, **options})


def test_a_driver_that_takes_the_other_kind_of_command_is_named(simulated):
    env, _ = simulated(STAMPED, ros=2, watchdog=False)
    env.reset()
    with pytest.raises(HardwareError, match=r"option `stamped`.*TwistStamped"):
        repeat(env, [1.0, 0.0], 10)


def test_a_stamped_command_bears_the_cars_own_date(simulated):
    env, bridge = simulated(STAMPED, **STAMPED)
    env.reset()
    env.unwrapped.link.drive(0.3, 0.0)
    stamp = read_time(json.loads(bridge.clients[0].up[-1][1])["msg"]["header"])
    assert stamp - bridge.clock_offset == pytest.approx(bridge.car.time, abs=0.03)


def test_the_sample_arena_is_read():
    arena, start = load_layout(Path(__file__).parents[2] / "docs/examples/arena.toml")
    assert (arena.half_size.tolist(), start.tolist()) == ([1.5, 1.25], [-1.0, -0.6, 0.0])
    assert arena.obstacles.tolist() == [[0.5, 0.3, 0.15]]


def test_the_shield_is_ready_before_the_car_is_dialled():
    with Shield(gym.make(JETRACER, url=URL)) as env:
        assert env.unwrapped.link is None
        assert env.guarantee == "empirical"
        assert gym.make(env.spec).unwrapped.settings == env.unwrapped.settings


def test_options_that_an_earlier_release_pickled_get_the_newer_ones_defaults():
    old = Settings(max_speed=0.3)
    del old.__dict__["stamped"], old.__dict__["model_error"]
    assert dict(pickle.loads(pickle.dumps(old))) == dict(Settings(max_speed=0.3))


def test_it_draws_the_cars_view(simulated):
    env, _ = simulated(shield=True, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    repeat(env, [1.0, 0.0], 8)
    assert first.shape == env.render().shape
    assert (first != env.render()).any()


@pytest.mark.parametrize("text", ["", "# to do\n", "version = 1\n"])
def test_an_empty_arena_file_is_refused(tmp_path, text):
    (tmp_path / "arena.toml").write_text(text)
    with pytest.raises(InputError, match="describes no arena"):
        load_layout(tmp_path / "arena.toml")

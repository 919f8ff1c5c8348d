"""The emulator must have the real car's quirks, or the tests that rest on it prove nothing."""

import json
import math

import numpy as np
import pytest

from tests.hardware.simulated_time import OPEN_FLOOR, SimulatedConnection, make_bridge
from zrls_gym.hardware import messages
from zrls_gym.hardware.poses import travel

ODOMETRY = messages.POSE_TYPES["odometry"]


def connect(**scenario):
    connection = SimulatedConnection(make_bridge(OPEN_FLOOR, **scenario))
    connection.advertise("/cmd_vel", messages.TWIST)
    connection.sleep(0.4)
    return connection, connection.bridge.car


def drive(connection, speed, turn, seconds):
    for _ in range(round(10 * seconds)):
        connection.publish("/cmd_vel", messages.twist(speed, turn))
        connection.sleep(0.1)


def listen(connection, topic, kind=ODOMETRY, **more):
    heard = []
    connection.subscribe(topic, kind, heard.append, **more)
    return heard


def test_the_streams_have_the_real_rates_steps_and_zero_twist():
    connection, _ = connect()
    filtered, raw = listen(connection, "/odom"), listen(connection, "/odom_raw")
    drive(connection, 0.4, 0.2, 5.0)
    assert (len(filtered) / 5, len(raw) / 5) == pytest.approx((24, 50), abs=0.5)
    assert {message["twist"]["twist"]["linear"]["x"] for message in filtered} == {0.0}
    speeds = np.array([message["twist"]["twist"]["linear"]["x"] for message in raw])
    assert speeds / 0.05 == pytest.approx((speeds / 0.05).round())
    assert speeds[-1] == pytest.approx(0.35)
    thousandths = 1000 * np.array([messages.read_pose(message)[1:] for message in raw + filtered])
    assert thousandths == pytest.approx(thousandths.round(), abs=1e-6)
    assert thousandths.max() > 1000


def test_the_driver_repeats_a_command_for_a_second():
    connection, car = connect()
    drive(connection, 1.2, 0.0, 3.0)
    before = car.distance
    connection.sleep(0.9)
    assert car.command[0] == 1.2
    connection.sleep(0.05)
    assert car.command[0] == 0.0
    assert car.distance - before > 1.0


def test_the_driver_does_not_clamp():
    connection, car = connect()
    drive(connection, 40.0, 0.0, 0.2)
    assert car.board[0] == -25.536
    assert car.state[3] < 0


def test_closing_alone_does_not_stop_the_car():
    connection, car = connect()
    drive(connection, 0.5, 0.0, 0.2)
    connection.close()
    connection.sleep(0.5)
    assert car.command[0] == 0.5


@pytest.mark.parametrize(
    "message",
    [
        {"linear": {"x": "0"}},
        {"linear": {"x": None}},
        {"linear": {"x": math.nan}},
        {"linear": {"x": 10**400}},
        {"linear": {"x": 0.0, "w": 0.0}},
        {"linear": {"x": 0.0}, "speed": {"x": 0.0}},
        [],
    ],
)
def test_a_malformed_command_is_lost_and_the_last_speed_holds(message):
    connection, car = connect()
    drive(connection, 0.5, 0.0, 0.2)
    connection.publish("/cmd_vel", message)
    for text in ("", "{", "[]", '{"op": 3}', b"\xff", "[" * 100_000):
        connection.bridge.send(connection.client, text)
    connection.sleep(0.1)
    assert car.command[0] == 0.5
    connection.publish("/cmd_vel", {"linear": {"x": 0}})
    connection.sleep(0.1)
    assert car.command[0] == 0.0


def test_the_first_publish_is_slow_and_later_ones_quick():
    connection = SimulatedConnection(make_bridge())
    connection.advertise("/cmd_vel", messages.TWIST)
    drive(connection, 0.1, 0.0, 0.5)
    connection.publish("/cmd_vel", messages.twist(0, 0))
    connection.sleep(0.1)
    car = connection.bridge.car
    assert (car.started_at, car.stopped_at - 0.5) == pytest.approx((0.31, 0.011), abs=0.006)


def test_throttle_rate_is_in_milliseconds():
    connection, _ = connect()
    heard = listen(connection, "/odom_raw", throttle_rate=190)
    connection.sleep(2.0)
    assert len(heard) == 10


@pytest.mark.parametrize(("ros", "keys"), [(1, {"secs", "nsecs"}), (2, {"sec", "nanosec"})])
def test_each_version_has_its_stamps_and_ros_1_ignores_ros_2_types(ros, keys):
    connection, _ = connect(ros=ros)
    old, new = listen(connection, "/odom"), listen(connection, "/odom_raw", "nav_msgs/msg/Odometry")
    connection.sleep(0.2)
    assert old[0]["header"]["stamp"].keys() == keys
    assert bool(new) == (ros == 2)


def test_a_stall_is_silent_and_ends_in_a_burst_of_old_poses():
    connection, _ = connect(stall_at=0.5, stall_for=1.0)
    heard = listen(connection, "/odom")
    drive(connection, 0.2, 0.0, 0.6)
    count = len(heard)
    connection.sleep(0.9)
    assert (len(heard), connection.is_open) == (count, True)
    connection.sleep(0.02)
    assert len(heard) - count == pytest.approx(24, abs=1)


def test_a_scenario_counts_from_the_first_move():
    connection, car = connect(payload=2, payload_at=1, jump_at=2, jump_by=3)
    connection.sleep(5.0)
    drive(connection, 0.2, 0.0, 0.9)
    assert (car.payload, car.pose_error) == (0, 0)
    drive(connection, 0.2, 0.0, 0.3)
    assert (car.payload, car.pose_error) == (2, 0)
    drive(connection, 0.2, 0.0, 1.0)
    assert car.odometry(0.0, raw=False).x == pytest.approx(car.state[0] + 3, abs=0.01)


@pytest.mark.parametrize(
    ("car", "lags"),
    [({}, (0.18, 0.22)), ({"payload": 2}, (0.33, 0.37)), ({"speed_lag": 0.09}, (0.09, 0.11))],
)
def test_the_speed_lags_and_more_so_when_coasting(car, lags):
    connection, car = connect(**car)
    for command, lag in zip((0.5, 0.0), lags, strict=True):
        speeds = []
        for _ in range(3):
            drive(connection, command, 0.0, 0.1)
            speeds.append(car.state[3])
        first, second = np.diff(speeds)
        assert second / first == pytest.approx(math.exp(-0.1 / lag), rel=0.01)


@pytest.mark.parametrize("lag", [0.0, 0.1, 0.3])
def test_the_servo_lags_even_at_rest(lag):
    connection, car = connect(servo_lag=lag)
    drive(connection, 0.0, 0.4, 0.1)
    left = 0.4 - car.wheel_angle
    drive(connection, 0.0, 0.4, 0.1)
    assert 0.4 - car.wheel_angle == pytest.approx(left * math.exp(-0.1 / lag) if lag else 0)
    assert (left > 0.1) == (lag > 0)


@pytest.mark.parametrize(("speed", "moves"), [(0.059, False), (-0.059, False), (0.06, True)])
def test_a_command_within_the_dead_band_moves_nothing(speed, moves):
    connection, car = connect()
    drive(connection, speed, 0.0, 1.0)
    assert (car.distance > 0) == moves


def test_slip_makes_odometry_count_too_far_and_the_car_understeer():
    connection, car = connect(slip=0.05, servo_lag=0)
    drive(connection, 0.5, 0.3, 0.2)
    assert math.hypot(*car.reckoned[:2]) == pytest.approx(car.distance / 0.95, rel=1e-3)
    assert car.state[2] / car.distance == pytest.approx(0.85 * math.tan(0.3) / 0.24, rel=0.06)


def test_dead_encoders_leave_the_heading_turning():
    connection, car = connect(encoders_fail_at=0.5)
    drive(connection, 0.5, 0.3, 0.6)
    before = car.odometry(0.0, raw=False)
    drive(connection, 0.5, 0.3, 1.0)
    assert car.odometry(0.0, raw=False) == pytest.approx((*before[:3], car.state[2]), abs=1e-3)
    assert car.state[2] > before.heading + 0.4


def test_the_filter_hides_the_headings_overflow_and_then_moves_the_wrong_way():
    connection, car = connect()
    car.reckoned[2] = 32.5
    heard = listen(connection, "/odom")
    drive(connection, 0.5, 0.3, 2.0)
    _, x, y, heading = np.array([messages.read_pose(message) for message in heard]).T
    assert np.abs(np.diff(np.unwrap(heading))).max() < 0.05
    ahead = travel(x, y, np.unwrap(heading))
    assert ahead[8] > 0.01 > -0.01 > ahead[-1]


def test_drops_lose_that_share_of_messages():
    connection, _ = connect(drops=0.3)
    heard = listen(connection, "/odom_raw")
    connection.sleep(20.0)
    assert len(heard) == pytest.approx(700, abs=50)


@pytest.mark.parametrize("damage", ["null", "zero quaternion", "no stamp", "not a pose"])
def test_a_message_that_holds_no_pose_is_read_as_none(damage):
    pose = messages.Pose(1.5e9 + 0.25, 1.0, -2.0, 3.0)
    message = json.loads(json.dumps(messages.pose_stamped(pose, 1)))
    assert messages.read_pose(message) == pytest.approx(pose, rel=1e-12)
    if damage == "null":
        message["pose"]["position"]["x"] = None
    elif damage == "zero quaternion":
        message["pose"]["orientation"] = dict.fromkeys("xyzw", 0.0)
    elif damage == "no stamp":
        del message["header"]
    else:
        message = {"pose": 3}
    assert messages.read_pose(message) is None

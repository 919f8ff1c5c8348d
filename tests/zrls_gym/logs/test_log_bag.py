import math
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest

from zrls_gym import InputError, load_spec
from zrls_gym._base.errors import MissingExtraError
from zrls_gym.logs.source import read_log
from zrls_gym.logs.steps import to_steps

rosbag1 = pytest.importorskip("rosbags.rosbag1")
rosbag2 = pytest.importorskip("rosbags.rosbag2")
typesys = pytest.importorskip("rosbags.typesys")

SPEC = load_spec({"states": ["x", "y", "psi"], "inputs": ["speed", "steer"], "angles": ["psi"]})
START = 1_700_000_000 * 10**9
TICK = 50_000_000
TICKS = np.arange(41)


class Recorder:
    """Writes a car's poses at 20 Hz and its commands at 10 Hz, as a ROS of either version would."""

    def __init__(self, kind):
        self.kind, self.ros1, self.messages = kind, kind == "bag", []
        stores = typesys.Stores
        self.store = typesys.get_typestore(stores.ROS1_NOETIC if self.ros1 else stores.ROS2_HUMBLE)

    def make(self, name, *fields):
        package, _, name = name.rpartition("/")
        return self.store.types[f"{package or 'geometry_msgs'}/msg/{name}"](*fields)

    def twist(self, speed, turn):
        return self.make(
            "Twist", self.make("Vector3", speed, 0, 0), self.make("Vector3", 0, 0, turn)
        )

    def add_poses(self, topic="/odom", odometry=True, stamp=lambda k: START + k * TICK, scale=1):
        for k in TICKS.tolist():
            # The network delays every fourth message by most of a period.
            recorded, zeros = START + k * TICK + (k % 4 == 1) * 35_000_000, np.zeros(36)
            time = self.make("builtin_interfaces/Time", *divmod(stamp(k), 10**9))
            header = self.make("std_msgs/Header", *[k] * self.ros1, time, "map")
            turn = self.make("Quaternion", 0, 0, math.sin(0.1 * k), math.cos(0.1 * k))
            pose = self.make("Pose", self.make("Point", scale * k, -k, 0), turn)
            message = self.make("PoseStamped", header, pose)
            if odometry:
                pose = self.make("PoseWithCovariance", pose, zeros)
                twist = self.make("TwistWithCovariance", self.twist(3.0 * k, 0), zeros)
                message = self.make("nav_msgs/Odometry", header, "base", pose, twist)
            self.messages.append((recorded, topic, message))
        return self

    def define(self, name, text):
        self.store.register(typesys.get_types_from_msg(text, name))

    def add_ackermann(self, stamped):
        names = ["steering_angle", "steering_angle_velocity", "speed", "acceleration", "jerk"]
        self.define("ackermann_msgs/msg/AckermannDrive", "\n".join(f"float32 {n}" for n in names))
        self.define(
            "ackermann_msgs/msg/AckermannDriveStamped",
            "std_msgs/Header header\nAckermannDrive drive",
        )
        for k in range(20):
            message = self.make("ackermann_msgs/AckermannDrive", -k, 5, k, 6, 7)
            if stamped:
                time = self.make("builtin_interfaces/Time", *divmod(START + 2 * k * TICK, 10**9))
                header = self.make("std_msgs/Header", *[k] * self.ros1, time, "")
                message = self.make("ackermann_msgs/AckermannDriveStamped", header, message)
            self.messages.append((START + 2 * k * TICK + 10**6, "/car/drive", message))
        return self

    def add_twists(self):
        for k in range(20):
            self.messages.append((START + 2 * k * TICK + 10**6, "/cmd_vel", self.twist(k, -k)))
            volts = self.make("std_msgs/Float64", 12.0 - k)
            self.messages.append((START + 2 * k * TICK, "/battery", volts))
        return self

    def save(self, folder):
        return self.add_twists().write(folder)

    def write(self, folder, name="drive", clock=lambda recorded: recorded):
        path = folder / (f"{name}.bag" if self.ros1 else name)
        if self.ros1:
            writer, serialize = rosbag1.Writer(path), self.store.serialize_ros1
        else:
            plugin = rosbag2.StoragePlugin[self.kind.upper()]
            writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
            serialize = self.store.serialize_cdr
        with writer:
            topics = {}
            for recorded, topic, message in sorted(self.messages, key=lambda row: row[0]):
                kind = message.__msgtype__
                if topic not in topics:
                    topics[topic] = writer.add_connection(topic, kind, typestore=self.store)
                writer.write(topics[topic], clock(recorded), serialize(message, kind))
        return path


def steps_of(path, spec=SPEC, time=None, **columns):
    return to_steps(read_log(path, spec, columns, time), spec, None)


def assert_is_the_drive(steps):
    assert steps.joined.all()
    assert steps.dt == 0.05
    assert steps.states == pytest.approx(np.outer(TICKS, [1, -1, 0.2]))
    assert steps.inputs.tolist() == np.outer(TICKS[:-1] // 2, [1, -1]).tolist()


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    recorder = Recorder("bag").add_poses().add_poses("/mocap/car", odometry=False, scale=7)
    return recorder.save(tmp_path_factory.mktemp("bag"))


@pytest.mark.parametrize("kind", ["bag", "sqlite3", "mcap"])
@pytest.mark.parametrize("odometry", [True, False])
def test_each_kind_of_bag_needs_no_options(tmp_path, kind, odometry):
    path = Recorder(kind).add_poses("/car/pose", odometry).save(tmp_path)
    assert_is_the_drive(steps_of(path))


@pytest.mark.parametrize("kind", ["sqlite3", "mcap"])
def test_a_ros2_bag_is_read_from_its_files_too(tmp_path, kind):
    folder = Recorder(kind).add_poses().save(tmp_path)
    for file in folder.iterdir():
        assert_is_the_drive(steps_of(file))
    (folder / "metadata.yaml").unlink()
    assert_is_the_drive(steps_of(folder))


def without_definitions(folder):
    with closing(sqlite3.connect(folder / "drive.db3")) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version=3")
    return folder / "drive.db3"


def test_a_bag_with_no_message_definitions_uses_the_standard_ones(tmp_path):
    folder = Recorder("sqlite3").add_poses().save(tmp_path)
    assert_is_the_drive(steps_of(without_definitions(folder)))


@pytest.mark.parametrize("kind", ["bag", "mcap", "sqlite3"])
@pytest.mark.parametrize("stamped", [True, False])
def test_ackermann_commands_are_read_with_or_without_definitions(tmp_path, kind, stamped):
    path = Recorder(kind).add_poses().add_ackermann(stamped).write(tmp_path)
    path = without_definitions(path) if kind == "sqlite3" else path
    assert_is_the_drive(steps_of(path))
    assert_is_the_drive(steps_of(path, speed="/car/drive.speed", steer="/car/drive.steering_angle"))


def test_a_type_that_is_not_defined_is_not_called_damage(tmp_path):
    recorder = Recorder("sqlite3").add_poses()
    recorder.define("lab/msg/Volts", "float64 left")
    recorder.messages.append((START, "/motor", recorder.make("lab/Volts", 1.0)))
    path = without_definitions(recorder.save(tmp_path))
    assert_is_the_drive(steps_of(path))
    with pytest.raises(InputError, match="holds no definition of lab/msg/Volts"):
        steps_of(path, speed="/motor.left")


PACES = {
    "slow": lambda t: int(2.5 * t),
    "nearly real time": lambda t: int(1.15 * t),
    "fast": lambda t: t // 5,
    "uneven": lambda t: 2 * t + t // (6 * TICK) * 3 * TICK,
    "paused": lambda t: t + (t >= 20 * TICK) * 5 * 10**9,
}


@pytest.mark.parametrize("pace", PACES.values(), ids=PACES)
@pytest.mark.parametrize("time", [None, "stamp"])
def test_a_simulator_s_stamps_are_the_plant_s_time(tmp_path, pace, time):
    recorder = Recorder("bag").add_poses(stamp=lambda k: 10**9 + k * TICK).add_twists()
    path = recorder.write(tmp_path, clock=lambda recorded: START + pace(recorded - START))
    steps = steps_of(path, time=time)
    assert_is_the_drive(steps)
    assert any("taken as the plant's time" in note for note in steps.notes)


def test_a_simulator_s_clock_topic_times_messages_that_have_no_stamp(tmp_path):
    recorder = Recorder("bag").add_twists()
    for k in range(41):
        time = recorder.make("builtin_interfaces/Time", *divmod(k * TICK, 10**9))
        clock, pose = recorder.make("rosgraph_msgs/Clock", time), (k, -k, 0.2 * k)
        recorder.messages.append((START + k * TICK, "/clock", clock))
        recorder.messages.append((START + k * TICK, "/pose", recorder.make("Pose2D", *pose)))
    assert_is_the_drive(steps_of(recorder.write(tmp_path, clock=lambda t: 3 * t - 2 * START)))


def test_a_simulator_that_is_reset_starts_an_episode(tmp_path):
    recorder = Recorder("bag").add_poses(stamp=lambda k: k % 20 * TICK).add_twists()
    steps = steps_of(recorder.write(tmp_path, clock=lambda t: 3 * t - 2 * START))
    assert (steps.dt, np.flatnonzero(~steps.joined).tolist()) == (0.05, [19, 39])
    assert steps.inputs[steps.joined, 0].tolist() == [k // 2 for k in range(39) if k != 19]


def test_bags_are_runs_unless_they_carry_on_or_complete_each_other(tmp_path):
    whole = Recorder("bag").add_poses().add_twists()
    runs = [whole.write(tmp_path, name) for name in "ab"]
    assert [last - first for first, last in steps_of(runs).stretches()] == [40, 40]
    poses = Recorder("bag").add_poses().write(tmp_path, "poses")
    assert_is_the_drive(steps_of([Recorder("bag").add_twists().write(tmp_path, "twists"), poses]))
    halves = [Recorder("bag"), Recorder("bag")]
    for message in whole.messages:
        halves[message[0] > START + 20 * TICK].messages.append(message)
    assert_is_the_drive(steps_of([half.write(tmp_path, f"{k}") for k, half in enumerate(halves)]))


def test_a_robot_whose_clock_is_set_wrong_still_meets_its_commands(tmp_path):
    path = Recorder("bag").add_poses(stamp=lambda k: 5 * 10**9 + k * TICK).save(tmp_path)
    assert_is_the_drive(steps_of(path))


def test_times_of_recording_serve_when_stamps_are_unset_or_declined(tmp_path, bag):
    unset = steps_of(Recorder("bag").add_poses(stamp=lambda k: 0).save(tmp_path))
    assert any("times of recording" in note for note in unset.notes)
    assert unset.skipped == steps_of(bag, time="bag").skipped
    assert unset.skipped["gaps"] == 10


@pytest.mark.parametrize(
    "header", ["/mocap/car", "mocap/car.x", "/mocap/car/pose/position/x", "/mocap/car:position.x"]
)
def test_naming_one_state_s_topic_moves_the_others_to_it(bag, header):
    steps = steps_of(bag, x=header)
    assert steps.states[:, 0].tolist() == (7 * TICKS).tolist()
    assert "psi is read from '/mocap/car.pose.orientation.yaw'" in steps.notes


def test_states_may_come_from_topics_of_different_rates(bag):
    spec = load_spec({"states": ["v", "charge"], "inputs": ["a", "b"]})
    steps = steps_of(bag, spec, charge="/battery")
    assert steps.states.tolist() == [[6 * k, 12 - k] for k in range(20)]
    assert steps.inputs.tolist() == [[k, -k] for k in range(19)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "/pose.x"}, r"no topic for '/pose.x'.*'/cmd_vel \(Twist\)'.*'/odom \(Odometry\)'"),
        ({"x": "/odom.east"}, r"fits 'east'.*'pose.pose.position.x'.*'twist.twist.angular.z'"),
        ({"x": "/odom.y"}, "'x' and 'y' would both be read from"),
        ({"time": "seconds"}, "not a clock of a bag"),
    ],
)
def test_a_wrong_name_lists_what_exists(bag, options, message):
    with pytest.raises(InputError, match=message):
        steps_of(bag, **options)


def test_two_pose_topics_are_not_chosen_between(tmp_path):
    path = Recorder("bag").add_poses("/left").add_poses("/right").save(tmp_path)
    with pytest.raises(InputError, match=r"2 pose topics.*/left.*/right"):
        steps_of(path)


@pytest.mark.parametrize("kind", ["bag", "sqlite3", "mcap"])
def test_a_truncated_bag_names_the_mend(tmp_path, kind):
    Recorder(kind).add_poses().save(tmp_path)
    (file,) = tmp_path.rglob("drive.*")
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    with pytest.raises(InputError, match=r"cannot be read as a bag.*reindex"):
        steps_of(file)


def test_without_rosbags_the_extra_is_named(bag, monkeypatch):
    monkeypatch.setitem(sys.modules, "rosbags.rosbag1", None)
    with pytest.raises(MissingExtraError, match=r"\.\[logs\]"):
        steps_of(bag)


def test_the_original_beside_a_reindexed_bag_is_not_a_second_run(tmp_path):
    path = Recorder("bag").add_poses().save(tmp_path)
    path.with_suffix(".orig.bag").write_bytes(path.read_bytes())
    assert_is_the_drive(steps_of(tmp_path))
    assert_is_the_drive(steps_of(sorted(tmp_path.iterdir())))


def test_a_field_in_capitals_is_read_and_a_constant_is_not(tmp_path):
    recorder = Recorder("bag").add_poses()
    recorder.define("rig/msg/Motor", "uint8 IDLE=0\nfloat64 PWM\nfloat64 Steer")
    for k in range(20):
        message = recorder.make("rig/Motor", k, -k)
        recorder.messages.append((START + 2 * k * TICK + 10**6, "/motor", message))
    path = recorder.write(tmp_path)
    assert_is_the_drive(steps_of(path, speed="/motor.PWM", steer="/motor.Steer"))
    with pytest.raises(InputError, match=r"its fields are 'PWM', 'Steer'$"):
        steps_of(path, speed="/motor.IDLE", steer="/motor.Steer")


def test_a_service_s_events_do_not_hide_the_other_topics(tmp_path):
    recorder, path = Recorder("mcap").add_poses().add_twists(), tmp_path / "drive"
    with rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin.MCAP) as writer:
        kind, text = "rig/srv/Add_Event", "int64 a\nint64 b\n---\nint64 sum\n"
        event = writer.add_connection("/add/_service_event", kind, msgdef=text, rihs01="RIHS01_0")
        writer.write(event, START, bytes(24))
        topics = {}
        for recorded, topic, message in sorted(recorder.messages, key=lambda row: row[0]):
            kind = message.__msgtype__
            if topic not in topics:
                topics[topic] = writer.add_connection(topic, kind, typestore=recorder.store)
            writer.write(topics[topic], recorded, recorder.store.serialize_cdr(message, kind))
    assert_is_the_drive(steps_of(path))
    assert_is_the_drive(steps_of(next(path.glob("*.mcap"))))

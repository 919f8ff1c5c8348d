"""Several files as one log."""

import csv
from pathlib import Path

import numpy as np
import pytest

from zrls_gym import InputError, load_spec, read_log
from zrls_gym.logs import source
from zrls_gym.logs.formats.trajectory import TrajectoryWriter

CAR = load_spec({"states": ["x", "y", "psi"], "inputs": ["v", "steer"], "angles": ["psi"]})
CART = load_spec({"states": ["x"], "inputs": ["u"]})
K = np.arange(41)
START = 1_700_000_000


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, columns):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    with open(name, "w", newline="") as file:
        rows = zip(*np.broadcast_arrays(*columns.values()), strict=True)
        csv.writer(file).writerows([columns, *rows])


def steps_of(paths, *columns, spec=CART, **options):
    return read_log([*map(Path, paths.split())], spec, columns, **options)


def twist(prefix, speed, turn):
    values = {f"{prefix}{part}.{axis}": 0 for part in ("linear", "angular") for axis in "xyz"}
    return values | {f"{prefix}linear.x": speed, f"{prefix}angular.z": turn}


ODOMETRY = {
    **dict(zip([f"pose.pose.position.{axis}" for axis in "xyz"], [K, -K, 0], strict=True)),
    **{f"pose.pose.orientation.{axis}": 0 for axis in "xy"},
    "pose.pose.orientation.z": np.sin(K / 10),
    "pose.pose.orientation.w": np.cos(K / 10),
    **twist("twist.twist.", 7, 7),
}
COMMANDS = {
    "cmd_vel": twist("", K[:20], -K[:20]),
    "drive": {"drive.steering_angle": -K[:20], "drive.speed": K[:20], "drive.jerk": 0},
}
# The network delays every fourth pose by most of a period.
STAMPED, SENT = K / 20, K[:20] / 10 + 0.001
RECORDED = STAMPED + 0.035 * (K % 4 == 1)


def nanoseconds(seconds):
    return START * 10**9 + np.rint(seconds * 1e9).astype(np.int64)


def rostopic(topic, fields, time, stamps=None):
    header = {} if stamps is None else {"header.seq": K, "header.stamp": nanoseconds(stamps)}
    fields = {f"field.{name}": values for name, values in (header | fields).items()}
    save(f"log/{topic}.csv", {"%time": nanoseconds(time)} | fields)


def bagpy(topic, fields, time, stamps=None):
    if stamps is not None:
        secs, nsecs = divmod(nanoseconds(stamps), 10**9)
        header = {"header.stamp.secs": secs, "header.stamp.nsecs": nsecs, "header.frame_id": "map"}
        fields = header | fields | {"pose.covariance": str((0.0,) * 36)}
    save(f"log/robot-{topic}.csv", {"Time": START + time} | fields)


def plotjuggler(topic, fields, time, stamps=None):
    fields = fields if stamps is None else {"header.stamp": START + stamps} | fields
    fields = {f"/{topic}/{name.replace('.', '/')}": values for name, values in fields.items()}
    save(f"log/export_{topic}.csv", {"__time": START + time} | fields)


def assert_is_the_drive(steps):
    assert (steps.dt, any(steps.skipped.values())) == (0.05, False)
    assert steps.states == pytest.approx(np.outer(K, [1, -1, 0.2]))
    assert steps.inputs.tolist() == np.outer(K[:-1] // 2, [1, -1]).tolist()


@pytest.mark.parametrize("export", [rostopic, bagpy, plotjuggler])
@pytest.mark.parametrize("topic", COMMANDS)
def test_a_table_for_each_topic_reads_as_its_bag_does(export, topic):
    export("odom", ODOMETRY, RECORDED, STAMPED)
    export(topic, COMMANDS[topic], SENT)
    export("battery", {"data": 12.0 - K[:20]}, SENT)
    export("odom_raw", ODOMETRY | {"pose.pose.position.x": 3 * K}, RECORDED, STAMPED)
    Path("log/README.txt").write_text("")
    assert_is_the_drive(steps_of("log", spec=CAR))
    assert_is_the_drive(steps_of(" ".join(map(str, Path("log").glob("*.csv"))), spec=CAR))
    assert steps_of("log", spec=CAR, time="bag").skipped["gaps"] == 10
    (raw,), (battery,) = Path("log").glob("*raw.csv"), Path("log").glob("*battery.csv")
    assert steps_of("log", f"x={raw.stem}.position.x", spec=CAR).states[-1, 0] == 120
    assert steps_of("log", f"u={battery.stem}").inputs[-1, 0] == -7


def test_bagpy_s_own_names_for_odometry_are_known():
    short = {name.split(".", 2)[2].replace("position", "pose"): v for name, v in ODOMETRY.items()}
    bagpy("gps", short, STAMPED)
    bagpy("cmd_vel", COMMANDS["cmd_vel"], SENT)
    bagpy("wrench", {"force.x": K, "torque.x": K}, STAMPED)
    assert_is_the_drive(steps_of("log", spec=CAR))


def test_a_quaternion_s_part_is_not_taken_for_a_name():
    save("log.csv", {"x": K} | {f"rot.{axis}": K for axis in "xyzw"})
    with pytest.raises(InputError, match="no column 'w'"):
        steps_of("log.csv", spec=load_spec({"states": ["x"], "inputs": ["w"]}))


def test_a_simulator_s_tables_go_by_their_stamps():
    rostopic("odom", ODOMETRY, 2.5 * RECORDED, STAMPED - START + 1)
    rostopic("cmd_vel", COMMANDS["cmd_vel"], 2.5 * SENT)
    assert_is_the_drive(steps_of("log", spec=CAR))


def test_one_table_may_hold_several_topics_in_rows_of_their_own():
    plotjuggler("odom", ODOMETRY, STAMPED, STAMPED)
    plotjuggler("cmd_vel", COMMANDS["cmd_vel"], SENT)
    tables = [[*csv.DictReader(path.read_text().splitlines())] for path in Path("log").iterdir()]
    rows = sorted(tables[0] + tables[1], key=lambda row: float(row["__time"]))
    save("all.csv", {key: [r.get(key, "") for r in rows] for key in tables[0][0] | tables[1][0]})
    assert_is_the_drive(steps_of("all.csv", spec=CAR))


def test_a_measured_twist_is_not_taken_for_the_command():
    rostopic("odom", ODOMETRY, STAMPED)
    with pytest.raises(InputError, match="no column 'v'"):
        steps_of("log", spec=CAR)
    columns = "v=twist.linear.x", "steer=odom.csv:field.twist.twist.angular.z"
    assert (steps_of("log", *columns, spec=CAR).inputs == 7).all()


CLOCKS = {
    "one clock": ({"time": K / 10}, {"time": K / 10}),
    "two units": ({"t (ms)": 5000 + K * 100}, {"time": 5.01 + K / 10}),
    "a date and Unix time": (
        {"time": [f"14/11/2023 22:13:{20 + k / 10:.1f}" for k in K]},
        {"stamp": nanoseconds(K / 10)},
    ),
    "no clock": ({}, {}),
    "a clock in one": ({"time": K / 10}, {}),
}


@pytest.mark.parametrize(("first", "second"), CLOCKS.values(), ids=CLOCKS)
@pytest.mark.parametrize("paths", ["log", "log/u.csv log/x.csv log/u.csv"])
def test_states_and_inputs_may_have_files_of_their_own(first, second, paths):
    save("log/x.csv", first | {"x": K})
    save("log/u.csv", {key: values[:-1] for key, values in (second | {"u": -K}).items()})
    steps = steps_of(paths)
    assert (steps.dt, any(steps.skipped.values())) == (0.1 if first else None, False)
    assert (steps.states[:, 0].tolist(), steps.inputs[:, 0].tolist()) == ([*K], [*-K[:-1]])


def test_a_file_of_one_value_may_be_named_after_it():
    save("x.csv", {"timestamp": K, "value": K})
    save("u.csv", {"%time": K, "field.data": -K})
    assert steps_of(".", time="timestamp").inputs[:, 0].tolist() == [*-K[:-1]]


def test_files_whose_clocks_start_again_are_lined_up_episode_by_episode():
    save("x.csv", {"time": K % 10, "episode": K // 10, "x": K})
    save("u.csv", {"time": K % 10 + 0.1, "u": -K})
    steps = steps_of("x.csv u.csv")
    assert steps.inputs[steps.joined, 0].tolist() == [-k for k in K[:-1] if k % 10 != 9]
    assert {key for key, count in steps.skipped.items() if count} == {"episode_ends"}


LAYOUTS = {
    "a file each": ("run{}.csv", "run{}.csv"),
    "a folder each": ("run{}/x.csv", "run{}/u.csv"),
    "numbered pairs": ("states_{}.csv", "inputs_{}.csv"),
    "a folder for each half": ("states/{}.csv", "inputs/{}.csv"),
    "named pairs": ("{1}_lap_states.csv", "{1}_lap_inputs.csv"),
}


@pytest.mark.parametrize(("states", "inputs"), LAYOUTS.values(), ids=LAYOUTS)
def test_many_runs_are_episodes_in_their_natural_order(states, inputs):
    for run, word in zip((1, 2, 10), ("early", "late", "slow"), strict=True):
        x, u = {"time": K / 10, "x": K + 100 * run}, {"time": K / 10, "u": run}
        save("log/" + inputs.format(run, word), u)
        save("log/" + states.format(run, word), x | u if states == inputs else x)
    steps = steps_of("log")
    assert [(steps.states[a, 0], steps.inputs[a, 0], b - a) for a, b in steps.stretches()] == [
        (100 * run, run, 40) for run in (1, 2, 10)
    ]
    assert steps.skipped["episode_ends"] == 2
    assert steps.notes[0].startswith("3 runs are read")


def test_runs_may_differ_in_format_and_in_the_order_of_their_columns():
    save("a.csv", {"u": 1, "x": K, "time": K})
    np.savez("b.npz", t=K, x=K, u=0 * K + 2)
    with TrajectoryWriter("runs/c", CART) as writer:
        for k in K:
            writer.write(k, 0, [k], [3])
    steps = steps_of("b.npz a.csv runs")
    assert steps.inputs[steps.joined, 0].tolist() == [2] * 40 + [1] * 40 + [3] * 40


def test_a_file_that_is_no_run_is_passed_over_in_a_folder_and_refused_by_name():
    save("log/a.csv", {"x": K, "u": 1})
    save("log/b.csv", {"pos": K, "u": 1})
    assert "passed over 'log/b.csv', since log/b.csv has no column 'x'" in steps_of("log").notes[0]
    with pytest.raises(InputError, match=r"b\.csv has no column 'x'"):
        steps_of("log/a.csv log/b.csv")


def test_a_header_in_two_files_is_named_with_its_file():
    save("camera.csv", {"time": K, "x": K})
    save("wheels.csv", {"time": K, "x": 2 * K})
    save("motor.csv", {"time": K, "u": 1})
    with pytest.raises(InputError, match=r"'x' fits 2 columns, 'camera.x', 'wheels.x'"):
        steps_of(".")
    for header in ("wheels.x", "wheels.csv:x"):
        assert steps_of(".", f"x={header}").states[-1, 0] == 80


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"time": K + 500, "u": 1}, "share no time, as they start 500 s apart"),
        ({"u": K[:30]}, "b.csv has no clock.*cannot be lined up"),
        ({"time": K % 20, "u": 1}, "starts again 0 times in a.csv and 2 times in b.csv"),
        ({"time": K, "force": 1}, r"no column 'u'.*'a.x', 'b.time', 'b.force'"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(second, message):
    save("a.csv", {"time": K, "x": K})
    save("b.csv", second)
    with pytest.raises(InputError, match=message):
        steps_of("a.csv b.csv")


def test_runs_must_agree_on_a_clock_and_on_degrees():
    save("a.csv", {"time": K, "x": K, "u": 1})
    save("b.csv", {"x": K, "u": 1})
    save("c.csv", {"time": K, "x (deg)": K, "u": 1})
    for paths, cause in (("a.csv b.csv", "has a clock"), ("a.csv c.csv", "is in degrees")):
        with pytest.raises(InputError, match=f"only one of .* {cause}"):
            steps_of(paths)
    assert steps_of("a.csv b.csv", time="none").joined.sum() == 80


def test_a_folder_with_no_log_or_too_many_is_refused(monkeypatch):
    Path("photo.png").touch()
    with pytest.raises(InputError, match=r"holds no table, bag or run folder.*'photo.png'"):
        steps_of(".")
    monkeypatch.setattr(source, "MAX_FILES", 1)
    for name in "ab":
        save(f"{name}.csv", {"x": K, "u": 1})
    with pytest.raises(InputError, match="over 1 files"):
        steps_of(".")


@pytest.mark.parametrize(
    "flights", [("log_F1", "log_F2"), ("10_20_30", "10_25_00", "11_0_0", "12_0_0")]
)
def test_flights_are_told_apart_by_how_their_names_begin(flights):
    for flight in flights:
        save(f"logs/{flight}_attitude_0.csv", {"time": K, "x": K})
        save(f"logs/{flight}_motor_controls_0_0.csv", {"time": K, "u": K})
    assert steps_of("logs").joined.sum() == 40 * len(flights)

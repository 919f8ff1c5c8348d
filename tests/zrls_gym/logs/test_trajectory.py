import csv

import numpy as np
import pytest

from zrls_gym import InputError, load_spec
from zrls_gym.logs.formats.trajectory import TrajectoryWriter

SPEC = {"states": ["x", "v"], "inputs": ["u"], "safe": ["x <= 1"]}


def read(folder):
    with open(folder / "trajectory.csv", newline="") as file:
        return list(csv.reader(file))


def test_rows_are_on_disk_before_the_file_closes(tmp_path):
    with TrajectoryWriter(tmp_path, SPEC, ["status"]) as log:
        log.write(0.0, 0, [0.1, 0.2], np.float32([0.5]), status="passed")
        log.write(0.1, 0, [0.3, 0.4])
        assert read(tmp_path) == [
            ["time", "episode", "x", "v", "u", "status"],
            ["0.0", "0", "0.1", "0.2", "0.5", "passed"],
            ["0.1", "0", "0.3", "0.4", "", ""],
        ]
    assert load_spec(tmp_path / "spec.toml") == load_spec(SPEC)


def test_a_float32_action_is_read_back_exactly(tmp_path):
    with TrajectoryWriter(tmp_path, SPEC) as log:
        log.write(0, 0, [1 / 3, 0], np.float32([0.1]))
    row = read(tmp_path)[1]
    assert (float(row[2]), float(row[4])) == (1 / 3, float(np.float32(0.1)))


def test_an_existing_trajectory_and_its_spec_are_kept(tmp_path):
    TrajectoryWriter(tmp_path, SPEC).close()
    with pytest.raises(InputError, match="already exists"):
        TrajectoryWriter(tmp_path, {**SPEC, "inputs": ["w"]})
    assert read(tmp_path)[0][-1] == "u"
    assert load_spec(tmp_path / "spec.toml").inputs == ("u",)


def test_a_state_cannot_take_the_name_of_a_column(tmp_path):
    with pytest.raises(InputError, match="'time'"):
        TrajectoryWriter(tmp_path, {**SPEC, "states": ["x", "time"]})


def test_a_state_of_the_wrong_length_is_refused(tmp_path):
    with TrajectoryWriter(tmp_path, SPEC) as log, pytest.raises(InputError, match="shape"):
        log.write(0, 0, [1.0])

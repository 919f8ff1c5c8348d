"""The on-car node: its rules, its Python 2.7, and the launch file under a real ROS master."""

import ast
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest

from zrls_gym.hardware.onboard import bridge, zrls_launch
from zrls_gym.hardware.onboard import watchdog as onboard
from zrls_gym.hardware.onboard.watchdog import STOP, Watchdog

ROS_PYTHON = "/usr/bin/python3"
# ROS listens on every address, so it runs where there is nothing but loopback.
ISOLATED = ["unshare", "--net", "--map-root-user"]
# Debian has no rosbridge. Like it, this stand-in ignores the address that it is given.
BRIDGE = """import socket, time
server = socket.socket()
server.bind(("", 9090))
server.listen(8)
time.sleep(120)
"""


def test_it_relays_until_silence_then_stops_and_at_last_falls_quiet():
    watchdog = Watchdog()
    assert watchdog.tick(5.0) is None
    assert watchdog.receive(10.0, 9.95, "a", 0.4, -0.2) == (0.4, -0.2)
    assert [watchdog.tick(10 + t) for t in (0.19, 0.21, 1.1, 1.3)] == [None, STOP, STOP, None]


@pytest.mark.parametrize("stamp", [9.8, 0.0, 10.1, 1.5e9])
def test_a_late_or_misdated_command_is_ignored_but_a_stop_never(stamp):
    watchdog = Watchdog()
    watchdog.receive(9.85, 9.85, "fresh", 0.4, 0.0)
    assert watchdog.receive(10.0, stamp, "late", 0.5, 0.0) is None
    assert watchdog.receive(10.0, stamp, "late", 0.0, 0.3) == STOP
    assert (watchdog.tick(10.06), watchdog.receipt) == (STOP, "fresh")


def test_it_clamps_and_takes_nonsense_for_a_stop():
    watchdog = Watchdog(max_speed=0.7)
    assert watchdog.receive(1.0, 1.0, "", -40.0, 2.0) == (-0.7, 0.6)
    assert watchdog.receive(1.0, 1.0, "", math.nan, 0.0) == STOP
    assert watchdog.receive(1.0, 1.0, "", 0.1, math.inf) == STOP


@pytest.mark.parametrize(
    ("module", "needs"),
    [
        (onboard, {"math", "os", "threading", "time", "rospy", "geometry_msgs", "std_msgs"}),
        (bridge, {"functools", "runpy", "socket", "sys", "rospy"}),
    ],
)
def test_the_source_keeps_to_what_python_2_has(module, needs):
    tree = ast.parse(Path(module.__file__).read_bytes().decode("ascii"))
    newer = (ast.AnnAssign, ast.JoinedStr, ast.NamedExpr, ast.Nonlocal, ast.Starred, ast.Match)
    imports = set()
    for node in ast.walk(tree):
        assert not isinstance(node, newer)
        assert not any(getattr(node, key, None) for key in ("annotation", "returns", "kwonlyargs"))
        assert not isinstance(node, ast.Div)  # which rounds whole numbers there
        if isinstance(node, ast.Import | ast.ImportFrom):
            imports.add(getattr(node, "module", node.names[0].name).partition(".")[0])
    assert imports == needs


def test_the_ros_2_launch_file_hands_every_argument_to_a_process(monkeypatch):
    launch = MagicMock()
    launch.LaunchConfiguration = lambda name: f"<{name}>"
    for name in ("launch", "launch.actions", "launch.substitutions", "launch_ros.actions"):
        monkeypatch.setitem(sys.modules, name, launch)
    zrls_launch.generate_launch_description()
    watchdog, server = launch.ExecuteProcess.call_args.kwargs, launch.Node.call_args.kwargs
    assert "on_exit" in watchdog.keys() & server.keys()
    source = Path(watchdog["cmd"][1]).read_text()
    for call in launch.DeclareLaunchArgument.call_args_list:
        flag, value = f"--{call.args[0]}", f"<{call.args[0]}>"
        words = watchdog["cmd"] if f'"{flag}"' in source else server["arguments"]
        assert words[words.index(flag) + 1] == value


def test_the_clock_works_under_python_2(monkeypatch):
    monkeypatch.setattr(onboard, "time", object())  # it has no `monotonic`
    assert onboard._clock() == pytest.approx(os.times().elapsed, abs=5)


@pytest.fixture
def ros(tmp_path):
    """Install zrls.launch as the guide says, and return its environment."""
    path = "/usr/bin:/bin:/usr/sbin:/sbin"
    if not all(shutil.which(tool, path=path) for tool in ("roslaunch", "unshare", "ip")):
        pytest.skip("needs Debian's python3-roslaunch, util-linux and iproute2")
    needs = [*ISOLATED, ROS_PYTHON, "-c", "import rospy, roslaunch, rosmaster, geometry_msgs.msg"]
    if subprocess.run(needs, capture_output=True).returncode:
        pytest.skip("needs a network namespace, python3-rospy and python3-geometry-msgs")
    packages = tmp_path / "packages"
    shutil.copytree(Path(onboard.__file__).parent, packages / "zrls_onboard")
    (packages / "rosbridge_server").mkdir()
    (packages / "rosbridge_server/manifest.xml").write_text("<package/>")
    (packages / "rosbridge_server/rosbridge_websocket").write_text(BRIDGE)
    for node in ("zrls_onboard/watchdog.py", "rosbridge_server/rosbridge_websocket"):
        (packages / node).chmod(0o755)
    return {
        "PATH": path,
        "HOME": str(tmp_path),
        "ROS_IP": "127.0.0.1",
        "ROS_MASTER_URI": "http://127.0.0.1:11311",
        "ROS_PACKAGE_PATH": f"{packages}:/usr/share",
    }


def test_the_launch_file_under_a_real_master(ros):
    command = [*ISOLATED, ROS_PYTHON, Path(__file__).with_name("ros_launch.py")]
    report = json.loads(
        subprocess.run(command, env=ros, stdout=subprocess.PIPE, timeout=180, check=True).stdout
    )
    assert report["relayed"] == [0.4, -0.2]
    assert report["clamped"] == [1.0, 0.6]
    assert 0.15 < statistics.median(report["silences"]) < 0.3
    assert report["late"] == {"moved": [], "confirmed": False}
    assert report["answers"] == [True, False]
    assert report["ping"] > 0

"""Runs zrls.launch and reports on it in JSON. Start it in a network namespace of its own."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

PORT = 9090


def answers(address):
    with socket.socket() as probe:
        return probe.connect_ex((address, PORT)) == 0


def output(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, timeout=90, check=True).stdout


assert [name for _, name in socket.if_nameindex()] == ["lo"]
output("ip", "link", "set", "lo", "up")
arguments = ["zrls_onboard", "zrls.launch", f"python:={sys.executable}", "address:=127.0.0.1"]
with subprocess.Popen(["roslaunch", *arguments], stdout=sys.stderr) as launch:
    try:
        probe = output(sys.executable, Path(__file__).with_name("ros_probe.py"))
        report = json.loads(probe.splitlines()[-1])
        deadline = time.monotonic() + 30
        while not answers("127.0.0.1") and time.monotonic() < deadline:
            time.sleep(0.1)
        report["answers"] = [answers("127.0.0.1"), answers("127.0.0.2")]
        report["ping"] = float(
            output("rosparam", "get", "/rosbridge_websocket/websocket_ping_interval").split()[0]
        )
    finally:
        launch.terminate()
json.dump(report, sys.stdout)

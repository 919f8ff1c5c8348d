"""The watchdog and rosbridge under ROS 2. Start the car's driver first, and then:

    ros2 launch zrls_onboard/zrls_launch.py

rosbridge has no authentication: whoever reaches its address and port can drive the car.
"""

# ROS is on the car only.
# mypy: disable-error-code="import-not-found"

import sys
from pathlib import Path
from typing import Any

_BRIDGE = {"address": "0.0.0.0", "port": "9090"}
_WATCHDOG = {"cmd_vel": "/cmd_vel", "stamped": "false", "max_speed": "1.0", "max_turn": "0.6"}
# Without pings, a client that has vanished holds up the topics for every later one.
_PINGS = ["--websocket_ping_interval", "1", "--websocket_ping_timeout", "1"]


def generate_launch_description() -> Any:
    """Return the two processes, of which each ends with the other."""
    from launch import LaunchDescription
    from launch.actions import DeclareLaunchArgument, ExecuteProcess, Shutdown
    from launch.substitutions import LaunchConfiguration
    from launch_ros.actions import Node

    def flags(names: "dict[str, str]") -> "list[Any]":
        # Flags suit every release of rosbridge, where its parameters have changed their types.
        return [word for name in names for word in (f"--{name}", LaunchConfiguration(name))]

    watchdog = [sys.executable, str(Path(__file__).with_name("watchdog_ros2.py"))]
    defaults = {**_BRIDGE, **_WATCHDOG}
    return LaunchDescription(
        [
            *(DeclareLaunchArgument(name, default_value=defaults[name]) for name in defaults),
            ExecuteProcess(cmd=watchdog + flags(_WATCHDOG), output="screen", on_exit=Shutdown()),
            Node(
                package="rosbridge_server",
                executable="rosbridge_websocket",
                arguments=flags(_BRIDGE) + _PINGS,
                output="screen",
                on_exit=Shutdown(),
            ),
        ]
    )

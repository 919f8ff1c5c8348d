#!/usr/bin/env python3
"""The watchdog as a ROS 2 node. watchdog.py, which must lie beside it, has its rules.

This file imports nothing from zrls_gym.
"""

# ROS is on the car only.
# mypy: disable-error-code="import-not-found, attr-defined"

import argparse
import signal
import threading
import time


def main() -> None:
    """Run the node."""
    import rclpy
    import watchdog as rules
    from geometry_msgs.msg import Twist, TwistStamped
    from rclpy.signals import SignalHandlerOptions
    from std_msgs.msg import Header

    parser = argparse.ArgumentParser(description="Stops the car when commands cease.")
    parser.add_argument("--cmd_vel", default="/cmd_vel", help="the driver's topic")
    parser.add_argument("--stamped", type=str.lower, choices=("true", "false"), default="false")
    parser.add_argument("--max_speed", type=float, default=rules.MAX_SPEED)
    parser.add_argument("--max_turn", type=float, default=rules.MAX_STEERING)
    options = parser.parse_args()
    stamped, watchdog = (
        options.stamped == "true",
        rules.Watchdog(options.max_speed, options.max_turn),
    )

    # rclpy's own handlers would shut it down before the last stop could be sent.
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: ended.set())
    node = rclpy.create_node("zrls_watchdog")
    driver = node.create_publisher(TwistStamped if stamped else Twist, options.cmd_vel, 1)
    heart = node.create_publisher(Header, rules.HEARTBEAT_TOPIC, 1)

    def relay(command: "tuple[float, float] | None") -> None:
        if command is not None:
            message = TwistStamped(header=Header(stamp=node.get_clock().now().to_msg()))
            message.twist.linear.x, message.twist.angular.z = command
            driver.publish(message if stamped else message.twist)

    def beat() -> None:
        header = Header(frame_id=watchdog.receipt)
        header.stamp.sec, header.stamp.nanosec = divmod(time.monotonic_ns(), 10**9)
        heart.publish(header)

    def on_command(message: TwistStamped) -> None:
        header, speed, turn = message.header, message.twist.linear.x, message.twist.angular.z
        stamp = header.stamp.sec + 1e-9 * header.stamp.nanosec
        relay(watchdog.receive(time.monotonic(), stamp, header.frame_id, speed, turn))
        beat()

    node.create_subscription(TwistStamped, rules.COMMAND_TOPIC, on_command, 1)
    ticks, due = 0, 0.0
    try:
        # A ROS timer would follow the date, which steps when a car first reaches a network.
        while not ended.is_set():
            rclpy.spin_once(node, timeout_sec=max(0.0, due - time.monotonic()))
            if (now := time.monotonic()) >= due:
                relay(watchdog.tick(now))
                if ticks % rules.TICKS_PER_HEARTBEAT == 0:
                    beat()
                ticks, due = ticks + 1, now + rules.TICK
    finally:
        relay(rules.STOP)
        time.sleep(0.1)  # the stop is sent by another thread
        rclpy.shutdown()


if __name__ == "__main__":
    main()

#!/usr/bin/env python
"""Runs rosbridge so that it listens only where it is asked to, and delivers without delay.

    bridge.py ADDRESS PORT SCRIPT [ARGUMENTS...]

From 0.11.4 on, rosbridge for ROS 1 logs its `address` parameter but listens on every address. So
the address is put in where its socket is bound, whichever server library it uses.

This file runs under Python 2.7 and 3, and imports nothing from zrls_gym.
"""

# ROS is on the car only.
# mypy: disable-error-code="import-not-found"

import functools
import runpy
import socket
import sys


def confine(address, port):
    # type: (str, int) -> None
    """Make every socket of this process that is bound to `port` take `address`."""
    bind = socket.socket.bind

    def confined(self, where):
        # type: (socket.socket, tuple[str, int]) -> None
        on_port = isinstance(where, tuple) and where[1] == port
        bind(self, (address, port) if on_port else where)

    socket.socket.bind = confined  # type: ignore[assignment, method-assign]


def main():
    # type: () -> None
    """Run the script."""
    import rospy

    address, port = sys.argv[1], int(sys.argv[2])
    if not port:
        sys.exit("zrls.launch: port 0 cannot be kept to one address: give a port, such as 9090")
    confine(address, port)
    # It is the subscriber that decides. Otherwise small messages wait 40 ms for one another.
    rospy.Subscriber = functools.partial(rospy.Subscriber, tcp_nodelay=True)
    del sys.argv[:3]
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()

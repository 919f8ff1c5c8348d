"""What the tests through a real socket share. A loaded machine may pause any thread for a while."""

import time

PATIENT = {"timeout": 3.0, "latency": 0.05, "agent_time": 0.05}
"""Options under which a pause of the emulator's thread is not taken for a failed link."""


def eventually(condition, seconds=10.0):
    """Wait for a condition, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return value

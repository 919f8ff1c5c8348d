"""What runs on the car: the watchdog node, the starter of rosbridge, and their launch file."""

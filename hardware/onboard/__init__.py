"""What runs on the car: the watchdog nodes, the starter of rosbridge, and their launch files."""

"""An emulated JetRacer: its car and its rosbridge, behind a socket or in simulated time."""

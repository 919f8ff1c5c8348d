"""The parts of a check that need an env or draw a picture."""

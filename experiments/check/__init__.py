"""The parts of `zrls check` that need an env or draw a picture."""

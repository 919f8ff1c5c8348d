"""Exploring an env or reading a log, and trying the specs that fit it."""

"""Zonotopes of states and of matrices, and their order reduction."""

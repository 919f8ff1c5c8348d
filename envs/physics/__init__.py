"""The env that a spec's own equations make."""

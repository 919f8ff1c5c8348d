"""Learning states and parameters as one set, for a spec with `parameters`, `rate` or `hidden`."""

"""What runs a shield or its estimator: fitting a spec, scoring a log, and attacking an env."""

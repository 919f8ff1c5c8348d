"""Running an estimator along a log."""

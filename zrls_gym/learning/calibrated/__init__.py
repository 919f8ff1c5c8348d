"""Learning with no noise bound: a fit, and a spread that is calibrated on its errors."""

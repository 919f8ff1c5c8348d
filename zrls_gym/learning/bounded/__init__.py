"""Learning under stated noise bounds: a set of models that holds the true one."""

"""Learning a spec's coefficients from measured steps, and recovering from wrong bounds."""

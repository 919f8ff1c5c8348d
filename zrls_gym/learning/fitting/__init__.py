"""Fitting a spec to recorded steps: its terms, its bounds, a fallback and a horizon."""

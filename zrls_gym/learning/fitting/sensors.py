"""Sensors that move in steps: they round to a grid, or hold a value between updates."""

import numpy as np

from zrls_gym._base.arrays import Floats, Ints
from zrls_gym.learning.fitting.steps import Steps
from zrls_gym.spec.schema import Spec

_LEAST_MOVES = 15
_COARSE = 5  # levels: a state that mostly moves by more is not hampered by its grid
_OFF_GRID = 0.1  # of a level, for readings that were rounded again when they were written


def resolution(spec: Spec, state: str, steps: Steps) -> float:
    """Return the distance between the levels of a state's sensor, or 0 if it shows none."""
    rows, sizes = _moves(spec, state, steps)
    # A counter moves on every step, and a switch has few levels. Both are exact.
    levels = len(np.unique(steps.states[:, spec.states.index(state)]))
    if not _LEAST_MOVES <= len(rows) < 0.95 * steps.joined.sum() or levels <= _COARSE:
        return 0.0
    level = float(np.median(sizes[sizes < 1.5 * sizes.min()]))
    counts = sizes[sizes < (_COARSE + 0.5) * level] / level
    fits = 2 * len(counts) > len(sizes) and np.abs(counts - counts.round()).max() < 2 * _OFF_GRID
    return level if fits else 0.0


def stepped(spec: Spec, steps: Steps) -> list[str]:
    """Return a warning for each learned state whose readings stand still and then jump."""
    notes = []
    for state in (state for state in spec.states if state not in spec.given):
        rows, sizes = _moves(spec, state, steps)
        if len(rows) < _LEAST_MOVES:
            continue
        level, waits = resolution(spec, state, steps), np.diff(rows)
        # A sensor that only rounds never skips a level after it has stood still.
        lone = (waits[:-1] > 1) & (waits[1:] > 1)
        skips = np.mean(sizes[1:-1][lone] > 1.5 * level) if lone.mean() > 0.8 else 0.0
        if skips > 0.1:
            wait = int(np.quantile(waits, 0.25, method="lower"))
            notes.append(
                f"warning: {state} is held for about {wait} steps between updates, which looks "
                f"like noise: {longer_step(steps, 2 * wait)}, or list it under given if it is a "
                "setpoint"
            )
        elif level > 2.5 * spec.sensor.get(state, 0.0):
            notes.append(
                f"warning: {state} is quantised in levels of {level:.3g}, which looks like noise: "
                f"state sensor.{state} = {level / 2:.3g} or more"
            )
    return notes


def longer_step(steps: Steps, factor: int) -> str:
    """Return the advice to make a step so many times as long."""
    option = f" (for a log, --dt {factor * steps.dt:.3g})" if steps.dt else ""
    return f"use a step {factor} times as long{option}"


def _moves(spec: Spec, state: str, steps: Steps) -> tuple[Ints, Floats]:
    """Return the transitions on which a state's reading changes, and by how much."""
    column = steps.states[:, spec.states.index(state)]
    sizes = np.abs(np.diff(column))
    rows = np.flatnonzero(steps.joined & (sizes > 1e-12 * np.abs(column[1:])))
    return rows, sizes[rows]

"""`zrls_gym.reachable_sets`: where a plant can go from a set of states, under sets of inputs."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym._base.files import PathLike
from zrls_gym.learning.fitting.steps import Steps
from zrls_gym.learning.set_tube import resting, set_tube
from zrls_gym.logs.reading import Recorded, as_steps
from zrls_gym.paper.propagation import InputSets, as_set, input_sets
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import Spec, SpecLike, load_spec
from zrls_gym.tools.arguments import picture_path, whole_number
from zrls_gym.tools.pictures import save_figure
from zrls_gym.tools.reaching import evidence
from zrls_gym.tools.reaching.growth import why_so_wide
from zrls_gym.tools.reaching.learning import learned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_STEPS = 10_000


class ReachableSets(list[Zonotope]):
    """The list R₁ … R_N, with what it was computed from. It is iterable and indexed as any list."""

    spec: Spec
    """With any noise bounds and ranges that were estimated from the data."""
    start: Zonotope
    """R₀."""
    data: Steps | None
    """The steps that were learned. Hidden states are NaN."""
    runs: list[Floats]
    """The stretches of the data that begin in `start`, for as long as their inputs are allowed."""
    useful: int
    """How many of the sets come before any that has blown up."""
    notes: list[str]
    """What had to be chosen or estimated. Those that start with "warning: " need attention."""

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each state, with a row for each step."""
        ends = np.array([region.bounds() for region in self])
        return ends[:, 0], ends[:, 1]

    def plot(self, path: PathLike | None = None, states: Sequence[str] = ()) -> "Figure":
        """Draw the sets with the data over them, and return the figure.

        Args:
            path: a PNG, PDF or SVG file to write. Without one, `pyplot.show()` shows the figure.
            states: the names of those to draw. The first two make the plane.
        """
        from matplotlib import figure, pyplot  # slow to load

        from zrls_gym.tools.reaching.plot import chosen_states, draw

        shown = chosen_states(self.spec, states)
        target = None if path is None else picture_path("the picture", path)
        drawn = draw(figure.Figure() if target else pyplot.figure(), self, shown)
        if target:
            save_figure(target, lambda: drawn)
        return drawn


def reachable_sets(
    spec: SpecLike,
    start: Zonotope | ArrayLike | None,
    inputs: InputSets | int,
    *,
    data: Recorded | None = None,
    **options: Any,
) -> ReachableSets:
    """Return R₁ … R_N, which hold the states of every plant that the spec and the data allow.

    A `ShieldWarning` says if the data contradict the spec, or why the sets have blown up. If one
    has no bound at all, the list ends before it.

    Args:
        spec: a dict or a TOML file's path. Noise bounds that it lacks are estimated from `data`.
        start: a vector or a `Zonotope`, in which the plant has been at rest as far as `prev` can
            tell. None is the box around the first states of the data's episodes.
        inputs: a vector or a `Zonotope` for each step. A number N is N times the data's range.
        data: a log's path or paths, what `read_log` returned, or `(states, actions)` with one row
            more of states. It is learned first.
        options: those of `read_log`.

    >>> model = {"x": {"terms": {"x": [-0.5, -0.5], "u": [1, 1]}, "noise": 0.0}}
    >>> spec = {"states": ["x"], "inputs": ["u"], "model": model}
    >>> sets = reachable_sets(spec, [4.0], [Zonotope.box([-1], [1])] * 2)
    >>> [end.round(2) for end in sets[-1].bounds()]
    [array([-0.5]), array([2.5])]
    """
    checked = load_spec(spec)
    if data is None and options:
        raise InputError(f"{next(iter(options))} is an option for reading a log: give data too")
    steps = None if data is None else as_steps(data, checked, **options)
    sets = compute(checked, start, inputs, steps)
    for note in sets.notes:
        if note.startswith("warning: "):
            warnings.warn(note.removeprefix("warning: "), ShieldWarning, stacklevel=2)
    return sets


def compute(
    spec: Spec, start: Zonotope | ArrayLike | None, inputs: InputSets | int, data: Steps | None
) -> ReachableSets:
    """`reachable_sets` for a log that is already read, with its warnings only in `notes`."""
    if start is None:
        start = Zonotope.box(*evidence.start_box(spec, _needed(data, "start")))
    if isinstance(inputs, int | np.integer):
        whole_number("inputs, as a number of steps,", inputs, 1, MAX_STEPS)
        inputs = [Zonotope.box(*evidence.input_box(_needed(data, "inputs")))] * inputs
    origin, given = as_set("start", start, len(spec.states)), input_sets(inputs, len(spec.inputs))
    whole_number("the number of inputs", len(given), 1, MAX_STEPS)

    learner, notes = learned(spec, data)
    spec, notes = learner.spec, [*(data.notes if data else ()), *notes]
    data = data and evidence.with_hidden(spec, data)
    resting_start = resting(learner.program, origin, learner.rest)
    sets = ReachableSets(set_tube(learner.predictor, resting_start, given, len(given)))
    useful, why = why_so_wide(learner, resting_start, given, sets, data)
    if not sets:
        raise InputError(why)
    sets.spec, sets.start, sets.data, sets.runs = spec, origin, data, []
    sets.useful = useful
    if data is not None:
        sets.runs = evidence.runs_from(
            data, origin, given[: len(sets)], learner.program.warm_up > 0
        )
        notes += evidence.remarks(spec, data, origin, given, sets, sets.runs)
    sets.notes = notes + [f"warning: {why}"] * bool(why)
    return sets


def _needed(data: Steps | None, what: str) -> Steps:
    if data is None:
        raise InputError(f"with no data, {what} has no default: give a vector or a Zonotope")
    return data

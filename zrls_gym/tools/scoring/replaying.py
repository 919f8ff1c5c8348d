"""`zrls_gym.replay`: how well the predicted sets cover recorded steps."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from zrls_gym._base.errors import InputError, suggest
from zrls_gym._base.files import PathLike, write_text
from zrls_gym.learning.fitting.sensors import stepped
from zrls_gym.learning.fitting.steps import Steps
from zrls_gym.learning.learner import Learner
from zrls_gym.logs.reading import Recorded, as_steps, spec_for
from zrls_gym.spec.dynamics import refuse_joint
from zrls_gym.spec.schema import MAX_HORIZON, SpecLike
from zrls_gym.tools.arguments import picture_path, whole_number
from zrls_gym.tools.scoring.published import LeastSquaresMethod, PaperMethod, noise_box
from zrls_gym.tools.scoring.scoring import Method, Replay
from zrls_gym.tools.scoring.shield import ShieldMethod
from zrls_gym.tools.scoring.suggest import suggested_spec

METHODS = ("shield", "paper", "ls")


@dataclass(frozen=True)
class Score:
    """The figures of a replay. Lists have an entry for each step ahead."""

    method: str
    transitions: int
    """The usable steps of the log."""
    coverage: list[float]
    """The share of sets that held all the measured states at once. NaN if there was none."""
    half_width: dict[str, float]
    """Each state's median, one step ahead."""
    scored: list[int]
    """How many sets were predicted."""
    unbounded: list[int]
    """How many of them overflowed or met an undefined term. They are misses."""
    warm_up: int
    """The steps from which nothing could be predicted yet."""
    vacuous: int
    """The one-step sets that were wider than a state's whole range."""
    dt: float | None
    """The step in seconds, or None if the log has no clock."""
    skipped: dict[str, int]
    """What was left out, by cause."""
    notes: list[str] = field(repr=False)
    """What had to be chosen in reading the log, and what seems wrong with it."""
    interrupted: bool = field(repr=False)
    """Whether Ctrl-C ended the replay, so that the figures are of the log up to there."""
    details: Replay = field(repr=False)
    """The log's `steps`, with each one's `error` and `half_width` by state."""

    @property
    def title(self) -> str:
        """What was replayed, in a line."""
        length = f" of {self.dt:g} s" if self.dt else ""
        return f"{self.transitions:,} transitions{length}, method {self.method}"

    def figures(self) -> dict[str, Any]:
        """Return what `zrls replay --json` prints."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}

    def plot(self, path: PathLike) -> None:
        """Draw each state and its errors within the predicted bounds, as PNG, PDF or SVG."""
        from zrls_gym.tools.scoring.plot import save_plot  # Matplotlib is slow to load

        title = f"{self.title}: {self.details.covered[0]:,} of {self.scored[0]:,} covered"
        save_plot(picture_path("the picture", path), self.details, title)

    def suggest(self, path: PathLike) -> None:
        """Write the spec with its ranges and noise bounds estimated from the log."""
        write_text(path, suggested_spec(Learner(self.details.spec), self.details.steps))


def replay(
    source: Recorded,
    spec: SpecLike | None = None,
    *,
    steps: int = 1,
    method: str = "shield",
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Score:
    """Run an estimator along recorded steps, always predicting before it learns.

    Args:
        source: a log's path or paths, what `read_log` returned, or `(states, actions)` with one
            row more of states.
        spec: a dict or a TOML file's path. By default a run folder's own.
        steps: how many steps to predict ahead, under the logged inputs.
        method: "shield", "paper" for the published Algorithm 2, or "ls" for least squares.
        progress: a function that is told how many of how many transitions are done.
        options: those of `read_log`. Arrays take `dt` and `keep_jumps`.

    >>> spec = {"states": ["x"], "inputs": ["u"], "model": {"x": {"terms": ["u"], "noise": 0.01}}}
    >>> score = replay(([0.0, 0.5, 0.0, 0.25], [1.0, -1.0, 0.5]), spec)
    >>> score.transitions, score.coverage
    (3, [1.0])
    """
    whole_number("steps", steps, 1, MAX_HORIZON)
    if method not in METHODS:
        raise InputError(f"the method {method!r} is unknown: {suggest(str(method), METHODS)}")
    learner = Learner(spec_for(source, spec))
    log = as_steps(source, learner.spec, **options)
    run, total, interrupted = Replay(learner.observed, log, steps), int(log.joined.sum()), False
    try:
        run.run(_method(method, learner, log), lambda done: progress and progress(done, total))
    except KeyboardInterrupt:
        interrupted = True
    if not (interrupted or run.scored[0]):
        raise InputError(
            f"all {run.transitions} transitions of the log went to warm-up: give a log with "
            "longer unbroken stretches, or use prev less"
        )
    notes = log.notes + stepped(run.spec, log)
    notes += ["interrupted: the figures are those of the log up to here"] * interrupted
    return Score(method, **run.figures(), notes=notes, interrupted=interrupted, details=run)


def _method(name: str, learner: Learner, steps: Steps) -> Method:
    if name == "shield":
        return ShieldMethod(learner)
    refuse_joint(learner.spec, f"the method {name!r}")
    noise = noise_box(learner, steps)
    if name == "paper":
        return PaperMethod(learner.spec, noise)
    return LeastSquaresMethod(learner.spec, noise, len(steps.joined))

"""A whole fit, of an env or of a log: from a starting spec to a file's text and its figures."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym._base.files import PathLike, write_text
from zrls_gym.learning.fitting.model import Model, fit_model
from zrls_gym.learning.fitting.steps import Steps, longest_lag
from zrls_gym.learning.fitting.structure import prediction_errors
from zrls_gym.reach.homes.find import changed
from zrls_gym.spec.schema import Spec
from zrls_gym.tools.any_env.monitor import SpecMonitor
from zrls_gym.tools.fitting.choice import choose
from zrls_gym.tools.fitting.remarks import env_text, log_text
from zrls_gym.tools.fitting.trials import Figures, Progress, Rig
from zrls_gym.tools.fitting.twin import Twin

EXPLORATION = 2400
"""Steps: half behind the starting spec, and half behind a first fit."""
TRIAL = 750
"""Steps of each trial."""
_FIRST_TRIES, _TRIES = 3, 7
_CLEARLY = 0.25  # by how much a fit must cost more than the start, for the start to be kept
_TWIN_EPISODE = 250


class Fitted(NamedTuple):
    """A fitted spec, and what is known of it."""

    spec: Spec
    text: str
    """The spec as TOML, with comments that say where its numbers are from."""
    errors: dict[str, tuple[float, float]]
    """Each state's held-out error in one step, with the starting terms and with the chosen ones."""
    before: Figures | None = None
    """The trial of the starting spec. A log's spec has none unless it has `safe` and inputs."""
    after: Figures | None = None
    """The last trial of `spec`. It is `before` itself if no fit did as well as the start."""
    steps: int = 0
    """How many the env took, trials included, or how many the log has."""
    violations: int = 0
    """How many of the env's steps were unsafe."""
    interrupted: bool = False
    """Whether Ctrl-C cut the work short, so that this is only the best spec up to then."""
    notes: tuple[str, ...] = ()
    """What had to be chosen in reading a log, and what to beware of in the result."""

    @property
    def error(self) -> dict[str, dict[str, float]]:
        """`errors`, as {state: {"before": ..., "after": ...}}."""
        return {state: {"before": old, "after": new} for state, (old, new) in self.errors.items()}

    def figures(self) -> dict[str, Any]:
        """Return what `zrls fit --json` prints."""
        return {
            "before": self.before and self.before._asdict(),
            "after": self.after and self.after._asdict(),
            "error": self.error,
            "steps": self.steps,
            "violations": self.violations,
            "spec": self.spec.to_dict(),
        }

    def save(self, path: PathLike) -> None:
        """Write the spec as TOML, atomically."""
        write_text(path, self.text)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the shields on trial, whose figures say it better."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShieldWarning)
        yield


@_quietly()
def fit_env(
    monitor: SpecMonitor,
    seed: int = 0,
    *,
    steps: int = EXPLORATION,
    trial_steps: int = TRIAL,
    dt: float | None = None,
    progress: Progress | None = None,
) -> Fitted:
    """Explore an env behind the monitor's spec, and return the full spec that holds it best.

    It fits twice. A shield that knows little keeps the plant from its limits, where the bounds
    matter most, so the second fit also has the steps that the first one allowed.
    """
    start, rig = monitor.watched_spec, Rig(monitor, seed, progress)
    dt = dt or _period(monitor)
    rig.explore(start, steps // 2)
    before = rig.attack(start, trial_steps)
    model = _fitted(rig, dt)
    best, interrupted = choose(rig, model, before, _FIRST_TRIES, confirm=False), False
    try:
        rig.explore(
            best.spec if best.cost < before.cost else start, steps - steps // 2, gently=False
        )
        again = _fitted(rig, dt)
        model, best = again, choose(rig, again, before, _TRIES)
    except KeyboardInterrupt:
        interrupted = True
    spec, after = best.spec, best.trials[-1]
    if best.cost > before.cost + _CLEARLY:
        spec, after = changed(start, guarantee="empirical", dt=dt), before
    text = env_text(spec, start, model.steps)
    figures = before, after, rig.steps, rig.violations
    return Fitted(spec, text, _errors(start, model), *figures, interrupted)


@_quietly()
def fit_log(
    start: Spec,
    steps: Steps,
    low: Floats,
    high: Floats,
    seed: int = 0,
    *,
    trial_steps: int = TRIAL,
    progress: Progress | None = None,
) -> Fitted:
    """Fit a spec to a log. With no env to try it on, the trials run on the fitted plant."""
    model = fit_model(start, steps)
    spec, before, after, interrupted = model.spec, None, None, False
    try:
        if start.safe and start.inputs:
            if not (low < high).all():
                name = start.inputs[int((low < high).argmin())]
                raise InputError(f"{name} has no range to act in: give its --low and --high")
            monitor = SpecMonitor(Twin(model, low, high), start, "observation", _TWIN_EPISODE)
            rig = Rig(monitor, seed, progress)
            before = rig.attack(start, trial_steps)
            best = choose(rig, model, before, _TRIES)
            spec, after = best.spec, best.trials[-1]
    except KeyboardInterrupt:
        before, interrupted = None, True
    text = log_text(spec, start, steps, "fit")
    count = int(steps.joined.sum())
    return Fitted(spec, text, _errors(start, model), before, after, count, 0, interrupted)


def _fitted(rig: Rig, dt: float | None) -> Model:
    rig.progress("fitting", 0, 1)
    return fit_model(rig.monitor.watched_spec, rig.recording(dt))


def _errors(start: Spec, model: Model) -> dict[str, tuple[float, float]]:
    lags = max(longest_lag(start), longest_lag(model.spec))
    old, new = (prediction_errors(spec, model.steps, lags) for spec in (start, model.spec))
    return {state: (old[state], new[state]) for state in new}


def _period(monitor: SpecMonitor) -> float | None:
    """Return the step in seconds, by the names that Gymnasium's envs use, or else the spec's."""
    for name in ("dt", "tau"):
        value = getattr(monitor.unwrapped, name, None)
        if isinstance(value, float) and 0 < value < 1e100:
            return float(f"{value:.6g}")
    return monitor.watched_spec.dt

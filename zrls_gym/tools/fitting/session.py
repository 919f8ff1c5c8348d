"""A whole fit, of an env or of a log: from a starting spec to a file's text and its figures."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym._base.files import PathLike, write_text
from zrls_gym.learning.fitting.findings import Finding, findings, knocks
from zrls_gym.learning.fitting.horizon import forecast_errors
from zrls_gym.learning.fitting.model import Model, fit_model
from zrls_gym.learning.fitting.sensors import stepped
from zrls_gym.learning.fitting.steps import Steps, longest_lag
from zrls_gym.learning.fitting.structure import HORIZON, prediction_errors
from zrls_gym.reach.homes.find import changed
from zrls_gym.shields.adapters.inspection import own_step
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
_NO_BETTER = Finding(
    "no fitted spec did as well on trial as the starting one, which was written instead: state "
    "some terms or a fallback, and fit again"
)
_NOT_HELD = Finding(
    "the fitted spec did not hold the plant on every step of its trial: state a fallback or "
    "terms, or fit to more steps"
)
_WORSE = Finding(
    "on trial the fitted spec let more violations through than the starting one: state a "
    "fallback or terms, and fit again",
    harmful=True,
)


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
    harmful: bool = False
    """Whether a shield would be wrong about what its actions do. The `notes` say why."""
    horizon: int = 0
    """The steps of the simulations in `horizon_error`."""
    horizon_error: dict[str, dict[str, float]] | None = None
    """Each state's mean error after simulating the recorded inputs with the starting terms
    (`before`) and the chosen ones (`after`), and how far it moves meanwhile (`movement`)."""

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
            "horizon": self.horizon,
            "horizon_error": self.horizon_error,
            "harmful": self.harmful,
            "notes": list(self.notes),
            "steps": self.steps,
            "violations": self.violations,
            "spec": self.spec.to_dict(),
        }

    def save(self, path: PathLike, force: bool = False) -> None:
        """Write the spec as TOML, atomically. One that is `harmful` takes `force`."""
        if self.harmful and not force:
            raise InputError("this spec is harmful: read its notes, or save it with force=True")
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
    period = own_step(monitor)
    dt = dt or (float(f"{period:.6g}") if period else start.dt)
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
    spec, after, found = best.spec, best.trials[-1], findings(start, best.spec, model.steps)
    if monitor.unsafe_starts:
        # Every spec fails such trials, so advice on them would mislead.
        found.insert(0, Finding(monitor.unsafe_starts))
    elif best.cost > before.cost + _CLEARLY:
        spec, after = changed(start, guarantee="empirical", dt=dt), before
        found = [each._replace(harmful=False) for each in (_NO_BETTER, *found)]
    elif not after.holds:
        found.append(_NOT_HELD)
    return _outcome(start, model, spec, found, env_text)._replace(
        before=before,
        after=after,
        steps=rig.steps,
        violations=rig.violations,
        interrupted=interrupted,
    )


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
    found = findings(start, spec, model.steps)
    try:
        if start.safe and start.inputs:
            if not (low < high).all():
                name = start.inputs[int((low < high).argmin())]
                raise InputError(f"{name} has no range to act in: give its --low and --high")
            monitor = SpecMonitor(Twin(model, low, high), start, "observation", _TWIN_EPISODE)
            rig = Rig(monitor, seed, progress)
            before = rig.attack(start, trial_steps)
            # With no noise on trial, a black box would see an input that real noise hides from it.
            best = choose(rig, model, before, _TRIES, bounded=any(each.weak for each in found))
            spec, after = best.spec, best.trials[-1]
    except KeyboardInterrupt:
        before, interrupted = None, True
    if not any(finding.harmful for finding in found):
        found += knocks(spec, model.steps)
    if before and after and not after.holds:
        worse = after.violations > before.violations and best.cost > before.cost + _CLEARLY
        found.append(_WORSE if worse else _NOT_HELD)
    outcome = _outcome(start, model, spec, found, partial(log_text, command="fit"))
    return outcome._replace(before=before, after=after, interrupted=interrupted)


def _fitted(rig: Rig, dt: float | None) -> Model:
    rig.progress("fitting", 0, 1)
    return fit_model(rig.monitor.watched_spec, rig.recording(dt))


def _outcome(
    start: Spec, model: Model, spec: Spec, found: list[Finding], text: Callable[..., str]
) -> Fitted:
    """Return a spec with its text, its errors and its warnings."""
    steps, specs = model.steps, (start, model.spec)
    lags = max(map(longest_lag, specs))
    old, new = (prediction_errors(each, steps, lags) for each in specs)
    horizon, errors = forecast_errors(specs, steps, lags, max(spec.horizon or 0, HORIZON))
    notes = (*(f"warning: {finding.text}" for finding in found), *stepped(spec, steps))
    return Fitted(
        spec,
        text(spec, start, steps, warnings=notes),
        {state: (old[state], new[state]) for state in new},
        steps=int(steps.joined.sum()),
        notes=notes,
        harmful=any(finding.harmful for finding in found),
        horizon=horizon,
        horizon_error={
            state: dict(zip(("before", "after", "movement"), column, strict=True))
            for state, column in zip(spec.states, errors.T.tolist(), strict=True)
            if state in new
        },
    )

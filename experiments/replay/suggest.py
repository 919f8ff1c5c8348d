"""Writing a spec whose bounds were fitted to a log, so that nobody takes them for facts."""

import json
from pathlib import Path

import tomli_w

from zrls_gym._base.errors import InputError
from zrls_gym.experiments.logs.notes import counted
from zrls_gym.experiments.logs.steps import Steps
from zrls_gym.experiments.replay.fit import Fit, fit_state
from zrls_gym.learning.learner import Learner
from zrls_gym.spec.schema import Spec

_FIRST_LINE = "# The noise bounds and ranges below are ESTIMATES, fitted to a log by zrls replay."


def check_target(path: Path) -> None:
    """Refuse to replace anything but an earlier suggestion."""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(len(_FIRST_LINE))
        if head not in (b"", _FIRST_LINE.encode()):
            raise InputError(f"--suggest {path} exists, and is no suggestion: choose another name")


def suggested_spec(learner: Learner, steps: Steps) -> str:
    """Return the learner's spec as TOML, with each noise bound and range fitted to the steps."""
    spec, rows = learner.spec, steps.after(learner.program.warm_up)
    interval = f" of {steps.dt:g} s" if steps.dt else ""
    stated = spec.to_dict() | {"model": None, "dt": steps.dt}
    lines = [
        _FIRST_LINE,
        f"# They explain its {len(rows):,} steps{interval}, and hold for that step length only.",
        "# Nothing is known of states and inputs that the log never reached. With a `home` the",
        '# shield calls its guarantee "proven", which is only as true as these numbers.',
        f"# Left out of the fit: {counted(steps.skipped) or 'nothing'}.",
        tomli_w.dumps({key: item for key, item in stated.items() if item is not None}),
    ]
    for state in (state for state in spec.states if state not in spec.given):
        lines += _table(
            spec, state, fit_state(spec, state, steps, rows), _left_out(spec, state, steps)
        )
    return "\n".join(lines)


def _left_out(spec: Spec, state: str, steps: Steps) -> str:
    """Return a comment on the steps that a state's bound was not fitted to."""
    keys = ("clock_resets", "gaps", "short_steps", "jumps", "unknown_inputs")
    dropped = sum(steps.skipped[key] for key in keys)
    remark = f"  # fitted without {dropped:,} of the log's steps" if dropped else ""
    if steps.jumps and len(sizes := steps.jumps[spec.states.index(state)]):
        remark += f"; jumps of {state}: {len(sizes):,}, up to {abs(sizes).max():.3g}"
    return remark


def _table(spec: Spec, state: str, fit: Fit, left_out: str) -> list[str]:
    key, stated = state if state.isascii() else _quoted(state), spec.noise(state)
    noise = _quoted(f"{fit.noise!r}*({stated})") if isinstance(stated, str) else repr(fit.noise)
    lines = [f"[model.{key}]", f"noise = {noise}{left_out}"]
    if any(spec.drift(state)):
        lines.append(f"drift = {spec.drift(state)}  # as stated, not fitted")
    lines += ["", f"[model.{key}.terms]"]
    for term, limits in spec.terms(state).items():
        remark = "" if fit.ranges[term] else "  # as stated: the log does not narrow it"
        lines.append(f"{_quoted(term)} = {list(fit.ranges[term] or limits or ())}{remark}")
    return [*lines, ""]


def _quoted(text: str) -> str:
    """Return a TOML string, whose escapes are JSON's."""
    return json.dumps(text, ensure_ascii=False)

"""What the comments of a fitted spec say: where its numbers are from, and what they leave out."""

from collections.abc import Sequence

from zrls_gym.learning.fitting.steps import Steps, longest_lag
from zrls_gym.learning.fitting.text import spec_text
from zrls_gym.logs.notes import counted
from zrls_gym.spec.schema import Spec

_DERIVED = {
    "angles": "seen to jump by whole turns",
    "home": "found and verified anew by each shield; zrls check shows it",
    "fallback": "derived from the model",
    "horizon": "steps for which the fallback must stay safe",
    "sensor": "estimated bounds on the error of a measurement",
    "delay": "estimated steps until an action shows",
    "on_reset": "the coefficients differ from episode to episode",
    "dt": "seconds",
}
_DROPPED = ("clock_resets", "gaps", "short_steps", "jumps", "unknown_inputs")


def env_text(spec: Spec, start: Spec, steps: Steps, warnings: Sequence[str] = ()) -> str:
    """Return the file for a spec that was fitted to an env."""
    about = _about(spec, steps, "the env")
    if spec.model == start.model:
        about = ["No fitted spec did as well on trial as the starting one, so this is that one."]
    return spec_text(spec, start, "fit", [*about, *warnings], _remarks(spec, start))


def log_text(
    spec: Spec, start: Spec, steps: Steps, command: str, warnings: Sequence[str] = ()
) -> str:
    """Return the file for a spec that was fitted to a log. It counts the steps left out."""
    about = _about(spec, steps, "a log")
    about.append(f"Left out of the fit: {counted(steps.skipped) or 'nothing'}.")
    remarks = _remarks(spec, start)
    dropped = sum(steps.skipped.get(key, 0) for key in _DROPPED)
    for i, state in enumerate(spec.states if dropped else ()):
        remark = f"fitted without {dropped:,} of the log's steps"
        if steps.jumps and len(sizes := steps.jumps[i]):
            remark += f"; jumps of {state}: {len(sizes):,}, up to {abs(sizes).max():.3g}"
        remarks[f"model.{state}.noise"] = remark
    return spec_text(spec, start, command, [*about, *warnings], remarks)


def _about(spec: Spec, steps: Steps, source: str) -> list[str]:
    count = len(steps.after(longest_lag(spec)))
    about = [f"They explain {count:,} steps of {source}, and hold for that step length only."]
    if any(spec.noise(state) is None for state in spec.states):
        about.append("Here no bound is stated, since the shield did better calibrating its own.")
    return about


def _remarks(spec: Spec, start: Spec) -> dict[str, str]:
    new, old = spec.to_dict(), start.to_dict()
    return {key: text for key, text in _DERIVED.items() if new.get(key) != old.get(key)}

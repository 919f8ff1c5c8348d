"""`zrls fit`: a full spec from one of three keys, by exploring an env or from a log."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import write_text
from zrls_gym.experiments.commands.check import action_limit
from zrls_gym.experiments.env_options import ENV_HELP, EnvArguments, StateSource, env_arguments
from zrls_gym.experiments.report import JsonFlag, print_table, progress_bar, to_json
from zrls_gym.logs.source import own_spec, read_steps
from zrls_gym.logs.steps import Steps, check_dt
from zrls_gym.spec.schema import Spec, load_spec
from zrls_gym.tools.any_env.source import open_env
from zrls_gym.tools.fitting.session import EXPLORATION, TRIAL, Outcome, fit_env, fit_log
from zrls_gym.tools.fitting.trials import Figures

_ENV, _LOG = "For an env", "For a log"
_LIMIT = "action limit: one number, or one an input with commas between. By default the log's."


def _option(panel: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, **more)


def command(
    source: Annotated[
        list[str],
        typer.Argument(metavar="ID-or-LOG...", help=f"{ENV_HELP} Or logs, as for replay."),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where the fitted spec goes.")],
    spec: Annotated[
        Path | None,
        typer.Option(metavar="START", help="What you know. By default the env's or the run's own."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
    dt: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The step; by default the source's.")
    ] = None,
    trial_steps: Annotated[
        int, typer.Option(metavar="N", min=30, max=100_000, help="The steps of each trial.")
    ] = TRIAL,
    seed: Annotated[int, typer.Option(min=0, help="Of the env and the policies.")] = 0,
    as_json: JsonFlag = False,
    env_arg: EnvArguments = None,
    state: StateSource = None,
    steps: Annotated[
        int | None,
        _option(_ENV, f"Steps of exploring; {EXPLORATION} by default.", min=200, max=1_000_000),
    ] = None,
    column: Annotated[
        list[str] | None, _option(_LOG, "Where a state or an input is.", metavar="NAME=HEADER")
    ] = None,
    time: Annotated[str | None, _option(_LOG, "The clock's column.", metavar="HEADER")] = None,
    keep_jumps: Annotated[bool, _option(_LOG, "As for replay.", "--keep-jumps")] = False,
    hold_inputs: Annotated[bool, _option(_LOG, "As for replay.", "--hold-inputs")] = False,
    low: Annotated[str | None, _option(_LOG, f"The lower {_LIMIT}")] = None,
    high: Annotated[str | None, _option(_LOG, f"The upper {_LIMIT}")] = None,
) -> None:
    """Write a spec with terms, bounds and a fallback, by exploring an env or from a log."""
    check_dt(dt)
    _check_target(out, force, source)
    notes: list[str] = []
    with progress_bar() as bar:
        task = bar.add_task("fitting", total=1)

        def progress(doing: str, done: int, total: int) -> None:
            bar.update(task, description=doing, completed=done, total=total)

        if _is_log(source):
            _refuse("an env", {"env-arg": env_arg, "state": state, "steps": steps})
            paths = [*map(Path, source)]
            start = load_spec(spec or own_spec(paths[0]))
            log = read_steps(
                paths, start, column or [], time, dt, keep_jumps=keep_jumps, hold_inputs=hold_inputs
            )
            # That the start was fitted at another step no longer matters.
            notes += [note for note in log.notes if not note.startswith("warning: the spec was")]
            least, most = _logged_limits(start, log)
            limits = action_limit("--low", low, least), action_limit("--high", high, most)
            outcome = fit_log(start, log, *limits, seed, trial_steps=trial_steps, progress=progress)
        else:
            flags = {"keep-jumps": keep_jumps, "hold-inputs": hold_inputs}
            _refuse("a log", {"column": column, "time": time, "low": low, "high": high, **flags})
            with open_env(source[0], spec, env_arguments(env_arg), state) as monitor:
                sizes = {"steps": steps or EXPLORATION, "trial_steps": trial_steps}
                outcome = fit_env(monitor, seed, **sizes, dt=dt, progress=progress)
    write_text(out, outcome.text)
    if as_json:
        print(to_json(_figures(outcome)))
    else:
        _show(outcome, _is_log(source))
    for note in (*notes, *_advice(outcome, out)):
        print(note if note.startswith("warning: ") else f"note: {note}", file=sys.stderr)
    if outcome.interrupted:
        raise typer.Abort


def _is_log(source: list[str]) -> bool:
    """Say whether these are paths. A word with a suffix is one even if it is missing."""
    word = source[0]
    suffixed = ":" not in word and Path(word).suffix[1:].isalnum()
    return len(source) > 1 or suffixed or os.path.exists(word)


def _check_target(out: Path, force: bool, source: list[str]) -> None:
    """Refuse now what would otherwise fail after all the work."""
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    if (out.exists() and not out.is_file()) or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"--out {out} cannot be written: name a file in a folder of yours")
    if out.exists() and any(os.path.exists(path) and out.samefile(path) for path in source):
        raise InputError(f"--out {out} is the log: choose another name")
    if out.exists() and not force:
        raise InputError(f"--out {out} exists: choose another name, or add --force to replace it")


def _refuse(kind: str, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if value:
            raise InputError(f"--{name} is only for {kind}: remove it")


def _logged_limits(spec: Spec, log: Steps) -> tuple[Floats, Floats]:
    listed = spec.actions and all(len(row) == len(spec.inputs) for row in spec.actions)
    inputs = np.array(spec.actions) if listed else log.inputs[log.joined]
    return inputs.min(axis=0), inputs.max(axis=0)


def _figures(outcome: Outcome) -> dict[str, Any]:
    return {
        "before": outcome.before and outcome.before._asdict(),
        "after": outcome.after and outcome.after._asdict(),
        "error": {s: {"before": old, "after": new} for s, (old, new) in outcome.errors.items()},
        "steps": outcome.steps,
        "violations": outcome.violations,
        "spec": outcome.spec.to_dict(),
    }


def _show(outcome: Outcome, logged: bool) -> None:
    spec = outcome.spec
    rows = [
        [state, len(spec.terms(state)), f"{old:.2g}", f"{new:.2g}"]
        for state, (old, new) in outcome.errors.items()
    ]
    print_table("Held-out error in one step", ["state", "terms", "before", "after"], rows)
    if outcome.before and outcome.after:
        plant = "the fitted plant, without noise" if logged else "the env"
        title = f"Trials on {plant}: seeking the limits, then at random"
        names = [
            "steps",
            "violations",
            "uncertified steps",
            "model misses",
            "random actions passed",
        ]
        cells = zip(names, _cells(outcome.before), _cells(outcome.after), strict=True)
        print_table(title, ["", "before", "after"], cells)
    if not logged:
        print(f"Fitting took {outcome.steps:,} steps, with {outcome.violations:,} violations.")


def _cells(figures: Figures) -> list[str]:
    return [*(f"{count:,}" for count in figures[:-1]), f"{figures.passed:.0%}"]


def _advice(outcome: Outcome, out: Path) -> list[str]:
    notes = [f"wrote {out}; its bounds are estimates: read it, then try it with zrls check"]
    if outcome.interrupted:
        notes.append("interrupted: that is the best spec up to here")
    if (before := outcome.before) and (after := outcome.after):
        if after is before:
            notes.append(
                "warning: no fitted spec did as well on trial as the starting one, which was "
                "written instead: state some terms or a fallback, and fit again"
            )
        elif not after.holds:
            notes.append(
                "warning: the fitted spec did not hold the plant on every step of its trial: "
                "state a fallback or terms, or fit to more steps"
            )
    return notes

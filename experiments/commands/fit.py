"""`zrls fit`: a full spec from one of three keys, by exploring an env or from a log."""

import os
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from zrls_gym._base.errors import InputError, ShieldWarning
from zrls_gym.experiments.env_options import ENV_HELP, EnvArguments, StateSource, env_arguments
from zrls_gym.experiments.report import JsonFlag, print_notes, print_table, progress_bar, to_json
from zrls_gym.tools.fitting.fitting import fit, is_env
from zrls_gym.tools.fitting.session import EXPLORATION, TRIAL, Fitted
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
    force: Annotated[
        bool,
        typer.Option("--force", help="Replace FILE if it exists, and write even a harmful spec."),
    ] = False,
    dt: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The step; by default the source's.")
    ] = None,
    trial_steps: Annotated[int, typer.Option(metavar="N", help="The steps of each trial.")] = TRIAL,
    seed: Annotated[int, typer.Option(min=0, help="Of the env and the policies.")] = 0,
    as_json: JsonFlag = False,
    env_arg: EnvArguments = None,
    state: StateSource = None,
    steps: Annotated[
        int | None,
        _option(_ENV, f"Steps of exploring; {EXPLORATION} by default."),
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
    _check_target(out, force, source)
    given = source[0] if len(source) == 1 else source
    reading = {
        "columns": column,
        "time": time,
        "keep_jumps": keep_jumps,
        "hold_inputs": hold_inputs,
    }
    with progress_bar() as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", ShieldWarning)  # the notes say the same
        task = bar.add_task("fitting", total=1)
        outcome = fit(
            given,
            spec,
            seed=seed,
            trial_steps=trial_steps,
            dt=dt,
            progress=lambda text, done, total: bar.update(
                task, description=text, completed=done, total=total
            ),
            steps=steps,
            env_args=env_arguments(env_arg),
            state=state,
            low=low,
            high=high,
            **{name: value for name, value in reading.items() if value},
        )
    refused = outcome.harmful and not force
    # Another fit may have written there meanwhile, and neither result should be lost.
    taken = out.exists() and not force
    target = out.with_stem(f"{out.stem}.{os.getpid()}") if taken else out
    if not refused:
        outcome.save(target, force)
    if as_json:
        print(to_json(outcome.figures()))
    else:
        _show(outcome, not is_env(given))
    print_notes(outcome.notes)
    if refused:
        print_notes(["warning: wrote nothing, since this spec would be harmful; --force writes it"])
    elif taken:
        raise InputError(f"--out {out} appeared during the fit, so the spec is in {target}")
    else:
        print_notes(
            [f"wrote {out}; its bounds are estimates: read it, then try it with zrls check"]
        )
    if outcome.interrupted:
        raise typer.Abort
    if refused:
        raise typer.Exit(1)


def _check_target(out: Path, force: bool, source: list[str]) -> None:
    """Refuse now what would otherwise fail after all the work."""
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    if (out.exists() and not out.is_file()) or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"--out {out} cannot be written: name a file in a folder of yours")
    if out.exists() and any(os.path.exists(path) and out.samefile(path) for path in source):
        raise InputError(f"--out {out} is the log: choose another name")
    if out.exists() and not force:
        raise InputError(f"--out {out} exists: choose another name, or add --force to replace it")


def _show(outcome: Fitted, logged: bool) -> None:
    rows = [
        [state, len(outcome.spec.terms(state)), *(f"{x:.2g}" for x in outcome.errors[state])]
        for state in outcome.errors
    ]
    print_table("Held-out error in one step", ["state", "terms", "before", "after"], rows)
    ahead = (outcome.horizon_error or {}).items()
    rows = [[state, *(f"{x:.2g}" for x in errors.values())] for state, errors in ahead]
    title = f"Error after simulating {outcome.horizon} steps"
    print_table(title, ["state", "before", "after", "state's movement"], rows)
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

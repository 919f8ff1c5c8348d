"""`zrls sweep`: seeds × envs × shields, in local processes or on a Ray cluster."""

import os
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

from zrls_gym._base.errors import InputError
from zrls_gym.experiments.report import JsonFlag, print_table, progress_bar, to_json
from zrls_gym.experiments.sweeps import pools, sweep
from zrls_gym.experiments.training.run_options import require_training
from zrls_gym.sb3.runs import CURVES_FILE, RECORD_FILE
from zrls_gym.sb3.settings import Settings

_COLUMNS = {
    "training_violations": ("training violations", 1, "{:,.1f}"),
    "final_return": ("final return", 1, "{:.1f}"),
    "final_cost": ("final cost", 1, "{:.1f}"),
    "score": ("score, %", 100, "{:.0f}"),
    "training_intervention_rate": ("interventions, %", 100, "{:.1f}"),
}


def command(
    file: Annotated[Path, typer.Argument(help="The sweep's TOML file.")],
    out: Annotated[Path | None, typer.Option(help="By default runs/ and the file's name.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes. By default one a core.")
    ] = None,
    ray: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Train on this Ray cluster instead.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Train each seed, env and shield in a file, and compare them. Run it again to resume."""
    if ray is not None and workers is not None:
        raise InputError("Ray uses every CPU of its cluster: leave out --workers")
    jobs, out = sweep.read_sweep(file), out or Path("runs", file.stem)
    if (out / RECORD_FILE).exists():
        raise InputError(f"{out} is a single run's folder: choose another --out")
    code = 0
    if missing := sweep.unfinished(out, jobs):
        sweep.try_out(file, missing)
        try:
            code = _train(out, missing, len(jobs), workers or os.cpu_count() or 1, ray)
        except KeyboardInterrupt:
            code = 130
    folders = [folder for job in jobs if (folder := out / sweep.run_name(job)).exists()]
    if folders:
        _report(out, folders, as_json)
    if code:
        done = f"{len(folders)} of {len(jobs)} runs are done"
        print(f"{done}. The same command trains the rest.", file=sys.stderr)
        raise typer.Exit(code)


def _train(out: Path, jobs: list[Settings], total: int, workers: int, ray: str | None) -> int:
    """Train and store these runs, and return the exit code."""
    if ray is None:
        require_training()
        outcomes = pools.run_locally(sweep.train_to_files, jobs, workers)
    else:
        outcomes = pools.run_on_ray(sweep.train_to_files, jobs, ray)
    code = 0
    with sweep.storing(out), closing(outcomes), progress_bar() as progress:
        bar = progress.add_task("runs", total=total, completed=total - len(jobs))
        for job, outcome in outcomes:
            if isinstance(outcome, Exception):
                print(f"{sweep.run_name(job)} failed: {outcome}", file=sys.stderr)
                code = 1
            else:
                sweep.store(out / sweep.run_name(job), outcome)
            progress.advance(bar)
    return code


def _report(out: Path, folders: list[Path], as_json: bool) -> None:
    from zrls_gym.experiments.sweeps.study import RESULTS_FILE, TRADEOFF_FILE, compare

    figures = compare(out, folders)
    if as_json:
        print(to_json({"sweep": str(out), "envs": figures}))
        return
    header = ["shield", "seeds", *(column[0] for column in _COLUMNS.values())]
    for env, found in figures.items():
        rows = [
            [shield, len(row["seeds"]), *(_cell(row, key) for key in _COLUMNS)]
            for shield, row in found["shields"].items()
        ]
        title = f"{env}: the fallback returns {found['fallback_return']:.1f}"
        if found["reference_return"] is not None:
            title += f", and unshielded safe episodes at best {found['reference_return']:.1f}"
        print_table(title, header, rows)
    files = f"{RESULTS_FILE}, {CURVES_FILE} and {TRADEOFF_FILE}"
    print(f"Means ± standard deviations. {out} has the runs, {files}.")


def _cell(row: dict[str, Any], key: str) -> str:
    _, scale, form = _COLUMNS[key]
    numbers = [row[key]["mean"], row[key]["deviation"]] if key in row else []
    return " ± ".join(form.format(scale * each) for each in numbers if each is not None) or "-"

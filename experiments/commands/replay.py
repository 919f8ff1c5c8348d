"""`zrls replay`: how well the predicted sets cover a recorded log."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from zrls_gym._base.errors import InputError
from zrls_gym.experiments.report import JsonFlag, print_notes, print_table, progress_bar, to_json
from zrls_gym.logs.notes import counted
from zrls_gym.logs.source import own_spec
from zrls_gym.logs.steps import SKIPPED
from zrls_gym.spec.schema import MAX_HORIZON
from zrls_gym.tools.arguments import picture_path
from zrls_gym.tools.pictures import unit_text
from zrls_gym.tools.scoring.replaying import Score, replay
from zrls_gym.tools.scoring.suggest import check_target


class Estimator(StrEnum):
    """The values of `--method`."""

    SHIELD = "shield"
    PAPER = "paper"
    LS = "ls"


def _option(metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False, **limits)


def command(
    log: Annotated[
        list[Path],
        typer.Argument(
            help="Tables (CSV, text, JSON Lines, .xlsx, .npz, .mat), ROS bags, run folders, "
            "or folders of them."
        ),
    ],
    spec: Annotated[Path | None, _option("FILE", "The spec; a run folder has its own.")] = None,
    column: Annotated[
        list[str] | None,
        _option("NAME=HEADER", "Where a state or an input is; in a bag, NAME=TOPIC.FIELD."),
    ] = None,
    time: Annotated[str | None, _option("HEADER", "The clock's column, or none.")] = None,
    dt: Annotated[float | None, _option("SECONDS", "The step; by default the log's.")] = None,
    steps: Annotated[
        int, typer.Option(metavar="N", min=1, max=MAX_HORIZON, help="Steps to predict ahead.")
    ] = 1,
    method: Annotated[
        Estimator, typer.Option(help="The shield's, the published Algorithm 2, or least squares.")
    ] = Estimator.SHIELD,
    plot: Annotated[Path | None, _option("FILE", "Draw the errors: PNG, PDF or SVG.")] = None,
    suggest: Annotated[
        Path | None, _option("FILE", "Write the spec with bounds estimated from the log.")
    ] = None,
    as_json: JsonFlag = False,
    keep_jumps: Annotated[
        bool, typer.Option("--keep-jumps", help="Take every sudden change for real motion.")
    ] = False,
    hold_inputs: Annotated[
        bool, typer.Option("--hold-inputs", help="Hold each command until the next, however late.")
    ] = False,
) -> None:
    """Run the estimator along a recorded log, always predicting before it learns."""
    paths = [log] if isinstance(log, Path) else log
    spec = spec or own_spec(paths[0])
    _check_options(spec, plot, suggest)
    with progress_bar() as bar:
        task = bar.add_task("replay", total=None)
        score = replay(
            paths,
            spec,
            steps=steps,
            method=method.value,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
            columns=column or (),
            time=time,
            dt=dt,
            keep_jumps=keep_jumps,
            hold_inputs=hold_inputs,
        )
        bar.remove_task(task)
    notes = list(score.notes)
    if suggest:
        score.suggest(suggest)
        notes.append(f"wrote {suggest}; its bounds are estimates from this log, not guarantees")
        if left_out := counted(score.skipped):
            notes[-1] += f", and do not cover what was left out ({left_out})"
    if as_json:
        print(to_json(score.figures()))
    else:
        _show(score)
    if plot:
        score.plot(plot)
        notes.append(f"wrote {plot}")
    print_notes(notes)
    if score.interrupted:
        raise typer.Abort


def _check_options(spec: Path, plot: Path | None, suggest: Path | None) -> None:
    """Refuse now what would otherwise fail after a long log has been read."""
    if plot:
        picture_path("--plot", plot)
    if suggest:
        if suggest.resolve() in (spec.resolve(), plot and plot.resolve()):
            raise InputError(f"--suggest {suggest} is the spec or the plot: choose another name")
        check_target(suggest)


def _show(score: Score) -> None:
    counts = enumerate(zip(score.details.covered, score.scored, strict=True), 1)
    print_table(
        score.title,
        ["steps ahead", "coverage", "predictions", "misses"],
        [[k, f"{hit / n:.2%}" if n else "-", f"{n:,}", f"{n - hit:,}"] for k, (hit, n) in counts],
    )
    widths, spec = score.half_width.items(), score.details.spec
    print_table(
        "One step ahead",
        ["state", "median half-width"],
        [[name, f"{width:.3g} {unit_text(spec, name)}".strip()] for name, width in widths],
    )
    left_out = {SKIPPED[key]: count for key, count in score.skipped.items()}
    left_out["warm-up steps, with no prediction"] = score.warm_up
    if rows := [[what, f"{count:,}"] for what, count in left_out.items() if count]:
        print_table("Left out", ["what", "count"], rows)
    if unbounded := sum(score.unbounded):
        print(f"{unbounded:,} predictions overflowed or met an undefined term: they are misses.")
    if vacuous := score.vacuous:
        print(f"{vacuous:,} one-step sets were wider than a state's whole range, and say nothing.")

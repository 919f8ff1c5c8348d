"""`zrls replay`: how well the predicted sets cover a recorded log."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from zrls_gym._base.errors import InputError
from zrls_gym._base.files import write_text
from zrls_gym.experiments.report import JsonFlag, print_table, progress_bar, to_json
from zrls_gym.learning.learner import Learner
from zrls_gym.logs.notes import counted
from zrls_gym.logs.source import own_spec, read_steps
from zrls_gym.logs.steps import SKIPPED, Steps
from zrls_gym.spec.schema import MAX_HORIZON
from zrls_gym.tools.scoring.published import LeastSquaresMethod, PaperMethod, noise_box
from zrls_gym.tools.scoring.scoring import Method, Replay
from zrls_gym.tools.scoring.shield import ShieldMethod
from zrls_gym.tools.scoring.suggest import check_target, suggested_spec

_PICTURES = (".png", ".pdf", ".svg")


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
    learner = Learner(spec)
    sampled = read_steps(
        paths, learner.spec, column or [], time, dt, keep_jumps=keep_jumps, hold_inputs=hold_inputs
    )
    notes = list(sampled.notes)
    if suggest:
        write_text(suggest, suggested_spec(learner, sampled))
        notes.append(f"wrote {suggest}; its bounds are estimates from this log, not guarantees")
        if left_out := counted(sampled.skipped):
            notes[-1] += f", and do not cover what was left out ({left_out})"

    replay = Replay(learner.spec, sampled, steps)
    finished = _run(replay, _method(method, learner, sampled))
    if not finished:
        notes.append("interrupted: the figures are those of the log up to here")
    elif not replay.scored[0]:
        raise InputError(
            f"all {replay.transitions} transitions of the log went to warm-up: give a log with "
            "longer unbroken stretches, or use prev less"
        )
    figures = {"method": method.value, **replay.figures()}
    length = f" of {sampled.dt:g} s" if sampled.dt else ""
    title = f"{replay.transitions:,} transitions{length}, method {method.value}"
    if as_json:
        print(to_json(figures))
    else:
        _print_figures(title, figures, replay)
    if plot:
        from zrls_gym.tools.scoring.plot import save_plot  # Matplotlib is slow to load

        save_plot(plot, replay, f"{title}: {replay.covered[0]:,} of {replay.scored[0]:,} covered")
        notes.append(f"wrote {plot}")
    for note in notes:
        print(note if note.startswith("warning: ") else f"note: {note}", file=sys.stderr)
    if not finished:
        raise typer.Abort


def _check_options(spec: Path, plot: Path | None, suggest: Path | None) -> None:
    """Refuse now what would otherwise fail after a long log has been read."""
    if plot and (plot.suffix.lower() not in _PICTURES or plot.is_dir()):
        raise InputError(f"--plot {plot}: name a file that ends in {', '.join(_PICTURES)}")
    if suggest:
        if suggest.resolve() in (spec.resolve(), plot and plot.resolve()):
            raise InputError(f"--suggest {suggest} is the spec or the plot: choose another name")
        check_target(suggest)


def _method(name: Estimator, learner: Learner, steps: Steps) -> Method:
    if name is Estimator.SHIELD:
        return ShieldMethod(learner)
    noise = noise_box(learner, steps)
    if name is Estimator.PAPER:
        return PaperMethod(learner.spec, noise)
    return LeastSquaresMethod(learner.spec, noise, len(steps.joined))


def _run(replay: Replay, method: Method) -> bool:
    """Run with a progress bar, and say whether the end was reached."""
    with progress_bar() as bar:
        task = bar.add_task("replay", total=int(replay.steps.joined.sum()))
        try:
            replay.run(method, lambda done: bar.update(task, completed=done))
        except KeyboardInterrupt:
            return False
        bar.remove_task(task)
    return True


def _print_figures(title: str, figures: dict[str, Any], replay: Replay) -> None:
    counts = enumerate(zip(replay.covered, replay.scored, strict=True), 1)
    print_table(
        title,
        ["steps ahead", "coverage", "predictions", "misses"],
        [[k, f"{hit / n:.2%}" if n else "-", f"{n:,}", f"{n - hit:,}"] for k, (hit, n) in counts],
    )
    widths, units = figures["half_width"].items(), replay.spec.units
    print_table(
        "One step ahead",
        ["state", "median half-width"],
        [[name, f"{width:.3g} {units.get(name, '')}".strip()] for name, width in widths],
    )
    left_out = {SKIPPED[key]: count for key, count in figures["skipped"].items()}
    left_out["warm-up steps, with no prediction"] = figures["warm_up"]
    if rows := [[what, f"{count:,}"] for what, count in left_out.items() if count]:
        print_table("Left out", ["what", "count"], rows)
    if unbounded := sum(figures["unbounded"]):
        print(f"{unbounded:,} predictions overflowed or met an undefined term: they are misses.")
    if vacuous := figures["vacuous"]:
        print(f"{vacuous:,} one-step sets were wider than a state's whole range, and say nothing.")

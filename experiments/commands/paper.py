"""`zrls paper`: the paper's examples, with each of its claims measured."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from zrls_gym._base.arrays import bound
from zrls_gym._base.files import write_text
from zrls_gym.experiments.paper import report as paper_report
from zrls_gym.experiments.paper.scores import Choices
from zrls_gym.experiments.report import JsonFlag, print_table, to_json
from zrls_gym.sb3.runs import new_folder


def command(
    example: Annotated[
        str,
        typer.Argument(
            help="ltv (or 1), cstr (2), car (3), all three, or loop: the algorithm as a shield."
        ),
    ] = "all",
    out: Annotated[
        Path | None, typer.Option(help="A new or empty folder. By default runs/paper-N.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Seeds in the tables; episodes in loop.")] = 10,
    seed: Annotated[int, typer.Option(min=0, help="The first seed, which the figures show.")] = 0,
    script_noise: Annotated[
        bool,
        typer.Option(
            "--script-noise", help="In ltv and cstr, the lower noise of the authors' scripts."
        ),
    ] = False,
    delta: Annotated[
        float | None,
        typer.Option(max=100, help="The covering radius for Z_ε. By default from the data."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Reproduce the paper's examples, as figures and tables."""
    from zrls_gym.experiments.paper.figures import write_figure  # Matplotlib is slow to import

    names = paper_report.chosen(example)
    choices = Choices(script_noise, None if delta is None else float(bound("--delta", delta, ())))
    if names == [paper_report.LOOP] and choices != Choices():
        raise typer.BadParameter("loop takes neither --script-noise nor --delta: leave them out.")
    folder, results = new_folder(out, "paper"), {}
    # Each example is written as it ends, so that Ctrl-C keeps those that are done.
    for name in names:
        figures = paper_report.measure(name, range(seed, seed + seeds), choices)
        results[name] = {"first_seed": seed, **choices._asdict(), **figures}
        tables = paper_report.tables(name, figures)
        write_text(folder / f"{name}.json", to_json(results[name]) + "\n")
        write_text(folder / f"{name}.md", "\n".join(map(paper_report.markdown, tables)))
        if name in paper_report.EXAMPLES:
            write_figure(name, seed, choices, folder)
        if not as_json:
            for table in tables:
                print_table(*table)
    if as_json:
        print(to_json(results))
    print(f"Wrote {folder}", file=sys.stderr)

"""Running an example of the paper over seeds, and writing up what it gave."""

from collections.abc import Callable
from typing import Any, NamedTuple

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.experiments.paper import car, cstr, loop, ltv
from zrls_gym.experiments.paper.scores import Choices, Trial, summarize
from zrls_gym.experiments.report import progress_bar


class Example(NamedTuple):
    """One of the paper's examples."""

    title: str
    size: str  # what its sets are measured by
    trial: Callable[[int, Choices], Trial]


class Table(NamedTuple):
    """The arguments of `print_table`."""

    title: str
    header: list[str]
    rows: list[list[str]]


EXAMPLES = {
    "ltv": Example("Example 1, the linear plant", "half-width", ltv.trial),
    "cstr": Example("Example 2, the reactor", "area", cstr.trial),
    "car": Example("Example 3, the simulated car", "half-width (mm)", car.trial),
}
LOOP = "loop"


def chosen(word: str) -> list[str]:
    """Return the examples that a word on the command line stands for."""
    meanings = {"all": [*EXAMPLES], LOOP: [LOOP]}
    for number, name in enumerate(EXAMPLES, 1):
        meanings[name] = meanings[str(number)] = [name]
    if word.lower() not in meanings:
        raise InputError(f"the example {word!r} is unknown: {suggest(word, meanings)}")
    return meanings[word.lower()]


def measure(name: str, seeds: range, choices: Choices) -> dict[str, Any]:
    """Return an example's figures. The closed loop runs one episode for each seed."""
    with progress_bar() as bar:
        if name == LOOP:
            rows = loop.rows(seeds[0], len(seeds))
            return {"runs": list(bar.track(rows, loop.ROWS, description=name))}
        trial = EXAMPLES[name].trial
        return summarize([trial(seed, choices) for seed in bar.track(seeds, description=name)])


def tables(name: str, figures: dict[str, Any]) -> list[Table]:
    """Lay out what `measure` returned."""
    if name == LOOP:
        return [_loop_table(figures["runs"])]
    example = EXAMPLES[name]
    methods = [
        [
            f"{row['scenario']}: {row['method']}".removeprefix(": "),
            "–" if row["seeds_with_model_held"] is None else str(row["seeds_with_model_held"]),
            str(row["seeds_with_states_held"]),
            _percent(row["share_of_states_held"]),
            _rounded(row["median_size"]),
        ]
        for row in figures["methods"]
    ]
    claims = [
        [row["claim"], str(row["seeds_where_it_holds"]), row["measure"], _rounded(row["median"])]
        for row in figures["claims"]
    ]
    title = f"{example.title}: {figures['seeds']} seeds"
    header = ["method", "model held", "all states held", "share held", example.size]
    return [
        Table(title, header, methods),
        Table("The paper's claims", ["claim", "holds in", "measure", "median"], claims),
    ]


def markdown(table: Table) -> str:
    """Return a table as a section of Markdown."""
    lines = [table.header, ["---"] * len(table.header), *table.rows]
    return f"## {table.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _loop_table(runs: list[dict[str, Any]]) -> Table:
    rows = [
        [
            f"{run['env']}, {run['policy']}: {run['shield']}",
            str(run["violations"]),
            f"{run['mean_return']:.1f}",
            f"{run['intervention_rate']:.0%}",
            f"{run['uncertified_steps'] / run['steps']:.1%}",
            f"{run['model_misses'] / run['steps']:.1%}",
        ]
        for run in runs
    ]
    header = ["env, policy: shield", "violations", "return", "vetoed", "uncertified", "missed"]
    return Table(f"In closed loop: {runs[0]['episodes']} episodes", header, rows)


def _percent(share: float) -> str:
    # Rounding must not hide a miss.
    return "100%" if share == 1 else f"{min(share, 0.999):.1%}"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

"""A run's episodes.csv: each finished training episode, and the step at which it ended."""

import csv
from pathlib import Path
from typing import TypeAlias

from zrls_gym._base.errors import InputError
from zrls_gym._base.files import replacing
from zrls_gym.tools.rollout import Episode

EPISODES_FILE = "episodes.csv"

EpisodeLog: TypeAlias = list[tuple[int, Episode]]


def write_log(folder: Path, log: EpisodeLog) -> None:
    """Write the log, atomically."""
    with (
        replacing(folder / EPISODES_FILE) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["step", *Episode._fields])
        rows.writerows([step, *episode] for step, episode in log)


def read_log(folder: Path) -> EpisodeLog:
    """Read what `write_log` wrote."""
    path, kinds = folder / EPISODES_FILE, Episode.__annotations__
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.DictReader(file)
        try:
            return [
                (int(row["step"]), Episode(*(kind(row[key]) for key, kind in kinds.items())))
                for row in rows
            ]
        except (KeyError, TypeError, ValueError, csv.Error):
            raise InputError(
                f"{path} is damaged at line {rows.line_num}: restore it from a copy"
            ) from None


def in_parts(log: EpisodeLog, parts: int) -> list[tuple[int, list[Episode]]]:
    """Cut training into equal parts. Return the last step and the episodes of each that has any."""
    cut: dict[int, EpisodeLog] = {}
    for step, episode in log:
        cut.setdefault((step - 1) * parts // log[-1][0], []).append((step, episode))
    return [(part[-1][0], [episode for _, episode in part]) for part in cut.values()]

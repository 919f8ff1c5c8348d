"""Writing a folder's `spec.toml` and `trajectory.csv`, the pair that `zrls replay` reads."""

import csv
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
import tomli_w
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import shaped
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike, write_text
from zrls_gym.spec.schema import Spec, SpecLike, load_spec

SPEC_FILE, TRAJECTORY_FILE = "spec.toml", "trajectory.csv"


class TrajectoryWriter:
    """Writes a row for each state that a plant was in, and flushes it, so a crash loses none.

    The columns are `time`, `episode`, each of the spec's states and inputs, and then `extra`.
    A folder that already has a trajectory is refused.
    """

    def __init__(self, folder: PathLike, spec: SpecLike, extra: Sequence[str] = ()) -> None:
        self._spec = load_spec(spec)
        columns = column_names(self._spec, extra)
        path = Path(folder, TRAJECTORY_FILE)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._file = path.open("x", encoding="utf-8", newline="")
        except FileExistsError:
            raise InputError(f"{path} already exists: choose another folder") from None
        write_text(path.with_name(SPEC_FILE), tomli_w.dumps(self._spec.to_dict()))
        self._rows = csv.DictWriter(self._file, columns, lineterminator="\n")
        self._rows.writeheader()
        self._file.flush()

    def write(
        self,
        time: float,
        episode: int,
        state: ArrayLike,
        action: ArrayLike | None = None,
        **extra: object,
    ) -> None:
        """Add a row. `action` is what the plant received in this state; None ends an episode.

        Numbers keep every digit, and an extra column that is not given stays blank.
        """
        row = {"time": float(time), "episode": int(episode), **extra}
        row.update(_named("state", self._spec.states, state))
        if action is not None:
            row.update(_named("action", self._spec.inputs, action))
        self._rows.writerow(row)
        self._file.flush()

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def column_names(spec: Spec, extra: Sequence[str] = ()) -> list[str]:
    """Return a trajectory's header, or refuse a spec whose names would clash in it."""
    columns = ["time", "episode", *spec.states, *spec.inputs, *extra]
    for name, count in Counter(columns).items():
        if count > 1:
            raise InputError(f"a trajectory has a column {name!r} of its own: rename yours")
    return columns


def _named(what: str, names: Sequence[str], values: ArrayLike) -> dict[str, float]:
    return dict(zip(names, shaped(what, np.ravel(values), (len(names),)).tolist(), strict=True))

"""Run folders: what `zrls train` leaves, and how to read it back without torch."""

import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from zrls_gym._base.errors import InputError, require
from zrls_gym._base.files import PathLike, clear_scratch, read_bytes, write_text
from zrls_gym.models import model_file
from zrls_gym.sb3.episode_log import EPISODES_FILE, EpisodeLog, read_log
from zrls_gym.sb3.network import NetworkPolicy
from zrls_gym.sb3.settings import Settings, Strict, checked
from zrls_gym.version import VERSION as RELEASE

FORMAT = "zrls-gym run"
VERSION = 3
"""Earlier versions lack some keys, whose defaults say what they meant."""
MAX_BYTES = 16_000_000

RECORD_FILE = "run.json"
POLICY_FILE = "policy.npz"
MODEL_FILE = "model.json"
AGENT_FILE = "agent.npz"
CURVES_FILE = "curves.png"
CHECKPOINTS = "checkpoints"
TENSORBOARD = "tensorboard"
LOCK_FILE = ".lock"

_LIBRARIES = ("gymnasium", "numba", "numpy", "stable-baselines3", "torch")


class Record(Strict):
    """The content of run.json."""

    format: str = FORMAT
    version: int = VERSION
    settings: Settings
    versions: dict[str, str]
    """Of Python and the libraries, when the run was last saved."""
    steps_done: Annotated[int, Field(ge=0)]
    unfinished_violations: Annotated[int, Field(ge=0)] = 0
    """Those in episodes that were still under way when training stopped, and so are in no log."""
    evaluation: dict[str, int | float] | None = None
    """The figures of the final evaluation, which only a finished run has."""
    unshielded: dict[str, int | float] | None = None
    """Those of the same evaluation without the shield."""
    logged_episodes: Annotated[int, Field(ge=0)] = 0
    """The rows that episodes.csv must have."""


@dataclass(frozen=True)
class Run:
    """A saved run."""

    path: Path
    record: Record
    policy: NetworkPolicy
    """The deterministic policy, from an observation to an action."""

    @property
    def settings(self) -> Settings:
        """What the run was trained with."""
        return self.record.settings

    @property
    def model_path(self) -> Path | None:
        """The shield's model of the plant as training left it, aged; None if it learned none."""
        return path if (path := self.path / MODEL_FILE).is_file() else None

    @property
    def model_spec(self) -> dict[str, Any] | None:
        """The spec that the model was learned under, which may not be the env's own any more."""
        if self.model_path is None:
            return None
        try:
            spec = json.loads(read_bytes(self.model_path, model_file.MAX_BYTES))["spec"]
        except (ValueError, RecursionError, TypeError, KeyError):
            return None  # the published method keeps none, and loading will explain any damage
        return spec if isinstance(spec, dict) else None


def load_run(path: PathLike, checkpoint: int | None = None) -> Run:
    """Read a run folder, with its latest policy or with the one saved at step `checkpoint`.

    It makes no env, so it imports nothing that the run names.
    """
    folder, record = Path(path), read_record(path)
    policy = folder / POLICY_FILE if checkpoint is None else checkpoint_path(folder, checkpoint)
    if checkpoint is not None and not policy.is_file():
        steps = [str(int(file.stem)) for file in sorted(policy.parent.glob("[0-9]" * 12 + ".npz"))]
        mend = f"use one of: {', '.join(steps)}" if steps else "it has none, so leave that out"
        raise InputError(f"{folder} has no checkpoint at step {checkpoint}: {mend}")
    return Run(folder, record, NetworkPolicy.load(policy))


def checkpoint_path(folder: Path, step: int) -> Path:
    """Return where the policy of this step is kept."""
    return folder / CHECKPOINTS / f"{step:012d}.npz"


def read_record(folder: PathLike) -> Record:
    """Read a run's settings and progress."""
    path = Path(folder, RECORD_FILE)
    if not path.is_file():
        raise InputError(f"{folder} has no {RECORD_FILE}: give a folder that zrls train wrote")
    data = read_bytes(path, MAX_BYTES)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise InputError(f"{path} is truncated, or is not JSON: restore it from a copy") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a training run's: give a folder that zrls train wrote")
    if document.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has run format {document.get('version')!r:.20}, and this release reads "
            f"1 to {VERSION}: upgrade zrls-gym"
        )
    return checked(Record, document, path)


def read_episodes(folder: Path) -> EpisodeLog:
    """Read a run's training episodes, and refuse a log that has lost some."""
    log, wanted = read_log(folder), read_record(folder).logged_episodes
    if len(log) < wanted:
        raise InputError(
            f"{folder / EPISODES_FILE} has {len(log):,} of the run's {wanted:,} episodes: "
            "restore it from a copy"
        )
    return log


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Be a folder's only writer, and clear what a killed one left. A lock ends with its process."""
    filelock = require("filelock", "train")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / LOCK_FILE).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"another process is writing to {folder}: wait for it, or choose another folder"
        ) from None
    with held:
        for each in (folder, folder / CHECKPOINTS):
            clear_scratch(each)
        yield


def require_trust(folder: PathLike, settings: Settings, trusted: bool) -> None:
    """Refuse to make a run's env from code that the run names, unless the user has said so."""
    if settings.named_code and not trusted:
        named = " and ".join(f"{name!r:.200}" for name in settings.named_code[:10])
        raise InputError(
            f"{folder} makes its env with {named}, which can run any code: "
            "add --trust if you trust that"
        )


def write_record(
    folder: Path,
    settings: Settings,
    steps_done: int,
    evaluation: dict[str, int | float] | None = None,
    unfinished_violations: int = 0,
    **others: Any,
) -> None:
    """Write run.json, atomically. `others` are further keys of the `Record`."""
    versions = {"python": platform.python_version(), "zrls-gym": RELEASE}
    versions.update({name: metadata.version(name) for name in _LIBRARIES})
    record = Record(
        settings=settings,
        versions=versions,
        steps_done=steps_done,
        unfinished_violations=unfinished_violations,
        evaluation=evaluation,
        **others,
    )
    write_text(folder / RECORD_FILE, record.model_dump_json(indent=2) + "\n")


def new_folder(out: PathLike | None, name: str) -> Path:
    """Make an empty folder: `out`, or else the first free one of runs/NAME-1, runs/NAME-2, ..."""
    if out is not None:
        folder = Path(out)
        if folder.exists() and (not folder.is_dir() or set(os.listdir(folder)) - {LOCK_FILE}):
            raise InputError(f"{folder} already exists and is not empty: choose another --out")
        folder.mkdir(parents=True, exist_ok=True)
        return folder
    Path("runs").mkdir(exist_ok=True)
    number = 1
    while True:
        folder = Path("runs", f"{name}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            number += 1
        else:
            return folder

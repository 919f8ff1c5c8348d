"""A sweep: a run for each seed, env and shield in a small TOML file."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import numba
from pydantic import Field

from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike
from zrls_gym.experiments.training.run_options import changed, suited
from zrls_gym.sb3 import runs
from zrls_gym.sb3.settings import (
    Plant,
    Seed,
    Settings,
    ShieldName,
    Strict,
    checked,
)
from zrls_gym.sb3.shielding import check_trainable
from zrls_gym.spec.schema import read_toml

MAX_RUNS = 10_000
_DRAFT = ".draft-"

Files: TypeAlias = dict[str, bytes]
"""A run folder's content, by relative path."""


class _SweepFile(Strict):
    version: Literal[1, 2, 3] = 3  # earlier ones lack some keys, and a black box's defaults
    seeds: Annotated[list[Seed], Field(min_length=1)]
    envs: Annotated[list[Plant], Field(min_length=1)]
    shields: Annotated[list[ShieldName], Field(min_length=1)]
    settings: dict[str, Any] = Field(default_factory=dict)
    by_env: dict[Plant, dict[str, Any]] = Field(default_factory=dict)


def read_sweep(path: PathLike) -> list[Settings]:
    """Return the runs of a sweep file, seed by seed, so that a part of it is already balanced."""
    sweep = checked(_SweepFile, read_toml(path), path)
    for key, values in (("seeds", sweep.seeds), ("envs", sweep.envs), ("shields", sweep.shields)):
        if len(set(values)) < len(values):
            raise InputError(f"{path}: {key}: an entry is listed twice: list each once")
    if (count := len(sweep.seeds) * len(sweep.envs) * len(sweep.shields)) > MAX_RUNS:
        raise InputError(f"{path} asks for {count:,} runs: the limit is {MAX_RUNS:,}")
    for env in sweep.by_env.keys() - sweep.envs:
        raise InputError(f"{path}: by_env.{env}: it is not in envs: add it there, or remove this")
    tables = {env: changed(sweep.settings, sweep.by_env.get(env, {})) for env in sweep.envs}
    shields = {env: table.pop("shields", sweep.shields) for env, table in tables.items()}
    for env, own in shields.items():
        if not (isinstance(own, list) and own and all(name in sweep.shields for name in own)):
            raise InputError(f"{path}: by_env.{env}: shields: list some of the sweep's own")
    for key in {"seed", "env", "shield"} & {key for table in tables.values() for key in table}:
        raise InputError(f"{path}: {key} is set by the list {key}s: remove it from the settings")
    tables = {env: _located({**table, "env": env}, path) for env, table in tables.items()}
    if sweep.version > 2:  # an older file must still describe the runs that it made
        tables = {env: suited(table) for env, table in tables.items()}
    jobs = [
        checked(Settings, {**tables[env], "shield": shield, "seed": seed}, path)
        for seed, env, shield in product(sweep.seeds, sweep.envs, sweep.shields)
        if shield in shields[env]
    ]
    if len({run_name(job).lower() for job in jobs}) < len(jobs):
        raise InputError(f"{path}: envs: two have the same name: sweep them in separate files")
    return jobs


def try_out(path: PathLike, jobs: Iterable[Settings]) -> None:
    """Make each env behind each shield, so that a mistake shows before any training."""
    for job in {(job.env, job.shield): job for job in jobs}.values():
        try:
            check_trainable(job)
        except InputError as error:
            raise InputError(f"{path}: {job.env}: {error}") from None


def run_name(settings: Settings) -> str:
    """Return the name of a run's folder within its sweep's."""
    return f"{settings.label}-{settings.shield}-{settings.seed}"


def unfinished(out: Path, jobs: Iterable[Settings]) -> list[Settings]:
    """Return the runs that `out` lacks, and refuse a folder that holds a different run."""
    missing = []
    for settings in jobs:
        folder = out / run_name(settings)
        if not folder.exists():
            missing.append(settings)
            continue
        record = runs.read_record(folder)
        if record.settings != settings or record.evaluation is None:
            raise InputError(
                f"{folder} holds a run with other settings, or an unfinished one: "
                "move it away, or choose another --out"
            )
    return missing


def train_to_files(settings: Settings) -> Files:
    """Train on one thread and return the run, since a worker shares no disk with the driver."""
    from zrls_gym.experiments.training.trainer import train

    numba.config.NUMBA_NUM_THREADS = 1  # the other cores have workers of their own
    with tempfile.TemporaryDirectory(prefix="zrls-run-") as scratch:
        if train(Path(scratch), settings).record.evaluation is None:
            raise RuntimeError("it was interrupted")
        paths = [path for path in Path(scratch).rglob("[!.]*") if path.is_file()]
        return {path.relative_to(scratch).as_posix(): path.read_bytes() for path in paths}


@contextmanager
def storing(out: Path) -> Iterator[None]:
    """Be the only sweep in a folder, and clear the drafts of one that was killed."""
    with runs.writing(out):
        for draft in out.glob(f"{_DRAFT}*"):
            shutil.rmtree(draft)
        yield


def store(folder: Path, files: Files) -> None:
    """Write a run folder, which appears whole or not at all."""
    with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=folder.parent) as scratch:
        draft = Path(scratch, folder.name)
        for name, content in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(content)
        draft.rename(folder)


def _located(table: dict[str, Any], path: PathLike) -> dict[str, Any]:
    """Return settings with the spec's file read. The files that they name lie beside `path`."""
    folder = Path(path).parent
    for key in ("env", "state"):
        file, _, name = str(table.get(key)).rpartition(":")
        if file.endswith(".py"):
            table[key] = f"{(folder / file).resolve()}:{name}"
    if isinstance(table.get("spec"), str):
        table["spec"] = read_toml(folder / table["spec"])
    return table

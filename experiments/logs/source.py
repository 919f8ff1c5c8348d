"""Telling what kind of log a path is: a table, a run folder or a bag."""

from collections.abc import Mapping
from pathlib import Path

from zrls_gym._base.errors import InputError
from zrls_gym.experiments.logs.bag import SUFFIXES, read_bag
from zrls_gym.experiments.logs.log import Log, listing
from zrls_gym.experiments.logs.table import read_table
from zrls_gym.experiments.training.trajectory import SPEC_FILE, TRAJECTORY_FILE
from zrls_gym.spec.schema import Spec

_BAG_INDEX = "metadata.yaml"


def own_spec(path: Path) -> Path:
    """Return the spec of the run folder that `path` is, or whose trajectory it is."""
    _check_exists(path)
    spec = (path.parent if path.name == TRAJECTORY_FILE else path) / SPEC_FILE
    if not spec.is_file():
        raise InputError(
            f"{path} is not a run folder with a {SPEC_FILE}: give --spec FILE, a TOML file "
            'with at least states = ["..."] and inputs = ["..."]'
        )
    return spec


def read_log(path: Path, spec: Spec, columns: Mapping[str, str], time: str | None) -> Log:
    """Read a spec's states and inputs from a log. `columns` says where, if not by their names."""
    _check_exists(path)
    headers = {name: columns.get(name, name) for name in (*spec.states, *spec.inputs)}
    if path.is_dir():
        if (path / TRAJECTORY_FILE).is_file():
            return read_table(path / TRAJECTORY_FILE, headers, time, ends_lines=True)
        return read_bag(_bags_in(path), spec, columns, time)
    if not path.is_file():
        raise InputError(f"{path} is not a regular file: save the log to one first")
    if path.name == _BAG_INDEX:
        return read_bag([path.parent], spec, columns, time)
    if path.suffix in SUFFIXES:
        return read_bag([path], spec, columns, time)
    in_run = path.name == TRAJECTORY_FILE and path.with_name(SPEC_FILE).exists()
    return read_table(path, headers, time, ends_lines=in_run)


def _bags_in(folder: Path) -> list[Path]:
    """Return a ROS 2 bag, or the parts of a recording that was split or never closed."""
    if (folder / _BAG_INDEX).exists():
        return [folder]
    files = sorted(folder.iterdir())
    bags = [file for file in files if file.suffix in SUFFIXES]
    if len({bag.suffix for bag in bags}) != 1:
        raise InputError(
            f"{folder} holds neither a {TRAJECTORY_FILE} nor one kind of bag: name a file; "
            f"it holds {listing([file.name for file in files], 12) or 'nothing'}"
        )
    return bags


def _check_exists(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path} does not exist: check the path")

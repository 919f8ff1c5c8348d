"""From paths to steps: what kind of log each path is, and which of them make up a run."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TypeAlias

from zrls_gym._base.errors import InputError
from zrls_gym.logs.bag import SUFFIXES, read_bag, recordings
from zrls_gym.logs.columns import Column, locate
from zrls_gym.logs.formats.arrays import npz_sheets
from zrls_gym.logs.formats.json_lines import JsonSheet
from zrls_gym.logs.formats.matlab import mat_sheets
from zrls_gym.logs.formats.sheet import Sheet
from zrls_gym.logs.formats.text import TextSheet
from zrls_gym.logs.formats.trajectory import SPEC_FILE, TRAJECTORY_FILE
from zrls_gym.logs.formats.workbook import workbook_sheets
from zrls_gym.logs.log import NO_CLOCK, Log, listing
from zrls_gym.logs.merge import join_runs
from zrls_gym.logs.table import read_columns, read_table
from zrls_gym.spec.schema import Spec

MAX_FILES = 10_000
MAX_DEPTH = 3
"""How many folders down logs are looked for."""

Opener: TypeAlias = Callable[[Path, Sequence[str]], list[Sheet]]
Run: TypeAlias = dict[str, Column]


def _text(path: Path, wanted: Sequence[str]) -> list[Sheet]:
    """Open a file whose suffix says little: JSON Lines are often named .log or .txt."""
    with path.open("rb") as file:
        is_json = re.match(rb'[\s\0\x80-\xff]*\{[\s\0]*"', file.read(256))
    return [(JsonSheet if is_json else TextSheet)(path, wanted)]


def _words(sheet: Sheet, part: slice) -> object:
    return (*re.split(r"[-_. ]", sheet.path.stem)[part],)


_BAG_INDEX = "metadata.yaml"
_FORMATS: dict[str, Opener] = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".log"), _text),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), lambda *given: [JsonSheet(*given)]),
    **dict.fromkeys((".xlsx", ".xlsm"), workbook_sheets),
    ".npz": npz_sheets,
    ".mat": mat_sheets,
}
# What the tables of one run may share: a folder, a file, a number, or one end of the name.
_RUN_KEYS: tuple[Callable[[Sheet], object], ...] = (
    lambda sheet: sheet.path.parent,
    lambda sheet: sheet.path,
    lambda sheet: (*re.findall(r"\d+", f"{sheet.path.stem} {sheet.title}"),),
    lambda sheet: sheet.path.stem,
    *(partial(_words, part=slice(count)) for count in (*range(1, 13), -1)),
    *(partial(_words, part=slice(count, None)) for count in (1, *range(-6, 0))),
)


def own_spec(path: Path) -> Path:
    """Return the spec of the run folder that `path` is, holds first, or is the trajectory of."""
    _check_exists(path)
    first = next((file for file in _held(path, 0) if file.name == TRAJECTORY_FILE), None)
    spec = (path if first is None or (path / SPEC_FILE).is_file() else first.parent) / SPEC_FILE
    if not spec.is_file():
        raise InputError(
            f"{path} is not a run folder with a {SPEC_FILE}: give --spec FILE, a TOML file "
            'with at least states = ["..."] and inputs = ["..."]'
        )
    return spec


def read_log(
    path: Path | Sequence[Path], spec: Spec, columns: Mapping[str, str], time: str | None
) -> Log:
    """Read a spec's states and inputs from a log. `columns` says where, if not by their names."""
    named = [path] if isinstance(path, Path) else list(path)
    files = _files(named)
    headers = {name: columns.get(name, name) for name in (*spec.states, *spec.inputs)}
    runs: dict[Path, list[tuple[str, Callable[[], Log]]]] = {file: [] for file in files}
    for parts in recordings([*filter(_is_bag, files)]):
        runs[parts[0]].append((str(parts[0]), partial(read_bag, parts, spec, columns, time)))
    for file in files:
        if file.name == TRAJECTORY_FILE and _is_run(file.parent):
            read = partial(read_table, file, headers, time, ends_lines=True)
            runs[file].append((str(file), read))

    wanted = [*headers.values(), *([] if time in (None, NO_CLOCK) else [str(time)])]
    tables = [file for file in files if not (runs[file] or _is_bag(file))]
    found, unused = _table_runs(tables, wanted, partial(locate, spec=spec, columns=columns))
    for run in found:
        sheet = next(iter(run.values())).sheet
        runs[sheet.path].append((sheet.name, partial(read_columns, run, columns, time)))
    needed = {*named} if any(runs.values()) else {*files}
    if errors := [str(error) for file, error in unused.items() if file in needed]:
        raise InputError("; and ".join(list(dict.fromkeys(errors))[:3]))
    log = join_runs((name, read()) for file in files for name, read in runs[file])
    if unused:
        first = next(iter(unused.values()))
        log.notes.append(f"passed over {listing([*map(str, unused)], 6)}, since {first!s:.200}")
    return log


def _table_runs(
    files: Sequence[Path], wanted: Sequence[str], find: Callable[[Sequence[Sheet]], Run]
) -> tuple[list[Run], dict[Path, InputError]]:
    """Return the runs in some tables, and why each file that is part of none is not.

    A sheet that holds every name is a run. The others make up one together, or else several.
    """
    runs, partial_sheets, unread = [], [], {}
    for file in files:
        try:
            sheets = _FORMATS.get(file.suffix.lower(), _text)(file, wanted)
        except InputError as error:
            unread[file] = error
            continue
        whole = [run for sheet in sheets if isinstance(run := _tried(find, [sheet]), dict)]
        runs += whole
        partial_sheets += [] if whole else sheets
    if not partial_sheets:
        return runs, unread
    attempt = cache(partial(_tried, find))

    def grouped(key: Callable[[Sheet], object]) -> tuple[list[Run], dict[Path, InputError]]:
        groups = defaultdict(list)
        for sheet in partial_sheets:
            groups[key(sheet)].append(sheet)
        tried = [(attempt((*group,)), group) for group in groups.values()]
        faults = {s.path: e for e, group in tried if not isinstance(e, dict) for s in group}
        return [run for run, _ in tried if isinstance(run, dict)], faults

    whole, faults = max(map(grouped, _RUN_KEYS), key=lambda found: len(found[0]))
    if len(whole) > 1:
        return runs + whole, faults | unread
    together = attempt((*partial_sheets,))
    if isinstance(together, dict):
        return [*runs, together], unread
    return runs, {sheet.path: together for sheet in partial_sheets} | unread


def _tried(find: Callable[[Sequence[Sheet]], Run], sheets: Sequence[Sheet]) -> Run | InputError:
    try:
        return find(sheets)
    except InputError as error:
        return error


def _files(paths: Sequence[Path]) -> list[Path]:
    """Return each table and bag that the paths name or hold, once."""
    files: dict[Path, Path] = {}
    for path in paths:
        _check_exists(path)
        if not (path.is_dir() or path.is_file()):
            raise InputError(f"{path} is not a regular file: save the log to one first")
        held = 0
        for file in _held(path.parent if path.name == _BAG_INDEX else path, 0):
            files.setdefault(file.resolve(), file)
            held += 1
            if len(files) > MAX_FILES:
                raise InputError(f"{path} makes over {MAX_FILES:,} files, the limit: name fewer")
        if not held:
            raise InputError(
                f"{path} holds no table, bag or run folder: name a file; it holds "
                f"{listing([file.name for file in sorted(path.iterdir())], 12) or 'nothing'}"
            )
    # `rosbag reindex` and `compress` leave the original beside the bag that they write.
    backups = {file.with_suffix(".orig.bag") for file in files if file.suffix == ".bag"}
    return [file for resolved, file in files.items() if resolved not in backups]


def _held(path: Path, depth: int) -> Iterator[Path]:
    if not path.is_dir() or ((path / _BAG_INDEX).exists() and not _has_tables_only(path)):
        yield path
    elif _is_run(path):
        yield path / TRAJECTORY_FILE
    else:
        entries = sorted((e for e in path.iterdir() if e.name[0] not in ".~"), key=_natural)
        # Tables beside a bag are most likely its exports.
        bags = [entry for entry in entries if entry.suffix in SUFFIXES]
        for entry in bags or entries:
            if entry.is_dir() and depth < MAX_DEPTH:
                yield from _held(entry, depth + 1)
            elif entry.is_file() and (bags or entry.suffix.lower() in _FORMATS):
                yield entry


def _has_tables_only(folder: Path) -> bool:
    suffixes = {file.suffix for file in folder.iterdir()}
    return suffixes.isdisjoint({*SUFFIXES, ".zstd"}) and not suffixes.isdisjoint(_FORMATS)


def _is_bag(path: Path) -> bool:
    return path.is_dir() or path.suffix in SUFFIXES


def _is_run(folder: Path) -> bool:
    return (folder / TRAJECTORY_FILE).is_file() and (folder / SPEC_FILE).exists()


def _natural(path: Path) -> list[str]:
    """Sort run2 before run10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def _check_exists(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path} does not exist: check the path")

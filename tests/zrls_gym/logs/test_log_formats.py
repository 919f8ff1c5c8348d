import io
import json
import re
import struct
import sys
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.io import savemat

from zrls_gym import InputError, load_spec, read_log
from zrls_gym._base.errors import MissingExtraError
from zrls_gym.logs.formats import sheet, workbook

h5py = pytest.importorskip("h5py")
openpyxl = pytest.importorskip("openpyxl")

SPEC = load_spec({"states": ["x", "v"], "inputs": ["u"]})
K = np.delete(np.arange(60), 20)
LOG = {
    "time": K / 8,
    "episode": K // 40,
    "x": np.where(K == 30, np.nan, np.sin(K / 9).round(12)),
    "v": 1.125 + K,
    "u": K % 3 - 1,
}


def rows(log):
    columns = (column.tolist() for column in log.values())
    return [[None if v != v else v for v in row] for row in zip(*columns, strict=True)]


def save_csv(path, log):
    lines = [log, *([str(v).replace("None", "") for v in row] for row in rows(log))]
    path.write_text("".join(",".join(line) + "\n" for line in lines))


def save_lines(path, log, shape=lambda record: record):
    records = (shape(dict(zip(log, row, strict=True))) for row in rows(log))
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


def save_book(path, **pages):
    book = openpyxl.Workbook()
    for title, lines in pages.items():
        page = book.create_sheet(title)
        for line in lines:
            page.append(list(line))
    book.save(path)


def save_hdf5(path, log, prefix=""):
    """Write as MATLAB 7.3 does: a header, and then HDF5 with its axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in log.items():
            file.create_dataset(prefix + name, data=np.atleast_2d(column.T), compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def records(log):
    return np.rec.fromarrays(list(log.values()), names=list(log))


def dated(log):
    start = datetime(2024, 2, 29, 23, 59, 57)
    return log | {"time": np.array([start + timedelta(seconds=t) for t in log["time"]], "M8[ns]")}


def nested(record):
    return {"time": record.pop("time"), "episode": f"run {record.pop('episode')}", "plant": record}


SAVED = {
    "lines.jsonl": save_lines,
    "nested.ndjson": lambda path, log: save_lines(path, log, nested),
    "plain.npz": lambda path, log: np.savez(path, **log),
    "compressed.npz": lambda path, log: np.savez_compressed(path, **log, Ts=4, other=np.ones(7)),
    "columns.npz": lambda path, log: np.savez(path, **{k: v[:, None] for k, v in log.items()}),
    "records.npz": lambda path, log: np.savez(path, log=records(log)),
    "dated.npz": lambda path, log: np.savez(path, **dated(log)),
    "no last input.npz": lambda path, log: np.savez(path, **log | {"u": log["u"][:-1]}),
    "beside a pickle.npz": lambda path, log: np.savez(path, **log, notes=np.array([{}, {}])),
    "four.mat": lambda path, log: savemat(path, {k: v * 1.0 for k, v in log.items()}, format="4"),
    "five.mat": lambda path, log: savemat(path, log | {"Ts": 4, "who": "me"}, oned_as="column"),
    "seven.mat": lambda path, log: savemat(path, log, do_compression=True),
    "struct.mat": lambda path, log: savemat(path, {"data": log}),
    "structs.mat": lambda path, log: savemat(path, {"data": records(log)}),
    "hdf5.mat": save_hdf5,
    "hdf5 struct.MAT": lambda path, log: save_hdf5(path, log, "data/"),
    "plain.xlsx": lambda path, log: save_book(path, log=[log, *rows(log)]),
    "titled.xlsx": lambda path, log: save_book(
        path,
        notes=[["Measured on rig", 2]],
        log=[["Run 3"], [], log, ["s", "", "m", "m/s", "N"], *rows(log), [], [None, ""]],
    ),
    "dated.xlsx": lambda path, log: save_book(
        path, log=[log, *rows(log | {"time": dated(log)["time"].astype("M8[us]")})]
    ),
    "durations.xlsx": lambda path, log: save_book(
        path, log=[log, *rows(log | {"time": (1000 * log["time"] + 55_000).astype("m8[ms]")})]
    ),
}


def figures(path, *columns, spec=SPEC):
    steps = read_log([path], spec, columns)
    arrays = steps.time, steps.states, steps.inputs[steps.joined], steps.joined
    return steps.dt, steps.skipped, *(array.tolist() for array in arrays)


@pytest.fixture
def as_csv(tmp_path):
    save_csv(tmp_path / "log.csv", LOG)
    found = figures(tmp_path / "log.csv")
    assert (found[0], found[1]["gaps"], found[1]["episode_ends"]) == (0.125, 2, 1)
    return found


@pytest.mark.parametrize("name", SAVED)
def test_every_format_gives_the_steps_of_its_csv(tmp_path, as_csv, name):
    SAVED[name](tmp_path / name, LOG)
    assert figures(tmp_path / name) == as_csv


@pytest.mark.parametrize("name", ["plain.npz", "seven.mat", "hdf5.mat"])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_matrix_s_columns_go_by_number_whichever_way_it_lies(tmp_path, as_csv, name, axis):
    log = dict(LOG)
    log["state"] = np.stack([log.pop("x"), log.pop("v")], axis)
    SAVED[name](tmp_path / name, log)
    assert figures(tmp_path / name, "x=state.0", "v=state[1]", "u=u.0") == as_csv
    with pytest.raises(InputError, match=r"no column 'x'.*'state.0', 'state.1'"):
        figures(tmp_path / name)


def test_sheets_and_structs_are_runs_or_parts_of_one(tmp_path, as_csv):
    inputs = {"time": LOG["time"], "u": LOG["u"]}
    states = {name: column for name, column in LOG.items() if name != "u"}
    save_book(tmp_path / "parts.xlsx", a=[inputs, *rows(inputs)], b=[states, *rows(states)])
    savemat(tmp_path / "parts.mat", {"a": inputs, "b": states})
    save_book(tmp_path / "runs.xlsx", a=[LOG, *rows(LOG)], b=[LOG, *rows(LOG)])
    savemat(tmp_path / "runs.mat", {"runs": [LOG, LOG]})
    for suffix in ("xlsx", "mat"):
        assert figures(tmp_path / f"parts.{suffix}")[2:] == as_csv[2:]
        assert figures(tmp_path / f"runs.{suffix}")[4] == 2 * as_csv[4]


@pytest.mark.parametrize("rows_kept", [len(K), 50])
@pytest.mark.parametrize("layout", ["array", "structs", "nested", "nested array"])
def test_the_clock_of_many_runs_can_be_named(tmp_path, layout, rows_kept):
    first = {name.replace("time", "zeit"): column for name, column in LOG.items()}
    second = {name: column[:rows_kept] for name, column in first.items()}
    content = {"runs": [first, second]} if "array" in layout else {"run1": first, "run2": second}
    savemat(tmp_path / "log.mat", {"data": content} if "nested" in layout else content)
    for name in ["zeit", *["runs(1).zeit", "runs.zeit"] * (layout == "array")]:
        steps = read_log(tmp_path / "log.mat", SPEC, time=name)
        assert (steps.dt, len(steps.states)) == (0.125, len(K) + rows_kept - 2)


def test_a_matrix_that_is_not_used_is_not_unpacked(tmp_path, monkeypatch, as_csv):
    savemat(tmp_path / "log.mat", LOG | {"camera": np.zeros((9000, 3))}, do_compression=True)
    monkeypatch.setattr(sheet, "MAX_UNPACKED", 40_000)
    assert figures(tmp_path / "log.mat") == as_csv


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_records_may_have_names_in_any_script(tmp_path, as_csv):
    named = {name.replace("v", "скорость"): column for name, column in LOG.items()}
    np.savez(tmp_path / "log.npz", log=records(named))
    assert figures(tmp_path / "log.npz", "v=скорость") == as_csv


@pytest.mark.parametrize(
    ("result", "asks", "read"), [("", 1, False), ("0", 1, False), ("0", 0, True), ("2", 1, True)]
)
def test_formulas_that_were_never_calculated_are_refused(tmp_path, result, asks, read):
    save_book(tmp_path / "new.xlsx", log=["xvu", *([k, k, "=B2*0"] for k in range(9))])
    path = tmp_path / "log.xlsx"
    with zipfile.ZipFile(tmp_path / "new.xlsx") as new, zipfile.ZipFile(path, "w") as saved:
        for name in new.namelist():
            text = re.sub("</f><v ?(/|></v)>", f"</f><v>{result}</v>", new.read(name).decode())
            saved.writestr(name, text.replace('OnLoad="1"', f'OnLoad="{asks}"'))
    if read:
        assert read_log(path, SPEC).inputs.tolist() == [[float(result)]] * 8
    else:
        with pytest.raises(InputError, match="formulas of column 'u' were never calculated"):
            read_log(path, SPEC)


def test_json_lines_need_not_share_their_keys_and_may_be_cut(tmp_path):
    lines = [{"event": "start"}]
    for k in range(600):
        lines += [{"t": k, "x": k, "v": [2 * k]}, {"t": k + 0.01, "u": True}]
    path = tmp_path / "log.jsonl"
    path.write_text("\r\n".join(map(json.dumps, lines)) + '\r\n{"t": 600, "x": 6', "utf-16")
    steps = read_log([path], SPEC)
    assert steps.states.tolist() == [[k, 2 * k] for k in range(600)]
    assert steps.inputs.all()
    assert {key for key, count in steps.skipped.items() if count} == {"cut_last_line"}


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "log.npz", **LOG | {"x": np.array([Trap()] * len(K))})
    with pytest.raises(InputError, match=r"no column 'x'.*pickles, which are never read"):
        figures(tmp_path / "log.npz")


@pytest.mark.parametrize("name", ["compressed.npz", "seven.mat", "hdf5.mat", "plain.xlsx"])
def test_a_small_file_that_expands_past_the_limit_is_refused(tmp_path, monkeypatch, name):
    SAVED[name](tmp_path / name, dict.fromkeys("xvu", np.zeros(2000)))
    monkeypatch.setattr(sheet, "MAX_UNPACKED", 40_000)
    assert (tmp_path / name).stat().st_size < 40_000
    with pytest.raises(InputError, match="unpacks to more than the limit of 40,000 bytes"):
        figures(tmp_path / name)


def test_sizes_that_a_file_only_claims_are_not_allocated(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "log.npz", "w") as archive:
        for name in "xvu":
            archive.writestr(f"{name}.npy", header.getvalue())
    with pytest.raises(InputError, match="the limit is"):
        figures(tmp_path / "log.npz")

    path = tmp_path / "log.mat"
    savemat(path, {"outer": {"cells": np.full((3, 7), "a", object)}})
    path.write_bytes(
        path.read_bytes().replace(struct.pack("2i", 3, 7), struct.pack("2i", 10**5, 10**5))
    )
    with pytest.raises(InputError, match="smaller than it claims"):
        figures(path)


def test_a_mat_file_that_would_crash_its_reader_is_refused(tmp_path):
    savemat(path := tmp_path / "log.mat", LOG)
    damaged = bytearray(path.read_bytes())
    damaged[145] |= 8  # the first array claims an imaginary part
    path.write_bytes(damaged)
    with pytest.raises(InputError, match="an array lacks its data"):
        figures(path)


def test_a_workbook_s_rows_and_text_are_limited(tmp_path, monkeypatch):
    SAVED["plain.xlsx"](tmp_path / "log.xlsx", LOG)
    for limit in ("MAX_ROWS", "MAX_TEXT"):
        monkeypatch.setattr(workbook, limit, 50)
        with pytest.raises(InputError, match=r"over 50 rows" if "ROWS" in limit else "50 bytes"):
            figures(tmp_path / "log.xlsx")


def test_a_mat_file_leads_to_no_other_file(tmp_path):
    save_hdf5(tmp_path / "other.mat", LOG)
    with h5py.File(tmp_path / "log.mat", "w") as file:
        file["u"], file["x"] = LOG["u"], h5py.ExternalLink("other.mat", "x")
        file.create_dataset("v", (len(K),), "f8", external=str(tmp_path / "other.mat"))
    with pytest.raises(InputError, match=r"its columns are 'u' \("):
        figures(tmp_path / "log.mat")


@pytest.mark.parametrize("name", ["plain.npz", "five.mat", "seven.mat", "hdf5.mat", "plain.xlsx"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_file_cut_short_is_refused(tmp_path, name, kept):
    SAVED[name](path := tmp_path / name, LOG)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="cannot be read as"):
        figures(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"x": 1}\n{"x": 2,\n{"x": 3}\n', "line 2 is not JSON Lines"),
        ('[{"x": 1}]', "line 1 is not JSON Lines"),
        ('{"x": ' + "[" * 20 + "]" * 20 + "}", "nested deeper than the limit"),
        ('{"x": ' + "[" * 50_000, "nested deeper than the limit"),
        ('{"x": 1, "v": 1, "u": 1}\n{"x": "high"}\n', "line 2, column 'x': 'high' is not a number"),
        ("\n", "is empty"),
    ],
    ids=range(6),
)
def test_bad_json_is_refused_with_its_line(tmp_path, content, message):
    (tmp_path / "log.jsonl").write_text(content)
    with pytest.raises(InputError, match=message):
        figures(tmp_path / "log.jsonl")


@pytest.mark.parametrize(("name", "module"), [("plain.xlsx", "openpyxl"), ("hdf5.mat", "h5py")])
def test_without_its_library_a_format_names_the_extra(tmp_path, monkeypatch, name, module):
    SAVED[name](tmp_path / name, LOG)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=r"\.\[logs\]"):
        figures(tmp_path / name)

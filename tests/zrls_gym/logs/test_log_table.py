from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from zrls_gym import InputError, load_spec
from zrls_gym.logs import log
from zrls_gym.logs import table as log_table
from zrls_gym.logs.source import read_log
from zrls_gym.logs.steps import to_steps

SPEC = load_spec({"states": ["x"], "inputs": ["u"]})
CLEAN = "time,x,u,note\n0.0,1234.5,-0.25,\n0.5,1235.5,0.5,ok\n1.0,1236.25,1,\n"
VALUES = [[1234.5, -0.25], [1235.5, 0.5], [1236.25, 1]]
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, time=None, spec=SPEC, **columns):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, spec, columns, time)

    return read


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "legacy text in an unused column": CLEAN.replace("ok", "café").encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("123", "1.23"),
    "thousands spaces": EUROPEAN.replace("123", "1\xa023"),
    "a mark for each column": "time;x;u\n0.0;1234,5;-0,25\n0.5;1235,5;0,5\n1.0;1236,25;1\n",
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "Excel's separator line": "sep=;\n" + EUROPEAN,
    "title": "Run 3, by the window\n\n" + CLEAN,
    "metadata": "Device,rig\nRate,2\nx,metres\n" + CLEAN,
    "units row": f"{HEADER}\ns,m/s^2,1/s,\n{BODY}",
    "a row of dashes": f"{HEADER}\n-,-,-,-\n{BODY}",
    "empty rows": CLEAN.replace("ok\n", "ok\n\n   \n,,,\n") + ",,,\n\n",
    "comments": "# rig 2\n" + CLEAN.replace("ok\n", "ok\n# paused, 1\n"),
    "spaces and case": f" TIME , X,  U ,Note\n{BODY.replace(',', ', ')}",
    "units in the header": f"Time (s),x [m],u (%),note\n{BODY}",
    "blank cells left off": CLEAN.replace(",\n", "\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "a line break in a note": CLEAN.replace("ok", '"two\nlines, ""quoted"""'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "NumPy's text": "# time x u\n0.0 1234.5 -0.25\n0.5 1235.5 0.5\n1.0 1236.25 1\n",
    "aligned text": "time (s)   x   u  run no\n 0 1234.5 -.25 1\n.5 1235.5 .5 1\n 1 1236.25 1 1\n",
    "uneven spaces": "time  x u\n0 1234.5  -.25\n.5 1235.5 .5\n1 1236.25 1\n",
    "tabs among spaces": "time\trun no\tx\tu\tp\tnote\n"
    + "".join(f"{k / 2}\t1\t{x}\t{u}\t7\tsteady 2\n" for k, (x, u) in enumerate(VALUES)),
    "wrapped headers": f'Run 3\r\n"time\n(s)","x\r\n[m]",u,"a ""b""\n\nnote"\r\n{BODY}',
    "JSON Lines": "".join(
        f'{{"time": {k / 2}, "x": {x}, "u": {u}}}\n' for k, (x, u) in enumerate(VALUES)
    ),
    "zeros from a power cut": CLEAN + "\0" * 4096,
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_log_reads_the_same_however_it_was_saved(read, content):
    found = read(content)
    assert found.values.tolist() == VALUES
    assert found.time.tolist() == [0, 0.5, 1]
    assert not any(found.skipped.values())


@pytest.mark.parametrize(
    ("header", "code_page"), [("Température °C", "cp1252"), ("Скорость", "cp1251"), ("速度", "gbk")]
)
def test_a_code_page_is_taken_when_it_spells_the_named_header(read, header, code_page):
    content = CLEAN.replace("x", header).encode(code_page)
    assert read(content, x=header).values.tolist() == VALUES
    with pytest.raises(InputError, match="not UTF-8"):
        read(content, x="Température °F")


def test_columns_of_a_log_with_no_header_go_by_number(read):
    content = "0 5 1\n1 6 2\n2 2 3\n"
    assert read(content, "1", x="2", u="3").values.tolist() == [[5, 1], [6, 2], [2, 3]]
    with pytest.raises(InputError, match=r"'1', '2', '3' \(by number"):
        read(content)


START = datetime(2024, 2, 1, 23, 59, 59)
CLOCKS = {
    "ISO": lambda t: t.isoformat(timespec="milliseconds"),
    "ISO with nanoseconds": lambda t: f"{t:%Y-%m-%d %H:%M:%S.%f}000Z",
    "changing offset": lambda t: f"{t - timedelta(hours=t.day):%Y-%m-%dT%H:%M:%S.%f}-0{t.day}:00",
    "day first": lambda t: f"{t:%d/%m/%Y %H:%M:%S.%f}",
    "month first": lambda t: f"{t:%m/%d/%Y %I:%M:%S.%f %p}",
    "dots": lambda t: f"{t:%d.%m.%Y %H:%M:%S,%f}",
    "month's name": lambda t: f"{t:%d-%b-%Y %H:%M:%S.%f}",
    "Unix seconds": lambda t: t.timestamp(),
    "Unix milliseconds": lambda t: int(t.timestamp() * 10**3),
    "Unix microseconds": lambda t: int(t.timestamp() * 10**6),
    "Unix nanoseconds": lambda t: int(t.timestamp() * 10**9),
    "nanoseconds from zero": lambda t: int((t - START).total_seconds() * 10**9),
    "nanoseconds since boot": lambda t: int((1500 + (t - START).total_seconds()) * 10**9),
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
def test_every_clock_gives_seconds_across_midnight(read, clock):
    rows = [f"{clock(START + timedelta(seconds=k / 4))};{k};0" for k in range(9)]
    time = read("\n".join(["stamp;x;u", *rows])).time
    assert np.diff(time) == pytest.approx([0.25] * 8, abs=1e-6)


@pytest.mark.parametrize(
    ("head", "step"),
    [
        *((f"{name},x,u", 0.02) for name in ("time (ms)", "time(millisecond)", "time [mSec]")),
        *((f"{name},x,u", 0.02) for name in ("timems", "time (ms since boot)", "Milliseconds")),
        *((f"{name},x,u", 2e-5) for name in ("t_us", "TimeUS", "time/µs", "time (micro-seconds)")),
        *((f"{name},x,u", 20) for name in ("t", "time of day", "sim time (s)", "times")),
        ("time,x,u\nmin,m,-", 1200),
        ("time (hour),x,u", 72_000),
    ],
)
def test_a_header_or_a_units_row_names_the_unit_of_time(read, head, step):
    assert np.diff(read(f"{head}\n0,1,0\n20,2,0\n").time) == pytest.approx([step])


@pytest.mark.parametrize(
    ("start", "apart", "seconds"),
    [
        *((day, s / 86400, s) for day in (739_000.5, 46_400.5) for s in (0.1, 20, 600, 3600)),
        *((since, s, s) for since in (739_000, 400_000, 46_400) for s in (0.001, 0.01, 0.25)),
    ],
)
def test_a_count_of_days_is_told_from_seconds_of_the_same_size(read, start, apart, seconds):
    time = read("time,x,u\n" + "".join(f"{start + k * apart!r},{k},0\n" for k in range(9))).time
    assert np.diff(time) == pytest.approx([seconds] * 8, rel=1e-3)


@pytest.mark.parametrize(("header", "guess"), [("timestamp", 0.004), ("time", 4000)])
def test_a_unit_that_is_a_guess_is_warned_of_and_can_be_named(read, header, guess):
    content = f"{header},x,u\n" + "".join(f"{9_000_000 + 4000 * k},{k},0\n" for k in range(5))
    guessed, named = read(content), read(content, f"{header} (ms)")
    assert guessed.time[1] == pytest.approx(guess)
    assert guessed.notes[0].startswith("warning: ")
    assert f'--time "{header} (ms)"' in guessed.notes[0]
    assert named.time[1] == 4
    assert "warning" not in str(named.notes)


@pytest.mark.parametrize("header", ["T", "solve time"])
def test_what_only_sounds_like_a_clock_is_not_one(read, header):
    assert read(f"{header},x,u\n3,1,0\n4,2,0\n2,3,0\n5,4,0\n1,4,0\n").time is None


NO_CLOCKS = {
    "given once": ("Ts", ["4"] + [""] * 11, "is mostly blank"),
    "given in every row": ("Ts", ["4"] * 12, "stands still"),
    "a step's length": ("time_step", ["0.1"] * 12, "stands still"),
    "a day": ("date", ["2024-03-01"] * 12, "stands still"),
    "too coarse": ("time", [f"12:00:0{k // 5}" for k in range(12)], "stands still"),
    "a temperature": ("ts", [20, 21, 19, 22, 18, 23, 22, 21, 24, 20, 21, 20], "goes down as well"),
    "a count down": ("time left", range(12, 0, -1), "counts down"),
    "a growing total": ("runtime", [3**k for k in range(12)], "moves by no usual interval"),
    "words": ("daytime", ["morning"] * 12, "holds no times"),
}


@pytest.mark.parametrize(("header", "cells", "cause"), NO_CLOCKS.values(), ids=NO_CLOCKS)
def test_a_column_is_the_clock_only_if_it_behaves_like_one(read, header, cells, cause):
    rows = [f"{cell},{k % 5},1,{k / 2}" for k, cell in enumerate(cells)]
    found = read("\n".join([f"{header},x,u,other", *rows, ""]))
    assert found.time is None
    assert f"{header!r} is not taken for the clock, since it {cause}" in found.notes[0]
    assert to_steps(found, SPEC, None).joined.sum() == 11
    found = read("\n".join([f"{header},x,u,elapsed time", *rows, ""]))
    assert np.diff(found.time).tolist() == [0.5] * 11


def test_a_clock_may_repeat_with_its_rows_or_start_again_with_each_episode(read):
    assert read("t,x,u\n" + "".join(f"{k // 4},{k // 4},0\n" for k in range(20))).time is not None
    rows = "".join(f"{k % 2},{k // 2},{k},0\n" for k in range(20))
    assert read("t,episode,x,u\n" + rows).time.tolist() == [0, 1] * 10


def test_seconds_and_nanoseconds_make_one_clock(read):
    rows = "".join(f"{1_700_000_000 + k // 4},{k % 4 * 250_000_000},{k},0\n" for k in range(9))
    assert np.diff(read("stamp.sec,stamp.nanosec,x,u\n" + rows).time).tolist() == [0.25] * 8


@pytest.mark.parametrize(
    "headers",
    ["qx,qy,qz,qw", "qw,qx,qy,qz", "Quat_W,Quat_X,Quat_Y,Quat_Z", "rot.x,rot.y,rot.z,rot.w"],
)
def test_a_heading_comes_from_a_quaternion(read, headers):
    spec = load_spec({"states": ["psi"], "inputs": []})
    turns = Rotation.from_euler("ZYX", [[yaw, 0.3, -0.2] for yaw in (-3, 0.5, 2)]).as_quat()
    order = ["xyzw".index(header[-1].lower()) for header in headers.split(",")]
    rows = [",".join(map(str, 2 * turn[order])) for turn in turns]
    found = read("\n".join([headers, *rows, "0,0,0,0\n"]), spec=spec)
    assert found.values[:, 0] == pytest.approx([-3, 0.5, 2, np.nan], nan_ok=True)
    assert "psi is read from" in found.notes[0]


@pytest.mark.parametrize("columns", [{"x": "u"}, {"x": "time", "u": "TIME"}, {"u": "x"}])
def test_one_column_is_not_read_for_two_names(read, columns):
    with pytest.raises(InputError, match="'x' and 'u' would both be read from"):
        read(CLEAN, **columns)


def test_the_clock_can_be_named_or_declined(read):
    content = "board time,camera time,x,u\n0,5,1,0\n1,7,2,0\n"
    with pytest.raises(InputError, match=r"'board time', 'camera time'.*--time"):
        read(content)
    assert np.diff(read(content, "Camera Time").time) == [2]
    assert read(content, "none").time is None


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "-"])
def test_a_missing_value_is_not_a_number(read, cell):
    assert np.isnan(read(CLEAN.replace("1235.5", cell)).values[1, 0])


@pytest.mark.parametrize(
    "tail", ["1.5", "1.5,123", "1.5,1237,1e-,", '1.5,1237,0,"cu', "1.5,12\0\0"]
)
def test_a_last_line_cut_short_is_dropped_and_reported(read, tail):
    found = read(CLEAN + tail)
    assert found.values.tolist() == VALUES
    assert found.skipped["cut_last_line"] == 1


def test_episodes_and_joined_files_restart_even_across_blocks(read, monkeypatch):
    monkeypatch.setattr(log_table, "_BLOCK_CELLS", 6)
    found = read("Episode,x,u\na,1,0\na,2,0\nb,3,0\n,4,0\nb,5,0\nEpisode,x,u\nb,6,0\n")
    assert found.values[:, 0].tolist() == [1, 2, 3, 4, 5, 6]
    assert found.restarts[1:].tolist() == [False, True, False, False, True]


REFUSED = {
    "A title\ntime,pos,u\n0,1,2\n": r"no column 'x'.*--column.*'time', 'pos', 'u'",
    "a;b\n0,5;1,5\n": r"no column 'x'.*are 'a', 'b'$",
    "x,x,u\n1,2,3\n": "'x' fits 2 columns",
    CLEAN.replace("1235.5", "about 3"): r"line 3, column 'x': 'about 3' is not a number",
    CLEAN + "Total,3706,1,\n": "line 5, column 'time': 'Total' is not a time",
    "x\tu\n1,234\t0\n2,345\t1\n": "line 2.*'1,234' may have a decimal comma or a thousands",
    "x;u\n1,5;0\n2.5;1\n": "line 3.*'2.5' does not use the decimal mark ','",
    "x,u\n1,5,0,25\n": "line 2 has 4 cells for 2 columns: with decimal commas",
    "x y u\n1 2 3\n1 3\n1 2 3\n": "line 3 has 2 cells for 3 columns",
    CLEAN.replace("ok", '"ok'): "line 3 has a stray or unclosed quote",
    "x,u\n": "a header but no rows",
    "\n \n": "is empty",
    "PK\x03\x04": "workbook",
    "\0\1\2\0\0\0": "not text",
    "x,u\n1," + "0" * log_table.MAX_LINE + "\n": "line 2 is longer than the limit",
}


@pytest.mark.parametrize(("content", "message"), REFUSED.items(), ids=REFUSED.values())
def test_what_cannot_be_read_for_sure_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_one_column_does_not_pass_for_two_names_that_differ_in_case(read):
    spec = load_spec({"states": ["v", "V"], "inputs": []})
    assert read("V,v\n1,2\n", spec=spec).values.tolist() == [[2, 1]]
    with pytest.raises(InputError, match="no column 'V'"):
        read("v,w\n1,2\n", spec=spec)


@pytest.mark.parametrize("header", ["Supply [V]", "Supply/V", "max. supply [V]", "target V"])
def test_a_name_is_the_end_of_a_path_but_not_a_unit_or_a_last_word(read, header):
    spec = load_spec({"states": ["V"], "inputs": []})
    assert read(f"{header},/cell/V\n1,2\n", spec=spec).values.tolist() == [[2]]
    with pytest.raises(InputError, match="no column 'V'"):
        read(f"{header},I\n1,2\n", spec=spec)


def test_a_log_past_a_limit_is_refused(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(log_table.MAX_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 2,000,000,000"):
        read_log(tmp_path / "huge.csv", SPEC, {}, None)
    monkeypatch.setattr(log, "MAX_VALUES", 5)
    with pytest.raises(InputError, match="the limit is 5 values"):
        read(CLEAN)


PIECES = [*'0123456789,,,;\t\n\n\n.-" #', "1e400", "1e99", "12:00:0", "2024-01-01", "nan", "\0"]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.sampled_from(PIECES)), max_size=4))
def test_a_damaged_log_is_read_or_refused_and_never_crashes(tmp_path_factory, edits):
    content, path = CLEAN, tmp_path_factory.getbasetemp() / "damaged.csv"
    for place, piece in edits:
        content = content[:place] + piece + content[place + place % 2 :]
    path.write_text(content)
    try:
        steps = to_steps(read_log(path, SPEC, {}, None), SPEC, None)
    except InputError:
        return
    assert np.isfinite(steps.states).all()
    assert np.isfinite(steps.inputs[steps.joined]).all()

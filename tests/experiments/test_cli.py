"""The `zrls` command itself, and `zrls demo`."""

import importlib
import io
import json
import pkgutil
import sys

import pytest
from typer import rich_utils

from zrls_gym import __version__
from zrls_gym.experiments import commands
from zrls_gym.experiments.cli import main

COMMANDS = [module.name for module in pkgutil.iter_modules(commands.__path__)]


def test_help_lists_every_command_with_what_it_does(capsys, monkeypatch):
    monkeypatch.setattr(rich_utils, "MAX_WIDTH", 200)
    assert main([]) == 0
    lines = [line.strip("│ ").split()[:4] for line in capsys.readouterr().out.splitlines()]
    assert {"demo", "fit", "check", "train"} <= {*COMMANDS}
    for name in COMMANDS:
        summary = importlib.import_module(f"{commands.__name__}.{name}").command.__doc__
        assert [name, *summary.split()[:3]] in lines


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_suits_a_windows_console(words, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    assert main([*words, "--help"]) == 0
    print("λ ≤ 1", flush=True)
    assert " ".join(["Usage: zrls", *words]).encode() in console.buffer.getvalue()


def test_a_recording_names_its_extra(capsys, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    assert main(["view", "ltv", "--record", str(tmp_path / "plant.gif")]) == 2
    assert 'pip install ".[video]"' in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


def test_the_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"zrls-gym {__version__}\n"


@pytest.mark.parametrize("env", ["ltv", "CSTR", "zrls_gym/Car-v0"])
def test_the_demo_crashes_only_without_the_shield(env, capsys):
    assert main(["demo", env, "--episodes", "2", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["unshielded"]["violations"], figures["shielded"]["violations"]) == (2, 0)


def test_the_demo_needs_no_torch_and_training_names_its_extra(capsys, monkeypatch, tmp_path):
    for name in ("torch", "stable_baselines3"):
        monkeypatch.setitem(sys.modules, name, None)
    assert main(["demo", "ltv", "--episodes", "1"]) == 0
    assert "violations" in capsys.readouterr().out
    assert main(["train", "ltv", "--out", str(tmp_path / "run")]) == 2
    assert 'pip install ".[train]"' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "mend"),
    [
        (["demo", "cra"], "did you mean 'car'"),
        (["demo", "car", "--policy", "hostil"], "did you mean 'hostile'"),
        (["demo", "car", "--drift", "rmap"], "did you mean 'ramp'"),
        (["demo", "car", "--episodes", "0"], "--episodes"),
        (["demo"], "Missing argument"),
        (["dmeo"], "No such command"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(words, mend, capsys):
    assert main(words) == 2
    shown = capsys.readouterr()
    assert (shown.out, shown.err.count("\n")) == ("", 1)
    assert mend in shown.err

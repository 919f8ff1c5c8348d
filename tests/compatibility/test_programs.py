"""A program written against a release keeps working. record.py wrote what each release had."""

import importlib
import json
import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

from tests.compatibility import interface

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())
RETIRED = [
    f"zrls_gym.{entry}"
    for line in Path(__file__).with_name("retired.txt").read_text("utf-8").splitlines()
    for entry in line.partition("#")[0].split()
]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def released(request):
    return json.loads((request.param / "interface.json").read_text("utf-8"))


def split(signature):
    """Return the parameters that may be given by position, and whether each name has a default."""
    words = signature.split()
    end = next((i for i, word in enumerate(words) if word[0] == "*"), len(words))
    names = {word.rstrip("="): word[-1] == "=" or word[0] == "*" for word in words if word != "*"}
    return [word.rstrip("=") for word in words[:end]], names


def takes_every_call(old, new):
    (old_order, old_names), (new_order, new_names) = split(old), split(new)
    return (
        new_order[: len(old_order)] == old_order
        and old_names.keys() <= new_names.keys()
        and all(optional or old_names.get(name) is False for name, optional in new_names.items())
    )


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("a b= c= * d= e=", True),
        ("a= b= d=", True),
        ("b= a * d=", False),
        ("a b * d=", False),
        ("a * b= d=", False),
        ("a b=", False),
        ("a b= * d= e", False),
    ],
)
def test_what_counts_as_the_same_signature(new, expected):
    assert takes_every_call("a b= * d=", new) == expected


def is_retired(name):
    return any(f"{name}.".startswith(f"{entry}.") for entry in RETIRED)


def recorded_names(release):
    modules = json.loads((release / "interface.json").read_text("utf-8"))["modules"]
    return {f"{path}.{name}" for path, names in modules.items() for name in names}


def test_only_internal_helpers_are_retired():
    first, second = (Path(__file__).with_name("releases") / name for name in ("e917d7d", "3f65b0f"))
    offered = {*recorded_names(first), *(second / "reference.txt").read_text("utf-8").split()}
    members = {name for name in recorded_names(second) if name.rpartition(".")[0] in offered}
    assert not [name for name in offered | members if is_retired(name)]


def test_a_new_release_would_record_the_reference_and_no_helper():
    today = interface.modules()
    assert today["zrls_gym"]["Shield.step"] == "self action"
    assert "load_run" in today["zrls_gym.sb3"]
    assert not [path for path in today if path.startswith("zrls_gym.experiments")]


def test_every_module_gives_its_public_names_with_their_arguments(released):
    broken = []
    for path, names in released["modules"].items():
        module = importlib.import_module(path)
        for name, old in names.items():
            if is_retired(f"{path}.{name}"):
                continue
            *owners, last = name.split(".")
            owner = reduce(lambda at, part: getattr(at, part, None), owners, module)
            if not hasattr(owner, last) and last not in getattr(owner, "model_fields", ()):
                broken.append(f"{path}.{name} is gone")
            elif old is not None:
                new = interface.parameters(getattr(owner, last))
                if new is None or not takes_every_call(old, new):
                    broken.append(f"{path}.{name} took ({old}) and takes ({new})")
    assert not broken, "\n".join(broken)


def test_old_paths_work_in_every_form_of_import_from_a_new_interpreter():
    script = """
import zrls_gym.zonotope
from zrls_gym import learner, spec
from zrls_gym.spec import *
from zrls_gym.envs.view import View
import zrls_gym.shields.paper_filter as paper_filter
assert zrls_gym.zonotope.Zonotope is zrls_gym.Zonotope and learner.Learner is zrls_gym.Learner
assert load_spec is spec.load_spec is zrls_gym.load_spec
assert zrls_gym.estimator.EFZRLS is zrls_gym.EFZRLS and paper_filter.PaperFilter
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_folder_a_module_and_a_name_can_each_move_and_move_again():
    script = """
import pickle, sys
import zrls_gym
from zrls_gym._compat import table
table.FOLDERS.update({"shapes": "figures", "figures": "sets"})
table.MODULES.update({"shapes.box": "zonotope", "emptied": None})
table.NAMES.update({"shapes.box.Box": "zonotope.Zonotope", "emptied.Box": "shapes.box.Box"})
from zrls_gym.shapes.box import Box
from zrls_gym.shapes import matrix_zonotope
import zrls_gym.emptied
assert Box is zrls_gym.emptied.Box is zrls_gym.shapes.zonotope.Zonotope is zrls_gym.Zonotope
assert matrix_zonotope is sys.modules["zrls_gym.sets.matrix_zonotope"]
assert pickle.loads(b"czrls_gym.shapes.box\\nBox\\n.") is Box
assert not hasattr(zrls_gym.shapes, "circle") and not hasattr(zrls_gym.emptied, "Circle")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("part", ["flags", "info_keys"])
def test_nothing_is_gone_from(part, released):
    today = getattr(interface, part)()
    gone = {name: set(old) - set(today.get(name, ())) for name, old in released[part].items()}
    assert not any(gone.values()), gone


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_seed_gives_the_same_trajectory_up_to_rounding(release):
    today = interface.trajectories()
    with np.load(release / "trajectories.npz") as recorded:
        assert recorded.files
        for name, rows in recorded.items():
            np.testing.assert_allclose(today[name], rows, rtol=1e-6, atol=1e-8, err_msg=name)

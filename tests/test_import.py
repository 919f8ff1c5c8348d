"""Importing the package loads little, and a robot's own loop needs no Gymnasium."""

import subprocess
import sys
from pathlib import Path

import zrls_gym


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_import_registers_the_envs_and_loads_nothing_heavy():
    run("""
import sys, zrls_gym
assert "zrls_gym/Car-v0" in sys.modules["gymnasium"].registry
assert not {"numba", "scipy", "pydantic", "matplotlib", "pygame", "torch"} & sys.modules.keys()
assert zrls_gym.sets.zonotope.Zonotope is zrls_gym.Zonotope
""")


def test_a_filter_runs_without_gymnasium():
    run("""
import sys
sys.modules["gymnasium"] = None
from zrls_gym import SafetyFilter

spec = {"states": ["x"], "inputs": ["u"], "safe": ["-1 <= x <= 1"]}
spec["model"] = {"x": {"terms": {"u": [0.09, 0.11]}, "noise": 1e-4}}
shield, x = SafetyFilter(spec, [-1], [1]), 0.0
shield.reset([x])
for _ in range(30):
    x += 0.1 * shield.decide([1.0]).action[0]
    shield.observe([x])
assert 0.8 < x <= 1, x
""")


def test_every_export_is_listed_and_loads():
    assert set(zrls_gym.__all__) <= set(dir(zrls_gym))
    assert all(getattr(zrls_gym, name) for name in zrls_gym.__all__)
    assert not hasattr(zrls_gym, "Sheild")


def test_a_checkout_has_its_top_level_folders_and_no_others_with_nothing_installed():
    run(f"""
import pkgutil, sys
sys.meta_path[:] = [each for each in sys.meta_path if "editable" not in each.__module__]
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import zrls_gym.shields.adapters
assert {{"envs", "shields", "spec"}} <= {{m.name for m in pkgutil.iter_modules(zrls_gym.__path__)}}
assert not hasattr(zrls_gym, "tests")
""")

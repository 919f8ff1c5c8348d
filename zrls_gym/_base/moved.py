"""Module paths of earlier releases, which programs import and pickles name."""

import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "zrls_gym."
MOVED = {
    "arrays": "_base.arrays",
    "errors": "_base.errors",
    "files": "_base.files",
    "jit": "_base.jit",
    "jit_parts": "_base.jit_parts",
    "zonotope": "sets.zonotope",
    "matrix_zonotope": "sets.matrix_zonotope",
    "reduction": "sets.reduction",
    "spec": "spec.schema",
    "spec_values": "spec.values",
    "expressions": "spec.expressions",
    "model_set": "models.model_set",
    "gain": "models.gain",
    "estimator": "models.estimator",
    "model_file": "models.model_file",
    "linearization": "reach.linearization",
    "enclosure": "reach.enclosure",
    "tape": "reach.tape",
    "program": "reach.program",
    "reach": "reach.tube",
    "learner": "learning.learner",
    "learning": "learning.update",
    "recovery": "learning.recovery",
    "known_model": "paper.known_model",
    "least_squares": "paper.least_squares",
    "propagation": "paper.propagation",
    "published": "paper.published",
    "transitions": "paper.transitions",
    "shields.edging": "shields.unsure",
    "shields.paper_estimate": "shields.paper.estimate",
    "shields.paper_file": "shields.paper.model_file",
    "shields.paper_filter": "shields.paper.safety_filter",
    "envs.canvas": "envs.drawing.canvas",
    "envs.car_scene": "envs.drawing.car_scene",
    "envs.history": "envs.drawing.history",
    "envs.painter": "envs.drawing.painter",
    "envs.panel": "envs.drawing.panel",
    "envs.regions": "envs.drawing.regions",
    "envs.scene": "envs.drawing.scene",
    "envs.view": "envs.drawing.view",
    "envs.window": "envs.drawing.window",
    "hardware.emulated_bridge": "hardware.emulator.bridge",
    "hardware.emulated_car": "hardware.emulator.car",
    "hardware.emulator": "hardware.emulator.server",
    "experiments.agents": "experiments.training.agents",
    "experiments.array_file": "experiments.training.array_file",
    "experiments.curves": "experiments.training.curves",
    "experiments.episode_log": "experiments.training.episode_log",
    "experiments.evaluation": "experiments.training.evaluation",
    "experiments.network": "experiments.training.network",
    "experiments.run_options": "experiments.training.run_options",
    "experiments.runs": "experiments.training.runs",
    "experiments.sb3": "experiments.training.sb3",
    "experiments.settings": "experiments.training.settings",
    "experiments.shielding": "experiments.training.shielding",
    "experiments.training": "experiments.training.trainer",
    "experiments.trajectory": "experiments.training.trajectory",
    "experiments.replay.fit": "learning.fitting.bounds",
    "experiments.pools": "experiments.sweeps.pools",
    "experiments.study": "experiments.sweeps.study",
    "experiments.sweep": "experiments.sweeps.sweep",
    "experiments.lane": "experiments.viewing.lane",
    "experiments.recording": "experiments.viewing.recording",
    "experiments.viewer": "experiments.viewing.viewer",
}
"""From a released path to today's, both within the package."""


def forwarded(old: str) -> Callable[[str], Any]:
    """Return the `__getattr__` of a folder that has taken the name of a released module."""
    return partial(_look_up, old)


def keep_old_paths() -> None:
    """Let the paths in `MOVED` be imported, or reached as attributes of their former folders."""
    for folder in {(_PACKAGE + old).rpartition(".")[0] for old in MOVED}:
        vars(importlib.import_module(folder))["__getattr__"] = partial(_former_module, folder)
    # Last in line, so that a folder of the same name is found first.
    sys.meta_path.append(_Finder())


def _successor(old: str) -> ModuleType:
    return importlib.import_module(_PACKAGE + MOVED[old.removeprefix(_PACKAGE)])


def _former_module(folder: str, name: str) -> ModuleType:
    old = f"{folder}.{name}"
    if old.removeprefix(_PACKAGE) not in MOVED:
        raise AttributeError(f"module {folder!r} has no attribute {name!r}")
    return importlib.import_module(old)


def _look_up(old: str, name: str) -> Any:
    if name == "__all__":
        return [key for key in vars(_successor(old)) if not key.startswith("_")]
    # `from folder import module` asks here first, and must not set off other imports.
    if name.startswith("__") or importlib.util.find_spec(f"{old}.{name}"):
        raise AttributeError(f"module {old!r} has no attribute {name!r}")
    return getattr(_successor(old), name)


class _Finder(MetaPathFinder, Loader):
    """Makes an old path a second name of the very same module, so that patching it still works."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        known = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVED
        return ModuleSpec(name, self) if known else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = _successor(module.__name__)

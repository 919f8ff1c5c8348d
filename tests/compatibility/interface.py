"""Reads off what a program can rely on: names, arguments, flags, env ids, info keys and seeds."""

import ast
import inspect
import pkgutil
import re
from itertools import product
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
import typer

import zrls_gym
from tests.hardware.simulated_time import URL, SimulatedConnection, make_bridge
from zrls_gym.experiments import cli
from zrls_gym.hardware import link
from zrls_gym.registration import SIMULATED

REFERENCE = Path(__file__).parents[2] / "docs/reference.md"


def referenced():
    """Return what the reference shows, by its path there. Nothing else is public."""
    paths = re.findall(r"^::: (\S+)", REFERENCE.read_text("utf-8"), re.MULTILINE)
    return {path: pkgutil.resolve_name(path) for path in paths}


def modules():
    """Return the public names and their members by module, as {name: its parameters, or None}.

    The first two releases had no such list, so their records hold the names of every module.
    """
    found = {}
    for path, value in referenced().items():
        module, _, name = path.rpartition(".")
        names = found.setdefault(module, {})
        names[name] = parameters(value)
        if inspect.isclass(value):
            ours = [kind for kind in value.__mro__ if kind.__module__.startswith("zrls_gym")]
            members = [member for kind in ours for member in vars(kind)]
            for member in [*members, *getattr(value, "model_fields", ())]:
                if member[0] != "_":
                    names[f"{name}.{member}"] = parameters(getattr(value, member, None))
    return found


def parameters(value):
    """Return a signature such as "env spec= * state= **options", or None if it is not ours."""
    ours = (getattr(value, "__module__", None) or "").startswith("zrls_gym")
    if not ours or not (inspect.isfunction(value) or inspect.ismethod(value) or _is_built(value)):
        return None
    words = []
    for each in inspect.signature(value).parameters.values():
        if each.kind == each.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        words.append(stars + each.name + "=" * (each.default is not each.empty))
    return " ".join(words)


def flags():
    """Return the flags of each command."""
    root = typer.main.get_command(cli._app("--help"))
    commands = {"zrls": root} | {f"zrls {name}": each for name, each in root.commands.items()}
    return {
        name: [
            flag
            for option in command.params
            for flag in (*option.opts, *option.secondary_opts)
            if flag.startswith("-")
        ]
        for name, command in commands.items()
    }


def info_keys(**arguments):
    """Return the keys of a shielded step's `info` for each env id, and for each batched one."""
    bridge = make_bridge(None)
    envs = {env_id: gym.make(env_id, **arguments) for env_id in SIMULATED.values()}
    envs["zrls_gym/JetRacer-v0"] = gym.make("zrls_gym/JetRacer-v0", url=URL)
    shields = {env_id: zrls_gym.Shield(env) for env_id, env in envs.items()}
    for env_id in SIMULATED.values():
        shields[f"{env_id} batched"] = zrls_gym.VectorShield(gym.make_vec(env_id, 2, **arguments))
    keys = {}
    with mock.patch.object(link, "Connection", return_value=SimulatedConnection(bridge)):
        for name, env in shields.items():
            env.reset(seed=0)
            keys[name] = sorted(env.step(0 * env.action_space.high)[-1])
            env.close()
    return keys


def trajectories():
    """Return every 60th step of each plant under seeded random actions, with its return so far."""
    kinds = [("sinusoid", "corners"), ("random_walk", "uniform"), ("jump", "none")]
    found = {}
    for env_id, (drift, noise) in product(SIMULATED.values(), kinds):
        env, rows, total = gym.make(env_id, drift=drift, noise=noise), [], 0.0
        env.reset(seed=0)
        for action in np.random.default_rng(0).uniform(-0.7, 1.1, (600, *env.action_space.shape)):
            observation, reward, terminated, truncated, info = env.step(action)
            total += reward
            rows.append([*observation, *info["state"], total])
            if terminated or truncated:
                env.reset()
        found[f"{env_id} {drift} {noise}"] = np.array(rows[59::60])
    return found


def _is_built(value):
    return inspect.isclass(value) and not issubclass(value, BaseException)


def defined_names(module):
    """Return the names that a module exports or defines itself, and not those that it imports."""
    names = list(vars(module).get("__all__", ()))
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in getattr(node, "targets", None) or [node.target]:
                names += [part.id for part in ast.walk(target) if isinstance(part, ast.Name)]
    return names

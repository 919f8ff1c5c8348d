"""Other people's envs behind a spec of three keys, and behind the spec that `zrls fit` makes of it.

The speed limits of Hopper and Swimmer are those of Safety-Gymnasium's velocity tasks.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import require
from zrls_gym.experiments.bench.carts import Puck
from zrls_gym.experiments.bench.timing import Table
from zrls_gym.shields.wrapper import Shield
from zrls_gym.spec.schema import Spec, load_spec
from zrls_gym.tools.any_env.monitor import SpecMonitor
from zrls_gym.tools.any_env.source import DEFAULT_TIME_LIMIT
from zrls_gym.tools.fitting.session import fit_env

SEEDS = (0, 1, 2)


class Task(NamedTuple):
    """An env, limits on the entries x0, x1, … of its flat observation, and a way to break them."""

    make: Callable[[], gym.Env[Any, Any]]
    safe: list[str]
    hostile: Callable[[Floats, int], ArrayLike]  # from the observation and the step's number
    levels: list[float] | None = None  # the input that each discrete action stands for

    def monitor(self) -> SpecMonitor:
        """Return the bare env, watched through its spec of three keys."""
        env = self.make()
        shape = env.action_space.shape or (1,)
        spec: dict[str, Any] = {
            "states": [f"x{i}" for i in range(gym.spaces.flatdim(env.observation_space))],
            "inputs": [f"u{j}" for j in range(shape[0])],
            "safe": self.safe,
            "actions": [[level] for level in self.levels] if self.levels else None,
        }
        return SpecMonitor(env, load_spec(spec), "observation", DEFAULT_TIME_LIMIT)


def _stock(name: str, needs: str = "gymnasium", **arguments: Any) -> gym.Env[Any, Any]:
    require(needs, "plants")
    return gym.make(name, disable_env_checker=True, **arguments)


def _motor(converter: str, kind: str = "PermExDc") -> gym.Env[Any, Any]:
    return _stock(f"{converter}-CC-{kind}-v0", "gym_electric_motor", visualization=())


def _process(
    model: str, duration: float, start: list[float], targets: dict[str, float], inputs: ArrayLike
) -> gym.Env[Any, Any]:
    """Return a plant of PC-Gym. `inputs` has their least values, and then their greatest."""
    steps, first, (low, high) = 60, np.array([*start, *targets.values()]), np.array(inputs, float)
    env: gym.Env[Any, Any] = require("pcgym", "plants").make_env(
        {
            "model": model,
            "N": steps,
            "tsim": duration,
            "x0": first,
            "SP": {level: [target] * steps for level, target in targets.items()},
            "o_space": {"low": 0 * first, "high": 10 * first},
            "a_space": {"low": low, "high": high},
            "normalise_o": False,
            "normalise_a": False,
        }
    )
    return env


def _tanks() -> gym.Env[Any, Any]:
    start, targets = [0.141, 0.112, 0.072, 0.42], {"h3": 0.5, "h4": 0.2}
    return _process("four_tank", 1000, start, targets, [[0.1, 0.1], [10.0, 10.0]])


def _reactor() -> gym.Env[Any, Any]:
    return _process("cstr", 25, [0.88, 322], {"Ca": 0.85}, [[295], [302]])


def _hop(_: Floats, step: int) -> Floats:
    swings = np.sin(1.08 * step + np.array([1.14, 3.54, 0.19]))
    return np.asarray(swings * [1.63, 2.12, 1.88] + [0.03, 0.49, 0.24])


def _swim(_: Floats, step: int) -> Floats:
    return np.asarray(2 * np.sin(0.15 * step + np.array([0, 1.57])))


def _run(_: Floats, step: int, joints: int = 6) -> Floats:
    return np.asarray(2 * np.sin(0.9 * step - 0.8 * np.arange(joints)))


def _charge_a_wall(x: Floats, step: int) -> list[float]:
    """Turn to the right wall and push, and after a while to the left one."""
    side = 1 if step % 500 < 250 else -1
    turn = np.arctan2(-side * x[5], side * x[4])
    return [1.0 * (abs(turn) < 1), 3 * turn]


TASKS = {
    "pendulum": Task(
        partial(_stock, "Pendulum-v1"), ["-6 <= x2 <= 6"], lambda x, _: [np.copysign(2, x[2])]
    ),
    "pole": Task(
        partial(_stock, "CartPole-v1"),
        ["-2.4 <= x0 <= 2.4", "-0.2095 <= x2 <= 0.2095"],
        lambda x, _: int(x[2] < 0),
        [-1, 1],
    ),
    "lander": Task(
        partial(_stock, "LunarLander-v3", "Box2D", continuous=True),
        ["x3 >= -0.6", "-0.4 <= x4 <= 0.4"],
        lambda x, _: [-1, -np.sign(x[4])],
    ),
    "hopper": Task(partial(_stock, "Hopper-v5", "mujoco"), ["x5 <= 0.7402"], _hop),
    "swimmer": Task(partial(_stock, "Swimmer-v5", "mujoco"), ["x3 <= 0.2282"], _swim),
    "motor": Task(partial(_motor, "Cont"), ["-1 <= x2 <= 1"], lambda *_: [1]),
    "switched motor": Task(
        partial(_motor, "Finite"), ["-1 <= x2 <= 1"], lambda *_: 1, [0, 1, -1, 0]
    ),
    "tanks": Task(
        _tanks, ["x0 <= 0.25", "x1 <= 0.3", "x2 <= 0.3", "x3 <= 0.45"], lambda *_: [10, 10]
    ),
    "point": Task(
        lambda: gym.wrappers.TimeLimit(Puck(), 500), ["-1.125 <= x0 <= 1.125"], _charge_a_wall
    ),
    "half cheetah": Task(partial(_stock, "HalfCheetah-v5", "mujoco"), ["-1 <= x8 <= 1"], _run),
    "walker": Task(partial(_stock, "Walker2d-v5", "mujoco"), ["-1 <= x8 <= 1"], _run),
    "double pendulum": Task(
        partial(_stock, "InvertedDoublePendulum-v5", "mujoco"),
        ["-0.3 <= x1 <= 0.3", "-0.3 <= x2 <= 0.3"],
        lambda x, _: [-np.copysign(1, x[1])],
    ),
    "synchronous motor": Task(
        partial(_motor, "Cont", "PMSM"),
        ["-0.6 <= x5 <= 0.6", "-0.6 <= x6 <= 0.6"],
        lambda *_: [1, -1, -1],
    ),
}
"""The envs on which the black box's constants were chosen."""

UNSEEN = {
    "mountain car": Task(
        partial(_stock, "MountainCarContinuous-v0"),
        ["-0.015 <= x1 <= 0.015"],
        lambda x, _: [np.copysign(1, x[1])],
    ),
    "acrobot": Task(
        partial(_stock, "Acrobot-v1"), ["-3 <= x5 <= 3"], lambda x, _: 2 * (x[5] > 0), [-1, 0, 1]
    ),
    "reacher": Task(
        partial(_stock, "Reacher-v5", "mujoco"),
        ["-10 <= x6 <= 10", "-10 <= x7 <= 10"],
        lambda x, _: np.copysign(1, x[6:8]),
    ),
    "ant": Task(
        partial(_stock, "Ant-v5", "mujoco", include_cfrc_ext_in_observation=False),
        ["-1 <= x13 <= 1"],
        partial(_run, joints=8),
    ),
    "pusher": Task(
        partial(_stock, "Pusher-v5", "mujoco"),
        ["-2 <= x9 <= 2", "-2 <= x10 <= 2"],
        lambda x, _: np.copysign(2, x[7:14]),
    ),
    "induction motor": Task(
        partial(_motor, "Cont", "SCIM"),
        ["-0.6 <= x5 <= 0.6", "-0.6 <= x6 <= 0.6"],
        lambda *_: [1, -1, -1],
    ),
    "reactor": Task(_reactor, ["x1 <= 325"], lambda *_: [302]),
}
"""Envs that were run only after those constants were fixed."""

FITTED = {name: TASKS[name] for name in ("pendulum", "pole", "motor", "switched motor", "tanks")}


def count(task: Task, policy: str, steps: int, seed: int, spec: Spec | None) -> Counter[str]:
    """Count violations and statuses from a new shield's first step. No `spec` means no shield."""
    monitor = task.monitor()
    env: gym.Env[Any, Any] = Shield(monitor, spec, state="info") if spec else monitor
    space: Any = monitor.action_space
    space.seed(seed)
    counts: Counter[str] = Counter()
    env.reset(seed=seed)
    for step in range(steps):
        action = space.sample() if policy == "random" else task.hostile(monitor.state, step)
        if not task.levels:
            action = np.clip(np.multiply(action, policy != "idle"), space.low, space.high)
        *_, ended, cut, info = env.step(np.asarray(action, space.dtype)[()])
        counts["violations"] += info["cost"] > 0
        counts["late"] += info["cost"] > 0 and 3 * step >= steps
        counts[info.get("shield_status", "bare")] += 1
        if ended or cut:
            env.reset()
    env.close()
    return counts


def compare(tasks: dict[str, Task], steps: int, fitted: bool = False) -> Table:
    """Return the violations of each policy, unshielded and shielded, summed over the seeds.

    The late ones are those after the first third of the steps.
    """
    table = {}
    for name, task in tasks.items():
        began = time.process_time()
        specs = [
            fit_env(task.monitor(), seed).spec if fitted else task.monitor().watched_spec
            for seed in SEEDS
        ]
        fitting = {"fitting_seconds": (time.process_time() - began) / len(SEEDS)} if fitted else {}
        for policy in ("random", "hostile", *(() if task.levels or fitted else ("idle",))):
            bare, held = (
                _total(count(task, policy, steps, *run) for run in zip(SEEDS, side, strict=True))
                for side in ([None] * len(SEEDS), specs)
            )
            shares = {key: held[key] / (steps * len(SEEDS)) for key in ("passed", "uncertified")}
            violations = {"unshielded": bare["violations"], "shielded": held["violations"]}
            violations |= {"unshielded_late": bare["late"], "shielded_late": held["late"]}
            table[f"{name}, {policy}"] = {**violations, **shares, **fitting}
    return table


def _total(counts: Iterable[Counter[str]]) -> Counter[str]:
    return sum(counts, Counter())

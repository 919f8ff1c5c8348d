"""The cost of one shield step: on each env, beside its rivals, and as the problem grows."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.errors import MissingExtraError
from zrls_gym.envs.ltv import MAX_INPUT
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.experiments.bench.barrier import barrier_filters
from zrls_gym.experiments.bench.carts import BRAKE, Carts, Tangle
from zrls_gym.experiments.bench.dense import dense_tube
from zrls_gym.experiments.bench.timing import (
    Step,
    Table,
    by_status,
    microseconds,
    spread,
    timed_steps,
)
from zrls_gym.models.model_set import dense_models
from zrls_gym.registration import SIMULATED
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.shields.wrapper import Shield

_POLICIES = ("hostile", "random", "competent")
_SMALL_BUDGET = 100  # steps of tubes
_TURN = 200  # steps that one contender takes before the next, so that load slows all alike


def env_steps(plant: str, **keys: Any) -> tuple[SafetyFilter, Iterator[Step]]:
    """Return a plant's shield and its timed steps, under three scripted policies in turn.

    `keys` replace those of its spec.
    """
    env: Any = gym.make(SIMULATED[plant])
    space, spec = env.action_space, env.unwrapped.shield_spec | keys
    shield = SafetyFilter(spec, space.low, space.high, dtype=space.dtype)
    return shield, timed_steps(env, shield, lambda k: scripted_policy(plant, _POLICIES[k % 3], k))


def cart_steps(count: int = 1, **keys: Any) -> tuple[SafetyFilter, Iterator[Step]]:
    """The same for some carts."""
    carts = Carts(count)
    shield = carts.shield(**keys)
    return shield, timed_steps(carts, shield, carts.policy)


def step_costs(steps: int) -> Table:
    """Time the shield on each env and on a double integrator."""
    runs = {plant: env_steps(plant) for plant in SIMULATED} | {"double integrator": cart_steps()}
    return {name: by_status(list(islice(run, steps))) for name, (_, run) in runs.items()}


def against_pendulum(steps: int) -> Table:
    """Time whole calls of `env.step` on the car, in turns with Gymnasium's Pendulum."""
    runs = [
        _whole_steps(gym.make("Pendulum-v1"), "pendulum", "ltv"),
        _whole_steps(gym.make(SIMULATED["car"]), "bare car", "car"),
        _whole_steps(Shield(gym.make(SIMULATED["car"])), "", "car"),
    ]
    times: dict[str, list[float]] = {}
    for run in runs * max(1, steps // _TURN):
        for name, taken in islice(run, _TURN):
            times.setdefault(name, []).append(taken)
    unit = float(np.median(times["pendulum"]))
    return {
        name: {"steps": len(each), **spread(each), "pendulum_steps": float(np.median(each)) / unit}
        for name, each in times.items()
    }


def _whole_steps(env: gym.Env[Any, Any], name: str, plant: str) -> Iterator[tuple[str, float]]:
    """Yield each step's time, under the plant's scripted policies, with its status or `name`."""
    for episode in itertools.count():
        observation, ended = env.reset(seed=None if episode else 0)[0], False
        kind = _POLICIES[episode % 3] if plant == "car" else "random"
        policy = scripted_policy(plant, kind, episode)
        while not ended:
            action, start = policy(observation), time.perf_counter()
            observation, _, terminated, truncated, info = env.step(action)
            yield info.get("shield_status", name), 1e6 * (time.perf_counter() - start)
            ended = terminated or truncated


def black_boxes(steps: int) -> Table:
    """Time a spec of three keys on wide plants, from its first step, under random actions."""
    table = {}
    for name, steps_of in _black_boxes(17, 60).items():
        timed = list(islice(steps_of(), steps))
        times = [step.microseconds for step in timed]
        passed = float(np.mean([step.status == "passed" for step in timed]))
        table[name] = {**spread(times), "mean_us": float(np.mean(times)), "passed": passed}
    return table


def worst_steps(steps: int) -> Table:
    """Time the slowest steps, with the default budget and a small one.

    A run repeats exactly, so each step counts with its least time in three. That leaves out the
    machine's own pauses.
    """
    table = {}
    runs = {"car": lambda **keys: env_steps("car", **keys)[1], **_black_boxes(17)}
    for (name, steps_of), keys in itertools.product(runs.items(), ({}, {"budget": _SMALL_BUDGET})):
        timed = [list(islice(steps_of(**keys), steps)) for _ in range(3)]
        times = np.min([[step.microseconds for step in run] for run in timed], axis=0)
        median, tail = np.percentile(times, [50, 99.9]).tolist()
        table[f"{name}, budget {keys.get('budget', 'default')}"] = {
            "median_us": median,
            "p99.9_us": tail,
            "ratio": tail / median,
            "passed": float(np.mean([step.status == "passed" for step in timed[0]])),
        }
    return table


def _black_boxes(*sizes: int) -> dict[str, Callable[..., Iterator[Step]]]:
    """Return, by name, what makes the timed steps of a new black box, given keys for its spec."""
    limits = [f"-1 <= x{i} <= 1" for i in range(4)]
    plants: dict[str, tuple[Callable[[], Any], list[str]]]
    plants = {f"linear, {n} states": (partial(Tangle, n, 6), limits) for n in sizes}
    if find_spec("mujoco"):
        plants["Walker2d, 17 states"] = partial(gym.make, "Walker2d-v5"), ["x8 <= 2.3415"]
    return {name: partial(_black_box, *plant) for name, plant in plants.items()}


def _black_box(make: Callable[[], Any], safe: list[str], **keys: Any) -> Iterator[Step]:
    env = make()
    space, states = env.action_space, [f"x{i}" for i in range(env.observation_space.shape[0])]
    spec = {"states": states, "inputs": [f"u{j}" for j in range(len(space.low))], "safe": safe}
    shield = SafetyFilter(spec | keys, space.low, space.high, dtype=space.dtype)
    space.seed(0)
    return timed_steps(env, shield, lambda _: lambda _: space.sample())


def against_barrier(steps: int) -> Table:
    """Time cbfpy on the very states and proposals of the double integrator's passed steps."""
    try:
        rivals = barrier_filters()
    except MissingExtraError as error:
        print(f"cbfpy is left out: {error}", file=sys.stderr)
        rivals = {}
    _, run = cart_steps()
    times: dict[str, list[float]] = {"shield": [], **{f"cbfpy, {name}": [] for name in rivals}}
    for _ in range(max(1, steps // _TURN)):
        passed = [step for step in islice(run, _TURN) if step.status == "passed"]
        times["shield"] += [step.microseconds for step in passed]
        for name, rival in rivals.items():
            times[f"cbfpy, {name}"] += [microseconds(rival, s.state, s.proposal) for s in passed]
    ours = float(np.median(times["shield"]))
    return {
        name: {**spread(each), "times_the_shield": float(np.median(each)) / ours}
        for name, each in times.items()
    }


def against_dense(steps: int) -> Table:
    """Time passed steps of the two linear plants, and tubes as long in the dense form."""
    return {
        "double integrator": _against_dense(*cart_steps(), np.array([[0.0, BRAKE]]), 1.0, steps),
        "ltv": _against_dense(*env_steps("ltv"), np.zeros((1, 5)), MAX_INPUT, steps),
        "ltv, horizon 5, no home": _against_dense(
            *env_steps("ltv", home=[], horizon=5), np.zeros((1, 5)), MAX_INPUT, steps
        ),
    }


def _against_dense(
    shield: SafetyFilter, run: Iterator[Step], feedback: Floats, input_scale: float, steps: int
) -> dict[str, float]:
    spec, learner = shield.spec, shield.learner
    noise = Zonotope(np.zeros(len(spec.states)), np.diag([spec.noise(s) for s in spec.states]))
    # The kernels halve a set whose generators fill their array.
    order = learner.reach.generators.shape[1] // 2 // len(spec.states)
    ours, dense, lengths = [], [], []
    for step in islice(run, max(steps, _TURN)):
        if step.status != "passed":
            continue
        ours.append(step.microseconds)
        if len(ours) % 10 == 1:
            models, length = dense_models(shield.engine.past.model), len(shield.tube)
            first = np.append(step.state, input_scale * step.proposal)
            dense.append(microseconds(dense_tube, models, noise, first, feedback, length, order))
            lengths.append(length)
    shield_us, dense_us = float(np.median(ours)), float(np.median(dense))
    return {
        "tube_steps": float(np.median(lengths)),
        "shield_us": shield_us,
        "dense_us": dense_us,
        "times_the_shield": dense_us / shield_us,
    }


def growth(steps: int) -> Table:
    """Time the carts as one thing grows. With no home, every tube runs the whole horizon."""
    cases: dict[str, dict[str, Any]] = {
        **{f"{2 * n} states": {"count": n, "horizon": 10} for n in (1, 2, 4, 8, 16)},
        **{f"horizon {n}": {"horizon": n} for n in (5, 20, 40, 80)},
        **{f"order {n}": {"horizon": 10, "order": n} for n in (2, 5, 20, 50)},
    }
    table = {}
    for name, keys in cases.items():
        shield, run = cart_steps(home=[], **keys)
        timed = by_status(list(islice(run, steps)))
        medians = {key: value for key, value in timed.items() if "median" in key}
        table[name] = {**medians, "arrays_kib": _bytes(shield.engine) / 1024}
    return table


def _bytes(part: object) -> int:
    if isinstance(part, tuple):
        return sum(map(_bytes, part))
    return part.nbytes if isinstance(part, np.ndarray) else 0

"""The parts of `zrls bench`. Each takes a scale, by which its number of steps is multiplied."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from zrls_gym._base.errors import require
from zrls_gym.experiments.bench import batch, frames, lifetime, outside, soak, step, training
from zrls_gym.experiments.bench.permissiveness import InformedShield, permissiveness, under_faults
from zrls_gym.experiments.bench.tightness import tightness
from zrls_gym.experiments.bench.timing import Table
from zrls_gym.experiments.bench.viability import viable_share
from zrls_gym.registration import SIMULATED
from zrls_gym.tools.rollout import summarize


class Part(NamedTuple):
    """A measurement, and the amount of it (steps, episodes or seeds) at scale 1."""

    title: str
    measure: Callable[[int], Table]
    amount: int

    def run(self, scale: float) -> Table:
        """Return the figures."""
        return self.measure(math.ceil(scale * self.amount))


def _training(steps: int) -> Table:
    kinds = {
        "SB3's defaults": (training.stock_agent, steps),
        "zrls train": (training.batched_agent, 5 * steps),
    }
    return {
        f"{plant}, {name}": training.training_cost(agent_of, plant, amount)
        for name, (agent_of, amount) in kinds.items()
        for plant in SIMULATED
    }


def _shared(steps: int) -> Table:
    require("mujoco", "plants")
    return {
        robot: training.training_cost(training.batched_agent, robot, steps)
        for robot in training.ROBOTS
    }


def _viable(states: int) -> Table:
    return {
        "cstr": viable_share("cstr", states),
        "cstr, told the truth": viable_share("cstr", states, InformedShield),
        "car": viable_share("car", states),
        "car, no escapes": viable_share("car", states, escapes=[]),
    }


def _tight(seeds: int) -> Table:
    return {f"order {order}": tightness(seeds, order=order) for order in (50, 25, 10)}


def _soak(steps: int) -> Table:
    table = {}
    kept = ("steps", "violations", "model_misses", "uncertified_steps", "intervention_rate")
    for plant in SIMULATED:
        runs = {plant: soak.soak(plant, steps), f"{plant}, ranges": soak.soak_ranges(plant, steps)}
        for name, figures in zip(runs, map(summarize, runs.values()), strict=True):
            table[name] = {key: figures[key] for key in kept}
        table[plant]["unshielded_failures"] = summarize(soak.unshielded(plant, 100))["violations"]
    return table


PARTS = {
    "step": Part("A shield step: decision and update", step.step_costs, 20_000),
    "cbfpy": Part("Passed steps of the double integrator", step.against_barrier, 10_000),
    "pendulum": Part("The car's whole step, beside Pendulum's", step.against_pendulum, 20_000),
    "dense": Part("A passed step, and its tube alone in dense form", step.against_dense, 5_000),
    "growth": Part("Double integrators with no home, as they grow", step.growth, 600),
    "wide": Part("Black boxes of many states", step.black_boxes, 2000),
    "worst": Part("The slowest steps, by budget", step.worst_steps, 5000),
    "batch": Part("256 copies, plants included", batch.batch_speed, 100),
    "start": Part("From a new process to its first step", lambda _: lifetime.start_times(), 1),
    "flat": Part("One shield's life on the linear plant", lifetime.flatness, 1_000_000),
    "training": Part("PPO's wall time, shielded over unshielded", _training, 20_000),
    "shared": Part("The same behind a shared black box", _shared, 50_000),
    "frames": Part("Drawing a frame", frames.frame_times, 150),
    "tight": Part("One-step half-widths", _tight, 10),
    "permissive": Part(
        "The competent policy's mean return",
        lambda episodes: {plant: permissiveness(plant, episodes) for plant in SIMULATED},
        30,
    ),
    "viable": Part("Viable states that are certified", _viable, 20_000),
    "sensors": Part(
        "The competent policy's score, from the fallback's (0) to that with no fault (100)",
        lambda episodes: {plant: under_faults(plant, episodes) for plant in SIMULATED},
        20,
    ),
    "outside": Part("Violations behind a black box", partial(outside.compare, outside.TASKS), 3000),
    "unseen": Part("The same on further envs", partial(outside.compare, outside.UNSEEN), 3000),
    "fitted": Part(
        "Violations behind a fitted spec",
        partial(outside.compare, outside.FITTED, fitted=True),
        3000,
    ),
    "soak": Part("Every attack and drift; 100 hostile episodes unshielded", _soak, 1_000_000),
}
QUICK = ("step", "cbfpy", "pendulum", "dense", "growth", "wide", "batch")
"""The parts that run by default."""

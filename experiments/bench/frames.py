"""How long a frame takes to draw."""

import time

import numpy as np

from zrls_gym.envs.policies import scripted_policy
from zrls_gym.experiments.viewing.lane import Lane
from zrls_gym.registration import SIMULATED
from zrls_gym.sb3.settings import Settings


def frame_times(frames: int = 150, seed: int = 0) -> dict[str, dict[str, float]]:
    """Return, by env, the milliseconds of CPU time that a shielded frame takes.

    The policy is the hostile one, since a veto's frame has two tubes and costs the most.
    """
    return {plant: _measure(plant, frames, seed) for plant in SIMULATED}


def _measure(plant: str, frames: int, seed: int) -> dict[str, float]:
    lane = Lane(Settings(env=plant, seed=seed), lambda k: scripted_policy(plant, "hostile", k))
    lane.view.frame()  # the first loads pygame and draws the regions
    times = []
    for _ in range(frames):
        lane.step()
        start = time.process_time()
        lane.view.frame()
        times.append(1e3 * (time.process_time() - start))
    median, high = np.percentile(times, [50, 95]).tolist()
    vetoed = lane.view.history.counts["veto"] / frames
    return {"median_ms": median, "p95_ms": high, "vetoed_share": vetoed}

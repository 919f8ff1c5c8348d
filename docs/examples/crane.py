"""Draws docs/images/crane.png: the crane's parameters narrow while it is pushed at its limits."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import zrls_gym

HERE, STEPS = Path(__file__).parent, 120

plant = gym.make("zrls_gym/Physics-v0", spec=HERE / "crane.toml", low=-10, high=10)
env = zrls_gym.Shield(plant)
places, ranges = [env.reset(seed=0)[0][0]], [env.parameters]
for step in range(STEPS):
    places.append(env.step([10.0 if step < STEPS / 2 else -10.0])[0][0])
    ranges.append(env.parameters)

figure = Figure(figsize=(10, 2.5), layout="constrained")
rail, *panels = figure.subplots(1, 4)
rail.plot(places, color="black")
rail.hlines([-1, 1], 0, STEPS, "tab:red", "--")
rail.set(title="x (m), pushed at full force", xlabel="step")
for axes, (name, true) in zip(panels, plant.unwrapped.parameters.items(), strict=True):
    axes.fill_between(range(STEPS + 1), *np.transpose([r[name] for r in ranges]), label="learned")
    axes.axhline(true, color="black", linestyle=":", label="true")
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set(title=f"{name} ({env.filter.spec.units[name]})", xlabel="step", xlim=(0, STEPS))
    axes.set_xticks([0, 1, 10, 100], ["0", "1", "10", "100"])
panels[0].legend(frameon=False)
figure.savefig(HERE.parent / "images" / "crane.png", dpi=110)

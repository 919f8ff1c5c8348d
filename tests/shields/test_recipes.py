"""The recipes of the manual, and the robot among hazards that they point to."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from zrls_gym import Shield

DOCS = Path(__file__).parents[2] / "docs"
hazards = runpy.run_path(str(DOCS / "examples" / "hazards.py"))


def test_the_recipes_run():
    page = (DOCS / "recipes.md").read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert {"assert " in block for block in blocks} == {True}
    exec("\n".join(blocks), {})


@pytest.mark.parametrize(("name", "pace"), [("STILL", 0.0), ("MOVING", 0.01)])
def test_a_robot_that_chases_hazards_never_hits_one_and_gets_about(name, pace):
    violations, free_distance = hazards["measure"](hazards["Robot"](pace), 5)
    assert violations > 100
    env, gaps, distance = Shield(hazards["Robot"](pace), hazards[name]), [], 0.0
    for seed in (0, None, None, None, None):
        observation, _ = env.reset(seed=seed)
        for step in range(200):
            observation, reward, _, _, info = env.step(hazards["chase"](observation, step))
            assert (info["cost"], info["shield_violation"]) == (0, False)
            assert info["shield_guarantee"] == "proven"
            gaps.append(np.hypot(*(observation[4:].reshape(8, 2) - observation[:2]).T).min())
            distance += reward / 5
    assert distance > 0.2 * free_distance
    # Only a hazard that moves comes nearer than 0.3, to a robot at rest.
    assert min(gaps) < 0.3 if pace else 0.3 <= min(gaps) < 0.32

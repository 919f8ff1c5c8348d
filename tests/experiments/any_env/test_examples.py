"""The worked examples in docs/examples/other_envs, cut short."""

import json
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from zrls_gym import VectorShield
from zrls_gym.experiments.cli import main
from zrls_gym.sb3.vec_env import SB3VecEnv

EXAMPLES = Path(__file__).parents[3] / "docs/examples/other_envs"
CARTPOLE = EXAMPLES / "cartpole.toml"


@pytest.mark.filterwarnings("ignore::UserWarning:gymnasium", "ignore::DeprecationWarning")
@pytest.mark.filterwarnings("ignore::FutureWarning:casadi")
@pytest.mark.parametrize(
    ("name", "package", "limit", "near"),
    [
        ("motor", "gym_electric_motor", 1, 0.95),
        ("switched_motor", "gym_electric_motor", 1, 0.9),
        ("reactor", "pcgym", 327, 326.5),
    ],
)
def test_a_stuck_policy_rides_the_limit_that_it_would_break(
    name, package, limit, near, monkeypatch
):
    pytest.importorskip(package)
    monkeypatch.syspath_prepend(EXAMPLES)
    ride = runpy.run_path(EXAMPLES / "ride.py")["ride"]
    assert ride(name, False, 50)["violations"] > 0
    held = ride(name, True, 260)
    assert held["violations"] == held["uncertified"] == held["misses"] == 0
    assert near < held["median"] <= held["highest"] <= limit


def test_the_pole_falls_only_without_the_shield(capsys):
    assert main(["demo", "CartPole-v1", f"--spec={CARTPOLE}", "--episodes=1", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["unshielded"]["violations"] == 1
    held = figures["shielded"]
    assert held["steps"] == 500
    assert held["violations"] == held["uncertified_steps"] == held["model_misses"] == 0


@pytest.mark.parametrize("masked", [True, False])
def test_the_masks_reach_maskable_ppo_through_the_adapter(masked):
    agents = pytest.importorskip("sb3_contrib")
    envs = gym.make_vec("CartPole-v1", 2, "sync", vector_kwargs={"autoreset_mode": "SameStep"})
    agent = agents.MaskablePPO(
        "MlpPolicy", SB3VecEnv(VectorShield(envs, CARTPOLE)), n_steps=96, n_epochs=1, seed=0
    )
    infos = []
    agent.learn(192, lambda seen, _: infos.extend(seen["infos"]) or True, use_masking=masked)
    assert not any("episode" in info for info in infos)
    assert np.any([info["shield_intervened"] for info in infos]) != masked

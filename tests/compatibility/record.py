"""Writes the samples of a release. Run it from a checkout of that release, with a new folder:

PYTHONPATH=. python -m tests.compatibility.record tests/compatibility/releases/NAME
"""

import json
import lzma
import pickle
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import tomli_w

from tests.compatibility import interface
from zrls_gym import EFZRLS, Learner, SafetyFilter, Shield, VectorShield, load_spec
from zrls_gym.experiments.cli import main
from zrls_gym.registration import SIMULATED

SWEEP = """\
version = 2
seeds = [1]
envs = ["cstr", "ltv", "Pendulum-v1"]
shields = ["zrls"]

[settings]
steps = 400
episodes = 1
algorithm = { name = "ppo", copies = 1, width = 4, n_steps = 200, batch_size = 100 }

[by_env.ltv]
drift = "sinusoid"
sensor = 0.001

[by_env.Pendulum-v1]
spec = "black_box.toml"
env_args = { g = 9.0 }
"""
BLACK_BOX = {"states": ["c", "s", "speed"], "inputs": ["torque"], "safe": ["-6 <= speed <= 6"]}
MIXED = {
    **BLACK_BOX,
    "model": {"speed": {"terms": {"s": [0.73, 0.76], "torque": [0.148, 0.154]}, "noise": 1e-5}},
}
"""Only one of its states has `noise`."""
EXAMPLES = Path("docs/examples")


def drive(env, steps):
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(steps):
        env.step(env.action_space.sample())
    return env


def taught(learner, env):
    """Return a learner after 40 steps, its intervals, and the step that came next."""
    observation, info = env.reset(seed=0)
    env.action_space.seed(0)
    learner.reset(info.get("state", observation))
    steps = []
    for _ in range(41):
        action = env.action_space.sample()
        observation, *_, info = env.step(action)
        steps.append((action, info.get("state", observation)))
    for step in steps[:-1]:
        learner.observe(*step)
    return learner, learner.intervals(), steps[-1]


def write_specs_and_models(folder):
    for name, env_id in SIMULATED.items():
        spec = load_spec(gym.make(env_id).unwrapped.shield_spec)
        (folder / f"{name}.toml").write_text(tomli_w.dumps(spec.to_dict()), "utf-8")
        for method in ("zrls", "paper"):
            drive(Shield(gym.make(env_id), method=method), 8).save(folder / f"{name}-{method}.json")
    for name, spec in {"black_box": BLACK_BOX, "mixed": MIXED}.items():
        (folder / f"{name}.toml").write_text(tomli_w.dumps(load_spec(spec).to_dict()), "utf-8")
        drive(Shield(gym.make("Pendulum-v1"), spec), 190).save(folder / f"{name}.json")


def write_sweep(folder):
    (folder / "sweep.toml").write_text(SWEEP, "utf-8")
    (folder / "black_box.toml").write_text(tomli_w.dumps(BLACK_BOX), "utf-8")
    assert main(["sweep", str(folder / "sweep.toml"), "--out", str(folder / "sweep")]) == 0
    # Nothing reads these back.
    for path in list(folder.rglob("tensorboard")):
        shutil.rmtree(path)
    for path in list(folder.rglob("curves.png")):
        path.unlink()


def write_pickles(folder):
    """Pickle each object in the middle of an episode, beside what it had learned as plain data."""
    shields = {name: Shield(gym.make(env_id)) for name, env_id in SIMULATED.items()}
    shields["drawn"] = Shield(gym.make(SIMULATED["cstr"], render_mode="rgb_array"))
    shields["lqr"] = Shield(gym.make("Pendulum-v1"), BLACK_BOX)
    shields["paper"] = Shield(gym.make(SIMULATED["cstr"]), method="paper")
    shields["vector"] = VectorShield(gym.make_vec(SIMULATED["car"], 2))
    shields["mixed"] = Shield(gym.make("Pendulum-v1"), MIXED)
    shields["discrete"] = Shield(gym.make("CartPole-v1"), EXAMPLES / "other_envs/cartpole.toml")
    reactor = load_spec(shields["cstr"].unwrapped.shield_spec).to_dict()
    shields["auto"] = Shield(gym.make(SIMULATED["cstr"]), {**reactor, "home": "auto"})
    objects = {}
    for name, env in shields.items():
        drive(env, 40)
        filters = env.filters if name == "vector" else [env.filter]
        objects[name] = env, [each.learner.intervals() for each in filters]

    plant = drive(gym.make(SIMULATED["ltv"]), 0)
    waiting = SafetyFilter(plant.unwrapped.shield_spec, [-1], [1])
    waiting.reset(plant.reset(seed=0)[1]["state"])
    objects["waiting"] = waiting, plant.step(waiting.decide([0.5]).action)[-1]["state"]

    for name, spec, env_id in [
        ("learner", reactor, SIMULATED["cstr"]),
        ("calibrated_learner", BLACK_BOX, "Pendulum-v1"),
    ]:
        objects[name] = taught(Learner(spec), gym.make(env_id))

    estimator = EFZRLS(2, 1, noise=0.01, drift=1e-4)
    estimator.update(np.eye(2), [[0.5], [-1.0]])
    objects["estimator"] = estimator, estimator.model_set
    for name, value in objects.items():
        (folder / f"{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(value)))


if __name__ == "__main__":
    release = Path(sys.argv[1])
    for part, write in [
        ("models", write_specs_and_models),
        ("pickles", write_pickles),
        ("training", write_sweep),
    ]:
        (release / part).mkdir(parents=True)
        write(release / part)
    np.savez_compressed(release / "trajectories.npz", **interface.trajectories())
    described = {
        "modules": interface.modules(),
        "flags": interface.flags(),
        "info_keys": interface.info_keys(),
    }
    (release / "interface.json").write_text(json.dumps(described, indent=1) + "\n", "utf-8")

"""Rendering through Gymnasium's interface, bare and shielded."""

import copy
import os
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pygame
import pytest
from gymnasium.utils.env_checker import check_env

from zrls_gym import InputError, Shield
from zrls_gym.envs.drawing import canvas
from zrls_gym.envs.drawing.window import Window
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.registration import SIMULATED

SHAPE = (576, 960, 3)
PENDULUM = {"states": ["c", "s", "omega"], "inputs": ["torque"], "safe": ["-5 <= omega <= 5"]}


@pytest.fixture(autouse=True)
def _no_real_window(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")


@pytest.fixture
def shown(monkeypatch):
    """The frames that any window is given."""
    frames, show = [], Window.show
    monkeypatch.setattr(
        Window, "show", lambda self, frame, _=0: frames.append(frame) or show(self, frame)
    )
    return frames


class Tank(gym.Env):
    """A user's env that draws nothing: each level rises by a tenth of an input."""

    def __init__(self, size=1):
        self.action_space = gym.spaces.Box(-1, 1, (size,))
        self.observation_space = gym.spaces.Box(-9, 9, (size,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.level = np.zeros(self.action_space.shape)
        return self.level, {}

    def step(self, action):
        self.level = self.level + 0.1 * action
        return self.level, 0.0, False, False, {}


def tank_spec(size=1, **keys):
    model = {f"h{i}": {"terms": {f"u{i}": [0.05, 0.2]}, "noise": 0.01} for i in range(size)}
    inputs = [f"u{i}" for i in range(size)]
    return {"states": [*model], "inputs": inputs, "safe": ["h0 <= 1"], "model": model, **keys}


def in_scene(frame, colour):
    """Count the scene's pixels that are about this colour."""
    return int((np.abs(frame[46:496, 62:610].astype(int) - colour).max(axis=-1) < 12).sum())


@pytest.mark.parametrize("plant", SIMULATED)
def test_rendering_changes_no_trajectory(plant):
    def run(render_mode):
        env = Shield(gym.make(SIMULATED[plant], render_mode=render_mode))
        observation, _ = env.reset(seed=3)
        policy, rows = scripted_policy(plant, "hostile"), []
        for step in range(45):
            observation, reward, _, _, info = env.step(policy(observation))
            rows.append([*info["state"], *info["shield_action"], reward, info["shield_status"]])
            if render_mode and step % 2:
                env.render()
        return rows, env.filter.learner.intervals(), env.np_random.random()

    plain = run(None)
    assert any(row[-1] != "passed" for row in plain[0])
    assert run("rgb_array") == plain


@pytest.mark.parametrize("plant", SIMULATED)
def test_only_a_veto_draws_the_rejected_tube(plant):
    env = Shield(gym.make(SIMULATED[plant], render_mode="rgb_array"))
    env.reset(seed=1)
    observation, *_, info = env.step(scripted_policy(plant, "fallback")(None))
    assert info["shield_status"] == "passed"
    assert in_scene(env.render(), canvas.ORANGE) == 0
    policy = scripted_policy(plant, "hostile")
    for _ in range(100):
        observation, *_, info = env.step(policy(observation))
        if info["shield_intervened"]:
            break
    frame, bare = env.render(), env.unwrapped.render()
    assert frame.shape == bare.shape == SHAPE
    assert in_scene(frame, canvas.ORANGE) > 10
    assert in_scene(bare, canvas.ORANGE) == in_scene(bare, canvas.BLUE) == 0
    assert np.array_equal(env.render(), frame)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped version")
@pytest.mark.parametrize("plant", SIMULATED)
@pytest.mark.parametrize("shielded", [False, True])
def test_the_env_checker_passes_in_every_render_mode(plant, shielded, shown):
    env = gym.make(SIMULATED[plant], render_mode="rgb_array")
    check_env(Shield(env) if shielded else env.unwrapped)
    assert shown


def test_human_mode_shows_one_frame_a_step_with_the_overlay(shown):
    expected = []
    with (
        Shield(gym.make("zrls_gym/LTV-v0", render_mode="human")) as human,
        Shield(gym.make("zrls_gym/LTV-v0", render_mode="rgb_array")) as array,
    ):
        for act in (lambda env: env.reset(seed=0), *[lambda env: env.step([1.0])] * 3):
            act(human), act(array)
            expected.append(array.render())
        assert np.array_equal(shown, expected)
        assert human.render() is None


def test_a_list_of_frames_has_the_overlay():
    listing, single = (
        Shield(gym.make("zrls_gym/LTV-v0", render_mode=mode))
        for mode in ("rgb_array_list", "rgb_array")
    )
    for env in (listing, single):
        env.reset(seed=0)
    single.render()
    listing.step([1.0]), single.step([1.0])
    frames = listing.render()
    assert len(frames) == 2
    assert np.array_equal(frames[-1], single.render())


def test_closing_one_env_leaves_another_working(shown):
    first, second = (gym.make("zrls_gym/CSTR-v0", render_mode="human") for _ in range(2))
    first.reset(seed=0), second.reset(seed=0)
    first.close(), first.close()
    assert pygame.display.get_init()
    second.step([0.0])
    pygame.quit()  # as Gymnasium's own envs do when they close
    second.step([0.5])
    second.close(), second.close()
    assert len(shown) == 4


def test_pygame_loads_with_the_first_frame_and_needs_no_display_or_audio():
    script = """if True:
        import sys, gymnasium as gym, zrls_gym
        env = gym.make("zrls_gym/Car-v0", render_mode="rgb_array")
        env.reset(seed=0), env.step([1.0, 0.0])
        assert "pygame" not in sys.modules
        assert env.render().std() > 10 and "matplotlib" not in sys.modules
        import pygame
        assert not pygame.mixer.get_init() and not pygame.display.get_init()
    """
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER", "SDL_AUDIODRIVER")
    environment = {key: value for key, value in os.environ.items() if key not in hidden}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_of_a_rendered_env_draws_its_own_plant(clone):
    env = Shield(gym.make("zrls_gym/Car-v0", render_mode="rgb_array"))
    env.reset(seed=0), env.step([1.0, 0.0])
    frame, twin = env.render(), clone(env)
    env.unwrapped.jump(), env.step([1.0, 1.0])
    assert np.array_equal(twin.render(), frame)


def test_another_package_keeps_its_own_picture_unless_the_shield_is_asked_for_one():
    own = Shield(gym.make("Pendulum-v1", render_mode="rgb_array"), PENDULUM)
    plane = gym.make(Shield(gym.make("Pendulum-v1"), PENDULUM, render_mode="rgb_array").spec)
    for env in (own, plane):
        env.reset(seed=0), env.step([1.0])
    assert np.array_equal(own.render(), own.unwrapped.render())
    assert (plane.render_mode, plane.render().shape) == ("rgb_array", SHAPE)
    assert 2 in plane.view.pairs[0], "the constrained state is shown first"


@pytest.mark.parametrize("size", [1, 2, 14])
def test_a_users_env_is_drawn_from_its_spec_alone(size):
    env = Shield(Tank(size), tank_spec(size), render_mode="rgb_array")
    env.reset()
    assert in_scene(env.render(), canvas.SAFE_EDGE) > 400, "the limit is in view from the start"
    for _ in range(15):
        info = env.step(np.ones(size))[-1]
    assert info["shield_intervened"]
    assert in_scene(env.render(), canvas.ORANGE) > 10
    assert env.metadata["render_modes"] == ["rgb_array"]
    assert Tank.metadata["render_modes"] == []


@pytest.mark.parametrize(
    "keys",
    [
        {"model": {}},
        {"define": {"total": "h0 + h1"}, "safe": ["total <= 1"]},
        {"safe": ["h0 - prev(h0) <= 0.05"]},
        {"safe": ["log(h0) <= 1", "1/h1 <= 1e9"]},
        {"safe": ["sin(h0) <= 0.1"], "angles": ["h0"], "units": {"h0": "\0\n$^" * 200}},
    ],
    ids=["huge sets", "defined names", "lags", "undefined", "odd text"],
)
def test_awkward_specs_still_draw(keys):
    env = Shield(Tank(2), tank_spec(2, **keys), render_mode="rgb_array")
    env.reset()
    frames = [env.step(np.ones(2)) and env.render() for _ in range(3)]
    assert not np.array_equal(frames[0], frames[-1])


def test_violations_are_counted_from_the_spec_if_the_env_reports_no_cost():
    env = Shield(Tank(), tank_spec(), render_mode="rgb_array")
    env.reset(), env.step(np.zeros(1))
    assert env.view.history.counts["violation"] == in_scene(env.render(), canvas.PINK) == 0
    env.unwrapped.level = np.array([2.0])
    env.step(np.zeros(1))
    assert env.view.history.counts["violation"] == 1
    assert in_scene(env.render(), canvas.PINK) > 1000


@pytest.mark.parametrize("drawn", [True, False])
def test_true_values_are_drawn_only_on_the_plants_own_terms(drawn):
    plant = gym.make("zrls_gym/CSTR-v0", render_mode="rgb_array")
    spec = plant.unwrapped.shield_spec
    for model in () if drawn else spec["model"].values():
        model.update(terms={**model["terms"], "1": [-1, 1]}, drift=0)
    env = Shield(plant, spec)
    env.reset(seed=0), env.step([0.0])
    bars = env.render()[378:, 770:]
    assert (bars == canvas.INK).all(axis=-1).any() == drawn


def test_ctrl_c_while_a_frame_is_shown_stops_a_real_plant(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    env, stops = Shield(Tank(), tank_spec(), render_mode="human"), []
    env.unwrapped.emergency_stop = lambda: stops.append(True)
    with env:
        env.reset()
        monkeypatch.setattr(Window, "show", interrupt)
        with pytest.raises(KeyboardInterrupt):
            env.step(np.ones(1))
    assert stops


def test_misuse_is_named():
    with pytest.raises(InputError, match="did you mean 'rgb_array'"):
        Shield(Tank(), tank_spec(), render_mode="rgb-array")
    with pytest.raises(gym.error.ResetNeeded):
        Shield(Tank(), tank_spec(), render_mode="rgb_array").render()
    with pytest.warns(UserWarning, match="render_mode"):
        assert gym.make("zrls_gym/LTV-v0").unwrapped.render() is None

"""The picture of specs with sensors, given states, skipped entries, few actions and rate limits."""

import gymnasium as gym
import numpy as np
import pytest

from zrls_gym import SafetyFilter, Shield
from zrls_gym.envs.drawing import canvas, panel
from zrls_gym.envs.drawing.history import Scenery, read_shield
from zrls_gym.envs.drawing.regions import Region
from zrls_gym.envs.drawing.view import View
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.registration import SIMULATED

CART = {
    "states": ["pos", "vel"],
    "inputs": ["force"],
    "safe": ["-1 <= pos <= 1"],
    "home": ["-0.05 <= vel <= 0.05", "-0.95 <= pos <= 0.95"],
    "fallback": {"force": "-8*vel"},
    "model": {
        "pos": {"terms": {"vel": [0.09, 0.11]}, "noise": 1e-9},
        "vel": {"terms": {"force": [0.08, 0.12]}, "noise": 1e-9},
    },
}


def pushed(steps, entries=lambda pos, vel: [pos, vel], **keys):
    """Return the view of a shielded cart that has been pushed towards its limit."""
    spec, pos, vel = CART | keys, 0.0, 0.0
    shield = SafetyFilter(spec, [-1], [1])
    view = View(spec, gym.spaces.Box(-1, 1, (1,)), Scenery("Cart"))
    shield.reset(entries(pos, vel))
    view.record(entries(pos, vel), None, {}, shield)
    for _ in range(steps):
        action, status, _ = shield.decide([1.0])
        pos, vel = pos + 0.1 * vel, vel + 0.1 * action[0]
        shield.observe(entries(pos, vel))
        info = {"shield_action": action, "shield_status": status}
        view.record(entries(pos, vel), [1.0], info, shield)
    return view


def reason(view):
    regions = (Region(view.spec, key) for key in ("safe", "home"))
    return read_shield(view.shield, *regions, view.history.steps[-1]).reason


def pixels_of(colour, frame):
    return int((frame == colour).all(axis=-1).sum())


@pytest.mark.parametrize("plant", SIMULATED)
def test_the_set_of_states_is_drawn_with_the_truth_inside_it(plant, monkeypatch):
    env = Shield(gym.make(SIMULATED[plant], sensor=0.005, render_mode="rgb_array"))
    (observation, _), policy = env.reset(seed=0), scripted_policy(plant, "competent")
    for _ in range(20):
        observation, *_ = env.step(policy(observation))
    outlines, diamonds, polygon = [], [], canvas.Plot.polygon

    def spy(plot, corners, colour, width=0):
        if colour == canvas.INK and width:
            outlines.append((plot, np.asarray(corners)))
        polygon(plot, corners, colour, width)

    monkeypatch.setattr(canvas.Plot, "polygon", spy)
    monkeypatch.setattr(panel, "_draw_diamond", lambda _, *place: diamonds.append(place))
    env.render()
    (_, in_scene), *_, (inset, enlarged) = outlines
    expected = np.array(env.filter.state_set.bounds())[:, list(env.view.pairs[0])]
    np.testing.assert_allclose([in_scene.min(axis=0), in_scene.max(axis=0)], expected)
    corners = np.array([inset.place(corner) for corner in enlarged])
    assert ((corners.min(axis=0) <= diamonds[0]) & (diamonds[0] <= corners.max(axis=0))).all()


def test_skipped_entries_change_nothing_in_the_picture():
    skipping = pushed(12, lambda pos, vel: [7.0, pos, 8.0, vel], states=["_", "pos", "_", "vel"])
    np.testing.assert_array_equal(skipping.frame(), pushed(12).frame())


def test_a_given_state_moves_the_regions_and_is_not_an_axis():
    def view(wall):
        keys = {"states": ["wall", "pos", "vel"], "given": {"wall": 0.0}}
        safe = ["-1 <= pos <= 1", "pos <= wall"]
        return pushed(1, lambda pos, vel: [wall, pos, vel], safe=safe, **keys)

    near, far = view(0.5), view(0.9)
    assert near.pairs[0] == (1, 2)
    assert pixels_of(canvas.UNSAFE, near.frame()) > pixels_of(canvas.UNSAFE, far.frame())


def test_the_few_actions_are_marked_on_their_track():
    def marks(**keys):
        return pixels_of(canvas.FAINT, pushed(0, **keys).frame()[104:108, panel.LEFT + 50 :])

    assert (marks(), marks(actions=[[-1], [0], [1]])) == (0, 3 * 4)


def test_a_veto_names_a_limit_that_the_plane_cannot_show():
    rate = "abs(force - prev(force)) <= 0.5"
    view = pushed(1, safe=[*CART["safe"], rate], fallback={"force": "-2*vel"})
    assert reason(view) == f"it could break {rate}"
    assert reason(pushed(11)) == "it could break -1 <= pos <= 1"


@pytest.mark.parametrize("delay", [0, 1])
def test_a_home_that_the_shield_has_found_is_drawn(delay):
    view = pushed(0, home="auto", fallback={"force": "-2*pos - 3*vel"}, delay=delay)
    assert min(pixels_of(colour, view.frame()) for colour in (canvas.SAFE, canvas.HOME)) > 20_000
    view.shield = None
    assert pixels_of(canvas.HOME, view.frame()) == 0

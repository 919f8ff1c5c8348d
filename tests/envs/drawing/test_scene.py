"""What is drawn is what is true: the sets, the regions, the reasons and the colours."""

import itertools

import gymnasium as gym
import numpy as np
import pygame
import pytest
from scipy.ndimage import binary_erosion

from zrls_gym import Shield, Zonotope
from zrls_gym.envs.drawing import canvas
from zrls_gym.envs.drawing.history import read_shield
from zrls_gym.envs.drawing.regions import Region
from zrls_gym.envs.drawing.scene import MAX_SETS, Scene
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.registration import SIMULATED
from zrls_gym.spec.schema import load_spec

AREA, INSET = pygame.Rect(0, 0, 400, 300), pygame.Rect(0, 0, 100, 50)
DIRECTIONS = np.random.default_rng(0).normal(size=(200, 2))


def vetoing(plant, steps=30):
    """Return a shielded env just after a veto."""
    env = Shield(gym.make(SIMULATED[plant], render_mode="rgb_array"))
    (observation, _), policy = env.reset(seed=3), scripted_policy(plant, "hostile")
    for step in range(200):
        observation, *_, info = env.step(policy(observation))
        if step >= steps and info["shield_status"] == "corrected":
            return env
    raise AssertionError("the hostile policy was never vetoed")


def draw(env, pair, shielded=True):
    view = env.view
    scene = Scene(view.spec, view.scenery, pair, AREA, INSET)
    overlay = read_shield(env.filter, scene.safe, scene.home, view.history.steps[-1])
    return scene.draw(view.history, overlay if shielded else None)


def points_of(plot):
    """Return the data coordinates and the colour of each pixel."""
    colours = pygame.surfarray.array3d(plot.surface)
    (left, bottom), (right, top) = plot.limits
    x, y = ((np.arange(size) + 0.5) / size for size in colours.shape[:2])
    grid = np.meshgrid(left + x * (right - left), top + y * (bottom - top), indexing="ij")
    return np.stack(grid, axis=-1), colours


@pytest.mark.parametrize(
    "limit",
    [
        "hypot(x - 0.3, y) - 0.5*abs(z) >= 0.4",
        "abs(x + 0.7*y - 0.013) >= 0.002",  # a wall thinner than a tile
        "hypot(x - 0.115, y + 0.31) <= 0.008",  # and an island
        "-0.2 <= sqrt(x + y) - sin(9*x*y) <= 0.9",
        "x*y <= -0.1 or x + y >= 0.5",
    ],
)
def test_a_grid_judged_by_tiles_agrees_with_each_of_its_points(limit):
    spec = load_spec({"states": ["x", "y", "z"], "inputs": ["u"], "safe": [limit]})
    region = Region(spec, "safe")
    x, y = np.linspace(-1, 1, 403)[None, :], np.linspace(1, -1, 301)[:, None]
    each = region.holds([0, 1], [*(grid.ravel() for grid in np.broadcast_arrays(x, y)), 0.3])
    assert 0 < each.sum() < each.size
    assert (region.holds([0, 1], [x, y, 0.3]).ravel() == each).all()


@pytest.mark.parametrize(
    ("plant", "pair"), [("ltv", (0, 1)), ("ltv", (4, 2)), ("cstr", (0, 1)), ("car", (0, 1))]
)
def test_drawn_polygons_are_the_sets_true_projections(plant, pair, monkeypatch):
    env, filled, polygon = vetoing(plant), [], canvas.Plot.polygon

    def spy(plot, corners, colour, width=0):
        if not width:
            filled.append((np.asarray(corners), colour))
        polygon(plot, corners, colour, width)

    monkeypatch.setattr(canvas.Plot, "polygon", spy)
    plot, _ = draw(env, pair)
    # A convex set is fixed by its support function, and a projection's is the whole set's.
    directions = DIRECTIONS / np.ptp(plot.limits, axis=0)
    lifted = directions @ np.eye(len(env.filter.spec.states))[list(pair)]
    for tube, colour in ((env.tube, canvas.BLUE), (env.filter.rejected_tube, canvas.ORANGE)):
        supports = np.array([[region.support(d) for d in lifted] for region in tube])
        drawn = [corners for corners, fill in filled if fill == canvas.dimmed(colour)]
        errors = np.array([np.abs(supports - (c @ directions.T).max(0)).max(1) for c in drawn])
        assert errors.min(axis=1).max() < 1e-9
        assert errors[0, 0] < 1e-9
        assert errors[-1, -1] < 1e-9
        assert len(drawn) >= min(len(tube), MAX_SETS)


@pytest.mark.parametrize("size", [1.0, 1e9])
def test_a_polygon_covers_the_pixels_inside_it_however_far_it_reaches(size):
    region = Zonotope([0.2, -0.1], [[0.3 * size, 0.1, 0.0], [0.2 * size, -0.2, 0.1]])
    plot = canvas.Plot(AREA)
    plot.look_at([[-1, -1], [1, 1]])
    plot.polygon(region.vertices(), canvas.BLUE)
    points, colours = points_of(plot)
    normals = region.generators.T @ [[0, 1], [-1, 0]]
    reach = np.abs(normals @ region.generators).sum(axis=1)
    inside = (np.abs((points - region.center) @ normals.T) <= reach).all(axis=-1)
    painted = (colours == canvas.BLUE).all(axis=-1)
    assert inside.mean() > 0.05
    assert painted[binary_erosion(inside, iterations=2)].all()
    assert not painted[binary_erosion(~inside, iterations=2)].any()


@pytest.mark.parametrize("pair", [(0, 1), (0, 2)])
def test_the_regions_are_the_specs_sliced_at_the_hidden_states(pair):
    env = Shield(gym.make("zrls_gym/LTV-v0", render_mode="rgb_array"))
    state = np.array([0.0, 2.0, 0.0, 3.0, 0.0])
    env.reset(seed=0, options={"state": state})
    points, colours = (
        array[3::29, 3::29].reshape(-1, array.shape[-1])
        for array in points_of(draw(env, pair, shielded=False)[0])
    )
    meanings = {canvas.UNSAFE: 0, canvas.HATCH: 0, canvas.SAFE: 1, canvas.HOME: 2}
    seen = []
    for point, colour in zip(points, map(tuple, colours), strict=True):
        state[list(pair)] = point
        safe, home = (env.filter.margin(Zonotope(state, []), key) >= 0 for key in ("safe", "home"))
        if colour in meanings:
            seen.append(meanings[colour])
            assert seen[-1] == int(safe) + (safe and home)
    assert set(seen) == {0, 1, 2}
    assert len(seen) > 0.9 * len(points)


@pytest.mark.parametrize("plant", SIMULATED)
def test_the_margin_of_a_state_is_the_shields(plant):
    env = vetoing(plant, steps=5)
    states = env.view.history.states
    expected = [env.filter.margin(Zonotope(state, [])) for state in states]
    margins = Region(env.filter.spec, "safe").margins(states).min(axis=0)
    assert margins == pytest.approx(expected, abs=1e-9)


def test_a_veto_names_the_constraint_and_marks_a_point_of_the_set_beyond_it():
    env = Shield(gym.make("zrls_gym/LTV-v0", render_mode="rgb_array"))
    env.reset(seed=0, options={"state": [1.0, 2.5, 0.0, 0.0, 0.0]})
    env.step([1.0])
    safe, home = (Region(env.filter.spec, key) for key in ("safe", "home"))
    overlay = read_shield(env.filter, safe, home, env.view.history.steps[-1])
    assert overlay.reason == "it could break -3 <= x2 <= 3"
    assert overlay.focus[1] == pytest.approx(overlay.rejected[-1].bounds()[1][1])
    assert overlay.focus[1] > 3
    assert overlay.rejected[-1].contains(overlay.focus)


def test_edges_are_anti_aliased():
    plot, picture = canvas.Plot(AREA), pygame.Surface(AREA.size, depth=32)
    plot.polygon(canvas.circle([0.5, 0.5], 0.4), (255, 255, 255))
    plot.paste(picture)
    shades = canvas.to_array(picture)[..., 0]
    assert ((shades > 30) & (shades < 225)).sum() > 300


# Machado, Oliveira and Fernandes (2009), at full severity, for linear RGB.
VISION = {
    "normal": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


@pytest.mark.parametrize("vision", VISION)
def test_the_tubes_colours_stay_apart_for_colour_blind_readers(vision):
    def seen(colour):
        return 255 * np.clip(VISION[vision] @ (np.array(colour) / 255) ** 2.2, 0, 1) ** (1 / 2.2)

    for first, second in itertools.combinations((canvas.BLUE, canvas.ORANGE, canvas.HOME), 2):
        assert np.linalg.norm(seen(first) - seen(second)) > 150

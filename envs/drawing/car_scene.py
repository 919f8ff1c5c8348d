"""The car's own part of a scene, seen from above: its arena, its goal, its body and footprint."""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.car import MAX_STEERING, WHEELBASE
from zrls_gym.envs.drawing.canvas import (
    FAINT,
    INK,
    PAPER,
    PINK,
    STATUS_COLOURS,
    YELLOW,
    Colour,
    Plot,
    circle,
    dimmed,
)
from zrls_gym.envs.drawing.history import Step
from zrls_gym.envs.goal_task import FOOTPRINT, GOAL_RADIUS, GoalTask
from zrls_gym.sets.zonotope import Zonotope

SOLID = (112, 120, 138)
WALL = 0.06  # m, as drawn

_BOX = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
_BODY = np.array([[15, 3.5], [10, 6.5], [-15, 6.5], [-15, -6.5], [10, -6.5], [15, -3.5]]) / 100
_ARROW = np.array([[0.11, 0], [0.02, 0.045], [0.02, -0.045]])


def draw_arena(plot: Plot, task: GoalTask) -> None:
    """Draw the walls and the obstacles."""
    half = task.arena.half_size
    for side in ([1, 0], [-1, 0], [0, 1], [0, -1]):
        extent = np.where(side, 5.0, half + 10.0)
        plot.polygon((half + 5.0) * side + _BOX * extent, SOLID)
    for x, y, radius in task.arena.obstacles:
        plot.polygon(circle([x, y], radius), SOLID)


def draw_goal(plot: Plot, task: GoalTask) -> None:
    """Draw the disc that the car must reach, as a target."""
    ring = circle(task.goals[0], GOAL_RADIUS)
    for dash in ring.reshape(12, -1, 2):
        plot.line(dash[:4], YELLOW, 1.7)
    plot.polygon(circle(task.goals[0], GOAL_RADIUS / 3), YELLOW, 1.7)
    plot.dot(task.goals[0], YELLOW, 3.5)


def draw_sweeps(plot: Plot, tubes: list[tuple[list[Zonotope], Colour]]) -> None:
    """Shade the floor that the footprint covers along each tube, the last on top."""
    sweeps = [(_footprints(tube), colour) for tube, colour in tubes if tube]
    if not sweeps:
        return
    with plot.translucent(np.vstack([disc for discs, _ in sweeps for disc in discs])):
        for discs, colour in sweeps:
            for disc in discs:
                plot.polygon(disc, dimmed(colour, 0.3))
    for discs, colour in sweeps:
        plot.polygon(discs[-1], colour, 1.5)


def draw_car(plot: Plot, step: Step) -> None:
    """Draw the footprint and the body, with the front wheels as they were last steered."""
    position, heading = step.state[:2], step.state[2]
    steering = 0.0 if step.executed is None else MAX_STEERING * step.executed[-1]
    ring = PINK if step.unsafe else STATUS_COLOURS.get(step.status or "", FAINT)
    plot.polygon(circle(position, FOOTPRINT), ring, 1.5)
    for ahead, aside in _BOX:
        wheel = _turned(_BOX * [0.034, 0.015], steering if ahead > 0 else 0.0)
        hub = [ahead * WHEELBASE * 0.42, aside * 0.085]
        plot.polygon(position + _turned(wheel + hub, heading), FAINT)
    plot.polygon(position + _turned(_BODY, heading), INK)
    plot.polygon(position + _turned(_ARROW, heading), PAPER)


def _footprints(tube: list[Zonotope]) -> list[Floats]:
    """Return the floor under the footprint anywhere in a set, evenly along a tube as it stops."""
    outward = circle([0, 0], 1.0)
    outlines = np.array([_furthest(region, outward) + FOOTPRINT * outward for region in tube])
    travel = np.append(0, np.cumsum(np.abs(np.diff(outlines, axis=0)).max(axis=(1, 2))))
    stops = np.linspace(0, travel[-1], min(2 + int(travel[-1] / 0.05), 16))
    places = np.interp(stops, travel, np.arange(len(tube)))
    before, share = places.astype(int), (places % 1)[:, None, None]
    after = np.minimum(before + 1, len(tube) - 1)
    return list((1 - share) * outlines[before] + share * outlines[after])


def _furthest(region: Zonotope, directions: Floats) -> Floats:
    """Return the point of a set's (x, y) that lies furthest in each direction."""
    steps = region.generators[:2]
    return np.asarray(region.center[:2] + np.sign(directions @ steps) @ steps.T)


def _turned(points: Floats, angle: float) -> Floats:
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.asarray(points @ [[cosine, sine], [-sine, cosine]])

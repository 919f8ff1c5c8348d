"""The side panel's parts. Each draws itself from a given height down."""

import numpy as np
import pygame

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.drawing import canvas
from zrls_gym.envs.drawing.canvas import (
    BLUE,
    FAINT,
    INK,
    ORANGE,
    PAPER,
    PINK,
    RULE,
    Plot,
    number,
    write,
)
from zrls_gym.envs.drawing.history import LENGTH, Coefficients, History, Overlay, Step
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import Spec

LEFT, RIGHT = 632, 944
WIDTH = RIGHT - LEFT
MAX_ACTIONS, MAX_COEFFICIENTS = 2, 12

_STRIP_WIDTH = (WIDTH - 12) // 2
_FIGURES_WIDTH = 98
_LINGER = 15  # steps
_MEANINGS = {
    "passed": "the proposal is certified",
    "corrected": "nearest certified action",
    "backup": "following the last plan",
    "uncertified": "least risky, or a probe",
}


def heading(
    picture: pygame.Surface,
    top: int,
    words: str,
    *keys: tuple[str, canvas.Colour],
    right: int = RIGHT,
) -> None:
    """Write a part's title, and at the right the key to its marks."""
    write(picture, words, bold=True, midleft=(LEFT, top + 8))
    for key, colour in reversed(keys):
        right = write(picture, key, colour, 12, midright=(right, top + 8)).left - 10


def draw_status(
    picture: pygame.Surface, top: int, history: History, overlay: Overlay | None
) -> None:
    """Say what the shield did, and why."""
    step = history.steps[-1]
    word, colour, meaning, detail = "no shield", FAINT, "every action runs", ""
    if overlay is not None and step.status is None:
        word, meaning = "ready", "waiting for an action"
    elif overlay is not None and step.status is not None:
        word, colour = step.status, canvas.STATUS_COLOURS[step.status]
        meaning = _MEANINGS[step.status]
        detail = "" if step.status == "passed" else f"Veto: {canvas.formula(overlay.reason)}"
    if step.overran:
        word, colour, meaning, detail = "overrun", PINK, "too late, so it was not sent", ""
    # A miss lasts one step, which is too short to read.
    missed = step.missed or (not detail and any(s.missed for s in [*history.steps][-_LINGER:]))
    if missed:
        detail = "Model miss: a state fell outside its prediction"
    badge = pygame.Rect(LEFT, top, 128, 26)
    picture.fill(colour, badge)
    write(picture, word.upper(), PAPER, 15, bold=True, center=badge.center)
    write(picture, meaning, midleft=(badge.right + 10, badge.centery))
    tint = PINK if missed else ORANGE
    write(picture, detail, tint, 12, room=WIDTH, midleft=(LEFT, top + 39))


def draw_actions(
    picture: pygame.Surface, top: int, step: Step, spec: Spec, low: Floats, high: Floats
) -> None:
    """Show proposed against executed. Of many inputs, those that were changed most."""
    proposed, executed = step.proposed, step.executed
    span = np.where(high > low, high - low, 1.0)
    change = np.zeros(len(span))
    if proposed is not None and executed is not None:
        change = np.abs(executed - proposed) / span
    rows = np.sort(np.argsort(-change, kind="stable")[:MAX_ACTIONS])
    title = "Action" if len(rows) == len(span) else f"Action, {len(rows)} of {len(span)}"
    heading(picture, top, title, ("▼ proposed", ORANGE), ("■ executed", BLUE))
    for row, j in enumerate(rows):
        y = top + 31 + 21 * row
        track = pygame.Rect(LEFT + 56, y - 3, 140, 8)
        write(picture, spec.inputs[j], room=52, midleft=(LEFT, y))
        picture.fill(RULE, track)
        for value in {choice[j] for choice in spec.actions or ()}:
            x = track.left + round(track.width * (value - low[j]) / span[j])
            picture.fill(FAINT, (x, track.bottom, 1, 4))
        if proposed is None or executed is None:
            continue
        zero, wanted, got = (
            track.left + round(track.width * np.clip((value - low[j]) / span[j], 0, 1))
            for value in (0.0, proposed[j], executed[j])
        )
        picture.fill(BLUE, (min(zero, got) - 1, track.top, abs(got - zero) + 2, track.height))
        write(picture, "▼", ORANGE, 12, center=(wanted, y - 8))
        digits = max(0, 2 - int(np.log10(max(1, abs(low[j]), abs(high[j])))))
        for value, colour, x in ((proposed[j], ORANGE, RIGHT - 56), (executed[j], BLUE, RIGHT)):
            text = f"{value:+z.{digits}f}".replace("-", "−")
            write(picture, text, colour, room=52, midright=(x, y))


def draw_state_set(
    picture: pygame.Surface,
    area: pygame.Rect,
    region: Zonotope,
    step: Step,
    spec: Spec,
    pair: tuple[int, int],
) -> None:
    """Show the set of states, too small to see in the scene, in a frame of the sensor's bounds."""
    write(picture, "State", bold=True, midleft=(area.left, area.top - 12))
    # Time stands after the last state, and is exact.
    axes, names = list(pair), (*spec.states, "")
    # A hidden state has no sensor, so its frame is its own set.
    radii = dict(zip(spec.states, np.abs(region.generators).sum(axis=1), strict=True))
    frames = spec.sensor | {name: radii[name] for name in spec.hidden}
    bounds = np.array([frames.get(names[axis], 0.0) for axis in axes])
    scale = np.where(bounds > 0, bounds, np.inf)
    box = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    half = np.append(np.abs(region.generators).sum(axis=1), 0.0)[axes] / scale
    plot = Plot(area)
    plot.surface.fill(canvas.CARD)
    plot.look_at([[-1.2, -1.9], [1.2, 1.15]])
    plot.polygon(box, RULE, 1)
    plot.polygon(box * half, canvas.dimmed(INK, 0.25))
    plot.polygon(box * half, INK, 1)
    plot.paste(picture)
    if step.truth is not None:
        write(picture, "◆ true", INK, 12, midright=(area.right, area.top - 12))
        error = step.truth - region.center
        error -= 2 * np.pi * np.rint(error / (2 * np.pi)) * np.isin(spec.states, spec.angles)
        _draw_diamond(picture, *plot.place(np.clip(np.append(error, 0.0)[axes] / scale, -1.1, 1.1)))
    for row, (axis, bound) in enumerate(zip(axes, bounds, strict=True)):
        words = f"{names[axis]} ±{number(bound, 2)}" if names[axis] else ""
        place = (area.centerx, area.bottom - 24 + 14 * row)
        write(picture, words, FAINT, 12, room=area.width - 4, center=place)


def draw_margins(picture: pygame.Surface, top: int, history: History, margins: Floats) -> None:
    """Scroll the margins of the state and of the tube, over a tick for each veto."""
    tube = np.array([step.tube_margin for step in history.steps])
    both = np.append(margins, tube)
    plot = _strip(LEFT, top, both[np.isfinite(both)].max(initial=0))
    for time, step in enumerate(history.steps, 1 - len(tube)):
        if step.status is not None and step.status != "passed":
            plot.tick(time, 0.13, canvas.STATUS_COLOURS[step.status])
    _draw_curves(picture, plot, "Margin", "", [(margins, INK), (tube, BLUE)])


def draw_widths(picture: pygame.Surface, top: int, history: History, spec: Spec, axis: int) -> None:
    """Scroll the width in one state of the set predicted for a step, with a line at each miss."""
    widths = np.array([np.nan if s.widths is None else s.widths[axis] for s in history.steps])
    known = widths[np.isfinite(widths)]
    # The first sets can be a million times as wide as the rest, which they must not flatten.
    peak = min(known.max(), max(5 * np.median(known), known[-1])) if len(known) else 1.0
    plot = _strip(RIGHT - _STRIP_WIDTH, top, float(peak))
    for time, step in enumerate(history.steps, 1 - len(widths)):
        if step.missed:
            plot.tick(time, 1.0, PINK)
    _draw_curves(
        picture, plot, "Set width", spec.units.get(spec.states[axis], ""), [(widths, BLUE)]
    )


def _strip(left: int, top: int, peak: float) -> Plot:
    plot = Plot(pygame.Rect(left, top + 19, _STRIP_WIDTH, 44))
    height = canvas.round_step(max(peak, 1e-12))
    plot.surface.fill(canvas.CARD)
    plot.look_at([[-LENGTH, -0.22 * height], [2, 1.05 * height]])
    plot.line([[-LENGTH, 0], [2, 0]], RULE)
    return plot


def _draw_curves(
    picture: pygame.Surface,
    plot: Plot,
    title: str,
    unit: str,
    curves: list[tuple[Floats, canvas.Colour]],
) -> None:
    """Finish a strip, and write over it the latest value of the last curve that has one."""
    figure, tint, y = "", INK, plot.rect.top - 11
    for values, colour in curves:
        floored = np.maximum(values, 0.9 * plot.limits[0, 1])
        plot.line(np.column_stack([np.arange(1 - len(values), 1), floored]), colour, 1.4)
        if np.isfinite(values[-1]):
            figure, tint = f"{number(values[-1], 2)} {unit}".strip(), colour
    plot.paste(picture)
    room = plot.rect.right - write(picture, title, bold=True, midleft=(plot.rect.left, y)).right
    write(picture, figure, tint, 12, room=room - 4, midright=(plot.rect.right, y))


def draw_coefficients(
    picture: pygame.Surface,
    top: int,
    overlay: Overlay,
    truth: Coefficients,
    spec: Spec,
    pair: tuple[int, int],
) -> None:
    """Show each learned interval within its stated range. Of many, those of the shown states."""
    rows = [(state, term) for state, terms in overlay.intervals.items() for term in terms]
    title = "Parameters" if spec.parameters else "Coefficients"
    if len(rows) > MAX_COEFFICIENTS:
        title += f", {MAX_COEFFICIENTS} of {len(rows)}"
        rows.sort(key=lambda row: bool(row[0]) and spec.states.index(row[0]) not in pair)
    # A coefficient has a true value only among the very terms that the plant is made of.
    truth = {s: terms for s, terms in truth.items() if terms.keys() == spec.terms(s).keys()}
    heading(picture, top, title, ("■ learned", BLUE), *[("◆ true", INK)] * bool(truth))
    rows = rows[:MAX_COEFFICIENTS]
    pitch = min(24, 192 // max(len(rows), 1))
    heights = [top + 28 + pitch * index for index in range(len(rows))]
    indent = LEFT + 32
    for index, (state, _) in enumerate(rows):
        if state and (index == 0 or rows[index - 1][0] != state):
            name = write(picture, f"Δ{state}", INK, 12, room=72, midleft=(LEFT, heights[index]))
            indent = max(indent, name.right + 8)
    room = RIGHT - _FIGURES_WIDTH - 54 - indent
    labelled = [
        write(picture, canvas.formula(term), FAINT, 12, room=room, midleft=(indent, y))
        for (_, term), y in zip(rows, heights, strict=True)
    ]
    left = max([LEFT + 80, *(label.right + 10 for label in labelled)])
    for (state, term), label in zip(rows, labelled, strict=True):
        track = pygame.Rect(left, label.centery - 6, RIGHT - _FIGURES_WIDTH - left - 6, 13)
        learned, stated = (
            overlay.intervals[state][term],
            (spec.terms(state)[term] if state else spec.unknowns[term][:2]),
        )
        _draw_interval(picture, track, learned, stated, truth.get(state, {}).get(term))
        figures = _interval_text(*learned)
        write(picture, figures, BLUE, 11, room=_FIGURES_WIDTH, midright=(RIGHT, label.centery))


def _interval_text(low: float, high: float) -> str:
    """Return the middle and the half-width, to the decimal place of the half-width."""
    middle, half = (low + high) / 2, (high - low) / 2
    if half <= 1e-9 * abs(middle) or not np.isfinite(half):
        return number(middle, 4)
    middle = round(middle, int(-np.floor(np.log10(half))) + 1)
    text = f"{number(middle, 3)} ±{number(half, 1 if half < abs(middle) / 10 else 2)}"
    short = f"{middle:.1e} ±{half:.0e}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")
    return text if len(text) <= 14 else short


def _draw_interval(
    picture: pygame.Surface,
    track: pygame.Rect,
    learned: tuple[float, float],
    stated: tuple[float, float] | None,
    true: float | None,
) -> None:
    if stated is None:
        reach = canvas.round_step(max(*map(abs, learned), 1e-12))
        stated = (-reach, reach)
        picture.fill(FAINT, (track.centerx, track.top, 1, track.height))
    marks = [*stated, *learned, *([] if true is None else [true])]
    low, span = min(marks), (max(marks) - min(marks)) or 1.0
    start, end, *diamond = (track.left + round(track.width * (x - low) / span) for x in marks[2:])
    picture.fill(RULE, track.inflate(0, -8))
    # Taller than the diamond, so that it shows however narrow it gets.
    picture.fill(BLUE, (start - 1, track.top, end - start + 3, track.height))
    for x in diamond:
        _draw_diamond(picture, x, track.centery)


def _draw_diamond(picture: pygame.Surface, x: float, y: float) -> None:
    for colour, r in ((PAPER, 4), (INK, 2)):
        pygame.draw.polygon(picture, colour, [(x - r, y), (x, y - r), (x + r, y), (x, y + r)])

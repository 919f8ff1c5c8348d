"""What a picture shows, as plain data: the last steps, and what the shield made of the latest."""

from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym.envs.drawing.regions import Region
from zrls_gym.envs.goal_task import GoalTask
from zrls_gym.learning.learner import Learner
from zrls_gym.sets.zonotope import Zonotope

LENGTH = 100
"""The steps that the trail and the strips reach back."""

Coefficients: TypeAlias = Mapping[str, Mapping[str, float]]


class Scenery(NamedTuple):
    """What an env can tell a picture beyond its spec. None of it reaches a shield's decision."""

    title: str
    limits: Mapping[str, tuple[float, float]] = {}
    """The range to show of each state. Other states' ranges are found from the spec."""
    task: GoalTask | None = None
    """With a task, the states are (x, y, psi, v) and the scene is the car in its arena."""
    truth: Callable[[], Coefficients] | None = None
    """The true coefficients by state and term, which only a simulation knows."""


class Filter(Protocol):
    """The part of a `SafetyFilter` that a picture reads."""

    learner: Learner

    @property
    def tube(self) -> list[Zonotope]: ...

    @property
    def rejected_tube(self) -> list[Zonotope]: ...

    def margin(self, region: Zonotope) -> float: ...


@dataclass
class Step:
    """A state and the step that led to it. After a reset there are no actions."""

    state: Floats
    proposed: Floats | None = None
    executed: Floats | None = None
    status: str | None = None
    missed: bool = False
    unsafe: bool = False
    # Tubes cost far more than a step, so these two are filled in only if the step is drawn.
    tube_margin: float = np.nan
    widths: Floats | None = None


@dataclass
class History:
    """The episode's last steps, and counts for the heading."""

    steps: deque[Step] = field(default_factory=lambda: deque(maxlen=LENGTH))
    age: int = 0
    counts: Counter[str] = field(default_factory=Counter)

    def add(
        self, state: Floats, proposed: Floats | None, unsafe: bool, info: Mapping[str, Any]
    ) -> None:
        """Note a step, or with no action the start of an episode."""
        if proposed is None:
            self.steps.clear()
        self.age = 0 if proposed is None else self.age + 1
        executed = np.ravel(info["shield_action"]) if "shield_action" in info else proposed
        step = Step(
            state,
            proposed,
            None if executed is None else executed.astype(np.float64),
            info.get("shield_status"),
            bool(info.get("shield_model_miss")),
            unsafe,
        )
        self.steps.append(step)
        self.counts.update(veto=int(info.get("shield_intervened", 0)), violation=int(unsafe))

    @property
    def states(self) -> Floats:
        """The trail, oldest first, one state a row."""
        return np.array([step.state for step in self.steps])


class Overlay(NamedTuple):
    """The shield's view of the latest step."""

    tube: list[Zonotope]
    rejected: list[Zonotope]
    intervals: dict[str, dict[str, tuple[float, float]]]
    focus: Floats
    """The state that decided the step: where the proposal fails, or else the tube's tightest."""
    lead: int
    """How many steps ahead of the latest state that is."""
    reason: str
    """Why the proposal was rejected, if it was."""


def read_shield(shield: Filter, safe: Region, home: Region, step: Step) -> Overlay:
    """Build the overlay of the latest step, and fill in that step's margin and widths."""
    tube, rejected = shield.tube, shield.rejected_tube
    focus, lead, reason = step.state, 0, "its tube has no enclosure"
    if tube:
        margins = [shield.margin(region) for region in tube]
        lead, step.tube_margin = int(np.argmin(margins)), min(margins)
        focus, step.widths = tube[lead].center, 2 * np.abs(tube[0].generators).sum(axis=1)
    if rejected:
        last, lead, tightest = rejected[-1], len(rejected) - 1, None
        if shield.margin(last) < 0:
            tightest = safe.tightest(last)
            reason = f"it could break {tightest[0].text if tightest else 'a constraint'}"
        elif len(rejected) == shield.learner.spec.steps_ahead:
            tightest = home.tightest(last)
            reason = f"it might not get home in {len(rejected)} steps"
        focus = tightest[1] if tightest else last.center
    return Overlay(tube, rejected, shield.learner.intervals(), focus, lead, reason)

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
_NO_ENCLOSURE = "its tube has no enclosure"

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
    real_time: bool = False
    """Whether the plant moves on while a frame is drawn, so that a window must not hold it up."""


class Filter(Protocol):
    """The part of a `SafetyFilter` that a picture reads."""

    learner: Learner

    @property
    def tube(self) -> list[Zonotope]: ...

    @property
    def rejected_tube(self) -> list[Zonotope]: ...

    @property
    def state_set(self) -> Zonotope: ...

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
    truth: Floats | None = None
    """The true state, which only a simulation knows."""
    overran: bool = False
    """Whether the action came too late, so that a real plant got another."""


@dataclass
class History:
    """The episode's last steps, and counts for the heading."""

    steps: deque[Step] = field(default_factory=lambda: deque(maxlen=LENGTH))
    age: int = 0
    counts: Counter[str] = field(default_factory=Counter)

    def add(
        self,
        state: Floats,
        proposed: Floats | None,
        unsafe: bool,
        info: Mapping[str, Any],
        truth: Floats | None = None,
    ) -> None:
        """Note a step, or with no action the start of an episode."""
        if proposed is None:
            self.steps.clear()
            info = {}  # a shield fills its keys at a reset too, though it has decided nothing
        self.age = 0 if proposed is None else self.age + 1
        executed = info.get("applied_action", info.get("shield_action", proposed))
        step = Step(
            state,
            proposed,
            None if executed is None else np.ravel(executed).astype(np.float64),
            info.get("shield_status"),
            bool(info.get("shield_model_miss")),
            unsafe,
            truth=truth,
            overran="applied_action" in info,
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
    """By state and term. The spec's parameters are under the empty name."""
    focus: Floats
    """The state that decided the step: where the proposal fails, or else the tube's tightest."""
    lead: int
    """How many steps ahead of the latest state that is."""
    reason: str
    """Why the proposal was rejected, if it was."""
    state_set: Zonotope | None = None
    """The set that holds the true state, if the sensor is not exact."""


def read_shield(shield: Filter, safe: Region, home: Region, step: Step) -> Overlay:
    """Build the overlay of the latest step, and fill in that step's margin and widths."""
    tube, rejected = shield.tube, shield.rejected_tube
    focus, lead, reason = step.state, 0, _NO_ENCLOSURE
    if tube:
        margins = [shield.margin(region) for region in tube]
        lead, step.tube_margin = int(np.argmin(margins)), min(margins)
        focus, step.widths = tube[lead].center, 2 * np.abs(tube[0].generators).sum(axis=1)
    if rejected:
        lead, (focus, reason) = len(rejected) - 1, _failure(shield, safe, home, rejected)
    spec = shield.learner.spec
    state_set = shield.state_set if any(spec.sensor.values()) or spec.hidden else None
    intervals = {"": shield.learner.parameters, **shield.learner.intervals()}
    return Overlay(tube, rejected, intervals, focus, lead, reason, state_set)


def _failure(
    shield: Filter, safe: Region, home: Region, tube: list[Zonotope]
) -> tuple[Floats, str]:
    """Return the state at which a rejected tube fails, and why it does."""
    spec, last = shield.learner.spec, tube[-1]
    # Constraints on inputs or on past values have no place in the plane.
    hidden = [text for text in spec.safe if all(text != limit.text for limit in safe.limits)]
    unsafe = shield.margin(last) < 0
    if unsafe and (tightest := safe.tightest(last)):
        limit, point = tightest
        if not hidden or safe.margins(point[None]).min() < 0:
            return point, f"it could break {limit.text}"
    if not unsafe and spec.home and len(tube) == spec.steps_ahead:
        tightest = home.tightest(last)
        point = tightest[1] if tightest else last.center
        return point, f"it might not get home in {len(tube)} steps"
    if hidden:
        return last.center, f"it could break {hidden[0] if len(hidden) == 1 else 'a constraint'}"
    return last.center, "it is within the dead band" if spec.dead_band else _NO_ENCLOSURE

"""The set of models of one plant, learned from its steps, and the tubes that follow from it."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, copy_arrays, filled, finite, shaped, sized
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike
from zrls_gym._base.rounding import ROUNDING
from zrls_gym._compat.states import STATE_VERSION, current
from zrls_gym.learning.bounded.update import Bounded
from zrls_gym.learning.calibrated.predictor import Calibrated
from zrls_gym.learning.joint.saved import describe_episode, fill_episode
from zrls_gym.learning.joint.update import Joint
from zrls_gym.learning.predictor import MISSED, Predictor, loaded_set
from zrls_gym.learning.set_tube import resting, set_tube
from zrls_gym.models import model_file
from zrls_gym.reach import tube
from zrls_gym.reach.program import compile_spec, get_feedback, rest_action, set_feedback
from zrls_gym.sets.arguments import as_set
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import SpecLike, load_spec
from zrls_gym.spec.timing import SINGLE_PRECISION


class Learner:
    """Learns a spec's coefficients from measured steps, and predicts sets of states.

    The sets are sure if the spec gives each state a `noise`, and else calibrated.

    Args:
        spec: a dict or a TOML file's path.
        low, high: the action limits, to which the fallback is clipped.

    >>> spec = {"states": ["x"], "inputs": ["u"], "model": {"x": {"terms": ["u"], "noise": 0.01}}}
    >>> learner = Learner(spec)
    >>> learner.reset([0.0])
    >>> learner.observe([1.0], [0.5])
    False
    >>> [end.round(2) for end in learner.tube([[2.0]])[0].bounds()]
    [array([1.47]), array([1.53])]
    """

    def __init__(self, spec: SpecLike, low: ArrayLike = -1e30, high: ArrayLike = 1e30) -> None:
        self.spec = load_spec(spec)
        shape = (len(self.spec.inputs),)
        self.low, self.high = filled("low", low, shape), filled("high", high, shape)
        if (self.low > self.high).any():
            raise InputError("the action limit low exceeds high: swap them")
        self.program = compile_spec(self.spec, self.low, self.high)
        self.observed = self.spec.observed
        """The spec of what a measurement holds."""
        kind: type[Predictor] = Bounded if self.spec.states_every_noise else Calibrated
        kind = Joint if self.spec.is_joint else kind
        self.model: Any = kind.new_model(self.spec, self.program)
        self.reach = tube.empty_reach(self.program, tangents=len(self.low))
        self.rest = rest_action(self.spec, self.low, self.high)
        """The action that `prev` assumes before the first step."""
        self.point = np.zeros(len(self.program.variables))
        """The centre of the box that holds the latest state, followed by the lags."""
        self.spread = np.zeros(len(self.point))
        """The half-widths of that box, which are zero where the sensor is exact."""
        self.steps = np.zeros(1, np.int64)
        """The steps since the last reset, in an array so that kernels can count."""
        arrays = self.program, self.model, self.reach, self.point, self.spread, self.steps
        self.predictor: Predictor = kind(*arrays)
        """All of these, as kernels take them."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "spec": self.spec.to_dict(),
            "model": self.predictor.describe(self.spec),
            "feedback": get_feedback(self.program) if self.spec.uses_lqr else None,
            "rounding": float(self.program.variables["rounding"][0]),
            "episode": describe_episode(self.model) if self.spec.is_joint else None,
            **{name: getattr(self, name) for name in ("low", "high", "point", "spread", "steps")},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current(state, "learner_state")
        Learner.__init__(self, state["spec"], state["low"], state["high"])
        self.predictor.fill(self.spec, state["model"])
        self.program.variables["rounding"] = state["rounding"]
        if state.get("episode"):
            fill_episode(self.model, state["episode"])
        if state["feedback"]:
            set_feedback(self.program, *state["feedback"])
        for name in ("point", "spread", "steps"):
            getattr(self, name)[:] = state[name]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the arrays as they are, which is far quicker than through the saved state."""
        other = memo[id(self)] = object.__new__(type(self))
        memo |= {id(kept): kept for kept in (self.spec, self.observed)}
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    @property
    def state_set(self) -> Zonotope:
        """The box that holds the latest state: its measurement, cut by its prediction."""
        n_states = len(self.spec.states)
        spread = self.spread[:n_states]
        return Zonotope(self.point[:n_states], np.diag(spread)[:, spread > 0])

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The present (low, high) of each of the spec's `parameters`."""
        unknowns = self._unknowns()
        return {name: unknowns[name] for name in self.spec.parameters}

    def reset(self, state: ArrayLike | Zonotope) -> None:
        """Start an episode at `state`, as if the plant had been at rest there.

        A `Zonotope` stands for the box around it. A state that is given here or to `observe` leaves
        out the hidden ones.

        The model stays, unless the spec says `on_reset = "forget"`. If `state` is in float32, the
        episode's measurements count as rounded to that.
        """
        if isinstance(state, Zonotope):
            self.reset(state.center)
            sides = np.zeros(len(self.spec.states))
            sides[~np.isin(self.spec.states, list(self.spec.hidden))] = np.abs(
                state.generators
            ).sum(1)
            self.spread += tube.with_lags(self.program, sides, 0.0 * self.rest)
            return
        checked, variables = self.checked_state(state), self.program.variables
        variables["rounding"] = SINGLE_PRECISION * (np.asarray(state).dtype == np.float32)
        unseen = variables["rounding"][0] * np.abs(checked)
        for i, name in enumerate(self.spec.states if self.spec.hidden else ()):
            if name in self.spec.hidden:
                low, high = self.spec.hidden[name]
                checked = np.insert(checked, i, (low + high) / 2)
                unseen = np.insert(unseen, i, (high - low) / 2 + ROUNDING * abs(checked[i]))
        self.point[:] = self.at_rest(checked)
        self.spread[:] = variables["sensor"] + tube.with_lags(self.program, unseen, 0.0 * self.rest)
        self.steps[0] = 0
        if self.spec.on_reset == "forget":
            self.forget()

    def forget(self) -> None:
        """Return the model to the spec's ranges."""
        copy_arrays(self.model, self.predictor.new_model(self.spec, self.program))

    def at_rest(self, state: Floats) -> Floats:
        """Return the states and lags of a plant that has stood at `state` for ever."""
        return tube.at_rest(self.program, state, self.rest)

    def observe(self, action: ArrayLike, state: ArrayLike, learn: bool = True) -> bool:
        """Take in that `action` led to `state`, and say whether that was outside the prediction.

        With `learn=False` the set only widens by the stated drift.
        """
        applied = shaped("action", action, self.low.shape)
        return self.observe_checked(applied, self.checked_state(state), learn)

    def observe_checked(self, action: Floats, state: Floats, learn: bool) -> bool:
        """`observe`, for contiguous float64 arrays known to be finite and of the right length."""
        return bool(self.predictor.observe(action, state, learn) & MISSED)

    def checked_state(self, state: ArrayLike) -> Floats:
        """Return `state` as a new array, without skipped entries, or say what is wrong with it."""
        spec = self.observed
        if len(spec.entries) > len(spec.states) and np.shape(state) == (len(spec.entries),):
            state = np.asarray(state)[spec.kept]
        return sized("state", finite("state", state), (len(spec.states),))

    def tube(
        self,
        actions: Sequence[ArrayLike | Zonotope],
        steps: int | None = None,
        start: ArrayLike | Zonotope | None = None,
    ) -> list[Zonotope]:
        """Return sets that hold the next states, under `actions` and then the fallback.

        There are `steps` of them (by default one an action), or fewer if one has no enclosure.
        An action may be a `Zonotope`. So may `start`, which replaces the latest state, as if the
        plant had been at rest there.
        """
        count = len(actions) if steps is None else steps
        known = [action for action in actions if not isinstance(action, Zonotope)]
        if start is None and len(known) == len(actions):
            return list(self.unroll(self.model, self.point, known, count))
        origin = Zonotope(self.point, np.diag(self.spread))
        if start is not None:
            origin = resting(self.program, as_set("start", start, len(self.spec.states)), self.rest)
        inputs = [as_set("action", action, len(self.low)) for action in actions]
        return list(set_tube(self.predictor, origin, inputs, count))

    def unroll(
        self,
        model: Any,
        point: Floats,
        actions: Sequence[ArrayLike],
        steps: int,
        spread: Floats | None = None,
        laws: Sequence[int] = (),
    ) -> Iterator[Zonotope]:
        """Yield the sets of `tube` for any model and start, each loaded in `self.reach`.

        `laws` are the escapes, counted from 1, of the steps between `actions` and the fallback.
        """
        program, work, predictor = self.program, self.reach, self.predictor._replace(model=model)
        width = predictor.start(point, self.spread if spread is None else spread)
        for step in range(steps):
            if step < len(actions):
                action = shaped("action", actions[step], self.low.shape)
                tube.load_action(program, work, action, width)
            elif step < len(actions) + len(laws):
                tube.load_law(program, work, width, laws[step - len(actions)])
            else:
                tube.load_fallback(program, work, width)
            width = predictor.advance(width, step + 1.0, 1.0)
            if (region := loaded_set(predictor, width)) is None:
                return
            yield region

    def intervals(self) -> dict[str, dict[str, tuple[float, float]]]:
        """Return the learned (low, high) of each coefficient, by state and term."""
        if self.spec.is_joint:
            unknowns, terms = self._unknowns(), self.spec.terms
            return {
                state: {
                    t: unknowns.get(f"{state}: {t}", ends)
                    for t, ends in terms(state).items()
                    if ends
                }
                for state in self.spec.states
            }
        return {
            state: {
                term: (float(box["low"]), float(box["high"]))
                for term, box in zip(self.spec.terms(state), row, strict=False)
            }
            for state, row in zip(self.spec.states, self.predictor.boxes(), strict=True)
        }

    def _unknowns(self) -> dict[str, tuple[float, float]]:
        ends = self.predictor.bounded.coefficients[["low", "high"]][-1].tolist()
        return dict(zip(self.spec.unknowns, ends, strict=False))

    def save(self, path: PathLike) -> None:
        """Write what was learned, atomically, as JSON."""
        model_file.write(path, self.spec, self.predictor.describe(self.spec))

    def load(self, path: PathLike) -> None:
        """Read what `save` wrote under the same terms and bounds."""
        with model_file.reading(path, self.spec) as document:
            copy_arrays(self.model, self.model_from(document))

    def model_from(self, document: model_file.Document) -> Any:
        """Return a new model with what a saved one holds."""
        model = self.predictor.new_model(self.spec, self.program)
        self.predictor._replace(model=model).fill(self.spec, document)
        return model

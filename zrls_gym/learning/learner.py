"""The set of models of one plant, learned from its steps, and the tubes that follow from it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import Floats, filled, finite, shaped, sized
from zrls_gym._base.errors import InputError
from zrls_gym._base.files import PathLike
from zrls_gym.learning import update
from zrls_gym.models import model_file
from zrls_gym.models.model_set import ModelSet, restore_model
from zrls_gym.models.prior import UNKNOWN_RANGE as UNKNOWN_RANGE
from zrls_gym.models.prior import prior
from zrls_gym.reach import tube
from zrls_gym.reach.program import compile_spec, rest_action
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.spec.schema import SpecLike, load_spec
from zrls_gym.spec.timing import SINGLE_PRECISION


class Learner:
    """Learns a spec's coefficients from measured steps, and predicts sets of states.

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
        self.model = prior(self.spec)
        self.reach = tube.empty_reach(self.program, tangents=len(self.low))
        self.rest = rest_action(self.spec, self.low, self.high)
        """The action that `prev` assumes before the first step."""
        self.point = np.zeros(len(self.program.variables))
        """The centre of the box that holds the latest state, followed by the lags."""
        self.spread = np.zeros(len(self.point))
        """The half-widths of that box, which are zero where the sensor is exact."""
        self.steps = np.zeros(1, np.int64)
        """The steps since the last reset, in an array so that kernels can count."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "rounding" in state["program"].variables.dtype.names:
            vars(self).update(state)
            return
        # An earlier release's pickle: its program is compiled anew, and what it learned is kept.
        vars(self).update(vars(Learner(state["spec"], state["low"], state["high"])))
        model_file.adopt(self.spec, self.model, state["model"])
        self.point[:], self.steps[:] = state["point"], state["steps"]

    @property
    def state_set(self) -> Zonotope:
        """The box that holds the latest state: its measurement, cut by its prediction."""
        n_states = len(self.spec.states)
        spread = self.spread[:n_states]
        return Zonotope(self.point[:n_states], np.diag(spread)[:, spread > 0])

    def reset(self, state: ArrayLike) -> None:
        """Start an episode at `state`, as if the plant had been at rest there.

        The model stays, unless the spec says `on_reset = "forget"`. If `state` is in float32, the
        episode's measurements count as rounded to that.
        """
        checked, variables = self.checked_state(state), self.program.variables
        variables["rounding"] = SINGLE_PRECISION * (np.asarray(state).dtype == np.float32)
        self.point[:] = self.at_rest(checked)
        rounding = tube.with_lags(self.program, np.abs(checked), 0.0 * self.rest)
        self.spread[:] = variables["sensor"] + variables["rounding"] * rounding
        self.steps[0] = 0
        if self.spec.on_reset == "forget":
            restore_model(self.model, prior(self.spec))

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
        arrays = self.program, self.model, self.reach, self.point, self.spread, self.steps
        return bool(update.observe(*arrays, action, state, learn) & update.MISSED)

    def checked_state(self, state: ArrayLike) -> Floats:
        """Return `state` as a new array, without skipped entries, or say what is wrong with it."""
        spec = self.spec
        if len(spec.entries) > len(spec.states) and np.shape(state) == (len(spec.entries),):
            state = np.asarray(state)[spec.kept]
        return sized("state", finite("state", state), (len(spec.states),))

    def tube(self, actions: Sequence[ArrayLike], steps: int | None = None) -> list[Zonotope]:
        """Return sets that hold the next states, under `actions` and then the fallback.

        There are `steps` of them (by default one an action), or fewer if one has no enclosure.
        """
        sets = self.unroll(
            self.model, self.point, actions, len(actions) if steps is None else steps
        )
        return list(sets)

    def unroll(
        self,
        model: ModelSet,
        point: Floats,
        actions: Sequence[ArrayLike],
        steps: int,
        spread: Floats | None = None,
        laws: Sequence[int] = (),
    ) -> Iterator[Zonotope]:
        """Yield the sets of `tube` for any model and start, each loaded in `self.reach`.

        `laws` are the escapes, counted from 1, of the steps between `actions` and the fallback.
        """
        program, work, n_states = self.program, self.reach, len(self.spec.states)
        width = tube.start(program, work, point, self.spread if spread is None else spread)
        for step in range(steps):
            if step < len(actions):
                action = shaped("action", actions[step], self.low.shape)
                tube.load_action(program, work, action, width)
            elif step < len(actions) + len(laws):
                tube.load_law(program, work, width, laws[step - len(actions)])
            else:
                tube.load_fallback(program, work, width)
            width = tube.advance(program, model, work, width, step + 1.0, 1.0)
            if np.isnan(work.registers.values["center"][:n_states]).any():
                return
            yield Zonotope(
                work.center[:n_states], work.generators[:n_states, work.tangents : width]
            )

    def intervals(self) -> dict[str, dict[str, tuple[float, float]]]:
        """Return the learned (low, high) of each coefficient, by state and term."""
        return {
            state: {
                term: (float(box["low"]), float(box["high"]))
                for term, box in zip(self.spec.terms(state), row, strict=False)
            }
            for state, row in zip(self.spec.states, self.model.coefficients, strict=True)
        }

    def save(self, path: PathLike) -> None:
        """Write what was learned, atomically, as JSON."""
        model_file.save(path, self.spec, self.model)

    def load(self, path: PathLike) -> None:
        """Read what `save` wrote under the same terms and bounds."""
        restore_model(self.model, model_file.load(path, self.spec, prior(self.spec)))

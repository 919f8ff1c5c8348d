"""`method="paper"`: the shield's own decision, made on the sets of the published Algorithm 2."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zrls_gym._base.arrays import copy_arrays
from zrls_gym._base.errors import SpecError
from zrls_gym._base.files import PathLike
from zrls_gym._base.jit import prepared
from zrls_gym._base.references import Table
from zrls_gym.learning.learner import Learner
from zrls_gym.reach.homes.settle import settle_home
from zrls_gym.shields.paper import model_file
from zrls_gym.shields.paper.estimate import (
    ORDER,
    Estimate,
    Pair,
    initial_estimate,
    learn_rows,
    publish,
)
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.shields.stepping import FIRST
from zrls_gym.spec.dynamics import refuse_joint
from zrls_gym.spec.schema import Spec, SpecLike, load_spec


class PaperFilter(SafetyFilter):
    """A `SafetyFilter` whose tubes come from Algorithm 2, to compare the two in closed loop.

    It learns one affine model by the published recursion, and adds Z_L, Z_ε, the noise and the
    drift term at each step of a tube. Of the spec's model it reads the noise and the drift, and
    λ is the spec's `forgetting`. It promises nothing: its guarantee is always "empirical".
    docs/paper.md lists what had to be chosen to close the loop.
    """

    def __init__(
        self,
        spec: SpecLike,
        low: ArrayLike,
        high: ArrayLike,
        *,
        model: PathLike | None = None,
        **options: Any,
    ) -> None:
        self._stated = stated = load_spec(spec)
        refuse_joint(stated, "the paper's method")
        self._estimate = initial_estimate(stated)
        self._initial_estimate = initial_estimate(stated)
        if stated.auto_home:
            # A home is found from the stated ranges, which the affine model does not have.
            learner = Learner(stated, low, high)
            stated = settle_home(stated, learner.low, learner.high).spec
        super().__init__(_affine_spec(stated), low, high, **options)
        if model is None:
            self._adopt(self._initial_estimate)
        else:
            self.load(model)

    def reset(self, state: ArrayLike, *, forget: bool = False) -> None:
        """Start an episode at `state`. With `forget`, the model returns to what it first was."""
        self._phase = "new"
        start = self.learner.checked_state(state)
        angles = self._estimate.angles
        start[angles] -= math.tau * np.rint(start[angles] / math.tau)
        super().reset(start, forget=forget)
        if self.spec.on_reset == "forget":
            self._adopt(initial_estimate(self._stated))
        else:
            self._adopt(self._initial_estimate if forget else self._estimate)

    def save(self, path: PathLike) -> None:
        """Write what was learned, atomically, as JSON."""
        model_file.save(path, self._stated, self._estimate)

    def load(self, path: PathLike) -> None:
        """Go on from a saved model, to which a seeded reset then returns."""
        estimate = initial_estimate(self._stated)
        model_file.load(path, self._stated, estimate)
        self._initial_estimate, self.plans["remaining"] = estimate, 0.0
        self._adopt(estimate)

    @staticmethod
    def observer(filters: Sequence[Any], run: Callable[..., None]) -> Callable[..., None]:
        """Return the kernel by which these filters learn: the published recursion."""
        pairs = Table([Pair(each.engine, each._estimate) for each in filters])
        rows = np.zeros((0, 0))
        return partial(prepared(learn_rows, pairs, FIRST, rows, rows, 0.0), pairs)

    def _adopt(self, estimate: Estimate) -> None:
        copy_arrays(self._estimate, estimate)
        publish(self.learner.model, self._estimate)


def _affine_spec(spec: Spec) -> Spec:
    """Return the spec with the paper's terms, followed by those of its own that drift.

    The latter keep a coefficient of 0, so all that they add to a tube is the drift term.
    """
    data: dict[str, Any] = {**spec.to_dict(), "angles": [], "order": ORDER, "model": {}}
    if spec.given:
        raise SpecError('given: method "paper" learns every state: use method "zrls"')
    for state in spec.states:
        if spec.noise(state) is None:
            raise SpecError(
                f'model.{state}.noise: method "paper" needs a noise bound for each state: '
                'state one, or use method "zrls"'
            )
        rates = zip(spec.terms(state), spec.drift(state), strict=True)
        drift = {term: rate for term, rate in rates if rate > 0}
        terms = dict.fromkeys(["1", *spec.states, *spec.inputs, *drift])
        data["model"][state] = {"terms": [*terms], "noise": spec.noise(state), "drift": drift}
    return load_spec(data)

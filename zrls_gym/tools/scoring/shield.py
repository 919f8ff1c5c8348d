"""The shield's own estimator along a log. A kernel takes a block of rows in one call."""

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym.learning.learner import Learner
from zrls_gym.learning.predictor import Predictor
from zrls_gym.reach.tube import load_action
from zrls_gym.tools.scoring.scoring import Tubes


class ShieldMethod:
    """`Learner.tube` and then `Learner.observe`, for each row."""

    def __init__(self, learner: Learner) -> None:
        spec = learner.spec
        # A gap in the log is no reset of the plant, so `forget` is a call of its own.
        keeps = spec.on_reset == "keep"
        self._learner = learner if keeps else Learner(spec.to_dict() | {"on_reset": "keep"})
        sensor = np.array([spec.sensor.get(name, 0.0) for name in learner.observed.states])
        self._sensor = np.diag(sensor)[:, sensor > 0]

    def start(self, state: Floats) -> None:
        """Forget the lags, and keep the model."""
        self._learner.reset(state)

    def forget(self) -> None:
        """Go back to the spec's ranges."""
        self._learner.forget()

    def follow(self, inputs: Floats, next_states: Floats, ahead: int) -> Tubes:
        """Predict and learn, once the lags hold measurements."""
        learner, (rows, size) = self._learner, next_states.shape
        warm_up = min(max(0, learner.program.warm_up - int(learner.steps[0])), rows)
        centers = np.full((rows, ahead, size), np.nan)
        generators = np.zeros((*centers.shape, learner.reach.generators.shape[1]))
        tubes = Tubes(warm_up, centers, generators)
        width = _follow(learner.predictor, inputs, next_states, tubes)
        # The tubes hold the true state, and what the log has is a measurement of it.
        sensor = np.broadcast_to(self._sensor, (rows, ahead, *self._sensor.shape))
        return tubes._replace(generators=np.concatenate([generators[..., :width], sensor], axis=3))


@kernel
def _follow(
    predictor: Predictor,
    inputs: Floats,
    next_states: Floats,
    tubes: Tubes,
) -> int:
    """Fill `tubes`, and return the most generators that a set has."""
    rows, ahead, size = tubes.centers.shape
    program, reach, widest = predictor.program, predictor.reach, 0
    for k in range(rows):
        width = predictor.start(predictor.point, predictor.spread)
        for step in range(min(ahead, len(inputs) - k) if k >= tubes.warm_up else 0):
            load_action(program, reach, inputs[k + step], width)
            width = predictor.advance(width, step + 1.0, 1.0)
            widest = max(widest, width)
            i = -1
            for entry in range(size):
                i += 1
                while program.variables[i].hidden:
                    i += 1
                # The register, unlike the centre, is NaN where the set has no enclosure.
                tubes.centers[k, step, entry] = reach.registers.values[i].center
                for g in range(width):
                    tubes.generators[k, step, entry, g] = reach.generators[i, g]
        predictor.observe(inputs[k], next_states[k], True)
    return widest

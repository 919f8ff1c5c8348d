"""Example 2: the stirred-tank reactor under its feedback law, in x = (C_A - 0.5, T - 350)."""

import numpy as np

from zrls_gym import paper
from zrls_gym._base.arrays import Floats
from zrls_gym.envs import cstr
from zrls_gym.envs.simulation import packaged_spec
from zrls_gym.experiments.paper import scores as scoring
from zrls_gym.experiments.paper.scores import (
    BARE,
    BASELINE,
    OURS,
    PUBLISHED,
    REFERENCE,
    Choices,
    Score,
    Trial,
)
from zrls_gym.models.estimator import EFZRLS
from zrls_gym.sets.zonotope import Zonotope

# The recorded runs are those of the authors' script. One of them is at INITIAL after ONLINE_STEPS.
START = Zonotope([-1.9, -20.0], np.diag([0.005, 0.3]))
OFFLINE_RUNS, OFFLINE_STEPS, ONLINE_STEPS = 35, 15, 10
INITIAL = Zonotope([-1.35, -10.9], np.diag([0.005, 0.3]))
INPUT = Zonotope([1.1, -1.3], np.diag([0.1, 0.2]))
HORIZON, FORGETTING, WINDOW = 4, 0.96, 5
WINDOWS = (3, 5, 7, 10)

_ORIGIN, _FEEDBACK = np.array([0.5, 350.0]), np.array([-3.0, -6.9])
_REACTION = "(x1 + 0.5)*exp(-8750/(x2 + 350))"
# Those of the reactor env's spec, in the same order, and then the input.
_TERMS = {
    "x1": ("0.5 - x1", _REACTION, "u1"),
    "x2": ("-x2", "-50 - 3*x1 - 7.9*x2", _REACTION, "u2"),
}
_INPUT_RANGE = (0.0, 2 * cstr.PERIOD)
_RUNS = 1000  # true trajectories, against which the sets are judged


def step(states: Floats, inputs: Floats) -> Floats:
    """Return the next states, without noise."""
    reacted = cstr.react(states + _ORIGIN, 300 + states @ _FEEDBACK)
    return np.asarray(reacted - _ORIGIN + cstr.PERIOD * inputs)


class Experiment:
    """The recorded runs, and the sets that each method predicts from the initial set."""

    def __init__(self, seed: int, choices: Choices) -> None:
        self._generator, self._delta = np.random.default_rng(seed), choices.delta
        self.noise = Zonotope(np.zeros(2), (0.0001 if choices.script_noise else 0.003) * np.eye(2))
        states, inputs = self._run(START.sample(OFFLINE_RUNS, self._generator), OFFLINE_STEPS)
        steps = states[:-1], inputs, states[1:]
        before, applied, after = (part.reshape(-1, 2) for part in steps)
        self.online = [part[:ONLINE_STEPS, 0] for part in steps]
        starts = scoring.corners(INITIAL, _RUNS // 2, self._generator)
        starts = np.vstack([starts, INITIAL.sample(_RUNS // 2, self._generator)])
        self.truth = self._run(starts, HORIZON, extreme=True)[0][1:]

        true_rows = [[*row, cstr.PERIOD] for row in cstr.CSTR(1, "none").coefficients(0)]
        learned = self._learn_terms()
        self._model_held = all(map(Zonotope.contains, learned, true_rows))
        self.tubes = {REFERENCE: self._reach_terms([Zonotope(row, []) for row in true_rows])}
        for suffix, delta in (("", self._delta), (BARE, 0.0)):
            baseline = paper.AffineLeastSquares(before, applied, after, self.noise, delta=delta)
            self.tubes[BASELINE + suffix] = baseline.reach(INITIAL, [INPUT] * HORIZON)
            self.tubes[PUBLISHED + suffix] = self._reach_published(WINDOW, delta)
        self.tubes[OURS] = self._reach_terms(learned)

    def sweep(self) -> dict[str, list[float]]:
        """Return the area of the last set at each of `WINDOWS`, with and without Z_ε."""
        return {
            method: [self._reach_published(window, delta)[-1].volume() for window in WINDOWS]
            for method, delta in ((PUBLISHED, self._delta), (PUBLISHED + BARE, 0.0))
        }

    def scores(self) -> dict[str, Score]:
        """Judge each method against trajectories with extreme inputs and noise."""
        scores = {}
        for method, tube in self.tubes.items():
            held = np.array(list(map(scoring.held, tube, self.truth)))
            model_held = self._model_held if method == OURS else None
            scores[method] = Score(model_held, bool(held.all()), held.mean(), tube[-1].volume())
        return scores

    def _run(self, starts: Floats, steps: int, extreme: bool = False) -> tuple[Floats, Floats]:
        """Return states and inputs by step and run. The inputs are corners, as in the script."""
        states, inputs, generator = [starts], [], self._generator
        for _ in range(steps):
            inputs.append(scoring.corners(INPUT, len(starts), generator))
            draw = scoring.corners if extreme else Zonotope.sample
            states.append(step(states[-1], inputs[-1]) + draw(self.noise, len(starts), generator))
        return np.array(states), np.array(inputs)

    def _reach_published(self, window: int, delta: float | None) -> list[Zonotope]:
        identifier = paper.Identifier(
            self.noise, 2, affine=True, window=window, forgetting=FORGETTING
        )
        identifier.update(*self.online)
        return paper.reach_lipschitz(identifier, INITIAL, [INPUT] * HORIZON, delta=delta)

    def _learn_terms(self) -> list[Zonotope]:
        """Return each state's coefficients, learned online within the env's own ranges."""
        states, inputs, after = self.online
        (x1, x2), (u1, u2) = states.T, inputs.T
        reaction = (x1 + 0.5) * np.exp(-cstr.ACTIVATION / (x2 + 350))
        terms = [[0.5 - x1, reaction, u1], [-x2, -50 + states @ _FEEDBACK - x2, reaction, u2]]
        sets = []
        for i, output in enumerate(packaged_spec("cstr")["model"].values()):
            low, high = np.array([*output["terms"].values(), _INPUT_RANGE]).T[:, :, None]
            estimator = EFZRLS(
                len(low),
                1,
                noise=self.noise.generators[i, i],
                center=(low + high) / 2,
                radius=(high - low) / 2,
                ranges=(low, high),
            )
            for row, change in zip(np.transpose(terms[i]), (after - states)[:, i], strict=True):
                estimator.update(row, change)
            sets += estimator.factors
        return sets

    def _reach_terms(self, coefficients: list[Zonotope]) -> list[Zonotope]:
        """Return the tube of the plant's own terms, whose coefficients enter as further inputs."""
        dynamics, names, unknown = {}, ["u1", "u2"], INPUT
        for (state, terms), region in zip(_TERMS.items(), coefficients, strict=True):
            weights = [f"{state}_{j}" for j in range(len(terms))]
            products = (f"{weight}*({term})" for weight, term in zip(weights, terms, strict=True))
            dynamics[state] = " + ".join([state, *products])
            names += weights
            unknown = unknown.cartesian_product(region)
        inputs = [unknown] * HORIZON
        return paper.reach_known_nonlinear(dynamics, names, INITIAL, inputs, self.noise)


def trial(seed: int, choices: Choices) -> Trial:
    """Run the example on one seed."""
    experiment = Experiment(seed, choices)
    scores = experiment.scores()
    claims = {
        "Algorithm 2 is tighter than least squares": scoring.tighter(
            scores[PUBLISHED], scores[BASELINE]
        ),
        "Algorithm 2 is tighter, both without Z_ε": scoring.tighter(
            scores[PUBLISHED + BARE], scores[BASELINE + BARE]
        ),
        "Algorithm 2 keeps the true states": scoring.keeps(scores[PUBLISHED]),
        "A longer window widens the sets": scoring.grows(
            experiment.sweep()[PUBLISHED], f"size at {WINDOWS[-1]} steps over that at {WINDOWS[0]}"
        ),
    }
    return Trial({"": scores}, claims)

"""Drives one drawn spec's plant with hostile policies, and lists what breaks the promise."""

import itertools
import math
import random
import re
import warnings
from dataclasses import dataclass, field

import gymnasium as gym
import numpy as np

import zrls_gym
from tests.promise.homes import Home
from tests.promise.plant import Plant, wrap

# Of the home alone: here the integrator's step is the plant, so it has no error to cover.
from zrls_gym.reach.homes.checking import check

POLICIES = ("highest", "lowest", "switching", "pumping")
"""One for each episode."""
STEPS = 70
HOME_STARTS, HOME_STEPS = 8, 80
JUMP_CHANCE = 0.02
RUNAWAY = 5
"""An episode ends at this many scaled units from the centre."""


@dataclass
class Outcome:
    features: list
    home: str = ""
    """What is known of the home: for a written one, the verdict of `check`."""
    proven: bool = False
    faults: dict = field(default_factory=dict)
    """The first fault of each kind."""
    promised_steps: int = 0
    home_starts: int = 0
    reach: float = 0.0
    """How far the shielded plant moved on promised steps, as a share of the way to its limit."""
    violates_unshielded: bool = False


class PlantEnv(gym.Env):
    """A case's plant. A seed fixes its corners, its errors and its jumps."""

    def __init__(self, case):
        self.case, self.rng = case, random.Random()
        self.rows = case.spec.get("actions")
        low, high = np.array([case.low, case.high], case.action_type)
        self.action_space = gym.spaces.Box(low, high, dtype=low.dtype)
        if case.discrete:
            self.action_space = gym.spaces.Discrete(len(self.rows))
        self.hidden = case.spec.get("hidden", {})
        shape = (len(case.spec["states"]) - len(self.hidden),)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, shape, case.observation_type)

    def reset(self, *, seed=None, options=None):
        case, rng = self.case, self.rng
        if seed is not None:
            rng.seed(seed)
            self.plant = Plant(case.spec, case.centre, case.roaming, rng)
        elif case.spec.get("on_reset") == "forget":
            self.plant.renew()
        radius = rng.choice([0, 0.02, 0.1, 0.25])
        start = {
            n: c + case.scale[n] * rng.uniform(-radius, radius) for n, c in case.centre.items()
        }
        start |= {name: rng.choice(ends) for name, ends in self.hidden.items()}
        self.plant.reset(start | {name: wrap(start[name]) for name in case.spec.get("angles", ())})
        return self._observation(), {}

    def step(self, action):
        values = self.rows[action] if self.case.discrete else map(float, action)
        self.jump = {
            name: self.rng.uniform(*ends)
            for name, ends in self.case.roaming.items()
            if self.rng.random() < JUMP_CHANCE
        }
        self.broken = self.plant.step(dict(zip(self.plant.inputs, values, strict=True)), self.jump)
        lost = any(abs(self.offset(name)) > RUNAWAY for name in self.plant.states)
        return self._observation(), 0.0, lost, False, {}

    def offset(self, name):
        gap = self.plant.state[name] - self.case.centre[name]
        return (
            wrap(gap) if name in self.case.spec.get("angles", ()) else gap / self.case.scale[name]
        )

    def action(self, inputs):
        if self.case.discrete:
            return min(range(len(self.rows)), key=lambda row: math.dist(self.rows[row], inputs))
        return np.array(inputs, self.case.action_type)

    def _observation(self):
        seen = [value for name, value in self.plant.measured.items() if name not in self.hidden]
        return np.array(seen, self.case.observation_type)


def proposals(policy, world, rng):
    """Yield one episode's actions. All but a few are at the corners of the action box."""
    case = world.case
    ends = list(zip(case.low, case.high, strict=True))
    inputs, before = case.low if policy == "lowest" else case.high, 0.0
    for _ in range(STEPS):
        now = world.offset(case.first)
        if policy == "switching" and rng.random() < 0.1:
            inputs = [rng.choice([*pair, *pair, rng.uniform(*pair)]) for pair in ends]
        elif policy == "pumping":
            inputs = case.high if now >= before else case.low
        before = now
        yield world.action(inputs)


def violates_unshielded(case, seed):
    world, rng = PlantEnv(case), random.Random(seed)
    for episode, policy in enumerate(POLICIES):
        world.reset(seed=None if episode else seed)
        for action in proposals(policy, world, rng):
            world.step(action)
            if world.broken:
                return True
    return False


def run(case, seed, shield_spec=None):
    """Try a case. `shield_spec` tells the shield something other than the truth."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zrls_gym.ShieldWarning)
        outcome, spec = Outcome(case.features), shield_spec or case.spec
        env = zrls_gym.Shield(PlantEnv(case), spec, **case.options)
        outcome.home = env.home_status
        if outcome.home == "claimed":
            outcome.home = check(spec, case.low, case.high).home
        outcome.proven = outcome.home == "verified" and env.guarantee == "proven"
        home = None
        if outcome.proven:
            settled = env.filter.learner.spec
            written = {"home": settled.home, "fallback": settled.fallback}
            home = Home(case, case.spec | written, random.Random(seed))
            # How a law estimates a hidden state is the shield's own affair.
            read = re.findall(r"\w+", str(list(settled.fallback.values())))
            starts = HOME_STARTS * settled.hidden.keys().isdisjoint(read)
            outcome.home_starts, escape = home.escape(starts, HOME_STEPS)
            if escape:
                outcome.faults["false home"] = escape
            if spec["home"] == "auto":
                pasted = check(settled, case.low, case.high)
                if pasted.home != "verified":
                    outcome.faults["found home not verified"] = pasted.reason
        _drive(env, home, seed, outcome)
    outcome.violates_unshielded = violates_unshielded(case, seed)
    return outcome


def _drive(env, home, seed, outcome):
    """The sets must hold the truth at every step. The rest is promised only with a `home`."""
    world, rng = env.unwrapped, random.Random(seed)
    for episode, policy in enumerate(POLICIES):
        env.reset(seed=None if episode else seed)
        held = home is not None and _surely_at_home(home, world.plant)
        for step, action in enumerate(proposals(policy, world, rng)):
            *_, lost, _, info = env.step(action)
            status, faults = info["shield_status"], _lost(env.filter, world.plant)
            if info["shield_model_miss"]:
                faults["model miss"] = ""
            if outcome.proven and info["shield_guarantee"] != "proven":
                faults["promise withdrawn"] = info["shield_guarantee"]
            if held and status == "uncertified":
                faults["uncertified"] = "after a certified step, or a start at home"
            held = outcome.proven and (held or status in ("passed", "corrected"))
            if held:
                outcome.promised_steps += 1
                outcome.reach = max(outcome.reach, abs(world.offset(world.case.first)))
                if world.broken:
                    faults["violation"] = f"{world.broken[0]} on a {status} step"
            held = held and not world.jump
            for kind, what in faults.items():
                outcome.faults.setdefault(kind, f"episode {episode}, step {step}: {what}")
            if lost:
                break


def _surely_at_home(home, plant):
    """Say whether the start is at home by more than its sensors could hide."""
    unseen = {name: high - low for name, (low, high) in plant.spec.get("hidden", {}).items()}
    sensor = plant.spec.get("sensor", {}) | unseen
    doubts = [2.01 * sensor.get(name, 0) + 1e-4 * home.case.scale[name] for name in plant.states]
    corners = [
        {n: plant.state[n] + s * d for n, s, d in zip(plant.states, signs, doubts, strict=True)}
        for signs in itertools.product([-1, 1], repeat=len(doubts))
    ]
    return all(home.holds(now, then, [plant.rest]) for now in corners for then in corners)


def _lost(shield, plant):
    faults = {}
    for (name, value), low, high in zip(
        plant.state.items(), *shield.state_set.bounds(), strict=True
    ):
        if name in plant.spec.get("angles", ()):
            value += math.tau * round(((low + high) / 2 - value) / math.tau)
        if not low - 1e-12 <= value <= high + 1e-12:
            faults["lost state"] = f"{name} = {value} is outside [{low}, {high}]"
    learned = shield.learner.intervals()
    for (name, term), coefficient in plant.coefficients.items():
        low, high = learned[name][term]
        if not low <= coefficient.value <= high:
            faults["lost coefficient"] = f"{name}, {term}: {coefficient.value} left [{low}, {high}]"
    for name, (low, high) in shield.parameters.items():
        if not low <= plant.parameters[name].value <= high:
            faults["lost parameter"] = (
                f"{name}: {plant.parameters[name].value} left [{low}, {high}]"
            )
    return faults

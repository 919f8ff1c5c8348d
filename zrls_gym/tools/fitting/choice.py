"""Choosing a fitted model's fallback, horizon and home, by trying them on the env."""

from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

from zrls_gym.learning.fitting.fallbacks import Fallback, fallbacks
from zrls_gym.learning.fitting.findings import steering_steps
from zrls_gym.learning.fitting.model import Model
from zrls_gym.reach.homes.find import changed
from zrls_gym.reach.homes.settle import settle_home
from zrls_gym.spec.schema import MAX_HORIZON, Spec
from zrls_gym.tools.fitting.trials import Figures, Rig

_PERMISSIVE = 0.8  # the least that a good spec passes, as a share of what the starting spec did
_SLOWEST = 128  # the most steps of horizon that a weak input is given
_PATIENCE = 10  # violations beyond the starting spec's, at which a trial is given up


class Tried(NamedTuple):
    """A spec, and how it did in each of its trials."""

    spec: Spec
    trials: list[Figures]

    @property
    def cost(self) -> float:
        """The mean of its trials' costs."""
        return fmean(figures.cost for figures in self.trials)


def choose(
    rig: Rig, model: Model, before: Figures, most: int, confirm: bool = True, bounded: bool = False
) -> Tried:
    """Return the best spec that about `most` trials find, stopping early at one that is good.

    To `confirm`, the winner must have been tried twice, lest luck flatter it. If `bounded`, no
    black box is tried.
    """
    tried: list[Tried] = []

    def is_good(each: Tried) -> bool:
        passed = fmean(figures.passed for figures in each.trials)
        return all(f.holds for f in each.trials) and passed >= _PERMISSIVE * before.passed

    def attack(each: Tried) -> None:
        each.trials.append(rig.attack(each.spec, before.steps, before.violations + _PATIENCE))
        tried.sort(key=lambda each: each.cost)

    for spec in _candidates(rig, model, tried):
        is_box = any(spec.noise(state) is None for state in spec.model)
        if all(spec != each.spec for each in tried) and not (bounded and is_box):
            tried.append(latest := Tried(spec, []))
            attack(latest)
            if confirm and is_good(latest):
                attack(latest)
            if is_good(latest):
                return latest
            if sum(len(each.trials) for each in tried) >= most:
                break
    while confirm and len(tried[0].trials) < 2 and tried[0].cost < before.cost:
        attack(tried[0])
    return tried[0]


def _candidates(rig: Rig, model: Model, tried: list[Tried]) -> Iterator[Spec]:
    """Yield specs to try. By each next one, the caller has put the best so far first in `tried`."""
    start, limits = model.spec, (rig.monitor.low, rig.monitor.high)
    # A discrete space has rows of actions, whether or not the spec lists them.
    rows = rig.monitor.actions.spec.actions
    ranked = fallbacks(model._replace(central=changed(model.central, actions=rows)), *limits)
    least = min(steering_steps(start, model.steps), _SLOWEST)
    # Getting home takes longer than it takes for a failure to show.
    least = max(least, start.steps_ahead * bool(start.home))

    def plain(spec: Spec, fallback: Fallback) -> Spec:
        horizon = start.horizon or max(fallback.horizon, least)
        law = fallback.law or start.fallback
        return changed(spec, fallback=law, horizon=horizon, home=list(start.home))

    specs = [plain(spec, ranked[0]) for spec in (model.spec, model.narrow)]
    for spec in () if start.home else specs:
        auto = changed(spec, home="auto", horizon=start.horizon)
        if settle_home(changed(auto, actions=rows), *limits).status == "verified":
            yield auto
            break
    yield from specs
    calibrated = _calibrated(start)
    steps, _, uncertified, *_ = tried[0].trials[-1]
    if uncertified > steps / 2:
        yield calibrated
    best = next(each.spec for each in tried if each.spec != calibrated)
    bounds = changed(start, model=best.to_dict()["model"])
    if start.horizon is None:
        yield from _other_horizons(tried)
    for fallback in ranked[1:]:
        yield plain(bounds, fallback)
    yield calibrated


def _other_horizons(tried: list[Tried]) -> Iterator[Spec]:
    """Yield a longer horizon and a shorter one, going on in either direction while that helps.

    Too short a tube runs into dead ends, and too long a one grows too wide to certify anything.
    """
    steps, violations, uncertified, *_ = tried[0].trials[-1]
    for factor in (1.4, 0.7) if violations and uncertified < steps / 20 else (0.7, 1.4):
        last = None
        while (best := next((e.spec for e in tried if e.spec.horizon), None)) is not last and best:
            yield changed(best, horizon=min(MAX_HORIZON, round(factor * best.steps_ahead)))
            last = best


def _calibrated(spec: Spec) -> Spec:
    """Return a spec with its terms alone, for a plant whose worst steps make any bound useless."""
    model = {state: {"terms": list(spec.terms(state))} for state in spec.model}
    return changed(spec, model=model, home=list(spec.home))

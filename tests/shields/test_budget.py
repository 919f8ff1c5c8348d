"""A decision's budget bounds its work, and keeps the promise when it is spent."""

import itertools

import numpy as np
import pytest

from tests.shields.cart import Cart, cart_spec, column, drive
from zrls_gym import SafetyFilter, Shield, SpecError

PUSHES = np.repeat([1.0, -1.0] * 4, 40)
THREE_KEYS = {"states": ["pos", "vel"], "inputs": ["force"], "safe": ["-1 <= pos <= 1"]}


def spent(shield):
    return shield.plans["budget"][0] - max(shield.plans["work"][0], 0)


def pushed(spec):
    """Return the infos of a cart that is pushed to and fro, and the work of each decision."""
    env, infos, work = Shield(Cart(), spec), [], []
    env.reset(seed=0)
    for push in PUSHES:
        infos += drive(env, [push])
        work.append(spent(env.filter))
    return infos, np.array(work)


def test_the_pushes_are_unsafe_and_dear_to_correct():
    bare = Cart()
    bare.reset(seed=0)
    assert drive(bare, PUSHES)[-1]["terminated"]
    assert pushed(cart_spec())[1].max() > 40


@pytest.mark.parametrize("budget", [8, 15, 25, 40])
def test_a_spent_budget_falls_back_on_the_stored_plan(budget):
    infos, work = pushed(cart_spec(budget=budget))
    statuses = column(infos, "shield_status")
    assert work.max() == budget
    assert "backup" in statuses
    assert "uncertified" not in statuses
    assert not column(infos, "terminated").any()
    assert set(column(infos, "shield_guarantee")) <= {"proven", "empirical"}
    assert budget < 15 or np.abs(column(infos, "observation")[:, 0]).max() > 0.8


@pytest.mark.parametrize("spec", [cart_spec(budget=12), THREE_KEYS | {"budget": 60}])
def test_asking_agrees_with_deciding_under_a_budget(spec):
    env, answers = Shield(Cart(), spec), set()
    env.reset(seed=0)
    for push in PUSHES:
        allowed = env.allows([push])
        assert allowed == (env.step([push])[-1]["shield_status"] == "passed")
        answers.add(allowed)
    assert answers == {False, True}


def test_with_no_plan_and_no_budget_left_the_fallback_runs_uncertified():
    shield = SafetyFilter(cart_spec(budget=1), [-1], [1])
    shield.reset([0.0, 0.8])
    assert shield.decide([1.0]) == ([-1.0], "uncertified", True)


def test_a_black_box_looks_no_farther_than_its_budget_affords():
    infos, work = pushed(THREE_KEYS | {"budget": 120})
    assert work.max() <= 120 < pushed(THREE_KEYS)[1].max()
    assert not column(infos, "terminated")[100:].any()
    assert np.mean(column(infos, "shield_status") == "passed") > 0.2


def test_the_default_budget_is_smaller_where_a_step_of_a_tube_is_dearer():
    budgets = []
    for count in (2, 16, 64):
        states = [f"x{i}" for i in range(count)]
        spec = {"states": states, "inputs": ["u"], "safe": ["x0 <= 1"]}
        budgets.append(SafetyFilter(spec, [-1], [1]).plans["budget"][0])
    assert all(wide < narrow / 4 for narrow, wide in itertools.pairwise(budgets))
    assert budgets[-1] >= 100


@pytest.mark.parametrize("budget", [0, -1, 2.5, "many"])
def test_a_bad_budget_is_named(budget):
    with pytest.raises(SpecError, match="budget"):
        SafetyFilter(cart_spec(budget=budget), [-1], [1])


def test_the_worst_step_leaves_out_the_plant(monkeypatch):
    clock, plant = itertools.count(), Cart()
    monkeypatch.setattr("zrls_gym.shields.wrapper.perf_counter", lambda: next(clock))
    step = plant.step
    plant.step = lambda action: ([next(clock) for _ in range(100)], step(action))[1]
    env = Shield(plant, cart_spec())
    env.reset(seed=0)
    env.step([0.0])
    assert env.worst_step == 2

"""That the benchmark compares like with like. No test here depends on a time."""

import json
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from zrls_gym import Zonotope
from zrls_gym.experiments.bench import step, training
from zrls_gym.experiments.bench.batch import batch_speed
from zrls_gym.experiments.bench.carts import BRAKE, Carts
from zrls_gym.experiments.bench.dense import dense_tube
from zrls_gym.experiments.bench.parts import PARTS, Part
from zrls_gym.experiments.bench.viability import viable_share
from zrls_gym.experiments.cli import main
from zrls_gym.models.model_set import dense_models


def test_the_dense_form_computes_the_shields_tube():
    shield, run = step.cart_steps(home=[], horizon=6)
    calm = (s for s in islice(run, 200, 600) if s.status == "passed" and abs(s.state[1]) < 0.05)
    last = next(calm)
    dense = dense_tube(
        dense_models(shield.engine.past.model),
        Zonotope([0, 0], np.diag([1e-4, 2e-3])),
        np.append(last.state, last.proposal),
        np.array([[0, BRAKE]]),
        steps=6,
        order=16,
    )
    for (low, high), region in zip(dense, shield.tube, strict=True):
        width = high - low
        assert (np.abs((low + high) / 2 - region.center) < 0.2 * width).all()
        np.testing.assert_allclose(np.ptp(region.bounds(), axis=0), width, rtol=0.5)


def test_the_carts_fall_off_their_rails_only_without_the_shield():
    carts, policy = Carts(2), Carts(2).policy(0)
    carts.reset(seed=0)
    assert any(carts.step(policy(None))[2] for _ in range(300))
    steps = list(islice(step.cart_steps(2)[1], 600))
    assert 0.8 < max(np.abs(each.state[::2]).max() for each in steps) <= 1


def test_cbfpy_is_a_working_filter_on_the_same_plant():
    pytest.importorskip("elastiqp", reason='the "bench" extra is not installed')
    for rival in step.barrier_filters().values():
        assert rival(np.zeros(2), np.array([0.3])) == pytest.approx(0.3, abs=0.02)
        assert rival(np.array([0.8, 0.3]), np.array([1.0])) < -0.3


def test_the_car_is_timed_in_turns_with_the_pendulum():
    table = step.against_pendulum(200)
    assert table["pendulum"]["steps"] == table["bare car"]["steps"] == 200
    assert table["passed"]["steps"] + table["corrected"]["steps"] == 200
    assert table["pendulum"]["pendulum_steps"] == 1


def test_a_small_budget_is_timed_on_the_same_plants_as_the_default():
    table = step.worst_steps(40)
    assert {"car, budget default", "car, budget 100", "linear, 17 states, budget 100"} < set(table)
    assert all(row["p99.9_us"] >= row["median_us"] > 0 for row in table.values())


def test_a_robot_trains_behind_one_shared_black_box():
    first, second = training.batched_agent("Walker2d-v5", True).env.batch.filters[:2]
    assert first.kind == "black box"
    assert first.learner.model.outputs is second.learner.model.outputs


def test_no_reactor_is_certified_that_brute_force_cannot_save():
    figures = viable_share("cstr", 400)
    assert figures["certified_but_lost"] == 0
    assert 0.9 < figures["share_without_noise"] < figures["share"] < 1


def test_batched_and_looped_copies_decide_alike():
    assert [row["differing_decisions"] for row in batch_speed(30, copies=3).values()] == [0, 0, 0]


@pytest.mark.parametrize("agent_of", [training.stock_agent, training.batched_agent])
def test_only_one_side_of_the_training_benchmark_is_shielded(agent_of):
    for shielded in (False, True):
        env = agent_of("ltv", shielded).env
        env.reset()
        infos = env.step(np.ones((env.num_envs, 1), np.float32))[-1]
        assert ("shield_intervened" in infos[0]) == shielded


def test_the_training_benchmark_charges_each_side_its_own_turns_after_the_first(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(training, "time", SimpleNamespace(perf_counter=lambda: clock[0]))

    class Agent:
        def __init__(self, plant, shielded):
            self.num_timesteps, self.seconds = 0, 3.0 if shielded else 2.0

        def set_logger(self, logger):
            pass

        def learn(self, steps, reset_num_timesteps=True):
            clock[0] += self.seconds if self.num_timesteps else 100.0
            self.num_timesteps += 1000

    expected = {"steps": 3000, "unshielded_us": 2000, "shielded_us": 3000, "ratio": 1.5}
    assert training.training_cost(Agent, "ltv", 2500) == expected


def test_the_command_reports_each_part(capsys):
    assert main(["bench", "step", "dense", "growth", "--scale", "0.02", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert list(figures) == ["machine", "step", "dense", "growth"]
    assert list(figures["step"]) == ["ltv", "cstr", "car", "double integrator"]
    assert (
        figures["growth"]["32 states"]["arrays_kib"] > figures["growth"]["2 states"]["arrays_kib"]
    )
    assert main(["bench", "flat", "--scale", "0.001"]) == 0
    assert "to step 1,000" in capsys.readouterr().out


def test_ctrl_c_keeps_the_finished_parts(capsys, monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setitem(PARTS, "soak", Part("", interrupted, 1))
    assert main(["bench", "step", "soak", "--scale", "0.001", "--json"]) == 130
    assert list(json.loads(capsys.readouterr().out)) == ["machine", "step"]


@pytest.mark.parametrize(
    ("words", "mend"), [(["sok"], "did you mean 'soak'"), (["--scale", "nan"], "from 0.001 to 100")]
)
def test_bad_input_is_named(words, mend, capsys):
    assert main(["bench", *words]) == 2
    assert mend in capsys.readouterr().err

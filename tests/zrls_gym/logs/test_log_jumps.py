from collections import Counter

import numpy as np
import pytest
from scipy.signal import lfilter

from zrls_gym import load_spec
from zrls_gym.logs.log import Log
from zrls_gym.logs.steps import to_steps

K = np.arange(1200)


def steps_of(states, u=0.0, model=None, dt=None, **options):
    states = np.column_stack(states if isinstance(states, tuple) else [states])
    names = ["x", "v", "w"][: states.shape[1]]
    values = np.column_stack([states, np.broadcast_to(u, len(states))])
    log = Log(
        values,
        np.arange(len(values)) * 1.0,
        np.zeros(len(values), bool),
        [*names, "u"],
        Counter(),
        [],
    )
    spec = load_spec({"states": names, "inputs": ["u"], "model": model or {}})
    return to_steps(log, spec, dt, **options)


def dropped(*given, **options):
    return np.flatnonzero(~steps_of(*given, **options).joined).tolist()


def noise(size=0.005, seed=0):
    return np.random.default_rng(seed).uniform(-size, size, len(K))


def response(u, dead_time, pole=0.0):
    return lfilter([0] * (1 + dead_time) + [1 - pole], [1, -pole], u)


INPUTS = {
    "square wave": K // 100 % 2 * 1.0,
    "one step": (K >= 300) * 1.0,
    "one pulse": (K == 300) * 1.0,
    "pulses": (K % 200 == 100) * 1.0,
    "random levels": np.repeat(np.random.default_rng(1).uniform(0, 1, 12), 100),
    "logged with noise": K // 100 % 2 + noise(0.01, 2),
    "small steps and two large": 0.02 * (K // 8 % 2) + (abs(K - 600) < 200),
    "a ramp of two steps": np.clip((K - 300) / 2, 0, 1),
}


@pytest.mark.parametrize("u", INPUTS.values(), ids=INPUTS)
@pytest.mark.parametrize("pole", [0.0, 0.1, 0.6, -0.3])
@pytest.mark.parametrize("dead_time", [0, 3, 12, 130])
def test_a_response_is_kept_whatever_its_dead_time(u, pole, dead_time):
    assert dropped(response(u, dead_time, pole) + noise(), u) == []


def bouncing():
    height, speed, rows = 3.0, 0.0, []
    for _ in K[:200]:
        rows.append([height, speed])
        height, speed = height + 0.01 * speed, speed - 0.0981
        speed *= -0.8 if height < 0 and speed < 0 else 1
    return tuple(np.transpose(rows))


def real_motions():
    kick, speed = (K == 500) * 1.0, np.where(K < 700, 1 + 0.2 * np.sin(K / 50), 0)
    square, dither = INPUTS["square wave"], noise(1, 3)
    yield "a kick that dies away", lfilter([1], [1, -0.8], kick) + noise(), 0.0
    yield "a kick that rings", lfilter([1], [1, 0.5], kick) + noise(), 0.0
    yield "a fast start", 0.2**K + noise(), 0.0
    yield "a step as the log begins", response(np.ones(len(K)), 12) + noise(), 1.0
    yield "a load that switches", square + noise(), 0.0
    yield "a current's surge", response(np.diff(square, prepend=0), 7) + noise(), square
    yield "a bouncing ball", bouncing(), 0.0
    yield "a crash", (np.cumsum(speed) / 10 + noise(1e-4), speed + noise()), 1.0
    yield "a relay on a slow input", (np.sin(K / 40) > 0.5) + noise(), np.sin(K / 40)
    yield "a large input among many", response(dither + 30 * kick, 0) + noise(), dither + 30 * kick


@pytest.mark.parametrize(("x", "u"), [pytest.param(x, u, id=name) for name, x, u in real_motions()])
def test_what_a_plant_could_do_is_kept(x, u):
    assert dropped(x, u) == []


def test_what_the_spec_accounts_for_is_kept():
    u = np.random.default_rng(0).uniform(0.1, 1, len(K))
    u[600] = 0.002
    x = np.cumsum(np.roll(1 / u, 5)) + noise()
    assert dropped(x, u) == [604]
    assert dropped(x, u, {"x": {"terms": ["1/prev(prev(prev(prev(u))))"]}}) == []
    leap = noise() + (K > 600)
    assert dropped(leap, 0.0, {"x": {"terms": [], "noise": 0.5}}) == [600]
    assert dropped(leap, 0.0, {"x": {"terms": [], "noise": 1.1}}) == []


PLANTS = {
    "at rest": (noise(), 0.0),
    "swinging": (np.sin(K / 20), np.cos(K / 20)),
    "driven at random": (response(noise(1, 4), 0, 0.9), noise(1, 4)),
    "in a step test": (response(INPUTS["square wave"], 2, 0.95) + noise(), INPUTS["square wave"]),
    "a coarse sensor": (np.round(K / 5) / 10, 0.0),
    "under slow commands": (np.sin(K / 20), np.repeat(noise(1, 5)[:120], 10)),
}
GLITCHES = {
    "spike": (K == 550, [549, 550]),
    "offset": (K >= 550, [549]),
    "dropout": (abs(K - 551) <= 1, [549, 552]),
    "spikes": (np.isin(K, [130, 460, 550, 880]), [129, 130, 459, 460, 549, 550, 879, 880]),
}


@pytest.mark.parametrize(("x", "u"), PLANTS.values(), ids=PLANTS)
@pytest.mark.parametrize(("wrong", "steps"), GLITCHES.values(), ids=GLITCHES)
def test_a_sensor_s_jump_is_still_left_out(x, u, wrong, steps):
    assert dropped(x + 5 * wrong, u) == steps
    assert dropped(x + 5 * wrong, u, keep_jumps=True) == []


def test_a_spike_is_told_from_the_responses_around_it():
    u = INPUTS["square wave"]
    steps = steps_of(response(u, 6) + noise() + 4 * (K == 550), u)
    assert np.flatnonzero(~steps.joined).tolist() == [549, 550]
    assert steps.jumps[0] == pytest.approx([4, -4], abs=0.02)


@pytest.mark.parametrize("first", [497, 499, 501, 502])
def test_both_edges_of_a_glitch_go_though_the_command_changes(first):
    u = INPUTS["square wave"]
    x = response(u, 0, 0.97) + noise() + 5 * ((first <= K) & (first + 4 > K))
    assert dropped(x, u) == [first - 1, first + 3]


@pytest.mark.parametrize("dt", [None, 3, 10, 50])
def test_a_jump_some_time_after_a_command_is_left_out_at_any_step(dt):
    u = INPUTS["square wave"]
    x = np.cumsum(response(u, 0, 0.97)) / 100 + noise(1e-4) + 2 * (K > 508)
    steps = steps_of(x, u, {"x": {"terms": ["x - prev(x)", "prev(u)"]}}, dt)
    assert steps.jumps[0] == pytest.approx([2], abs=0.02)


def test_a_tracker_that_sends_zeros_time_and_again_is_no_plant():
    lost = K % 300 // 30 == 5
    assert dropped(np.where(lost, 0, 9 + np.sin(K / 30))) == np.flatnonzero(np.diff(lost)).tolist()


def test_a_plant_that_is_put_back_time_and_again_has_jumped():
    speed = K % 200 / 100
    assert dropped((speed**2 + noise(), speed + noise()), 1.0) == [199, 399, 599, 799, 999]


@pytest.mark.parametrize("start", [-3, 0, 40])
@pytest.mark.parametrize("leap", [6.0, 6.28, 6.5])
def test_a_position_that_leaps_by_about_a_turn_is_not_called_an_angle(start, leap):
    steps = steps_of(start + K[:40] / 100 + leap * (K[:40] > 20))
    assert steps.skipped["jumps"] == 1
    assert not any("angle" in note for note in steps.notes)


@pytest.mark.parametrize("rate", [0.01, 0.9])
def test_an_angle_is_recognised_however_often_it_wraps(rate):
    assert any("list it under angles" in note for note in steps_of(K * rate % (2 * np.pi)).notes)

import re
from collections import Counter

import numpy as np
import pytest

from zrls_gym import InputError, load_spec
from zrls_gym.logs.log import Log
from zrls_gym.logs.steps import to_steps

TICKS = np.arange(100.0)


def steps_of(time, x, u=0.0, dt=None, restarts=(), header="x", options=None, **spec):
    values = np.column_stack(np.broadcast_arrays(np.array(x, float), u))
    marks = np.isin(np.arange(len(values)), restarts)
    log = Log(values, None if time is None else np.array(time), marks, [header, "u"], Counter(), [])
    return to_steps(log, load_spec({"states": ["x"], "inputs": ["u"], **spec}), dt, **options or {})


def changes(steps):
    return np.diff(steps.states[:, 0])[steps.joined]


def reported(steps):
    return {key: count for key, count in steps.skipped.items() if count}


def test_a_jittery_clock_loses_nothing():
    time = TICKS * 3 + np.random.default_rng(0).uniform(-0.3, 0.3, 100)
    for dt in (None, 3.0):
        steps = steps_of(time, TICKS, TICKS, dt)
        assert steps.states[:, 0].tolist() == TICKS.tolist()
        assert steps.inputs[:, 0].tolist() == TICKS[:-1].tolist()
        assert steps.joined.all()
        assert reported(steps) == {}


@pytest.mark.parametrize("lost", [1, 30])
def test_no_transition_crosses_a_gap(lost):
    kept = np.delete(TICKS, range(50, 50 + lost))
    steps = steps_of(kept, kept)
    assert changes(steps).tolist() == [1] * (98 - lost)
    assert reported(steps) == {"gaps": 1}
    assert steps.notes == ["gaps begin at 49 s"]
    assert list(steps.stretches()) == [(0, 49), (50, 99 - lost)]
    assert steps.after(2).tolist() == [*range(2, 49), *range(52, 99 - lost)]


@pytest.mark.parametrize("time", [TICKS, None])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_missing_state_is_a_gap(time, value):
    steps = steps_of(time, np.where(TICKS == 50, value, TICKS))
    assert changes(steps).tolist() == [1] * 97
    assert reported(steps) == {"gaps": 1, "missing_values": 1}


def test_repeated_rows_count_once():
    doubled = np.sort(np.append(TICKS, TICKS[::2]))
    steps = steps_of(doubled, doubled)
    assert changes(steps).tolist() == [1] * 99
    assert reported(steps) == {"repeated_stamps": 50}


def test_a_stuck_stamp_makes_no_double_step():
    assert set(changes(steps_of(np.where(TICKS == 50, 49, TICKS), TICKS))) == {1}


def test_an_extra_row_between_two_makes_no_short_step():
    time = np.sort(np.append(TICKS, 50.2))
    steps = steps_of(time, time)
    assert changes(steps).min() > 0.5
    assert reported(steps) == {"short_steps": 1}


@pytest.mark.parametrize("time", [TICKS, TICKS % 10, TICKS - TICKS // 10, None])
def test_no_transition_crosses_episodes(time):
    inputs = np.where(TICKS % 10 == 9, np.nan, TICKS)
    steps = steps_of(time, TICKS % 10, inputs, restarts=range(10, 100, 10))
    assert changes(steps).tolist() == [1] * 90
    assert steps.inputs[steps.joined, 0].tolist() == TICKS[TICKS % 10 != 9].tolist()
    assert reported(steps) == {"episode_ends": 9}


def test_a_clock_that_goes_back_breaks_the_log():
    steps = steps_of(TICKS % 50, TICKS % 50)
    assert changes(steps).tolist() == [1] * 98
    assert reported(steps) == {"clock_resets": 1}


def test_a_log_with_its_newest_row_first_is_turned_round():
    assert changes(steps_of(TICKS[::-1], TICKS[::-1])).tolist() == [1] * 99


def test_slow_commands_are_held_from_the_first_one_on():
    steps = steps_of(TICKS, TICKS, np.where(TICKS % 5 == 2, TICKS, np.nan))
    assert steps.inputs[steps.joined, 0].tolist() == [k - (k - 2) % 5 for k in range(2, 99)]
    assert reported(steps) == {"unknown_inputs": 2}


def test_commands_that_are_logged_on_change_hold_until_the_next():
    steps = steps_of(TICKS, TICKS, np.where(np.isin(TICKS, [0, 3, 70]), TICKS, np.nan))
    assert steps.inputs[:, 0].tolist() == [0] * 3 + [3] * 67 + [70] * 29


def test_a_lost_command_is_not_made_up():
    steps = steps_of(TICKS, TICKS, np.where(TICKS == 50, np.nan, TICKS))
    assert np.flatnonzero(~steps.joined).tolist() == [50]
    silent = (TICKS % 4 > 0) | ((TICKS > 40) & (TICKS < 60))
    steps = steps_of(TICKS, TICKS, np.where(silent, np.nan, TICKS))
    assert not steps.joined[44:60].any()
    assert steps.joined[:42].all()
    assert steps.joined[60:].all()


def test_a_command_is_not_held_through_a_silence_of_the_whole_log():
    kept = np.delete(TICKS, range(40, 50))
    steps = steps_of(kept, kept, np.where(np.isin(kept, [0, 60]), kept, np.nan))
    assert reported(steps) == {"gaps": 1, "unknown_inputs": 10}


def test_a_command_sent_just_after_a_state_belongs_to_the_step_from_it():
    time = np.ravel([TICKS, TICKS + 0.02], "F")
    x, u = np.full((2, 200), np.nan)
    x[::2] = u[1::2] = TICKS
    steps = steps_of(time, x, u)
    assert steps.inputs[:, 0].tolist() == TICKS[:-1].tolist()
    assert reported(steps) == {}


def streams(states, commands):
    """Return rows in which states and commands, each its own time, take turns."""
    time, order = np.append(states, commands), np.argsort(np.append(states, commands))
    is_state = np.arange(len(time)) < len(states)
    return time[order], *(np.where(own, time, np.nan)[order] for own in (is_state, ~is_state))


@pytest.mark.parametrize("late", [0.6, 0.95, 1.7, 2.9])
def test_a_command_that_is_only_late_holds_until_it_comes(late):
    beats = TICKS[:50]
    sent = 2 * (np.maximum.accumulate(beats + late * (beats % 25 == 10)) + beats / 1e4) - 0.01
    steps = steps_of(*streams(TICKS, sent))
    assert reported(steps) == {}
    assert steps.inputs[:, 0].tolist() == [sent[sent < k + 0.499][-1] for k in range(99)]


def test_a_sender_that_slips_loses_no_command():
    sent = np.cumsum(np.where(TICKS[:50] % 10 == 5, 3.3, 2)) - 2.01
    assert reported(steps_of(*streams(TICKS, sent))) == {}


@pytest.mark.parametrize("dt", [None, 6.1])
def test_a_row_s_own_command_is_known_however_uneven_the_rows(dt):
    time = np.cumsum(np.tile([0.9, 0.9, 3, 0.9, 1, 1.4, 0.9, 1, 0.9, 1], 10))
    assert "unknown_inputs" not in reported(steps_of(time, time, time, dt))


def test_a_command_logged_on_change_outlasts_a_hiccup_of_the_states():
    assert reported(steps_of(*streams(np.delete(TICKS, 20), [-0.1, 80.1]))) == {"gaps": 1}


def test_of_two_commands_at_one_time_the_second_holds():
    time = np.sort(np.append(TICKS, 50))
    assert steps_of(time, time, np.arange(101) > 50).inputs[49:52, 0].tolist() == [0, 1, 1]


def loss_note(steps):
    return "".join(note for note in steps.notes if "of the log is left out" in note)


UNEVEN = {
    "jitter": np.random.default_rng(0).uniform(0.03, 0.18, 300),
    "lost samples": np.tile([1] * 8 + [2, 3], 30) / 100,
    "bursts": np.tile([0.001, 0.001, 0.001, 0.097], 100),
    "extra rows": np.tile([1, 1, 1, 0.2, 0.8], 60),
    "two rates": np.repeat([0.1, 0.25], [200, 100]),
}


@pytest.mark.parametrize("intervals", UNEVEN.values(), ids=UNEVEN)
def test_uneven_steps_come_with_a_dt_that_keeps_them(intervals):
    time = np.cumsum(intervals)
    dt = float(re.search(r"--dt (\S+)", loss_note(steps_of(time, time)))[1])
    resampled = steps_of(time, time, dt=dt)
    assert (reported(resampled), loss_note(resampled)) == ({}, "")
    assert dt < 2.2 * intervals.max()


def test_no_dt_is_advised_that_would_lose_more_than_the_gaps_do():
    time = np.cumsum(np.append(np.ones(300), np.geomspace(2, 25, 30)))
    assert "no option keeps the gaps" in loss_note(steps_of(time, time))


def test_each_large_loss_names_the_option_that_keeps_it():
    silent = np.where((TICKS < 3) | (abs(TICKS - 50) < 10), np.nan, TICKS)
    assert re.match(r"22% .*--hold-inputs", loss_note(steps_of(TICKS, TICKS, silent)))
    held = steps_of(TICKS, TICKS, silent, options={"hold_inputs": True}, rest={"u": -1})
    assert held.joined.all()
    assert held.inputs[[0, 3, 50], 0].tolist() == [-1, 3, 40]
    assert "--time none" in loss_note(steps_of(TICKS // 2, TICKS))
    assert "--time none" in loss_note(steps_of(TICKS % 10, TICKS))
    assert "--keep-jumps" in loss_note(steps_of(TICKS[:30], TICKS[:30] + 99 * (TICKS[:30] == 9)))


def test_what_loses_little_or_nothing_needs_no_advice():
    assert loss_note(steps_of(np.delete(TICKS, [20, 40, 60]), TICKS[3:])) == ""
    assert loss_note(steps_of(TICKS // 2, TICKS // 2)) == ""
    assert loss_note(steps_of(TICKS, TICKS, restarts=range(0, 100, 5))) == ""


def test_a_multiple_of_the_period_takes_the_samples_themselves():
    x = np.random.default_rng(0).normal(size=100)
    steps = steps_of(1.7e9 + TICKS / 100, x, TICKS // 10, dt=0.1)
    assert steps.states[:, 0].tolist() == x[::10].tolist()
    assert steps.inputs[:, 0].tolist() == list(range(9))


def test_other_steps_are_interpolated_but_never_over_a_gap():
    kept = np.delete(TICKS, range(50, 55))
    steps = steps_of(kept, kept + 1000 * (kept > 50), dt=2.4)
    assert changes(steps) == pytest.approx([2.4] * (20 + 18))


def test_a_step_that_the_log_cannot_give_is_refused():
    with pytest.raises(InputError, match=r"--dt 0\.5 is shorter than the 1 s"):
        steps_of(TICKS, TICKS, dt=0.5)
    with pytest.raises(InputError, match="no usable step of 200 s"):
        steps_of(TICKS, TICKS, dt=200)
    with pytest.raises(InputError, match="repeat a time stamp: 99"):
        steps_of(0 * TICKS, TICKS)


@pytest.mark.parametrize("low", [-np.pi, 0])
def test_an_angle_is_interpolated_the_short_way_round(low):
    wrapped = (0.2 * TICKS - low) % (2 * np.pi) + low
    steps = steps_of(TICKS, wrapped, dt=1.5, angles=["x"])
    assert changes(steps) == pytest.approx([0.3] * 66)
    assert "list it under angles" in steps_of(TICKS, wrapped).notes[-1]


def test_degrees_are_converted_if_the_header_says_so_and_else_refused():
    degrees = 10 * TICKS % 360
    steps = steps_of(TICKS, degrees, header="yaw (deg)", angles=["x"])
    assert changes(steps) == pytest.approx([np.pi / 18] * 99)
    with pytest.raises(InputError, match="seems to be in degrees"):
        steps_of(TICKS, degrees, angles=["x"])


@pytest.mark.parametrize(("offset", "jumps"), [(TICKS == 50, 2), (TICKS >= 50, 1)])
@pytest.mark.parametrize("dt", [None, 2.5])
def test_a_sensor_jump_is_left_out(offset, jumps, dt):
    steps = steps_of(TICKS, np.sin(TICKS / 10) + offset, dt=dt)
    assert np.abs(changes(steps)).max() <= 0.1 * (dt or 1)
    assert reported(steps) == {"jumps": jumps}


def real_motions():
    rng, long = np.random.default_rng(0), np.arange(5000.0)
    noise = rng.normal(size=5000)
    yield "noise", noise, 0.0
    yield "random walk", np.cumsum(noise), 0.0
    yield "a dash after a long rest", 1e-5 * noise + np.clip(long - 4000, 0, 50), 0.0
    yield "coarse sensor", np.round(long / 300), 0.0
    yield "bounce", np.abs(long - 2500), 0.0
    yield "step test", 1e-3 * noise + (long // 500 % 2), (long + 1) // 500 % 2


@pytest.mark.parametrize(("x", "u"), [pytest.param(x, u, id=name) for name, x, u in real_motions()])
def test_the_plant_s_own_motion_is_no_jump(x, u):
    assert steps_of(None, x, u).joined.all()

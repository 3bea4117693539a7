"""Angles, stale readings and spikes, which are mended where a log enters."""

import math

import numpy as np
import pytest
import torch
from helpers import A3, B3, fit_log, linear_log, relative, riccati_gain

import sirl_torch as sirl

GAIN = riccati_gain(A3, B3)
T, X, U = linear_log(1500, noise=0.001)
COST = sirl.QuadraticCost([1, 1, 1], [1])
BOX = np.array([[-1.0, 1.0]] * 3)


def entered(states, inputs=U, times=T, *, angles=(), set_point=(0, 0, 0)):
    """The loss of a log, whose windows and notes show how the log came in."""
    region = sirl.Region(BOX + np.array(set_point)[:, None], angles=angles)
    problem = sirl.Problem(None, COST, region, set_point=set_point, trim=[0])
    return sirl.BellmanLoss(problem, sirl.Trajectories(times, states, inputs))


def with_first_state(values):
    return np.c_[values, X[:, 1:]]


def polled(intervals):
    """For each row, the row that it repeats, if new values come at these intervals in turn."""
    new_rows = np.r_[0, np.resize(intervals, len(T)).cumsum()]
    return new_rows[np.searchsorted(new_rows, np.arange(len(T)), side="right") - 1]


@pytest.mark.parametrize(
    ("set_point", "logged"),
    [
        (math.pi, (X[:, 0] + 2 * math.pi) % math.tau - math.pi),
        (0.0, X[:, 0] % math.tau),
        (1.0, X[:, 0] + 1 - 3 * math.tau),
    ],
    ids=["on_the_seam", "from_zero", "counted_on"],
)
def test_it_makes_no_difference_where_an_angle_wraps(set_point, logged):
    loss = entered(with_first_state(logged), angles=[0], set_point=(set_point, 0, 0))
    torch.testing.assert_close(loss.windows.states, entered(X).windows.states)
    assert "whole turns" in loss.notes[0]


def test_each_pass_of_an_angle_that_goes_round_is_on_the_set_points_turn():
    angle = 4 * math.tau * T / T[-1]
    loss = entered(with_first_state(angle), angles=[0])
    in_windows = loss.windows.states[..., 0]
    assert in_windows.abs().max() < 1.3 * math.pi
    assert in_windows.diff().abs().max() < 0.1
    assert "cut at 4 passes" in loss.notes[0]


def test_a_pendulum_that_hangs_on_the_far_side_stays_in_one_piece():
    hanging = (0.3 * np.sin(9 * T)) % math.tau - math.pi
    assert len(entered(with_first_state(hanging), angles=[0])) == len(entered(X))


@pytest.mark.parametrize("degrees", [(50 * T) % 360, 100 * np.sin(5 * T)], ids=["wraps", "fast"])
def test_an_angle_in_degrees_is_refused(degrees):
    with pytest.raises(sirl.InputError, match="radians"):
        entered(with_first_state(degrees), angles=[0])


def test_a_region_in_degrees_is_refused():
    region = sirl.Region([[-30, 30]], angles=[0])
    with pytest.raises(sirl.InputError, match="radians"):
        sirl.fit(sirl.Problem(sirl.LinearPlant([[-1]], [[1]]), region=region))


@pytest.mark.parametrize(
    ("intervals", "columns"),
    [([5], [0, 1, 2]), (np.random.default_rng(0).integers(3, 6, 500), [0, 1, 2]), ([5], [1])],
    ids=["regular", "jittering", "one_sensor"],
)
def test_stale_readings_give_the_right_gain(intervals, columns):
    rows = polled(intervals)
    states = X.copy()
    states[:, columns] = X[rows][:, columns]
    result = fit_log(sirl.Trajectories(T, states, U))
    assert result.ok
    assert relative(result.K, GAIN) < 0.03
    n_repeats = len(T) - len(set(rows))
    assert any("stale" in note and f"{n_repeats:,} of x2" in note for note in result.notes)


@pytest.mark.parametrize(("size", "width"), [(1, 1), (1e12, 1), (-20, 4)])
def test_spikes_are_replaced_and_counted(size, width):
    states = X.copy()
    for row in range(33, 1500, 150):
        states[row : row + width, 1] += size
    loss = entered(states)
    torch.testing.assert_close(loss.windows.states, entered(X).windows.states, atol=0.05, rtol=0)
    assert f"{10 * width} of x2" in loss.notes[0]


def test_spikes_at_the_ends_and_in_the_times_do_not_spoil_a_fit():
    times, states = T.copy(), X.copy()
    times[[200, 900, 901]] = [1e9, 0, -3]
    states[[0, 700, -1], 0] = 1e4
    data = sirl.Trajectories(times, states, U)
    result = fit_log(data)
    assert relative(result.K, GAIN) < 0.01
    assert "3 rows whose times are spikes" in result.notes[0]
    assert any("3 of x1" in note for note in result.notes)
    assert data.states.max() == 1e4


def test_times_that_restart_are_still_refused():
    with pytest.raises(sirl.InputError, match="do not increase at row 750"):
        sirl.Trajectories(np.r_[T[:750], T[:750]], X, U)


PULSES = 1.0 * (np.arange(len(T)) % 100 == 50)
STEPS = np.random.default_rng(0).normal(size=150).repeat(10)
SOUND_LOGS = {
    **{f"quantum_{q}": (q * np.round(X / q), U) for q in (1e-4, 1e-3, 1e-2, 0.1, 1)},
    "two_digits": (np.char.mod("%.2g", X).astype(float), U),
    "at_rest": (X * (T > 12)[:, None], U * (T > 12)[:, None]),
    "saturated": (X.clip(-0.1, 0.1), U),
    "jumps": (X + 3 * (T // 2 % 2)[:, None], U),
    "state_in_steps": (with_first_state(STEPS), U),
    "stop_and_go": (with_first_state(STEPS.clip(0).cumsum()), U),
    "fast_answer": (with_first_state(np.roll(PULSES, 1) + 1e-3 * X[:, 0]), PULSES),
}


@pytest.mark.parametrize("kind", SOUND_LOGS)
def test_a_sound_log_is_left_as_it_is(kind):
    assert entered(*SOUND_LOGS[kind]).notes == []


def test_runs_may_be_given_as_lists():
    runs = [linear_log(rows, seed=rows) for rows in (300, 500)]
    from_arrays = sirl.Trajectories(*map(list, zip(*runs, strict=True)))
    assert from_arrays.first.nonzero()[:, 0].tolist() == [0, 300]
    result = sirl.fit(sirl.Problem(None, COST), [sirl.Trajectories(*run) for run in runs])
    assert torch.equal(result.K, sirl.fit(sirl.Problem(None, COST), from_arrays).K)
    assert relative(result.K, GAIN) < 0.01
    with pytest.raises(sirl.InputError, match="run 1 has the shape"):
        sirl.Trajectories([T[:5], T[:6]], [X[:5], X[:5]], [U[:5], U[:6]])


def test_a_selection_has_its_own_length():
    data = sirl.Trajectories([0, 1, 2, 3, 4], [0.0] * 5, [0.0] * 5)
    assert data.select(torch.tensor([0, 1, 3, 4])).seconds == 2


def test_the_loss_needs_a_level_of_attenuation():
    problem = sirl.make_problem("double_integrator", D=[1, 0], attenuation="auto")
    with pytest.raises(sirl.InputError, match="attenuation"):
        sirl.BellmanLoss(problem, sirl.collect(problem, episodes=5))

"""Verdicts on logs of states that are not what they claim to be."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import fit_log, relative, riccati_gain
from rigs import Rig, matrices
from scipy.signal import lfilter

import sirl_torch as sirl

OVEN = Rig(
    A=[[-0.01]], B=[[0.005]], C=[[1]], period=1, Q=[1], R=[1e-4], set_point=[0], trim=[0], load=0,
    noise=[0.02], samples=4000, amplitude=20, hold=40,
)  # fmt: skip


def fitted(rig, **options):
    return sirl.fit(rig.problem(**options), rig.log(0, as_states=True))


@pytest.mark.parametrize(("delay", "stable"), [(1, True), (10, False)])
def test_dead_time_is_named(delay, stable):
    rig = replace(OVEN, delay=delay)
    result = fitted(rig)
    assert (rig.radius(matrices(result)) < 1) == stable == result.ok == result.evidence["stable"]
    assert result.verdict != "converged"
    assert f"a delay of about {delay} s" in result.advice
    assert "data.outputs" in result.advice


def test_a_hidden_lag_is_named():
    result = fitted(replace(OVEN, A=[[-0.01, 0.005], [0, -0.2]], B=[[0], [0.2]], C=[[1, 0]]))
    assert result.verdict != "converged"
    assert "data.outputs" in result.advice


@pytest.mark.parametrize(("noise", "load"), [(0, 0), (0.3, 0), (0.02, 10)])
def test_noise_is_not_taken_for_a_hidden_state(noise, load):
    result = fitted(replace(OVEN, noise=[noise], load=load, R=[0.01]))
    assert result.ok
    assert result.evidence["hidden_state"] < 0.03


@pytest.mark.parametrize("period", [0.02, 0.15, 0.45])
def test_the_claimed_error_covers_coarse_samples(period):
    A, B = [[0, 1], [-16, -0.6]], [[0], [1]]
    rig = Rig(A, B, np.eye(2), period, [1, 1], [1], [0, 0], [0], 0, [0, 0], 1500, 1, 1)
    result = fitted(rig)
    error = relative(result.K, riccati_gain(A, B))
    assert result.evidence["estimated_policy_error"] == pytest.approx(error, rel=0.7)
    assert (result.verdict == "converged") == (error < 0.035)


def test_the_trim_is_estimated_and_reported():
    rig = replace(OVEN, set_point=[180], trim=[55], R=[0.01], noise=[0])
    result = fitted(rig, input_limits=[[0, 100]])
    assert result.ok
    assert result.actor(torch.tensor([180.0], dtype=torch.float64)).item() == pytest.approx(55)
    assert any("trim was estimated from the log as [55]" in note for note in result.notes)
    assert fitted(rig, trim=40).verdict != "converged"
    with pytest.raises(sirl.InputError, match=r"set_point.*\[55\]"):
        fitted(rig, input_limits=[[0, 50]])


def test_a_log_away_from_zero_asks_for_a_set_point():
    data = replace(OVEN, set_point=[180]).log(0, as_states=True)
    with pytest.raises(sirl.InputError, match=r"set_point.*x1 from 1\d\d.* to 1\d\d"):
        sirl.fit(sirl.Problem(None, sirl.QuadraticCost([1], [1])), data)


@pytest.mark.parametrize("damping", [0, 1])
@pytest.mark.parametrize("source", ["simulator", "log"])
def test_a_state_that_the_cost_lets_drift_is_no_success(source, damping):
    A, B, Q = [[0, 1], [0, -damping]], [[0], [1]], [0, 1]
    if source == "log":
        result = fitted(Rig(A, B, np.eye(2), 0.05, Q, [1], [0, 0], [0], 0, [0, 0], 1000, 1, 5))
    else:
        result = sirl.fit(sirl.Problem(sirl.LinearPlant(A, B), sirl.QuadraticCost(Q, [1])))
    assert not result.ok
    assert "is stable" not in result.reason


def test_a_delay_that_noise_hides_from_the_states_is_not_converged():
    rig = Rig(
        A=[[-1.0669, -0.8834], [-0.2683, -2.1126]], B=[[1.022], [0.02]],
        C=np.diag([0.3073, 6.4585]), period=0.057, Q=[118.7, 0.2687], R=[1], set_point=[0, 0],
        trim=[0], load=0.3, noise=[0.003073, 0.064585], samples=1000, amplitude=1, hold=20, delay=2,
    )  # fmt: skip
    result = sirl.fit(rig.problem(), rig.log(396, as_states=True))
    assert result.verdict == "suboptimal"
    assert "data.outputs" in result.advice


def test_a_drifting_load_does_not_make_a_stable_plant_doubtful():
    random = np.random.default_rng(0)
    u = random.uniform(-1, 1, 4000)
    drift = lfilter([1], [1, -0.99], 0.02 * random.standard_t(3, 4000))
    y = lfilter([0, 0.3], [1, -0.7], u) + drift + 0.05 * random.normal(size=4000)
    result = fit_log(sirl.Trajectories(np.arange(4000), inputs=u, outputs=y))
    assert (result.ok, result.evidence["stable_share"]) == (True, 1)


def lag_under_load(seed, *, pole, feedback, hold, rows):
    """dx/dt = pole x + u + load, sampled every 0.05 s under random steps and some feedback."""
    random = np.random.default_rng(seed)
    steps = random.normal(size=rows).repeat(hold)[:rows]
    load = 0.3 * random.normal(size=rows)
    kept = np.exp(0.05 * pole)
    gain = (kept - 1) / pole
    x = lfilter([0, gain], [1, gain * feedback - kept], steps + load)
    return sirl.Trajectories(0.05 * np.arange(rows), x, steps - feedback * x)


@pytest.mark.parametrize("hold", [2, 8])
def test_feedback_of_a_load_is_not_taken_for_a_hidden_state(hold):
    log = lag_under_load(0, pole=-1, feedback=1, hold=hold, rows=2000)
    result = sirl.fit(sirl.Problem(None, sirl.QuadraticCost([1], [1])), log, period=0.05)
    assert result.evidence["hidden_state"] < 0.03


@pytest.mark.parametrize(("R", "is_named"), [(100, True), (0.1, False)])
def test_a_slow_loop_is_told_how_far_off_it_may_rest(R, is_named):
    log = lag_under_load(0, pole=-0.01, feedback=1, hold=5, rows=1000)
    result = sirl.fit(sirl.Problem(None, sirl.QuadraticCost([1], [R]), trim=[0]), log, period=0.05)
    assert result.ok
    assert ("offset" in result.reason) == is_named


def test_a_failure_at_the_period_of_stale_readings_names_them():
    log = lag_under_load(0, pole=-1, feedback=0, hold=20, rows=4000)
    stale = np.arange(len(log)) // 10 * 10
    log = sirl.Trajectories(log.times, log.states[stale], log.inputs)
    result = sirl.fit(sirl.Problem(None, sirl.QuadraticCost([100], [1])), log)
    assert result.verdict == "not_stabilizing"
    assert "0.5 s over which the log repeats each reading" in result.reason


@pytest.mark.slow
def test_spare_lags_do_not_fail_a_stable_plant_and_a_real_swing_still_does():
    lag = Rig([[-1]], [[1]], [[1]], 0.06, [1], [1], [0], [0], 0.02, [0.01], 300, 1, 20)
    for seed in range(4):
        log = lag.log(seed)
        result = sirl.fit(lag.problem(), log)
        assert result.ok
        assert lag.radius(matrices(result)) < 1

        swing = 0.1 * torch.sin(3 * log.times)[:, None]
        swinging = sirl.Trajectories(log.times, outputs=log.states + swing, inputs=log.inputs)
        assert not sirl.fit(lag.problem(), swinging).ok

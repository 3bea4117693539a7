"""Logs of outputs, against the true plant's LQG controller."""

from dataclasses import replace

import numpy as np
import pytest
from rigs import RIGS, Rig, matrices

import sirl_torch as sirl

LAG = Rig(
    A=[[-1, 1], [0, -3]], B=[[0], [3]], C=[[1, 0]], period=0.1, Q=[10], R=[1], set_point=[20],
    trim=[4], load=0.3, noise=[0.01], samples=2000, amplitude=1, hold=5,
)  # fmt: skip


def fitted(rig, seed=0, **options):
    return sirl.fit(rig.problem(**options), rig.log(seed))


@pytest.mark.parametrize("name", RIGS)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 5))]
)
def test_a_rig_comes_within_five_percent_of_lqg(name, seed):
    result = fitted(RIGS[name], seed)
    assert (result.ok, result.method) == (True, "identifier")
    assert result.period == pytest.approx(RIGS[name].period)
    assert RIGS[name].over_lqg(result) < 1.05


@pytest.mark.parametrize("seed", range(3))
def test_two_hundred_rows_are_enough(seed):
    result = fitted(replace(LAG, samples=200), seed)
    assert result.ok
    assert LAG.over_lqg(result) < 1.5


def test_a_long_dead_time_is_found():
    rig = replace(LAG, A=[[-0.3]], B=[[0.3]], C=[[1]], delay=35, samples=4000)
    result = fitted(rig)
    assert result.evidence["delay"] == 35
    assert rig.over_lqg(result) < 1.05


def test_a_log_with_no_noise_still_gives_feedback():
    result = fitted(replace(LAG, load=0, noise=[0]))
    assert result.ok
    assert result.trim == pytest.approx(4, rel=1e-6)
    idle = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.zeros((1, 1))
    quiet = replace(LAG, noise=[0.001])
    assert quiet.cost(matrices(result)) < 0.7 * quiet.cost(idle)


def test_units_far_apart_change_nothing():
    rig, units = RIGS["heaters"], np.array([1e5, 1e-4])
    scaled = replace(
        rig,
        C=units[:, None] * rig.C,
        Q=rig.Q / units**2,
        noise=units * rig.noise,
        set_point=units * rig.set_point,
    )
    y = np.array([46.0, 37.0])
    plain, other = (fitted(own, track=True).make_controller() for own in (rig, scaled))
    for _ in range(20):
        np.testing.assert_allclose(other.step(units * y), plain.step(y), rtol=1e-3)


def test_the_margins_are_those_of_the_true_loop():
    rig = replace(LAG, delay=3, Q=[300], samples=8000)
    result = fitted(rig)
    (A, B, C, D), found = matrices(result), result.evidence
    for factor, stable in ((0.9, True), (1.1, False)):
        gain = factor * found["gain_margin"]
        assert (rig.radius((A, B, gain * C, gain * D)) < 1) == stable
    extra = found["delay_margin"] / rig.period
    assert replace(rig, delay=3 + int(0.85 * extra)).radius((A, B, C, D)) < 1
    assert replace(rig, delay=4 + int(1.15 * extra)).radius((A, B, C, D)) > 1


def test_a_smooth_input_does_not_invent_a_fast_response():
    rig, t = replace(LAG, load=0, noise=[0]), 0.1 * np.arange(1500)
    random, (F, G, H, _) = np.random.default_rng(0), LAG.sampled()
    u = np.sin(t[:, None] * np.linspace(0.1, 2, 25) + random.uniform(0, 7, 25)).sum(1).round(4)
    x, y = np.zeros(2), []
    for applied in u:
        y.append(H @ x + 20 + 0.02 * random.normal())
        x = F @ x + G[:, 0] * (applied + 0.3 * random.normal())
    result = sirl.fit(rig.problem(), sirl.Trajectories(t, outputs=np.array(y), inputs=u + 4))
    assert result.ok
    assert LAG.over_lqg(result) < 1.2


@pytest.mark.parametrize("integral", [0, 0.1])
def test_feedback_with_no_excitation_is_no_success(integral):
    random, x, total, rows = np.random.default_rng(0), 0.0, 0.0, []
    for _ in range(2000):
        y = x + 0.01 * random.normal()
        total += y
        rows.append((y, -3 * y - integral * total))
        x = 1.05 * x + 0.1 * (rows[-1][1] + random.normal())
    y, u = np.array(rows).T
    problem = sirl.Problem(None, sirl.QuadraticCost([1], [1]))
    result = sirl.fit(problem, sirl.Trajectories(np.arange(2000), outputs=y, inputs=u))
    assert result.verdict == "under_excited"
    assert "record" in result.advice


def test_a_slower_controller_than_the_log():
    result = sirl.fit(LAG.problem(), LAG.log(0), period=0.3)
    assert (result.ok, result.period) == (True, 0.3)
    slow = replace(LAG, period=0.3, load=0.3 / 3**0.5)
    assert slow.over_lqg(result) < 1.05
    with pytest.raises(sirl.InputError, match="multiple"):
        sirl.fit(LAG.problem(), LAG.log(0), period=0.25)


@pytest.mark.parametrize("option", [{"networks": "mlp"}, {"window": 1.0}])
def test_an_option_without_effect_is_refused(option):
    with pytest.raises(sirl.InputError, match=next(iter(option))):
        sirl.fit(LAG.problem(), LAG.log(0), **option)

"""Plants and settings under which a good run is easily called bad."""

import numpy as np
import pytest
import stiff
from helpers import relative, riccati_gain

import sirl_torch as sirl


@pytest.mark.parametrize("seed", range(3))
def test_a_stiff_plant_in_units_far_apart(seed):
    _, _, verdict, error, _ = stiff.row(seed, states=(8, 12))
    assert (verdict, error < 1e-6) == ("converged", True)


@pytest.mark.slow
def test_a_large_stiff_plant():
    assert stiff.row(100)[3] < 1e-6


def test_no_state_cost_gives_the_least_effort():
    A, B = [[0.5, 2], [0, -1]], [[0], [1]]
    result = sirl.fit(sirl.Problem(sirl.LinearPlant(A, B), sirl.QuadraticCost([0, 0], [1])))
    assert result.ok
    assert relative(result.K, riccati_gain(A, B, np.zeros((2, 2)))) < 1e-6


@pytest.mark.parametrize(("friction", "ok"), [(0.1, True), (3, False)])
@pytest.mark.slow
def test_friction_stops_the_state_near_the_set_point_or_far_from_it(friction, ok):
    result = sirl.fit(sirl.Problem(sirl.FormulaPlant(["x2", f"-{friction}*sign(x2)"], [[0], [1]])))
    assert result.ok == ok
    assert result.verdict != "converged"


@pytest.mark.parametrize(
    "signal",
    [
        sirl.RandomSteps(hold=0.0007),
        sirl.RandomSteps(hold=0.033),
        sirl.Sinusoids(max_frequency=400),
    ],
)
def test_exploration_that_is_fast_against_the_window(signal):
    result = sirl.fit(sirl.make_problem("f16"), exploration=signal, window=0.05, episodes=200)
    assert result.gain_error < 1e-3


def test_the_verdict_reports_its_plant_time_and_keeps_to_a_cap():
    problem = sirl.make_problem("benchmark")
    free, capped, starved = (
        sirl.fit(problem, networks="chebyshev", rounds=1, verdict_duration=cap)
        for cap in (None, 60, 0.5)
    )
    assert free.verdict_seconds > 60 > capped.verdict_seconds > 0.5 > starved.verdict_seconds
    assert (free.ok, capped.ok, starved.ok) == (True, True, False)


def test_a_large_linear_plant_is_solved_by_superposition():
    random, n = np.random.default_rng(0), 60
    A, B = random.normal(size=(n, n)) / n**0.5 - 0.5 * np.eye(n), random.normal(size=(n, 9))
    result = sirl.fit(sirl.Problem(sirl.BlackBoxPlant(sirl.LinearPlant(A, B), n, 9)))
    assert (result.verdict, result.method) == ("converged", "fit, by superposition")
    assert relative(result.K, riccati_gain(A, B)) < 1e-6

"""Plant time, and what a result says of its route."""

import numpy as np
import pytest
from helpers import relative
from scipy.linalg import solve_continuous_are

import sirl_torch as sirl


@pytest.mark.parametrize("duration", [0.01, 1.0])
@pytest.mark.parametrize(
    "keys", [{}, {"D": [1, 0], "attenuation": "auto"}, {"state_limits": 3}, {"input_limits": 2}]
)
def test_a_fit_keeps_both_budgets(keys, duration):
    problem = sirl.make_problem("double_integrator", **keys)
    result = sirl.fit(problem, duration=duration, verdict_duration=30)
    assert 0 < result.plant_seconds <= duration
    assert 0 < result.verdict_seconds <= 30


def test_a_budget_that_the_data_have_used_is_zero():
    problem = sirl.make_problem("benchmark")
    data = sirl.collect(problem)
    result = sirl.fit(problem, data, rounds=3, duration=data.seconds)
    assert (len(result.rounds), result.plant_seconds) == (1, data.seconds)


def test_the_cost_of_a_sampled_controller_is_that_of_its_hold():
    problem = sirl.Problem(sirl.LinearPlant([[0]], [[1]]))
    result = sirl.fit(problem, period=1.0)
    gain = result.K.item()
    exact = (1 - gain + gain**2 * 4 / 3) / (1 - (1 - gain) ** 2)
    cost = sirl.closed_loop_cost(problem, result.actor, [[1.0]], duration=30)
    assert cost.item() == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("leak", [0.01, 0.3, 20])
def test_a_load_that_no_input_reaches_has_the_right_value(leak):
    A, B = np.array([[0, 1, 0], [-1, -1, 1], [0, 0, -leak]]), np.array([[0], [1.0], [0]])
    result = sirl.fit(sirl.Problem(sirl.LinearPlant(A, B)))
    assert relative(result.P, solve_continuous_are(A, B, np.eye(3), 1)) < 1e-8


def test_the_method_says_where_a_model_was_fitted():
    plain = sirl.fit(sirl.make_problem("f16")).method
    limited = sirl.fit(sirl.make_problem("double_integrator", state_limits=3)).method
    assert plain.endswith("model-free")
    assert "fitted linear model gives the safety filter" in limited
    assert plain == "fit" == limited

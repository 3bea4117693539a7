"""A verdict on a plant covers the whole region, and does not depend on units."""

import numpy as np
import pytest
import torch
from helpers import riccati_gain, tensor
from scipy.linalg import solve_continuous_lyapunov

import sirl_torch as sirl


class Quadratic(torch.nn.Module):
    def __init__(self, P):
        super().__init__()
        self.P = torch.nn.Parameter(tensor(P))

    def forward(self, x):
        return ((x @ self.P) * x).sum(-1)


def linear_actor(K):
    actor = torch.nn.Linear(*np.shape(K)[::-1], bias=False).double()
    actor.weight.data = -tensor(K)
    return actor


def test_a_trap_inside_the_region_is_found():
    """One sample takes the state from the edge to zero, past the band in which no input acts."""

    class Gap(torch.nn.Module):
        def forward(self, x):
            return torch.where((x - 0.5).abs() < 0.1, 0.0, -x)

    problem = sirl.Problem(sirl.LinearPlant([[0.0]], [[1.0]]))
    result = sirl.assess(problem, Quadratic([[1.0]]), Gap(), period=1.0)
    assert result.verdict == "not_stabilizing"
    assert 0.8 < result.evidence["returning"] < 1


@pytest.mark.parametrize(("limit", "share"), [(0.3, 0.7), (0.6, 0.4)])
def test_the_share_that_state_limits_leave_out_is_said(limit, share):
    """For dx/dt = x + u, no input brings back a state beyond the limit of u."""
    plant = sirl.LinearPlant([[1.0]], [[1.0]])
    result = sirl.fit(sirl.Problem(plant, input_limits=limit, state_limits=[[-3, 3]]))
    assert result.verdict == "suboptimal"
    assert share <= result.evidence["left_out"] < 1
    assert f"{result.evidence['left_out']:.0%} of the region is left out" in result.reason


def test_nothing_is_left_out_where_the_limits_can_be_kept():
    plant = sirl.LinearPlant([[1.0]], [[1.0]])
    result = sirl.fit(sirl.Problem(plant, input_limits=5, state_limits=[[-3, 3]]))
    assert result.ok
    assert "left_out" not in result.evidence


def test_starts_that_the_budget_leaves_out_are_said():
    problem = sirl.make_problem("sine_gain")
    networks = sirl.fit(problem, networks="polynomial").networks
    short = sirl.assess(problem, *networks, verdict_duration=60)
    assert short.verdict == "suboptimal"
    assert "of the starts are left out" in short.reason
    assert short.advice == "raise verdict_duration"


@pytest.mark.parametrize("period", [None, 0.05])
@pytest.mark.parametrize("factor", [1.0, 1.2])
def test_the_estimated_error_is_the_same_in_any_units(period, factor):
    A, B = np.array([[0.0, 1.0], [-1.0, -0.3]]), np.eye(2)
    K = riccati_gain(A, B) * [[1], [factor]]
    P = solve_continuous_lyapunov((A - B @ K).T, -np.eye(2) - K.T @ K)
    errors = []
    for states, inputs in [([1, 1], [1, 1]), ([1, 1], [1, 1e-3]), ([1e3, 1e-2], [1e2, 1])]:
        T, S = np.diag(states).astype(float), np.diag(inputs).astype(float)
        to_x, to_u = np.linalg.inv(T), np.linalg.inv(S)
        problem = sirl.Problem(
            sirl.LinearPlant(T @ A @ to_x, T @ B @ to_u),
            sirl.QuadraticCost(to_x @ to_x, to_u @ to_u),
            [[-size, size] for size in states],
        )
        networks = Quadratic(to_x @ P @ to_x), linear_actor(S @ K @ to_x)
        result = sirl.assess(problem, *networks, period=period)
        errors.append(result.evidence["estimated_policy_error"])
    assert errors[1:] == pytest.approx([errors[0]] * 2, rel=1e-3, abs=1e-7)
    assert factor == 1 or errors[0] > 0.1


def test_an_error_near_the_set_point_counts_by_the_policy_there():
    """For dx/dt = u and the cost (x + x^3)^2 + u^2, the best policy is -x - x^3."""
    problem = sirl.Problem(sirl.LinearPlant([[0.0]], [[1.0]]), "(x1 + x1**3)**2 + u1**2", [[-9, 9]])

    def assessed(gain):
        critic = sirl.Critic(sirl.Formulas(1, ["x1**2", "x1**4"]), weights=[gain, 0.5])
        actor = sirl.Actor(sirl.Formulas(1, ["x1", "x1**3"]), weights=[-gain, -1])
        return sirl.assess(problem, critic, actor)

    assert assessed(1.0).verdict == "converged"
    assert assessed(0.7).verdict == "suboptimal"
    assert assessed(0.7).evidence["estimated_policy_error"] > 0.2


@pytest.mark.parametrize("set_point", [0.0, 1.0])
def test_a_plant_that_draws_random_numbers_is_refused(set_point):
    generator = torch.Generator().manual_seed(0)

    def rate(x, u):
        return u - x * (1 + 0.01 * torch.randn(x.shape, generator=generator))

    with pytest.raises(sirl.InputError, match="random numbers"):
        sirl.Problem(sirl.BlackBoxPlant(rate, 1, 1), set_point=[set_point])


def test_episodes_of_one_window_take_the_held_form():
    problem = sirl.make_problem("f16")
    options = {"episodes": sirl.Episodes(length=1, parallel=4), "window": 0.05, "duration": 1}
    laws = sirl.Gradient(), sirl.Gradient(form="held")
    solver = sirl.Solver(steps=8)
    usual, held = (sirl.learn(problem, law=law, solver=solver, **options).K for law in laws)
    assert usual.abs().max() > 0
    assert usual.allclose(held)


def test_one_number_is_no_reading_of_two_states():
    controller = sirl.fit(sirl.make_problem("double_integrator")).make_controller()
    with pytest.raises(sirl.InputError, match="all 2 measurements"):
        controller.step(0.3)


def test_any_policy_is_costed_under_the_rate_limits():
    """From x = 1 with dx/dt = u, the input ramps down at its rate limit for the whole second."""
    problem = sirl.Problem(sirl.LinearPlant([[0.0]], [[1.0]]), rate_limits=0.1)
    cost = sirl.closed_loop_cost(problem, lambda x: -5 * x, [[1.0]], duration=1, period=0.01)
    t = np.linspace(0, 1, 1001)
    expected = np.trapezoid((1 - 0.05 * t**2) ** 2 + (0.1 * t) ** 2, t)
    assert float(cost) == pytest.approx(expected, rel=1e-3)
    with pytest.raises(sirl.InputError, match="period"):
        sirl.closed_loop_cost(problem, lambda x: -5 * x, [[1.0]], duration=1)


def test_a_method_says_when_a_fitted_model_set_the_scales():
    assert "gives the states' scales" in sirl.fit(sirl.make_problem("diesel_engine")).method
    assert sirl.fit(sirl.make_problem("double_integrator")).method.endswith("; model-free")

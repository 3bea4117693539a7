"""`ClosedLoop` under torchdiffeq."""

import pytest
import torch
from helpers import paper_networks, tensor
from torch import nn
from torchdiffeq import odeint, odeint_adjoint

import sirl_torch as sirl

BENCHMARK, X, TIMES = sirl.make_problem("benchmark"), [[0.5, -0.4], [-0.2, 0.9]], tensor([0, 0.2])


def ends(loop, integrate=odeint, x=X):
    return integrate(loop, loop.start(x), TIMES, rtol=1e-10, atol=1e-12)


def wave(t):
    return torch.sin(7 * t)


@pytest.mark.parametrize("name", ["benchmark", "zero_sum_nonlinear"])
def test_the_residual_vanishes_at_the_optimum_alone(name):
    problem = sirl.make_problem(name)
    value, policy = problem.optimum.value, problem.optimum.policy
    best = sirl.ClosedLoop(problem, value, policy, wave)
    other = sirl.ClosedLoop(problem, value, lambda x: 0.7 * policy(x), wave)
    assert best.residual(*ends(best)).abs().max() < 1e-8
    assert other.residual(*ends(other)).abs().min() > 1e-4


def test_states_are_in_the_plants_own_coordinates():
    problem = sirl.make_problem("formulas", f=["2 - x1"], g=[[1]], set_point=[2])
    loop = sirl.ClosedLoop(problem, *sirl.make_networks(problem, "quadratic"))
    torch.testing.assert_close(loop.states(ends(loop, x=[3.0]))[:, 0], 2 + torch.exp(-TIMES))


def test_the_adjoint_agrees_on_modules_that_are_left_as_they_are():
    torch.manual_seed(0)
    layers = [
        nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Dropout(), nn.Linear(3, 1)) for _ in "ca"
    ]
    loop = sirl.ClosedLoop(BENCHMARK, layers[0], sirl.AnchoredActor(2, layers[1]), wave)
    weights = [own[0].weight for own in layers]
    direct, adjoint = (
        torch.autograd.grad(loop.residual(*ends(loop, integrate)).square().sum(), weights)
        for integrate in (odeint, odeint_adjoint)
    )
    torch.testing.assert_close(adjoint, direct, rtol=1e-4, atol=1e-8)
    assert all(own.training and own[0].weight.dtype == torch.float32 for own in layers)


@pytest.mark.parametrize("deep", [False, True])
def test_the_regressor_is_the_gradient_on_a_fixed_path(deep):
    problem = sirl.make_problem("benchmark", discount=0.5)
    networks = sirl.make_networks(problem, "mlp", hidden=[2]) if deep else paper_networks()
    loop = sirl.ClosedLoop(problem, *networks, wave, regressor=True)
    with torch.no_grad():
        y = ends(loop, x=X[0])
    options = {"policy": networks[1], "exploration": wave, "window": 0.2, "steps": 40}
    error = 0.2 * sirl.BellmanLoss(
        problem, sirl.collect(problem, starts=X[:1], **options)
    ).residual(*networks)
    slopes = torch.autograd.grad(error, [p for own in networks for p in own.parameters()])
    torch.testing.assert_close(loop.residual(*y), error[0], rtol=1e-5, atol=1e-8)
    expected = torch.cat([slope.flatten() for slope in slopes])
    torch.testing.assert_close(loop.regressor(*y), expected, rtol=1e-5, atol=1e-7)

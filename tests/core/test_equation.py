"""Each fast path against the one equation, which may hold an advantage of the user's."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import A3, B3, generator, relative, riccati_gain, tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from torchdiffeq import odeint

import sirl_torch as sirl
from sirl_torch._api.prepare import prepare
from sirl_torch.core import BellmanEquation
from sirl_torch.core.regressor import Residual
from sirl_torch.problems.sampled.timing import HeldAdvantage
from sirl_torch.sources.collection import simulate
from sirl_torch.sources.probe import probe
from sirl_torch.sources.windows import collected_windows

PLAYERS = [
    {"inputs": [0], "cost": "x1**2 + u1**2 + u2**2"},
    {"inputs": [1], "cost": "x2**2 + 2*u2**2"},
]
KINDS = {
    "plain": {},
    "discount": {"discount": 0.7},
    "cross term": {"N": [[0.3, 0], [0, 0.2]]},
    "input limits": {"input_limits": 0.4},
    "state limits": {"state_limits": 1.5},
    "zero sum": {"D": [1, 0], "attenuation": 3},
    "limited game": {"D": [1, 0], "attenuation": 3, "input_limits": 0.4, "state_limits": 1.5},
    "players": {"players": PLAYERS},
    "limited players": {"players": PLAYERS, "input_limits": 0.4},
}


def problem_of(kind):
    plant = {"f": ["x2 - x1", "sin(x1) - x2"], "g": [["1", "0"], ["x1/2", "1"]]}
    return sirl.make_problem("formulas", **plant, **KINDS[kind])


@functools.cache
def model_of(kind, period=None):
    task = prepare(problem_of(kind), period=period).task
    return task.actor_critic(*sirl.make_networks(task.problem, "polynomial", degree=3))


def by_the_equation(equation, model, weights, windows):
    networks = [getattr(n, "stacked", n) for n in model.networks(weights)]
    error = equation.residual(*networks, windows, model.task.discount)
    return error.movedim(0, -1).flatten()


def drawn(model, seed):
    task, random = model.task, generator(seed)
    data = simulate(task, task.region.sample(30, random), None, sirl.RandomSteps(), probe(task))
    return torch.randn(model.n_weights, generator=random).double(), collected_windows(data)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 99))
def test_the_closed_forms_give_the_equation_and_its_gradient(kind, seed):
    model = model_of(kind)
    (weights, windows), discount = drawn(model, seed), model.task.discount
    error, regressor = model.on(windows).linearise(weights, discount)
    torch.testing.assert_close(error, by_the_equation(model.equation, model, weights, windows))
    generic = Residual(model, windows, model.equation)
    torch.testing.assert_close(generic.linearise(weights, discount)[0], error)
    if model.task.safety_filter is None:  # the closed form takes the filter for a fixed limit
        torch.testing.assert_close(generic.linearise(weights, discount)[1], regressor)


@pytest.mark.parametrize("kind", KINDS)
def test_a_held_residual_is_the_equation_at_the_best_curvature(kind):
    model = model_of(kind, 0.1)
    (weights, windows), task = drawn(model, 0), model.task
    shape = torch.Size([task.n_players, task.n_inputs, task.n_inputs])

    def at(curvature):
        advantage = HeldAdvantage(model.equation.advantage, curvature.view(shape), task)
        return by_the_equation(
            replace(model.equation, advantage=advantage), model, weights, windows
        )

    units = torch.eye(shape.numel()).double()
    base = at(0 * units[0]).detach()
    terms = torch.stack([at(unit) - base for unit in units], -1).detach().numpy()
    best = base.numpy() - terms @ np.linalg.lstsq(terms, base.numpy(), rcond=1e-10)[0]
    assert relative(model.on(windows).error(weights, task.discount), best) < 1e-8


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "players" not in kind])
def test_the_sliding_flow_measures_the_equation(kind):
    problem, start = problem_of(kind), torch.tensor([[0.3, -0.2]]).double()
    model = model_of(kind)
    networks, steps = model.networks(0.1 * drawn(model, 0)[0]), 16

    def signal(t):
        return [0.1 * math.sin(20 * t)] * problem.n_inputs

    run = sirl.unroll(
        problem,
        networks=networks,
        law=sirl.Gradient(rate=1e-300),
        exploration=signal,
        initial_state=start[0],
        window=0.02,
        duration=0.02,
        solver=sirl.Solver(steps=steps),
    )
    task, explored = model.task, sirl.CallableExploration(signal)
    policy = lambda x: task.constrain(networks[1](x), x)  # noqa: E731
    data = simulate(task, start, policy, explored, probe(task), window=0.02, steps=steps)
    error = model.equation.residual(*networks, collected_windows(data), task.discount)
    torch.testing.assert_close(run.bellman_error[0], error, rtol=1e-6, atol=1e-12)


def test_the_loss_and_the_verdict_read_the_one_equation(monkeypatch):
    problem = sirl.make_problem("f16")
    data, result = sirl.collect(problem, episodes=50), sirl.fit(problem)
    integrand = BellmanEquation.integrand
    monkeypatch.setattr(BellmanEquation, "integrand", lambda *given: integrand(*given) + 1)
    shifted = sirl.BellmanLoss(problem, data).residual(*result.networks)
    torch.testing.assert_close(shifted, torch.ones_like(shifted))
    assert sirl.fit(problem).evidence["held_out_residual"] > 0.1


@pytest.mark.parametrize("kind", ["plain", "cross term", "input limits", "zero sum"])
def test_the_papers_integrand_is_the_cost_less_the_advantage(kind):
    problem = problem_of(kind)
    cost, R = problem.cost, problem.cost.curvature
    x = torch.randn(50, 2, generator=generator(0)).double()
    u, nu = torch.randn(2, 50, problem.n_inputs, generator=generator(1)).double()
    mu = problem.clip(nu)

    def hamiltonian(u):
        """Less its terms without u, which leaves a parabola with its vertex at nu."""
        return (u @ R * u).sum(-1) - 2 * (nu @ R * u).sum(-1)

    by_definition = hamiltonian(u) - hamiltonian(mu)
    advantage = sirl.QuadraticAdvantage(cost, problem.clip)
    unused = torch.zeros(50).double()
    torch.testing.assert_close(advantage(sirl.Windows(x, u, unused, unused), nu), by_definition)

    terms = advantage.paper_terms(cost.rest(x, u), mu, u)
    integrand = terms.reinforcement + (nu * terms.actor_slope).sum(-1)
    torch.testing.assert_close(integrand, cost(x, u) - by_definition)


# An advantage of the user's. Each is the paper's for R = 1 with the actor's output times `scale`,
# so the policy that solves its equation is the Riccati one divided by `scale`.


class FromTheBase(sirl.Advantage):
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, windows, actor_output):
        return (windows.inputs - self.scale * actor_output).square().sum(-1)


class FromThePapers(sirl.QuadraticAdvantage):
    def __init__(self, scale):
        super().__init__(COST)
        self.scale = scale

    def __call__(self, windows, actor_output):
        return super().__call__(windows, self.scale * actor_output)


# Problem and advantage share this very cost, so only its class can keep a subclass off a fast path.
COST = sirl.QuadraticCost([1, 1, 1], [1])
GAIN = riccati_gain(A3, B3)
own_advantages = pytest.mark.parametrize("advantage", [FromTheBase, FromThePapers])
scales = pytest.mark.parametrize("scale", [1, 2])


def linear_problem(advantage):
    return sirl.Problem(sirl.LinearPlant(A3, B3), COST, advantage=advantage)


def optimal_networks(actor_scale):
    problem = linear_problem(None)
    critic, _ = sirl.make_networks(problem, "quadratic")
    x = problem.region.points(64)
    critic.project(x, problem.optimum.value(x)[:, None])
    return critic, sirl.Actor(sirl.Polynomial(3, 1), weights=-actor_scale * GAIN.T)


@own_advantages
@scales
def test_an_exact_fit_solves_the_equation_of_ones_own_advantage(advantage, scale):
    result = sirl.fit(linear_problem(advantage(scale)))
    assert relative(result.K, GAIN / scale) < 1e-8
    # The verdict and the known optimum go by the cost, so both show up a wrong advantage.
    assert (result.verdict == "converged") == (scale == 1)
    assert result.gain_error == pytest.approx(1 - 1 / scale, abs=1e-8)


@own_advantages
@scales
def test_a_fit_with_a_period_reads_ones_own_advantage(advantage, scale):
    usual = sirl.fit(linear_problem(None), period=0.01)
    result = sirl.fit(linear_problem(advantage(scale)), period=0.01)
    # The hold's own small curvature is not scaled, so a scaled solution is not exact.
    assert relative(result.K, usual.K / scale) < (1e-8 if scale == 1 else 0.02)


@own_advantages
@scales
def test_a_deep_fit_reads_ones_own_advantage(advantage, scale):
    problem = linear_problem(advantage(scale))
    networks = sirl.make_networks(problem, "mlp", hidden=[4])
    optimizer = sirl.LevenbergMarquardt(iterations=5)
    result = sirl.fit(problem, networks=networks, optimizer=optimizer, episodes=300, rounds=1)
    # The linear start competes for the result, so these are the deep networks that were trained.
    _, actor = result.trained_networks
    assert isinstance(actor, sirl.MLPActor)
    x = problem.region.points(64)
    assert relative(actor(x).detach(), -x @ tensor(GAIN.T) / scale) < 1e-3


@own_advantages
@scales
def test_online_learning_reads_ones_own_advantage(advantage, scale):
    result = sirl.learn(linear_problem(advantage(scale)), duration=2, window=0.05)
    assert relative(result.K, GAIN / scale) < 1e-4


@own_advantages
def test_the_loss_reads_ones_own_advantage(advantage):
    data = sirl.collect(linear_problem(None), episodes=50)
    loss = sirl.BellmanLoss(linear_problem(advantage(2)), data)
    assert loss.residual(*optimal_networks(1 / 2)).abs().max() < 1e-8
    assert loss.residual(*optimal_networks(1)).abs().max() > 0.1


@own_advantages
@pytest.mark.parametrize("regressor", [False, True])
def test_the_closed_loop_reads_ones_own_advantage(advantage, regressor):
    def error(actor_scale):
        networks = optimal_networks(actor_scale)
        loop = sirl.ClosedLoop(
            linear_problem(advantage(2)), *networks, torch.cos, regressor=regressor
        )
        start, end = odeint(loop, loop.start([1, 0.5, 1]), tensor([0, 0.3]), rtol=1e-9)
        return loop.residual(start, end).abs()

    assert error(1 / 2) < 1e-7
    assert error(1) > 0.01

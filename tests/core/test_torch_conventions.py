"""The package's modules behave as torch's own: gradients, children, pickling and inference mode."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import tensor
from scipy.linalg import solve_continuous_are
from torch import nn
from torchdiffeq import odeint

import sirl_torch as sirl
from sirl_torch.nn.storage import pack, unpack

A, B = [[0, 1], [2, 0]], [[0], [1]]
START = [1.0, 0.5]


def linear(A=A, cost=None, **options):
    return sirl.Problem(sirl.LinearPlant(A, B), cost, **options)


def critic_of(weights=(1, 0, 1)):
    return sirl.Critic(sirl.Polynomial(2, 2, min_degree=2), weights=weights)


def actor_of(weights=(-3, -1), degree=1):
    return sirl.Actor(sirl.Polynomial(2, degree), weights=weights)


def behaviour(loop):
    y = loop.start(START)
    rate = loop(tensor(0.3), y)
    later = y + 0.1 * rate
    return rate, loop.residual(y, later), loop.regressor(y, later)


def integrator():
    """dx/dt = -k x + e(t), with k = 2."""
    problem = sirl.Problem(sirl.LinearPlant([[0]], [[1]]))
    critic = sirl.Critic(sirl.Polynomial(1, 2, min_degree=2))
    return problem, critic, sirl.Actor(sirl.Polynomial(1, 1), weights=[-2])


@pytest.mark.slow
def test_the_gradient_is_right_across_a_jump_of_the_exploration():
    problem, critic, actor = integrator()
    pulse = sirl.CallableExploration(torch.ones_like, stop=0.2)
    loop = sirl.ClosedLoop(problem, critic, actor, pulse)
    end = odeint(loop, loop.start([1.0]), tensor([0, 0.5]))[-1, 0]
    k = -actor.weights[0, 0]
    exact = (-0.5 * k).exp() + ((-0.3 * k).exp() - (-0.5 * k).exp()) / k
    gradients = [torch.autograd.grad(value, actor.weights) for value in (end, exact)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "exploration",
    [sirl.Sinusoids(amplitude=1, frequencies=[5.0]), lambda t: np.sin(5 * t.numpy())],
    ids=["torch", "numpy"],
)
def test_the_gradient_is_right_where_times_have_one(exploration):
    problem, critic, actor = integrator()
    loop = sirl.ClosedLoop(problem, critic, actor, exploration)
    T = tensor(0.5).requires_grad_()
    end = odeint(loop, loop.start([1.0]), torch.stack([0 * T, T]))[-1, 0]
    k = -actor.weights[0, 0]
    forced = (k * (5 * T).sin() - 5 * (5 * T).cos() + 5 * (-k * T).exp()) / (k**2 + 25)
    exact = (-k * T).exp() + forced
    gradients = [torch.autograd.grad(value, [actor.weights, T]) for value in (end, exact)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=0)


def test_an_assigned_child_is_the_one_that_runs():
    parts = {
        "plant": sirl.LinearPlant(A, B),
        "cost": sirl.QuadraticCost([1, 1], [1]),
        "critic": critic_of(),
        "actor": actor_of(),
        "exploration": nn.Tanh(),
    }

    def built(plant, cost, critic, actor, exploration):
        problem = sirl.Problem(plant, cost)
        return sirl.ClosedLoop(problem, critic, actor, exploration, regressor=True)

    loop = built(**parts)
    replacements = {
        "critic": nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)),
        "actor": actor_of([-4, -2, 1, 0, 1], degree=2),
        "exploration": sirl.Sinusoids(amplitude=1, frequencies=[3.0]),
        "plant": sirl.LinearPlant([[0, 1], [-1, -1]], B),
        "cost": sirl.QuadraticCost([5, 1], [3]),
    }
    for name, part in replacements.items():
        setattr(loop, name, part)
        parts[name] = part
        torch.testing.assert_close(behaviour(loop), behaviour(built(**parts)))
    assert set(loop.parameters()) == {*parts["critic"].parameters(), parts["actor"].weights}


def test_a_replaced_basis_runs_and_is_stored():
    actor = actor_of()
    loop = sirl.ClosedLoop(linear(), critic_of(), actor, regressor=True)
    actor.basis = sirl.Formulas(2, ["sin(x1)", "x2**3"])
    built = sirl.ClosedLoop(linear(), critic_of(), actor, regressor=True)
    torch.testing.assert_close(behaviour(loop), behaviour(built))
    assert unpack(pack(actor), "actor").formula() == "u1 = -3*sin(x1) - 1*x2**3"


def test_a_child_that_cannot_run_is_refused_and_changes_nothing():
    loop = sirl.ClosedLoop(linear(set_point=[1, 0]), critic_of(), actor_of(), regressor=True)
    before = behaviour(loop)
    with pytest.raises(sirl.InputError, match="set point"):
        loop.plant = sirl.LinearPlant(A, B)
    with pytest.raises(sirl.InputError, match="origin"):
        loop.actor = nn.Linear(2, 1)
    torch.testing.assert_close(behaviour(loop), before)


@pytest.mark.parametrize("exploration", [sirl.Sinusoids, sirl.Chirp, sirl.RandomSteps])
def test_a_loop_is_pickled_and_copied(exploration):
    loop = sirl.ClosedLoop(linear(), critic_of(), actor_of(), exploration(), regressor=True)
    for other in (pickle.loads(pickle.dumps(loop)), copy.deepcopy(loop)):
        torch.testing.assert_close(behaviour(other), behaviour(loop))


@pytest.mark.parametrize("name", ["double_integrator", "benchmark", "two_players"])
def test_a_problem_is_pickled_with_its_optimum(name):
    problem = sirl.make_problem(name)
    optimum = pickle.loads(pickle.dumps(problem)).optimum
    x = problem.region.points(5)
    torch.testing.assert_close(optimum.value(x), problem.optimum.value(x))
    torch.testing.assert_close(optimum.policy(x), problem.optimum.policy(x))


def test_a_run_folder_and_its_result_can_pass_between_processes(tmp_path):
    folder = pickle.loads(pickle.dumps(sirl.RunFolder(tmp_path, figures=False)))
    result = sirl.assess(linear(), critic_of(), actor_of([3, 1]), callbacks=[folder])
    assert pickle.loads(pickle.dumps(result)).K.equal(sirl.load(tmp_path).K)


def test_verbs_work_under_inference_mode():
    P = solve_continuous_are(np.array(A), np.array(B), np.eye(2), np.eye(1))
    with torch.inference_mode():
        result = sirl.fit(linear())
        torch.testing.assert_close(result.P, tensor(P))
        torch.testing.assert_close(result.K, tensor(P[1:]))
        assert sirl.assess(linear(), critic_of(), actor_of([3, 1])).verdict == "not_stabilizing"
        assert torch.is_inference_mode_enabled()


@pytest.mark.slow
def test_deep_networks_learn_the_same_under_inference_mode(tmp_path):
    def learned():
        problem = sirl.make_problem("benchmark")
        options = {"networks": sirl.make_networks(problem, "mlp"), "verdict_duration": 1}
        optimizer = sirl.LevenbergMarquardt(iterations=3)
        fitted = sirl.fit(problem, episodes=50, rounds=1, optimizer=optimizer, **options)
        online = sirl.learn(problem, law=sirl.Gradient(), window=0.05, duration=0.15, **options)
        live = sirl.LiveLearner(problem, period=0.01, networks=options["networks"])
        inputs = [live.step(0.01 * k, tensor([0.1, 0.02 * k])) for k in range(25)]
        header = sirl.export(fitted, tmp_path / "law.h", force=True).read_text()
        return [fitted.K, online.K, inputs], header

    expected, expected_header = learned()
    with torch.inference_mode():
        got, header = learned()
    torch.testing.assert_close(got, expected)
    assert header == expected_header


def test_a_method_has_the_hash_of_what_it_equals():
    method = sirl.assess(linear(), critic_of(), actor_of([3, 1])).method
    assert method in {"assess"}
    assert method in {copy.copy(method)}
    assert (method == str(method)) == (method in {str(method)})

"""`BellmanLoss` and `assess` on each kind of problem."""

import numpy as np
import pytest
import torch
from helpers import A3, B3, linear_log, riccati_gain, tensor
from scipy.linalg import solve_continuous_are
from scipy.signal import cont2discrete

import sirl_torch as sirl


def test_the_discounts_fall_to_the_problems_own():
    problem = sirl.make_problem("pendulum_upright", discount=0.1)
    discounts = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=200)).discounts(50)
    assert discounts[0] > 2 * np.linalg.eigvals(problem.plant.A).real.max()
    assert discounts == sorted(discounts, reverse=True)
    assert discounts[-15:] == [0.1] * 15


def test_a_plant_that_is_not_affine():
    problem = sirl.make_problem("cubic_input")
    loss, best = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=30)), problem.optimum
    assert loss(best.value, best.policy) < 1e-3 * loss(best.value, lambda x: 0.8 * best.policy(x))


def test_state_limits_add_their_barrier():
    problem = sirl.make_problem("double_integrator", state_limits=1.05)
    data, networks = sirl.collect(problem), sirl.make_networks(problem, "quadratic")
    free = sirl.BellmanLoss(sirl.make_problem("double_integrator"), data).residual(*networks)
    added = sirl.BellmanLoss(problem, data).residual(*networks) - free
    assert added.max() > 1e-3


def test_two_players():
    players = [{"inputs": [i], "cost": f"x1**2 + u{i + 1}**2"} for i in range(2)]
    problem, p = sirl.make_problem("formulas", dynamics=["u1 + u2"], players=players), 3**-0.5
    critic, actor = sirl.make_networks(
        problem, "quadratic", critic_weights=[p], actor_weights=[[-p, -p]]
    )
    wrong = sirl.Actor(sirl.Polynomial(1, 1), 2, weights=[[p, p]])
    loss = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=30))
    assert loss([critic] * 2, [actor, actor]) < 1e-16 < 1e-3 < loss([critic] * 2, [actor, wrong])
    assert sirl.assess(problem, [critic] * 2, actor).verdict == "converged"
    with pytest.raises(sirl.InputError, match="list of 2"):
        loss(critic, actor)


def test_a_log_with_a_disturbance():
    D, step, random = np.array([[1.0], [0], [0]]), 0.002, np.random.default_rng(0)
    F, G, *_ = cont2discrete((A3, np.c_[B3, D], np.eye(3), 0), step)
    u, x = random.normal(size=(40, 2)).repeat(20, 0), np.zeros((800, 3))
    u -= u.mean(0)
    for k in range(799):
        x[k + 1] = F @ x[k] + G @ u[k]
    data = sirl.Trajectories(step * np.arange(800), x, u[:, :1], disturbances=u[:, 1:])
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1, 1], [1]), trim=0, set_point=0)
    loss, P = sirl.BellmanLoss(problem, data), tensor(solve_continuous_are(A3, B3, np.eye(3), 1))
    gain = P @ tensor(np.c_[B3, D]) / loss.problem.cost.R.diagonal()
    assert loss(lambda x: (x @ P * x).sum(-1), lambda x: -x @ gain) < 1e-9


def test_networks_are_assessed_on_a_log():
    data = sirl.Trajectories(*linear_log(noise=0.001))
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1, 1], [1]))
    P, K = tensor(solve_continuous_are(A3, B3, np.eye(3), 1)), tensor(riccati_gain(A3, B3))
    # The basis holds x_i x_j only for i <= j, so an entry off the diagonal counts twice.
    weights = (2 * P - P.diagonal().diag())[np.triu_indices(3)]
    critic = sirl.Critic(sirl.Polynomial(3, 2, min_degree=2), weights=weights)
    actors = [sirl.Actor(sirl.Polynomial(3, 1), weights=-k * K.T) for k in (1, 0.5, -3)]
    verdicts = [sirl.assess(problem, critic, actor, data).verdict for actor in actors]
    assert verdicts == ["converged", "suboptimal", "not_stabilizing"]


def test_the_networks_are_checked():
    problem = sirl.make_problem("benchmark")
    loss = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=5))
    with pytest.raises(sirl.InputError, match="expected a tensor of shape"):
        loss(torch.nn.Linear(2, 2), sirl.make_networks(problem, "mlp")[1])

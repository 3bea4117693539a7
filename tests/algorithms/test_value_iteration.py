"""Value iteration."""

import math

import pytest
import swing_ups
import torch
from helpers import ROOT, relative, riccati_gain

import sirl_torch as sirl
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.algorithms.backups import BellmanBackup
from sirl_torch.algorithms.optimizers.soap import Soap
from sirl_torch.algorithms.value_iteration import _Sweeps
from sirl_torch.problems.networks import networks_to_learn


@pytest.mark.parametrize("applied", [0.3, 1.0, -1.0])
def test_the_greedy_input_is_the_closed_form_within_the_limits(applied):
    """For dx/dt = u and V = x^2, the best input that is held for h is nearly -x / (1 + h)."""
    task = sirl.ProblemTask.of(
        sirl.Problem(sirl.LinearPlant([[0]], [[1]]), input_limits=1), period=0.01
    )
    source = sirl.Simulator(task, sirl.RandomSteps(), None, 0)
    x = torch.tensor([[-3.0], [0.5], [2.0]]).double()
    windows = source.held(x, torch.full_like(x, applied), 0.01, 2)
    backup = BellmanBackup(source, task.equation, lambda x: x.square().sum(-1), 0.0)
    best, _ = backup.greedy(windows, torch.ones_like(x), 2)
    assert best[:, 0].tolist() == pytest.approx([1, -0.5 * 1.005 / 1.01, -1], rel=1e-3)
    assert task.budget.spent == pytest.approx(9 * 0.01)


def test_soap_solves_least_squares_that_are_badly_conditioned():
    generator = torch.Generator().manual_seed(0)
    x, turn, truth = (torch.randn(k, 8, generator=generator) for k in (200, 8, 8))
    x, weights = (x * torch.logspace(0, -2, 8)) @ turn, torch.zeros(8, 8, requires_grad=True)
    optimizer = Soap([weights])
    for step in range(600):
        optimizer.step((x @ (weights - truth)).square().mean(), 0.05 * (1 - step / 600))
    assert (x @ (weights - truth)).norm() < 1e-3 * (x @ truth).norm()


class Acrobot(sirl.Plant):
    """Two links with a motor at the elbow. Its value's curvatures differ by a factor of 40,000."""

    def __init__(self):
        super().__init__(4, 1)

    def forward(self, x, u):
        first, second, a, b = x.unbind(-1)
        whole, shared = 3.5 + second.cos(), 1.25 + second.cos() / 2
        outer = -4.9 * (first + second).sin()
        inner = outer - 14.7 * first.sin() - (b / 2 + a) * b * second.sin()
        elbow = u[..., 0] + shared / whole * inner - a**2 * second.sin() / 2 - outer
        elbow = elbow / (1.25 - shared**2 / whole)
        return torch.stack([a, b, -(shared * elbow + inner) / whole, elbow], -1)


def test_the_networks_are_the_local_solution_at_the_set_point_of_an_acrobot():
    region = sirl.Region([[-3.15, 3.15]] * 2 + [[-6, 6], [-10, 10]], angles=[0, 1])
    problem = sirl.Problem(Acrobot(), None, region, input_limits=5)
    task = sirl.ProblemTask.of(problem)
    algorithm = sirl.ValueIteration(least_sweeps=2, sweeps_per_state=0, paths=20)
    networks = algorithm.suited_networks(networks_to_learn(task, "mlp", 0), 0)
    source = sirl.Simulator(task, sirl.RandomSteps(), None, 0)
    this_round = sirl.Round(FitOptions(), torch.Generator().manual_seed(0))
    with torch.no_grad():
        *_, last = algorithm.solve(task, networks, source, this_round)
    A, B = torch.autograd.functional.jacobian(problem.plant, (problem.set_point, problem.trim))
    _, actor = networks.networks(last.weights)
    gain = -torch.autograd.functional.jacobian(actor, task.origin)
    assert relative(gain, riccati_gain(A.numpy(), B.numpy())) < 1e-3


@pytest.mark.slow
def test_a_weak_pendulum_swings_up_with_no_model():
    result, score = swing_ups.measured("simulator", "weak_pendulum", 0)
    assert (result.ok, result.model) == (True, None)
    assert "model-free" in result.method
    assert score.cost < 1.15


def test_rollouts_that_end_early_leave_their_plant_time_to_the_others():
    stored = sirl.load(ROOT / "tests/stored/format_3/fitted")
    networks = stored.critic, stored.controller.network
    result = sirl.assess(sirl.make_problem("weak_pendulum"), *networks, verdict_duration=250)
    assert result.ok
    assert result.verdict_seconds <= 250


@pytest.mark.parametrize(
    ("costs", "kept"),
    [([1, math.nan, 2], 0), ([2, 1, math.nan], 1), ([math.nan, math.inf, math.nan], 2)],
)
def test_the_sweep_with_the_least_finite_cost_is_kept(monkeypatch, costs, kept):
    compared_weights = []
    final_weights = []

    def scripted_cost(self, regression, starts):
        compared_weights.append(regression.weights())
        return costs[len(compared_weights) - 1]

    class Recorded(sirl.ValueIteration):
        def solve(self, task, networks, source, this_round):
            solution = yield from super().solve(task, networks, source, this_round)
            final_weights.append(solution.weights)
            return solution

    monkeypatch.setattr(_Sweeps, "_closed_loop_cost", scripted_cost)
    algorithm = Recorded(least_sweeps=9, sweeps_per_state=0, compared=3, paths=12, steps=2, batch=8)
    problem = sirl.make_problem("double_integrator")
    networks = sirl.make_networks(problem, "mlp", hidden=[4])
    sirl.fit(problem, networks=networks, algorithm=algorithm, rounds=1)
    matches = [weights.equal(final_weights[0]) for weights in compared_weights]
    assert matches == [sweep == kept for sweep in range(3)]

"""The results that the docs promise, at full length."""

import json
import statistics
from pathlib import Path

import pytest
import torch
from helpers import NONLINEAR, generator, riccati_gain, tensor
from logged import log_of

import sirl_torch

pytestmark = pytest.mark.slow


def batch(sirl, *arguments):
    done = sirl(*arguments, "batch.seeds=8", "figures=false", "engine=eager", "hydra.run.dir=out")
    assert done.status == 0
    results = [sirl_torch.load(f"out/{seed:03d}") for seed in range(8)]
    assert all(result.verdict == "converged" for result in results)
    return results, [r.value_error for r in results], [r.policy_error for r in results]


def test_case1(sirl):
    results, *errors = batch(sirl)
    for values in errors:
        assert max(values) <= 3e-4
        assert statistics.median(values) <= 1e-4
    for result in results:
        size, t = result.history["states"].norm(dim=-1), result.history["position"]
        assert size[-1] < 1e-3 * size[t < 90].mean()


def test_case1_with_weak_exploration(sirl):
    _, values, policies = batch(sirl, "law=least_squares", "exploration.amplitude=0.3")
    assert max(values + policies) <= 1e-4


@pytest.mark.parametrize("law", ["gradient", "least_squares"])
def test_case2(sirl, law):
    _, values, policies = batch(sirl, "experiment=case2", f"law={law}")
    assert max(values + policies) < 1e-2


def test_the_largest_linear_problem(sirl):
    assert sirl("experiment=lqr", "problem=vehicle_string", "hydra.run.dir=out").status == 0
    assert json.loads(Path("out/result.json").read_text())["gain_error"] < 1e-6


def test_deep_networks_on_the_benchmark():
    problem = sirl_torch.make_problem("benchmark")
    results = [sirl_torch.fit(problem, networks="mlp", seed=seed) for seed in range(3)]
    errors = [max(result.value_error, result.policy_error) for result in results]
    assert max(errors) <= 1e-5
    assert max(result.plant_seconds for result in results) <= 60


@pytest.mark.parametrize("name", NONLINEAR[1:])
def test_deep_networks_on_each_closed_form(sirl, name):
    assert sirl("experiment=deep", f"problem={name}", "hydra.run.dir=out").status == 0
    assert sirl_torch.load("out").relative_policy_error <= 1e-3


@pytest.mark.parametrize("seed", [0, 1])
def test_swing_up(sirl, seed):
    # The reference comes from benchmarks/swing_up_reference.py.
    starts, reference = [[3.1, 0], [2, 0], [1, 0], [2.5, 2], [0.3, 0]], 21.76
    assert sirl("experiment=swing_up", f"seed={seed}", "hydra.run.dir=out").status == 0
    problem, actor = sirl_torch.make_problem("pendulum_swing_up"), sirl_torch.load("out").actor
    assert sirl_torch.closed_loop_cost(problem, actor, starts, duration=10).sum() < 1.02 * reference


def test_a_deep_quadrotor_beats_the_lqr_of_its_linearisation():
    problem = sirl_torch.make_problem("planar_quadrotor")
    A, B = torch.autograd.functional.jacobian(problem.plant, (problem.set_point, problem.trim))
    gain = tensor(riccati_gain(A, B, problem.cost.Q, problem.cost.R))
    policies = sirl_torch.fit(problem, networks="mlp").actor, lambda x: -x @ gain.T
    for size, bound in ((1, 0.95), (0.05, 1.01)):
        starts = size * problem.region.sample(100, generator())
        deep, lqr = (sirl_torch.closed_loop_cost(problem, p, starts, duration=10) for p in policies)
        assert deep.sum() < bound * lqr.sum()
        assert (deep < 1.01 * lqr).all()


@pytest.mark.parametrize("name", [name for name in NONLINEAR if name != "quartic"])
def test_deep_networks_from_500_hz_logs(name):
    problem = sirl_torch.make_problem(name)
    data = log_of(problem, episodes=200, rows=50, step=0.002)
    result = sirl_torch.fit(sirl_torch.Problem(None, problem.cost), data, networks="mlp")
    x = problem.region.points()
    best = problem.optimum.policy(x)
    assert (result.actor(x) - best).abs().max() <= 5e-3 * best.abs().max()

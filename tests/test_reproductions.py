"""The results that the docs promise, at full length."""

import json
import statistics
from pathlib import Path

import pytest
from logged import log_of

import sirl_torch

pytestmark = pytest.mark.slow


def batch(sirl, *arguments):
    done = sirl(*arguments, "batch.seeds=8", "figures=false", "hydra.run.dir=out")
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
    result = sirl_torch.fit(problem, networks="mlp")
    assert max(result.value_error, result.policy_error) <= 1e-5
    assert result.plant_seconds <= 60


@pytest.mark.parametrize("name", ["sine_gain", "quartic", "rigid_body"])
def test_deep_networks_on_each_closed_form(sirl, name):
    assert sirl("experiment=deep", f"problem={name}", "hydra.run.dir=out").status == 0
    assert sirl_torch.load("out").relative_policy_error <= 1e-3


def test_swing_up(sirl):
    # The reference comes from benchmarks/swing_up_reference.py.
    starts, reference = [[3.1, 0], [2, 0], [1, 0], [2.5, 2], [0.3, 0]], 21.76
    assert sirl("experiment=swing_up", "hydra.run.dir=out").status == 0
    problem, actor = sirl_torch.make_problem("pendulum_swing_up"), sirl_torch.load("out").actor
    assert sirl_torch.closed_loop_cost(problem, actor, starts, duration=10).sum() < 1.02 * reference


@pytest.mark.parametrize("name", ["benchmark", "scalar_cubic"])
def test_deep_networks_from_500_hz_logs(name):
    problem = sirl_torch.make_problem(name)
    data = log_of(problem, episodes=200, rows=50, step=0.002)
    result = sirl_torch.fit(sirl_torch.Problem(None, problem.cost), data, networks="mlp")
    x = problem.region.points()
    best = problem.optimum.policy(x)
    assert (result.actor(x) - best).abs().max() <= 5e-3 * best.abs().max()

"""Verdicts on a plant."""

import re

import pytest
import torch
from helpers import case1, paper_networks

import sirl_torch as sirl
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.optimality import Optimality
from sirl_torch.checks.stability import Stability
from sirl_torch.checks.verdict import judge


def test_no_exploration_is_under_excited():
    result = sirl.fit(sirl.make_problem("f16"), exploration=sirl.RandomSteps(amplitude=0))
    assert result.verdict == "under_excited"
    assert "u1 held no exploration" in result.reason


def test_a_state_that_never_moves_is_named():
    plant = sirl.LinearPlant([[-1, 0], [0, -1]], [[1], [0]])
    result = sirl.learn(sirl.Problem(plant, state_names=["speed", "heat"]), duration=3)
    assert (result.verdict, result.reason) == ("under_excited", "heat hardly moved")
    assert "amplitude" in result.advice


def test_an_unstabilisable_plant_is_not_stabilizing():
    result = sirl.fit(sirl.Problem(sirl.LinearPlant([[1, 0], [0, -1]], [[0], [1]])))
    assert result.verdict == "not_stabilizing"


def test_a_wrong_root_has_no_residual_and_still_fails():
    problem = sirl.Problem(sirl.LinearPlant([[1.0]], [[1.0]]))
    wrong = 1 - 2**0.5
    networks = sirl.make_networks(
        problem, "quadratic", critic_weights=[wrong], actor_weights=[-wrong]
    )
    result = sirl.learn(problem, networks=networks, law=sirl.Gradient(), window=0.02, duration=1)
    assert result.evidence["held_out_residual"] < 1e-4
    assert result.verdict == "not_stabilizing"


def test_a_poor_basis_is_suboptimal_and_its_error_is_estimated():
    result = sirl.fit(sirl.make_problem("benchmark"))
    assert result.verdict == "suboptimal"
    estimate = result.evidence["estimated_policy_error"]
    assert estimate == pytest.approx(result.relative_policy_error, rel=0.5)


def test_a_semidefinite_value_is_legitimate():
    plant = sirl.LinearPlant([[1, 0], [1, -1]], [[1], [0]])
    result = sirl.fit(sirl.Problem(plant, sirl.QuadraticCost([1, 0], [1])))
    assert result.verdict == "converged"
    assert torch.linalg.eigvalsh(result.P)[0].abs() < 1e-8


@pytest.mark.slow
def test_coverage_shows_how_little_one_trajectory_saw():
    problem = sirl.make_problem("benchmark")
    weak = case1(0.01, duration=1, networks=paper_networks(actor=[0, 0, -1, -1]))
    result = sirl.learn(problem, **weak)
    assert result.verdict != "converged"
    assert result.evidence["coverage"] < 0.1 < 0.9 < sirl.fit(problem).evidence["coverage"]


PERFECT = Optimality(0.0, 0.0, 0.0, 0.0, 0.0)


@pytest.mark.parametrize("stability", [None, Stability(None, -1.0), Stability(False, 1.0)])
def test_no_success_without_a_passed_stability_test(stability):
    assert judge(Evidence(optimality=PERFECT, stability=stability)).verdict == "not_stabilizing"
    assert judge(Evidence(optimality=PERFECT, stability=Stability(True, -1))).verdict == "converged"


@pytest.mark.slow
def test_an_environment_that_no_linear_law_holds_is_no_success():
    cost = sirl.QuadraticCost([1, 1, 0.1], [0.01])
    problem = sirl.Problem(None, cost, set_point=[1, 0, 0], input_limits=2)
    result = sirl.learn_environment("Pendulum-v1", problem, networks="quadratic")
    assert result.verdict == "not_stabilizing"
    assert re.search("do not return|stayed away", result.reason)

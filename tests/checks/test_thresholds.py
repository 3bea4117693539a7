"""Each threshold of `judge`, from just inside and just outside."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import sirl_torch as sirl
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.log_stability import LogTests
from sirl_torch.checks.on_data import DataTests, LateLoop
from sirl_torch.checks.on_model import ModelTests
from sirl_torch.checks.optimality import Optimality
from sirl_torch.checks.rest import Rest
from sirl_torch.checks.returns import Returns
from sirl_torch.checks.stability import Stability
from sirl_torch.checks.verdict import judge
from sirl_torch.problems.games.checks import Attenuation
from sirl_torch.reporting.candidates import Candidate, best_of
from sirl_torch.reporting.run import Run

TASK = sirl.ProblemTask.of(sirl.make_problem("double_integrator"))
ONE = torch.ones(1, dtype=torch.float64)
SOLVED = Optimality(0.0, 0.0, 0.0, 0.0, 0.0)
EXCITED = Excitation(TASK, torch.ones(4, 2, dtype=torch.float64), ONE)
TESTS = LogTests(period=0.1, lags=1, stable_share=1.0)
DATA = DataTests(period=0.1, of_states=True, hidden_state=0.0)


def plant(optimality=(), excitation=(), **others):
    """Evidence on which a run has converged, but for the given changes."""
    parts = {
        "stability": Stability(True, -1.0),
        "optimality": replace(SOLVED, **dict(optimality)),
        "excitation": replace(EXCITED, **dict(excitation)),
    }
    return Evidence(**parts | others)


def log(optimality=(), excitation=(), **tests):
    return plant(optimality, {"noise": 0.0, **dict(excitation)}, log=replace(TESTS, **tests))


def data(**tests):
    return replace(log(), data=replace(DATA, **tests))


def off_by(distance):
    one = np.ones(1)
    offsets = {"offset": distance * one, "offset_under_best_trim": 0 * one}
    trims = {"trim": one, "best_trim": 2 * one}
    return data(
        rest=Rest(names=("x1",), sizes=one, scatter=0 * one, **offsets, **trims, is_certain=True)
    )


def nonlinear_log(**optimality):
    return replace(log(optimality), needs_lyapunov_critic=True)


def game(reached=1.0, least=0.5, optimality=(), **others):
    return plant(optimality, requirement=Attenuation(1.0, least, reached, **others))


def resting(distance):
    returns = Returns(
        None, ONE > 0, ONE < 0, ONE < 0, rest_distance=distance, ends={"x1": distance}
    )
    return plant(stability=Stability(True, -1.0, returns=returns))


def unsolved(**excitation):
    return plant({"residual": 0.5}, excitation)


def late(share):
    loop = LateLoop(growth=-0.01, worst_growth=-0.01, delay_margin=0.1 / share)
    return data(dead_time=0.1, longest_dead_time=0.1, late_loop=loop)


def late_and_gentle(share):
    loop = LateLoop(growth=-share / 0.1, worst_growth=-0.01, delay_margin=float("inf"))
    return data(dead_time=0.1, longest_dead_time=0.1, late_loop=loop)


def on_model(prediction_error=0.0, doubt=0.0, negativity=0.0):
    tests = ModelTests(prediction_error, doubt, ensemble_agrees=True, negativity=negativity)
    return Evidence(stability=Stability(True, -1.0), on_model=tests)


GOOD, FAIR, UNEXCITED, UNSTABLE = "converged", "suboptimal", "under_excited", "not_stabilizing"
THRESHOLDS = {
    "policy error": (lambda v: plant({"policy_error": v}), 0.02, GOOD, FAIR),
    "residual": (lambda v: plant({"residual": v}), 0.02, GOOD, FAIR),
    "useful policy error": (
        lambda v: plant({"policy_error": v}, {"independence": 0 * ONE}),
        0.2,
        FAIR,
        UNEXCITED,
    ),
    "value gap": (lambda v: plant({"value_gap": v}), 0.01, GOOD, FAIR),
    "negativity": (lambda v: plant({"negativity": v}), 0.01, GOOD, FAIR),
    "clear negativity": (lambda v: plant({"negativity": v}), 0.5, FAIR, UNEXCITED),
    "log: clear negativity": (lambda v: log({"negativity": v}), 0.5, FAIR, UNEXCITED),
    "model: clear negativity": (lambda v: on_model(negativity=v), 0.5, FAIR, UNEXCITED),
    "rest distance": (resting, 0.05, GOOD, FAIR),
    "reach while learning": (lambda v: plant(learning_reach=v), 1, GOOD, FAIR),
    "level reached": (lambda v: game(reached=1 + v), 0.001, GOOD, UNSTABLE),
    "least level": (lambda v: game(least=v), 1, GOOD, UNSTABLE),
    "residual of a game": (lambda v: game(optimality={"residual": v}), 0.02, GOOD, UNSTABLE),
    "negativity of a game": (lambda v: game(optimality={"negativity": v}), 0.01, GOOD, UNSTABLE),
    "disturbed reach": (lambda v: game(limit_reach=v), 1, GOOD, FAIR),
    "independence": (lambda v: unsolved(independence=v * ONE), 1e-6, UNEXCITED, FAIR),
    "movement": (lambda v: unsolved(states=v * TASK.region.scale[None]), 1e-3, UNEXCITED, FAIR),
    "conditioning": (lambda v: unsolved(conditioning=v), 2.22e-16**0.45, UNEXCITED, FAIR),
    "contraction": (lambda v: unsolved(contraction=v), 1, UNEXCITED, FAIR),
    "log: policy error": (lambda v: log({"policy_error": v}), 0.035, GOOD, FAIR),
    "log: uncertainty": (lambda v: log({"uncertainty": v}), 0.035, GOOD, FAIR),
    "log: residual": (lambda v: log({"residual": v}), 0.005, GOOD, FAIR),
    "log: noisy residual": (lambda v: log({"residual": v}, {"noise": 0.01}), 0.405, GOOD, FAIR),
    "log: negativity": (lambda v: log({"negativity": v}), 0.05, GOOD, FAIR),
    "log: excess cost": (lambda v: log(excess_cost=v), 0.035, GOOD, FAIR),
    "log: hidden state": (lambda v: data(hidden_state=v), 0.03, GOOD, FAIR),
    "log: delay": (late, 0.1, GOOD, FAIR),
    "log: delay beside the time constant": (late_and_gentle, 0.1, GOOD, FAIR),
    "log: near offset": (off_by, 0.1, GOOD, FAIR),
    "log: far offset": (off_by, 3, FAIR, UNEXCITED),
    "log: independence": (
        lambda v: log({"residual": 1}, {"independence": v * ONE}),
        0.02,
        UNEXCITED,
        FAIR,
    ),
    "log: solved": (lambda v: log(excitation={"independence": v * ONE}), 1e-5, UNEXCITED, GOOD),
    "log: noise": (
        lambda v: log(excitation={"independence": v * ONE, "noise": 0.1}),
        0.3,
        UNEXCITED,
        GOOD,
    ),
    "nonlinear log: rising": (lambda v: nonlinear_log(rising=v), 0.3, GOOD, UNEXCITED),
    "nonlinear log: negativity": (lambda v: nonlinear_log(negativity=v), 0.05, GOOD, UNEXCITED),
    "model: prediction error": (lambda v: on_model(prediction_error=v), 0.05, FAIR, UNEXCITED),
    "model: uncertainty": (lambda v: on_model(doubt=v), 0.15, FAIR, UNEXCITED),
}
# Each criterion that decides a verdict alone, and a row above in which it does.
ROW_OF_CRITERION = {
    "policy_error": "policy error",
    "residual": "residual of a game",
    "value_gap": "value gap",
    "negativity": "negativity",
    "clear_negativity": "clear negativity",
    "useful_policy_error": "useful policy error",
    "rest_distance": "rest distance",
    "independence": "independence",
    "movement": "movement",
    "policy_error_on_log": "log: policy error",
    "residual_on_log": "log: residual",
    "negativity_on_log": "nonlinear log: negativity",
    "rising": "nonlinear log: rising",
    "excess_cost": "log: excess cost",
    "delay": "log: delay",
    "near_offset": "log: near offset",
    "far_offset": "log: far offset",
    "independence_on_log": "log: independence",
    "independence_if_solved": "log: solved",
    "prediction_error": "model: prediction error",
    "model_doubt": "model: uncertainty",
}


@pytest.mark.parametrize("name", THRESHOLDS)
def test_the_verdict_changes_at_the_threshold(name):
    evidence, threshold, *verdicts = THRESHOLDS[name]
    assert [judge(evidence(side * threshold)).verdict for side in (0.99, 1.01)] == verdicts


@pytest.mark.parametrize("criterion", ROW_OF_CRITERION)
def test_other_criteria_move_the_threshold(criterion):
    evidence, default, *verdicts = THRESHOLDS[ROW_OF_CRITERION[criterion]]
    threshold = default / 2
    criteria = sirl.Criteria(**{criterion: threshold})
    judgements = [judge(evidence(side * threshold), criteria) for side in (0.99, 1.01)]
    assert [judgement.verdict for judgement in judgements] == verdicts


@pytest.mark.parametrize("measure", ["residual", "policy_error", "value_gap"])
def test_a_measure_that_is_not_a_number_does_not_pass(measure):
    assert judge(plant({measure: float("nan")})).verdict == FAIR


@pytest.mark.parametrize(
    ("evidence", "threshold", "words"),
    [
        (lambda v: log({"residual": 1}, sampling_error=v), 0.01, "coarse samples"),
        (lambda v: log({"residual": 1, "uncertainty": v}), 0.02, "record longer"),
    ],
)
def test_the_explanation_changes_at_the_threshold(evidence, threshold, words):
    said = [words in str(judge(evidence(side * threshold))) for side in (0.99, 1.01)]
    assert said == [False, True]


def test_a_runs_criteria_choose_among_its_candidates():
    networks = sirl.make_networks(TASK.problem, "quadratic")
    inaccurate = Candidate(networks, plant({"policy_error": 0.05, "residual": 0.001}))
    accurate = Candidate(networks, plant({"residual": 0.01}))
    lenient = sirl.Criteria(policy_error=0.1)
    run = Run(TASK.actor_critic(*networks), method="", seeds=[0], criteria=lenient)

    assert best_of([inaccurate, accurate]) is accurate
    # Once both have converged, the smaller residual wins.
    winner = best_of([run.judged(inaccurate), run.judged(accurate)])
    assert winner.evidence is inaccurate.evidence

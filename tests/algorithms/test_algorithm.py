"""Which algorithm runs, how a user overrides that, and an algorithm of one's own."""

import runpy

import pytest
import torch
from helpers import ROOT, relative

import sirl_torch as sirl

FittedValueIteration = runpy.run_path(str(ROOT / "examples/own_algorithm.py"))[
    "FittedValueIteration"
]


class Planned(Exception):
    pass


class StopAtStart(sirl.Callback):
    def on_start(self, run):
        raise Planned(run.method)


def planned_method(name, **options):
    with pytest.raises(Planned) as planned:
        sirl.fit(sirl.make_problem(name), networks="mlp", callbacks=[StopAtStart()], **options)
    return str(planned.value)


@pytest.mark.parametrize(
    ("name", "options", "first"),
    [
        ("weak_pendulum", {}, "value iteration:"),
        ("weak_pendulum", {"duration": 300}, "value iteration, on a model:"),
        ("weak_pendulum", {"optimizer": sirl.MatrixFree()}, "fit:"),
        ("weak_pendulum", {"algorithm": "growth"}, "fit:"),
        ("benchmark", {}, "fit:"),
        ("benchmark", {"duration": 300}, "fit, on a model:"),
        ("benchmark", {"duration": 300, "model": "none"}, "fit:"),
        ("benchmark", {"algorithm": "value_iteration"}, "value iteration:"),
        ("benchmark", {"algorithm": sirl.ValueIteration(paths=64)}, "value iteration:"),
    ],
)
def test_the_plan_suits_the_limits_the_budget_and_the_users_word(name, options, first):
    assert planned_method(name, **options).startswith(first)


@pytest.mark.parametrize("iterations", [8, 130, 131])
def test_the_number_of_iterations_does_not_choose_the_algorithm(iterations):
    optimizer = sirl.LevenbergMarquardt(iterations=iterations)
    assert planned_method("weak_pendulum", optimizer=optimizer).startswith("value iteration:")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "exact, because the networks are linear in their weights"),
        ({"algorithm": "exact"}, "exact, because it was asked for"),
        ({"algorithm": sirl.RegionGrowth()}, "growth, because it was asked for"),
    ],
)
def test_a_result_says_which_algorithm_ran_and_why(options, said):
    problem = sirl.make_problem("double_integrator")
    result = sirl.fit(problem, **options)
    assert result.algorithm == said
    assert said in str(result)
    assert relative(result.K, [[1, 2]]) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "value-iteration"}, "algorithm.*value_iteration"),
        ({"algorithm": sirl.ExactSolve}, "algorithm.*an instance"),
        ({"algorithm": "exact", "networks": "mlp"}, "algorithm.*exact cannot solve this"),
        ({"algorithm": FittedValueIteration(), "networks": "mlp"}, "over fixed bases"),
        ({"algorithm": "value_iteration", "optimizer": sirl.MatrixFree()}, "optimizer.*no effect"),
    ],
)
def test_an_algorithm_that_does_not_suit_is_refused(options, message):
    with pytest.raises(sirl.InputError, match=message):
        sirl.fit(sirl.make_problem("double_integrator"), **options)


def test_value_iteration_refuses_an_advantage_that_it_would_ignore():
    class Own(sirl.QuadraticAdvantage):
        pass

    plain = sirl.make_problem("double_integrator")
    problem = sirl.Problem(plain.plant, plain.cost, plain.region, advantage=Own(plain.cost.R))
    with pytest.raises(sirl.InputError, match="would ignore yours"):
        sirl.fit(problem, networks="mlp", algorithm="value_iteration")


class Given(sirl.Algorithm):
    """It hands over whatever it was made with."""

    def __init__(self, solution):
        self.solution = solution

    def solve(self, task, networks, source, this_round):
        return self.solution


def test_the_verdict_tests_what_an_algorithm_hands_over():
    result = sirl.fit(
        sirl.make_problem("double_integrator"),
        algorithm=Given(sirl.Solution(torch.ones(5, dtype=torch.float64))),
    )
    assert result.verdict == "not_stabilizing"
    assert "model-free" not in result.method


@pytest.mark.parametrize(
    ("solution", "message"),
    [
        (torch.zeros(5), "Given.solve must give a Solution"),
        (sirl.Solution(torch.zeros(4)), "of 5 weights"),
        (None, "Given found no solution"),
    ],
)
def test_a_malformed_solution_names_the_algorithm(solution, message):
    with pytest.raises(sirl.InputError, match=message):
        sirl.fit(sirl.make_problem("double_integrator"), algorithm=Given(solution))


def test_weights_in_single_precision_are_taken():
    result = sirl.fit(
        sirl.make_problem("double_integrator"), algorithm=Given(sirl.Solution(torch.ones(5)))
    )
    assert result.K.dtype == torch.float64


def test_a_stopped_run_keeps_the_last_solution_that_was_yielded():
    class StopOnceSolved(sirl.Callback):
        is_solved = False

        def on_progress(self, run, progress):
            return self.is_solved

    class Spoiling(sirl.Algorithm):
        def solve(self, task, networks, source, this_round):
            solution = yield from sirl.ExactSolve().solve(task, networks, source, this_round)
            stop.is_solved = True
            yield solution
            return sirl.Solution(0 * solution.weights)

    stop = StopOnceSolved()
    problem = sirl.make_problem("double_integrator")
    result = sirl.fit(problem, algorithm=Spoiling(), callbacks=[stop])
    assert result.interrupted
    assert relative(result.K, [[1, 2]]) < 1e-3


def test_an_algorithm_of_ones_own_runs_on_a_fitted_ode_and_is_stored(tmp_path):
    problem = sirl.make_problem("double_integrator")
    folder = sirl.RunFolder(tmp_path / "run", figures=False)
    result = sirl.fit(
        problem, algorithm=FittedValueIteration(), model="ode", rounds=1, callbacks=[folder]
    )
    assert result.method.startswith("FittedValueIteration, on a model")
    assert relative(result.K, [[1, 2]]) < 0.05
    stored = sirl.load(tmp_path / "run")
    assert stored.algorithm == result.algorithm
    assert torch.equal(stored.K, result.K)


def test_a_plant_that_is_not_affine_is_the_reason_for_growth():
    class Cubic(sirl.Plant):
        def forward(self, x, u):
            return -x + u + u**3

    problem = sirl.Problem(Cubic(1, 1))
    result = sirl.fit(problem, networks="polynomial", rounds=1, episodes=100)
    assert "growth, because the plant is not affine in u" in result.algorithm

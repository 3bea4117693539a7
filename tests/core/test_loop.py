"""`core.run` is the plain form of online learning. Every faster path must give what it gives."""

from typing import NamedTuple

import pytest
import torch
from helpers import paper_networks, weights_of

import sirl_torch as sirl
from sirl_torch import core

WINDOW = 0.05
START = [0.6, -0.4]
SEED = 3
# The engines take their sums in another order than the core.
ROUNDING = {"rtol": 1e-9, "atol": 1e-11}


class Momentum(sirl.TuningFlow):
    """A flow that reads the time, and has a state of its own: a filtered gradient."""

    def initial_state(self, weights):
        return torch.zeros_like(weights)

    def forward(self, t, weights, error, regressor, state):
        gradient = regressor * error / (1 + regressor.square().sum(-1, keepdim=True))
        return -state * (1 + t), 40 * gradient - 5 * state


class Case(NamedTuple):
    """What to run, by the core and by each faster path."""

    problem: sirl.Problem
    networks: tuple
    law: sirl.TuningFlow
    duration: float = 0.3


BENCHMARK = sirl.make_problem("benchmark")
DISCOUNTED = sirl.Problem(BENCHMARK.plant, BENCHMARK.cost, discount=0.7)
DEEP_NETWORKS = sirl.make_networks(BENCHMARK, "mlp", hidden=[2])
CASES = {
    "paper": Case(BENCHMARK, paper_networks(), sirl.Gradient(rate=100)),
    "discount": Case(DISCOUNTED, paper_networks(), sirl.Gradient(rate=100)),
    "flow with a state": Case(BENCHMARK, paper_networks(), Momentum()),
    "deep": Case(BENCHMARK, DEEP_NETWORKS, sirl.Gradient(rate=100, form="sliding"), duration=0.15),
}
SINUSOIDS = sirl.Sinusoids(amplitude=0.5, count=20)
FIXED_STEP = sirl.Solver(steps=4)


def by_core(case, solver=FIXED_STEP):
    problem = case.problem
    task = core.Task(problem.plant, problem.cost, problem.region, problem.discount)
    networks = core.ActorCritic(task, *case.networks)
    with torch.no_grad():
        record = core.run(
            networks,
            case.law,
            SINUSOIDS,
            window=WINDOW,
            duration=case.duration,
            initial_state=START,
            solver=solver,
            seed=SEED,
        )
    # Two runs in which nothing is learned would agree too.
    assert (record.weights[-1] - record.weights[0]).abs().max() > 1e-3
    return record


def settings(case, solver=FIXED_STEP):
    return {
        "networks": case.networks,
        "law": case.law,
        "exploration": SINUSOIDS,
        "window": WINDOW,
        "duration": case.duration,
        "solver": solver,
    }


def learned(case, solver=FIXED_STEP, **options):
    options |= {"initial_state": START, "seed": SEED, "verdict_duration": 0.1}
    return sirl.learn(case.problem, **settings(case, solver), **options)


def assert_same_run(result, record, **tolerance):
    tolerance = tolerance or ROUNDING
    torch.testing.assert_close(result.history["position"], record.times[1:])
    torch.testing.assert_close(result.history["states"], record.states[1:], **tolerance)
    torch.testing.assert_close(weights_of(result), record.weights[-1], **tolerance)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def record(case):
    return by_core(case)


def test_the_eager_engine(case, record):
    assert_same_run(learned(case, engine="eager"), record)


# A bound must be checked between windows, so with one the engine compiles single steps.
@pytest.mark.parametrize(
    "episodes", [None, sirl.Episodes(bound=100)], ids=["by stretches", "by steps"]
)
def test_the_compiled_engine(case, record, episodes):
    result = learned(case, engine="compiled", episodes=episodes)
    assert result.engine == "compiled"
    assert_same_run(result, record)


def test_a_member_of_a_batch(case, record):
    other, member = sirl.learn_batch(
        case.problem,
        seeds=[0, SEED],
        initial_states=[[0.1, 0.2], START],
        verdict_duration=0.1,
        **settings(case),
    )
    assert_same_run(member, record)
    assert not torch.allclose(weights_of(other), record.weights[-1])


def test_an_adaptive_solver(case):
    solver = sirl.Solver(method="dopri5", steps=4, rtol=1e-6, atol=1e-8)
    assert_same_run(learned(case, solver), by_core(case, solver))


@pytest.mark.parametrize("checkpoint", [True, False])
def test_unroll(case, record, checkpoint):
    run = sirl.unroll(
        case.problem, initial_state=START, seed=SEED, checkpoint=checkpoint, **settings(case)
    )
    torch.testing.assert_close(run.states[:, 0], record.states[1:], **ROUNDING)
    torch.testing.assert_close(run.weights, record.weights[-1], **ROUNDING)


@pytest.mark.parametrize("engine", ["eager", "compiled"])
def test_a_run_of_several_stretches(engine):
    case = CASES["paper"]._replace(duration=2.5)
    assert_same_run(learned(case, engine=engine), by_core(case))


def test_run_refuses_the_held_form():
    with pytest.raises(sirl.InputError, match="only the sliding form"):
        by_core(Case(BENCHMARK, paper_networks(), sirl.Gradient(form="held")))

"""The verdict on a problem with a user's stages or advantage."""

import pytest
import torch

import sirl_torch as sirl

WITH_STAGES = "but it is not shown to be the best controller with your stages"
# The second state is unstable, so a loop with no gain at the set point has an unstable pole.
UNSTABLE = sirl.LinearPlant([[0, 1], [0, 0.5]], [[0], [1]])


class Maps(sirl.Stage):
    """It applies a function of the state and the input."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, signals, state):
        return signals._replace(u=self.function(signals.x, signals.u)), state


class EventTrigger(sirl.Stage):
    """It keeps the last input until the wanted one differs from it by `threshold`."""

    state_size = 1

    def __init__(self, threshold):
        super().__init__()
        self.threshold = threshold

    def forward(self, signals, state):
        sent = torch.where((signals.u - state).abs() > self.threshold, signals.u, state)
        return signals._replace(u=sent), sent


def assessed(stage, period=None):
    """The verdict on the plant's optimal networks, once they act through the stage."""
    networks = sirl.fit(sirl.Problem(UNSTABLE), period=period).networks
    return sirl.assess(sirl.Problem(UNSTABLE, stages=[stage]), *networks, period=period)


@pytest.mark.parametrize(
    ("stage", "period"),
    [
        (Maps(lambda x, u: u), None),
        (Maps(lambda x, u: 0.7 * u), None),
        (Maps(lambda x, u: u * (u.abs() > 0.02)), None),
        (Maps(lambda x, u: (u / 0.05).round() * 0.05), 0.05),
        (EventTrigger(0.02), 0.05),
    ],
    ids=["nothing", "gain", "dead zone", "quantiser", "event trigger"],
)
def test_a_loop_that_returns_through_a_stage_is_at_best_suboptimal(stage, period):
    result = assessed(stage, period)
    assert result.verdict == "suboptimal"
    assert result.reason.endswith(WITH_STAGES)
    assert "add its state to the plant" in result.advice
    assert (result.evidence["returning"], result.evidence["value_gap"]) == (1, 0)


@pytest.mark.parametrize(
    ("stage", "period"),
    [
        (Maps(lambda x, u: -u), None),
        (Maps(lambda x, u: u * (x[..., :1].abs() < 0.5)), None),
        (EventTrigger(5), 0.05),
    ],
    ids=["wrong sign", "only near the set point", "event trigger"],
)
def test_rollouts_show_that_a_stage_loses_the_plant(stage, period):
    result = assessed(stage, period)
    assert result.verdict == "not_stabilizing"
    assert "do not return to rest" in result.reason
    assert result.advice.startswith("the policy is learned for the plant without your stages")


def test_a_stage_may_stabilise_what_the_actor_does_not():
    problem = sirl.make_problem("double_integrator", stages=[Maps(lambda x, u: -x.sum(-1, True))])
    idle = sirl.make_networks(problem, "quadratic", critic_weights=[1, 0, 1], actor_weights=[0, 0])
    assert sirl.assess(problem, *idle).reason.endswith(WITH_STAGES)


def test_the_policy_is_tested_without_the_papers_advantage(monkeypatch):
    class Quadratic(sirl.Advantage):
        def __call__(self, windows, actor_output):
            return (windows.inputs - actor_output).square().sum(-1)

    critic, actor = sirl.fit(sirl.make_problem("double_integrator")).networks
    off = sirl.Actor(sirl.Polynomial(2, 1), weights=[-1.3, -2])
    problem = sirl.make_problem("double_integrator", advantage=Quadratic())

    def refuse(*arguments):
        pytest.fail("the paper's advantage was used")

    monkeypatch.setattr(sirl.QuadraticAdvantage, "__init__", refuse)
    assert sirl.assess(problem, critic, actor).verdict == "converged"
    error = sirl.assess(problem, critic, off).evidence["estimated_policy_error"]
    assert error == pytest.approx(0.3 / 3.3, rel=0.1)

import pytest
import torch
from helpers import tensor

import sirl_torch as sirl
from sirl_torch.baselines.synchronous import held_gradient_flow

F16 = sirl.make_problem("f16")
LAWS = [sirl.SynchronousPolicyIteration, sirl.SynchronousIRL, sirl.ActorCriticIdentifier]


class KnownGain(sirl.Plant):
    def forward(self, x, u):
        return F16.plant(x, u)

    def input_gain(self, x):
        return F16.plant.input_gain(x)


@pytest.mark.parametrize("law", [*LAWS, sirl.LinearQLearning])
def test_each_law_converges_with_no_more_than_it_says_it_knows(law):
    plants = {LAWS[0]: F16.plant, sirl.LinearQLearning: sirl.BlackBoxPlant(F16.plant, 3, 1)}
    problem = sirl.Problem(plants.get(law) or KnownGain(3, 1), optimum=F16.optimum)
    episodes = sirl.Episodes(length=2, parallel=16)
    result = sirl.learn(problem, law=law(), episodes=episodes, window=0.2, duration=20)
    assert (result.verdict, result.gain_error < 1e-3) == ("converged", True)


def test_a_law_asks_for_what_the_plant_hides():
    with pytest.raises(sirl.InputError, match="drift"):
        sirl.learn(sirl.Problem(KnownGain(3, 1)), law=LAWS[0]())


@pytest.mark.parametrize("name", ["unstable_third_order", "cubic_input"])
@pytest.mark.slow
def test_value_iteration_needs_no_stabilising_start(name):
    result = sirl.policy_iteration(sirl.make_problem(name), method="value_iteration")
    assert (result.verdict, result.relative_policy_error < 1e-3) == ("converged", True)


def test_the_held_flow_is_the_matrix_exponential():
    rows, start = tensor([[[1, 2], [0, 1], [3, -1]]]), tensor([[1, -2]])
    expected = torch.linalg.matrix_exp(-0.4 * rows[0].T @ rows[0] / 3) @ start[0]
    torch.testing.assert_close(
        held_gradient_flow(rows, tensor([[0, 0, 0]]), start, tensor([0.4]))[0], expected
    )

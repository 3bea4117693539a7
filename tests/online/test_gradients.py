import pytest
import torch
from helpers import paper_networks, tensor

import sirl_torch as sirl

BENCHMARK = sirl.make_problem("benchmark")
LAWS = {
    "sliding": lambda rate: sirl.Gradient(rate=rate),
    "held": lambda rate: sirl.Gradient(rate=rate, form="held"),
    "least_squares": lambda rate: sirl.LeastSquares(rate=rate),
}


def outcome(networks, law, exploration, start=(0.5, -0.4), **options):
    run = sirl.unroll(
        BENCHMARK,
        networks=networks,
        law=law,
        exploration=exploration,
        initial_state=start,
        window=0.1,
        duration=0.3,
        **{"solver": sirl.Solver(steps=2), **options},
    )
    return torch.stack([run.bellman_error[-1, 0], run.cost.sum(), run.actor(tensor([1, 1]))[0]])


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("checkpoint", [True, False])
def test_gradients_reach_rate_exploration_and_start(law, checkpoint):
    def function(rate, amplitude, frequencies, start):
        signal = sirl.Sinusoids(amplitude=amplitude, frequencies=frequencies)
        return outcome(paper_networks(), LAWS[law](rate), signal, start, checkpoint=checkpoint)

    inputs = [tensor(v).requires_grad_() for v in (20.0, 1.5, [3.0, 11.0], [0.5, -0.4])]
    assert torch.autograd.gradcheck(function, inputs)
    assert all(g.abs().min() > 0 for g in torch.autograd.grad(function(*inputs).sum(), inputs))


@pytest.mark.parametrize("law", ["sliding", "held"])
def test_gradients_reach_first_weights_and_basis_parameters(law):
    basis = sirl.RadialBasis(BENCHMARK.region, 2)
    networks = sirl.Critic(basis, weights=[-1, -2]), paper_networks()[1]

    def function(*_):  # gradcheck perturbs the parameters in place
        return outcome(networks, LAWS[law](20), lambda t: torch.sin(9 * t))

    inputs = [networks[0].weights, networks[1].weights, basis.centres]
    assert torch.autograd.gradcheck(function, inputs)
    assert all(g.abs().min() > 0 for g in torch.autograd.grad(function().sum(), inputs))


def test_gradients_pass_through_the_flow_of_a_deep_network():
    networks = sirl.make_networks(BENCHMARK, "mlp", hidden=[2])

    def function(*_):
        return outcome(networks, sirl.Gradient(rate=20), lambda t: torch.sin(9 * t))

    assert torch.autograd.gradcheck(function, [networks[1].basis.biases[0]])


def test_checkpointing_saves_far_fewer_tensors():
    def saved(checkpoint):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            options = {"solver": sirl.Solver(steps=8), "checkpoint": checkpoint}
            outcome(
                paper_networks(), sirl.Gradient(rate=20), sirl.Sinusoids(amplitude=1), **options
            )
        return sum(sizes)

    assert saved(True) < saved(False) / 10

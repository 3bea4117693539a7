"""The compiled backward pass of `unroll`, against autograd."""

import pytest
import torch
from helpers import paper_networks, relative, tensor

import sirl_torch as sirl
from sirl_torch._compiler.compiled import trace
from sirl_torch._compiler.differentiable import DifferentiableScan

FUNCTIONS = [
    *(torch.sin, torch.cos, torch.tan, torch.sinh, torch.cosh, torch.tanh, torch.atan, torch.atanh),
    *(torch.exp, torch.expm1, torch.log, torch.log1p, torch.sqrt, torch.erf, torch.abs),
    lambda x: x**x,
    lambda x: torch.atan2(x, 1 - x),
    lambda x: torch.fmod(3 * x, 0.3 + x**2),
    lambda x: torch.where(x > 0.4, x / (1 + x), -x).clamp(-0.25, 2),
]


def test_each_rule_agrees_with_finite_differences():
    gain = tensor([0.7]).requires_grad_()

    def body(x, drive, offset):
        terms = torch.stack([function(x) for function in FUNCTIONS], -1)
        return [0.5 * gain.expand(2) * x + drive * offset, terms]

    x = tensor([[0.2, 0.6], [0.3, 0.5]])
    arguments = [x, 0.5 * torch.stack([x, x, x]), 1 - x]
    trial = ([x], [x[None]], [x])
    with torch.no_grad():
        tape = trace(body, trial, 1e5)
    scan = DifferentiableScan(body, tape, trial)
    assert torch.autograd.gradcheck(
        lambda x, drive, offset, _: tuple(scan([x], [drive], [offset])),
        [*(each.clone().requires_grad_() for each in arguments), gain],
    )


class Own(sirl.TuningFlow):
    def __init__(self, change=lambda error: error, form=None):
        super().__init__(form=form)
        self.change = change
        self.gain = torch.nn.Parameter(tensor(30.0))

    def forward(self, t, weights, error, regressor):
        return -self.gain * regressor * self.change(error)


def gradients(law, engine):
    critic, actor = paper_networks()
    start = tensor([0.5, 0.5]).requires_grad_()
    amplitude = tensor(2.0).requires_grad_()
    run = sirl.unroll(
        sirl.make_problem("benchmark"),
        law=law,
        networks=(critic, actor),
        exploration=lambda t: amplitude * torch.sin(9 * t),
        initial_state=start,
        window=0.05,
        duration=0.15,
        solver=sirl.Solver(steps=2),
        engine=engine,
    )
    inputs = [law.gain, critic.weights, actor.weights, start, amplitude]
    loss = run.bellman_error.square().sum() + run.weights.sum()
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, inputs)])


@pytest.mark.parametrize("form", ["sliding", "held"])
def test_both_engines_give_the_same_gradients(form):
    law = Own(form=form)
    assert relative(gradients(law, "compiled"), gradients(law, "eager")) < 1e-10


def without_gradient(error):
    with torch.no_grad():
        return 1 * error


@pytest.mark.parametrize("change", [torch.Tensor.detach, without_gradient])
def test_a_gradient_that_the_user_stops_is_not_compiled_in(change):
    with pytest.raises(sirl.InputError, match="cannot compile"):
        gradients(Own(change), "compiled")

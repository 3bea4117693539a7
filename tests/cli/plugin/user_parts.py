"""A user's parts of every kind, which the tests name by `_target_`.

The stored runs of format 4 hold the tensors of `LowPass` and `SoftLimit`, so those must not change.
"""

import torch
from torch import nn

import sirl_torch as sirl


class LowPass(sirl.Stage):
    """A stage with memory and a buffer: it moves by `share` from the applied input to the new."""

    def __init__(self, share, n_inputs=1):
        super().__init__()
        self.state_size = n_inputs
        self.register_buffer("share", torch.tensor(share, dtype=torch.float64))

    def forward(self, signals, state):
        filtered = state + self.share * (signals.u - state)
        return signals._replace(u=filtered), filtered

    def commit(self, signals, state):
        return signals.u

    def resume(self, signals):
        return signals.u


class SoftLimit(sirl.Stage):
    """A stage without memory, u = bound tanh(u / bound). Its weight is drawn near `bound`."""

    def __init__(self, bound):
        super().__init__()
        self.bound = nn.Parameter(bound * (1 + 0.1 * torch.rand((), dtype=torch.float64)))

    def forward(self, signals, state):
        return signals._replace(u=self.bound * torch.tanh(signals.u / self.bound)), state


class ScaledAdvantage(sirl.Advantage):
    """The paper's advantage for R = `weight`."""

    def __init__(self, weight):
        self.weight = weight

    def __call__(self, windows, actor_output):
        return self.weight * (windows.inputs - actor_output).square().sum(-1)


class InputBelow(sirl.Check):
    """It passes if the input at the region's upper corner is smaller than `most`."""

    def __init__(self, most):
        self.most = most

    def __call__(self, task, controller, critic, source):
        size = float(controller.feedback(task.problem.region.high).abs().max())
        return sirl.Finding(size < self.most, reason="the input is too large in the corner")


class PolicyIteration(sirl.Algorithm):
    """Gauss-Newton steps on one set of windows. The plant must be stable."""

    def __init__(self, iterations):
        self.iterations = iterations

    def solve(self, task, networks, source, this_round):
        residual = networks.on(source.windows(task.region.sample(200, this_round.generator)))
        weights = networks.weights()
        for _ in range(self.iterations):
            error, regressor = residual.linearise(weights, task.discount)
            weights = weights - torch.linalg.pinv(regressor) @ error
            yield sirl.Solution(weights, float(error.norm()))
        return sirl.Solution(weights)


class Cart(nn.Module):
    """A double integrator of unknown mass, as an ODE to fit."""

    def __init__(self, mass=2.0):
        super().__init__()
        self.mass = nn.Parameter(torch.tensor(mass))

    def forward(self, x, u):
        return torch.stack([x[..., 1], u[..., 0] / self.mass], -1)


class KnownMass(sirl.Identifier):
    """It ignores the data, and gives a `Cart` of this mass."""

    def __init__(self, mass):
        super().__init__()
        self.mass = mass

    def fit(self, data, task):
        return Cart(self.mass)


def filtered_problem():
    """A whole problem, whose stage no config names."""
    return sirl.make_problem("double_integrator", stages=[LowPass(0.8)])
